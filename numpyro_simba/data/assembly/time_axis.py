"""The panel's time axis, and the place on it of the times of each table."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, timedelta, tzinfo
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from numpyro_simba.data.files.table import Column, Name, Table, is_missing, tidy
from numpyro_simba.data.parsing.dates import ORDERS, is_many_days, on_clock, to_date
from numpyro_simba.data.parsing.times import DAY, MANY_DAYS, Times, parse_times
from numpyro_simba.data.parsing.values import is_number, narrow, parse_numbers, to_number

Step = float | str | timedelta | np.timedelta64
Moment = float | str | date | np.datetime64
# Half a second, in days.
INSTANT = 0.5 / 86_400
# Far below any step, and far above the rounding of a time.
_NUDGE = 1e-9
_SERIAL_ZERO, _FURTHEST_SERIAL = pd.Timestamp("1899-12-30").as_unit("s"), 20 * 365


class Placement(NamedTuple):
    """Where the rows of a table lie in a panel that has these `times` and `individuals`.

    Attributes:
        moments: Each row's own time.
        slots: Its position in `times`: -1 if it has no time, and T after the panel.
        owners: Its position in `individuals`.
    """

    times: pd.Index
    individuals: pd.Index
    moments: np.ndarray
    slots: np.ndarray
    owners: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.times), len(self.individuals)


def place_times(
    column: Column, parsed: Times, step: Step | None, max_times: int, followed: Sequence[pd.Index]
) -> tuple[pd.Index, np.ndarray, np.ndarray]:
    """The panel's times from `start` to `end`, its steps, and the slot of each row of `column`.

    Without `end`, the grid also reaches the last of the times to which people were `followed`.
    """
    times, (start, end) = parsed.values, parsed.bounds
    if times.isna().all():
        if start is None or end is None:
            raise ValueError(
                f"Column {column.name!r} of {column.table.origin} has no times. Name another "
                "column, or pass start= and end=."
            )
        if not math.isnan(to_number(tidy(start), ".")):
            times = pd.Index(np.full(len(times), np.nan))
    dated = isinstance(times, pd.DatetimeIndex)
    first = times.min() if start is None else _bound("start", start, dated, parsed)
    alike = [each for each in followed if isinstance(each, pd.DatetimeIndex) == dated]
    last = times.append(alike).max() if end is None else _bound("end", end, dated, parsed)
    if start is not None and end is not None and first > last:
        raise ValueError(f"start={start!r} is after end={end!r}. Swap them.")
    length = None if step is None else _step_length(step, dated)
    if dated and length is not None and not length % DAY:
        # Otherwise an afternoon's test would be nearest to the following day.
        times, first, last = times.normalize(), first.normalize(), last.normalize()
    column.reject(times < first, f"is before start={start!r}. Correct the time, or move start.")
    column.reject(times > last, f"is after end={end!r}. Correct the time, or move end.")

    unit = DAY if dated else 1.0
    if length is None:
        axis = times.dropna().append(pd.Index([first, last])).unique().sort_values()
        slots = axis.get_indexer(times)
        dt = np.asarray((axis[1:] - axis[:-1]) / unit, dtype=float)
    else:
        count = _nearest((last - first) / length) + 1
        if count > max_times:
            raise ValueError(
                f"A grid from {first} to {last} with step={step!r} has {count:,.0f} times, more "
                f"than max_times={max_times:,}. Look for a mistyped time at its ends "
                f"({_extremes(column, times)}), or use a longer step, or raise max_times."
            )
        axis = pd.Index(first + pd.RangeIndex(int(count)) * length)
        if not dated:  # So that the label is 0.3 and not 0.30000000000000004.
            axis = pd.Index([round(t, 9 - math.floor(math.log10(length))) for t in axis.tolist()])
        slots = np.nan_to_num(_nearest(np.asarray((times - first) / length)), nan=-1).astype(int)
        dt = np.full(len(axis) - 1, length / unit)
    return axis if dated else pd.Index(narrow(axis.to_numpy())), dt, slots[column.codes]


def is_short(step: Step | None) -> bool:
    """Whether, among dates, a change of the clocks would be much of a step."""
    with suppress(ValueError):
        return step is not None and _step_length(step, dated=True) < DAY / 4
    return False


def _nearest(steps: Any) -> Any:
    """Round halves up, whichever way floating point has nudged them."""
    return np.floor(steps + 0.5 + 1e-9)


def _extremes(column: Column, times: pd.Index) -> str:
    if times.isna().all():
        return "start and end"
    return "; ".join(column.quote([at]) for at in (times.argmin(), times.argmax()))


def _bound(name: str, value: Moment, dated: bool, parsed: Times) -> Any:
    if not dated:
        number = to_number(tidy(value), ".")
        if not math.isfinite(number):
            raise ValueError(f"{name}={value!r} must be a finite number, as the times are.")
        return number
    cell = pd.Timestamp(value) if isinstance(value, np.datetime64) else tidy(value)
    orders = ORDERS if parsed.order is None else (parsed.order,)
    dates = (to_date(cell, order) for order in orders)
    readings = {each for each in dates if each is not None and pd.notna(each)}
    if len(readings) != 1:
        raise ValueError(
            f"{name}={value!r} must be an unambiguous date, since the times are dates. "
            "Write it as '2021-03-25'."
        )
    if (moment := readings.pop()).tzinfo and parsed.clock:
        return on_clock([moment], parsed.clock)[0]
    return pd.Timestamp(moment).tz_localize(None).as_unit("us")


def _step_length(step: Step, dated: bool) -> Any:
    is_duration = isinstance(step, timedelta | np.timedelta64)
    number = math.nan if is_duration else to_number(tidy(step), ".")
    if not dated:
        if not 0 < number < math.inf:
            raise ValueError(f"step={step!r} must be a positive number, as the times are numbers.")
        return number
    with suppress(ValueError, OverflowError):
        if isinstance(step, str) and step.isalpha():
            step = f"1{step}"
        length = pd.Timedelta(step) if math.isnan(number) else pd.Timedelta(days=number)
        if length >= pd.Timedelta(microseconds=1):
            return length.as_unit("us")
    raise ValueError(
        f"step={step!r} must be a positive number of days, or a fixed length such as '7D' or "
        "'12h'. Months and years vary in length: give them in days."
    )


@dataclass(frozen=True)
class TimeAxis:
    """A panel's times as numbers: days since its first midnight, for dates."""

    labels: pd.Index
    clock: tzinfo | None = None

    @property
    def dated(self) -> bool:
        return isinstance(self.labels, pd.DatetimeIndex)

    @property
    def points(self) -> np.ndarray:
        return self.measure(self.labels)

    @property
    def last_step(self) -> float:
        return float(np.diff(self.points[-2:]).sum())

    def measure(self, times: pd.Index) -> np.ndarray:
        if self.dated:
            return np.asarray((times - self.labels[0].normalize()) / DAY, dtype=float)
        return times.to_numpy(float)

    def moments(self, column: Column, times: Times) -> np.ndarray:
        """The time of each distinct cell of another column, NaN where it is empty."""
        if times.values.isna().all():
            return np.full(len(times.values), np.nan)
        if isinstance(times.values, pd.DatetimeIndex) != self.dated:
            own, other = ("numbers", "dates") if self.dated else ("dates", "numbers")
            raise ValueError(
                f"Column {column.name!r} of {column.table.origin} holds {own}, but the panel's "
                f"times are {other}. Write both alike (a spreadsheet must show dates as dates), "
                "and read both with the same date_order."
            )
        if self.dated and 0 < self.last_step < 7:
            column.reject(
                times.values.notna() & np.array(list(map(is_many_days, column.cells))), MANY_DAYS
            )
        return self.measure(times.values)

    def last_moments(self, column: Column, times: Times) -> np.ndarray:
        """As `moments`, but a date stands for the end of its day."""
        moments = self.moments(column, times)
        if not (self.dated and times.are_timed):
            return moments
        return moments + (1 - INSTANT) * _are_days(moments, np.array(times.are_timed))

    def with_serials_as_dates(self, column: Column) -> Column:
        """A spreadsheet's count of days, if the numbers in the column meet the panel's period."""
        if not self.dated or not any(map(is_number, column.cells)):
            return column
        numbers = parse_numbers(column)
        days = numbers + self.measure(pd.DatetimeIndex([_SERIAL_ZERO]))[0]
        low, high, points = np.nanmin(days), np.nanmax(days), self.points
        is_near = max(-low, high) < _FURTHEST_SERIAL + points[-1]
        has_dates = any(not (is_number(cell) or is_missing(cell)) for cell in column.cells)
        is_open = not column.filled.all()
        if not (is_near and (has_dates or (low < points[-1] + 1 and (high >= 0 or is_open)))):
            return column

        def spelled(number: float) -> str:
            moment = _SERIAL_ZERO + pd.Timedelta(round(number * 86_400), "s").as_unit("s")
            return moment.isoformat() if number % 1 else moment.date().isoformat()

        pairs = zip(column.cells, numbers, strict=True)
        return replace(column, cells=[cell if np.isnan(x) else spelled(x) for cell, x in pairs])

    def nearest(self, moments: np.ndarray) -> np.ndarray:
        """The row that a test at each moment would have, and T past the last row."""
        points = self.points
        if self.dated and is_whole(points):
            moments = np.floor(moments)
        halves = np.append(np.diff(points), self.last_step) / 2
        edges = points + halves * (1 - 2 * _NUDGE)
        edges[-1] = max(edges[-1], np.nextafter(points[-1], np.inf))
        return np.searchsorted(edges, moments, side="right")

    def containing(self, moments: np.ndarray) -> np.ndarray:
        """The row of the step in which each moment lies: -1 before the first, T after the last."""
        edges = np.append(self.points, self.points[-1] + (self.last_step or 1.0))
        return np.searchsorted(edges - _NUDGE * np.diff(edges).min(), moments, side="right") - 1

    def check_inside(self, table: Table, inside: np.ndarray, noun: str) -> None:
        """Name the rows that the panel's times leave out."""
        window = f"the panel's times, {self.labels[0]} to {self.labels[-1]}"
        remedy = "To widen the panel, pass start= and end= to read_panel."
        if not inside.any():
            raise ValueError(f"None of the {noun} in {table.origin} lies within {window}. {remedy}")
        table.doubt(~inside, f"{noun} wholly outside {window}, are left out. {remedy}")


