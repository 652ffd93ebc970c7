"""Times from a second table, set against a panel's own."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from numpyro_simba.data.kinds import Conventions
from numpyro_simba.data.table import Column, Table, warn
from numpyro_simba.data.times import DAY, Times, parse_times

# Far below any step, and far above the rounding of a time.
_NUDGE = 1e-9


@dataclass(frozen=True)
class Axis:
    """A panel's times as numbers: days since its first midnight, for dates."""

    labels: pd.Index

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
        return self.measure(times.values)

    def last_moments(self, column: Column, times: Times) -> np.ndarray:
        """As `moments`, but a date stands for the end of its day."""
        moments = self.moments(column, times)
        return moments + (1 - INSTANT) * (self.dated & (moments % 1 == 0))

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


def is_whole(moments: np.ndarray) -> bool:
    """For dates: whether none has a time of day."""
    finite = moments[np.isfinite(moments)]
    return bool((finite == np.floor(finite)).all())


@dataclass(frozen=True)
class Spans:
    """Each row's start and end on an `Axis`. An empty end is infinite."""

    starts: np.ndarray
    ends: np.ndarray
    # The end, or the last moment of its day if the column has no times of day.
    lasts: np.ndarray
    conventions: Conventions


# Half a second, in days.
INSTANT = 0.5 / 86_400


def read_spans(
    table: Table,
    start: str,
    end: str | None,
    axis: Axis,
    conventions: Conventions,
    *,
    may_be_untimed: bool = False,
) -> Spans:
    """With no column of ends, each span ends where it starts."""
    names = [start] if end is None else [start, end]
    # Read as one column, so that a date in either settles the order of day and month in both.
    parts = [table.frame.iloc[:, table.locate(name)].astype(object) for name in names]
    frame = pd.concat(parts).to_frame(" / ".join(map(str, names)))
    column = replace(table, frame=frame).column_at(0)
    times = parse_times(column, conventions.date_order, conventions.decimal)
    row_moments = axis.moments(column, times)[column.codes]
    starts, ends = row_moments.reshape(len(names), -1)[[0, -1]]
    if (untimed := np.flatnonzero(np.isnan(starts))).size and not may_be_untimed:
        raise ValueError(
            f"{table.rows(untimed)}: column {start!r} has no time. Fill it in, or delete the row."
        )
    ends = np.where(np.isnan(ends), np.inf, ends)
    lasts = ends + (1 - INSTANT) if axis.dated and is_whole(ends) else ends
    if (reversed_rows := np.flatnonzero(lasts < starts)).size:
        first, last = (part.iloc[reversed_rows[0]] for part in parts)
        raise ValueError(
            f"{table.rows(reversed_rows)}: {end!r} ({last}) is before {start!r} ({first}). "
            "Correct one of them."
        )
    return Spans(starts, ends, lasts, replace(conventions, date_order=times.order))


def check_inside(table: Table, inside: np.ndarray, axis: Axis, noun: str) -> None:
    """Name the rows that the panel's times leave out."""
    window = f"the panel's times, {axis.labels[0]} to {axis.labels[-1]}"
    remedy = "To widen the panel, pass start= and end= to read_panel."
    if not inside.any():
        raise ValueError(f"None of the {noun} in {table.origin} lies within {window}. {remedy}")
    if not inside.all():
        warn(
            f"{table.rows(np.flatnonzero(~inside))}: {noun} wholly outside {window}, are left "
            f"out. {remedy}"
        )


def expand(firsts: np.ndarray, lasts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For every row from each first to its last: which span it is in, and the row."""
    counts = lasts - firsts + 1
    which = np.repeat(np.arange(len(counts)), counts)
    return which, np.arange(len(which)) - (np.cumsum(counts) - counts - firsts)[which]