def is_whole(moments: np.ndarray) -> bool:
    """For dates: whether none has a time of day."""
    finite = moments[np.isfinite(moments)]
    return bool((finite == np.floor(finite)).all())


@dataclass(frozen=True)
class Spans:
    """Each row's start and end on a `TimeAxis`. An empty end is infinite."""

    starts: np.ndarray
    ends: np.ndarray
    # Whether each start, and each end, is a date that stands for any time of its day.
    starts_on_day: np.ndarray
    ends_on_day: np.ndarray
    # The order of day, month and year, and the zone, that the table was given or shows.
    date_order: str | None
    clock: tzinfo | None

    @property
    def lasts(self) -> np.ndarray:
        """The last moment that each covers."""
        return self.ends + (1 - INSTANT) * self.ends_on_day


def read_spans(
    table: Table, start: Name, end: Name | None, axis: TimeAxis, *, may_be_untimed: bool = False
) -> Spans:
    """With no column of ends, each span ends where it starts."""
    names = [start] if end is None else [start, end]
    # Read as one column, so that a date in either settles the order of day and month in both.
    parts = [table.frame.iloc[:, table.locate(name)].astype(object) for name in names]
    frame = pd.concat(parts).to_frame(" / ".join(map(str, names)))
    column = axis.with_serials_as_dates(replace(table, frame=frame).column_at(0))
    times = parse_times(column, clock=axis.clock, may_be_endless=True)
    row_moments = axis.moments(column, times)[column.codes]
    starts, ends = row_moments.reshape(len(names), -1)[[0, -1]]
    if not may_be_untimed:
        table.reject(
            np.isnan(starts), f"column {start!r} has no time. Fill it in, or delete the row."
        )
    ends = np.where(np.isnan(ends), np.inf, ends)
    on_day = np.zeros((2, len(starts)), bool)
    if axis.dated and times.are_timed:
        are_timed = np.array(times.are_timed)[column.codes].reshape(len(names), -1)[[0, -1]]
        on_day = np.array(
            [_are_days(*each) for each in zip((starts, ends), are_timed, strict=True)]
        )
        # Only as a date can an end come before its start on the same day.
        is_evident = (ends < starts) & (np.floor(starts) == ends)
        is_guessed = on_day[1] & pd.isna(are_timed[1]) & ~is_evident & (not is_whole(ends))
        on_day[1] |= is_evident
        table.doubt(
            is_guessed & (end is not None),
            f"column {end!r} is at midnight beside other times of day, so it is read as a date "
            "and includes that day. For midnight itself, write the column as text.",
        )
    spans = Spans(starts, ends, on_day[0], on_day[1], times.order, times.clock or axis.clock)
    if (reversed_rows := np.flatnonzero(spans.lasts < starts)).size:
        first, last = (part.iloc[reversed_rows[0]] for part in parts)
        raise ValueError(
            f"{table.rows(reversed_rows)}: {end!r} ({last}) is before {start!r} ({first}). "
            "Correct one of them."
        )
    return spans


def _are_days(moments: np.ndarray, are_timed: np.ndarray) -> np.ndarray:
    """Whether each has no time of day. A column that is all at midnight has none.

    A typed date does not say. It is a day, unless the column's times are all on the hour.
    """
    finite = np.where(np.isfinite(moments), moments, 0.0)
    is_hourly = is_whole(np.round(finite * 24, 6))
    is_day = np.where(pd.isna(are_timed), not is_hourly, ~are_timed.astype(bool))
    return np.isfinite(moments) & (is_day | is_whole(finite))


def expand(firsts: np.ndarray, lasts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For every row from each first to its last: which span it is in, and the row."""
    counts = lasts - firsts + 1
    which = np.repeat(np.arange(len(counts)), counts)
    return which, np.arange(len(which)) - (np.cumsum(counts) - counts - firsts)[which]
