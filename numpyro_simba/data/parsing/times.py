"""The time column, as numbers or as dates on the panel's one clock.

Some times only a whole column explains: 202052, 25032021, "Day 7". `_respelled` rewrites each as a
number or a date that can be read on its own.
"""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta, tzinfo
from typing import Any

import numpy as np
import pandas as pd

from numpyro_simba._reporting import warn
from numpyro_simba.data.files.table import Column, as_text, fold, is_missing, tidy
from numpyro_simba.data.parsing.dates import (
    MONTHS,
    ORDERS,
    clock_of,
    full_year,
    has_time_of_day,
    is_date,
    is_many_days,
    on_clock,
    to_date,
    without_changes,
)
from numpyro_simba.data.parsing.values import is_number, parse_numbers, to_number

DAY = pd.Timedelta(days=1)
_LONG_YEAR = re.compile(r"[0-9]{4}")
# What spreadsheets, databases and statistical programs write for no date, and for no end.
_DAY_ZERO = (
    "0001-01-01 1582-10-14 1753-01-01 1800-01-01 1899-12-30 1899-12-31 1900-01-01 1904-01-01 "
    "1960-01-01 1969-12-31 1970-01-01"
)
_LAST_DAY = "2099-12-31 2100-01-01 2999-12-31 9999-09-09 9999-12-31"
_PLACEHOLDER = "looks like a program's mark for no date. Empty the cell, or correct it."
MANY_DAYS = "is a whole week or month, beside single days. Write the day, or empty the cell."
PERIODS = ("yw", "ym")
BASELINE = re.compile(r"baseline|bl")

_SAMPLED_CELLS = 50
_YEAR = r"(?P<year>(?:19|20)\d\d)"
_UNIT = r"(?P<unit>w|wk|week|kw|m|q)"
_PERIOD = re.compile(rf"{_YEAR}(?P<mark>[-/_., ]*){_UNIT}?[-_. ]?(?P<number>\d\d?)")
_PERIOD_FIRST = re.compile(rf"{_UNIT}?[-_. ]?(?P<number>\d\d?)(?P<mark>[-/_., ]+){_YEAR}")
_YEAR_FIRST = re.compile(r"((?:19|20)\d\d)([01]\d)([0-3]\d)((?:\d\d){0,3})")
_YEAR_LAST = re.compile(r"([0-3]?\d)([0-3]\d)((?:19|20)\d\d)")
_SHORT_YEAR = re.compile(r"(\d?\d)(\d\d)(\d\d)")
_DAY_OF_YEAR = re.compile(r"(?:19|20)\d\d[0-3]\d\d")
_ARM = re.compile(r"(?<=\w)[ _]arm[ _]\d+$")
_WORDS = r"(?P<word>[^\W\d_]+(?:[ _.][^\W\d_]+)*)"
_NUMBER = r"(?P<number>[+-]?\d+(?:[.,]\d+)?)"
_LABELS = (
    re.compile(rf"{_WORDS}[ _.:#]*{_NUMBER}"),
    re.compile(rf"{_NUMBER}(?:st|nd|rd|th)?[ _]?{_WORDS}"),
)


@dataclass(frozen=True)
class Times:
    """The time of each distinct cell of a column; NaN or NaT where it is empty."""

    values: pd.Index
    # The order of day, month and year, if it was given or the column shows it.
    order: str | None
    bounds: list[Any]
    # The zone on whose clock the dates are, if any had one or one was given.
    clock: tzinfo | None = None
    # For dates, `has_time_of_day` of each.
    are_timed: Sequence[bool | None] = ()


def parse_times(
    column: Column,
    bounds: Sequence[Any] = (),
    clock: tzinfo | None = None,
    is_steady: bool = False,
    may_be_endless: bool = False,
) -> Times:
    """Read the column, and rewrite any `bounds` that are spelled in its own way.

    Without a `clock` the column sets its own, which `is_steady` keeps from ever changing.
    With `may_be_endless`, a date such as 9999-12-31 is as good as any other.
    """
    cells = _respelled(column, bounds)
    cells, bounds = cells[: len(column.cells)], cells[len(column.cells) :]
    column = replace(column, cells=[c / DAY if isinstance(c, timedelta) else c for c in cells])
    order = column.table.date_order if column.table.date_order in ORDERS else None
    filled = column.filled
    number_rows = np.array([is_number(cell) for cell in column.cells])[column.codes].sum()
    # The majority decides what the column holds, so that the odd cell takes the blame.
    if number_rows <= filled[column.codes].sum() / 2:
        times = parse_dates(column, order, clock, is_steady)
        for is_doubtful, reason in doubtful_dates(column, times.values, may_be_endless):
            column.reject(is_doubtful, reason)
        return replace(times, bounds=bounds)
    numbers = parse_numbers(column)
    column.reject(
        filled & ~np.isfinite(numbers),
        "is not a finite number, as the other times are. Correct it, and use numbers or dates "
        "throughout.",
    )
    # A spreadsheet's days since 1900, from 1980 to 2050.
    others = numbers[filled & (numbers != 0)]
    if len(others) > 1 and ((others > 29_000) & (others < 55_000)).all() and np.ptp(others) < 3650:
        column.reject(numbers == 0, _PLACEHOLDER)
    return Times(pd.Index(numbers), order, bounds)


def doubtful_dates(
    column: Column, dates: pd.Index, may_be_endless: bool = False
) -> Iterator[tuple[np.ndarray, str]]:
    """Each way in which cells can read as a day and not mean it, and the cells that do."""
    days = dates.to_numpy().astype("datetime64[D]")
    is_date = ~np.isnat(days)
    is_long = is_date & np.array(list(map(is_many_days, column.cells)))
    yield is_long & (is_date & ~is_long).any(), MANY_DAYS

    def are_far(suspects: np.ndarray, years: int) -> np.ndarray:
        """Those that lie so far outside the other dates."""
        others, margin = days[is_date & ~suspects], np.timedelta64(365 * years, "D")
        if not others.size:
            return np.zeros_like(suspects)
        return suspects & ((days < others.min() - margin) | (days > others.max() + margin))

    marks = _DAY_ZERO.split() + ([] if may_be_endless else _LAST_DAY.split())
    is_mark = np.isin(days, np.array(marks, days.dtype)) & ~is_long
    # With no other date to go by, 1970-01-01 may well be meant.
    is_alone = (is_mark == is_date).all() & (days < np.datetime64("1950"))
    yield are_far(is_mark, 10) | is_alone, _PLACEHOLDER
    yield (
        are_far(_have_short_years(column) & is_date, 80),
        "has a year of two digits that lies a century from the others. Write it with four.",
    )


def _have_short_years(column: Column) -> np.ndarray:
    return np.array([isinstance(x, str) and not _LONG_YEAR.search(x) for x in column.cells])


def parse_dates(
    column: Column, date_order: str | None, clock: tzinfo | None = None, is_steady: bool = False
) -> Times:
    """The date of each distinct cell, and their order if only one fits."""
    filled = column.filled
    orders = ORDERS if date_order is None else (date_order,)
    readings = {order: [to_date(cell, order) for cell in column.cells] for order in orders}
    failures = {
        order: filled & np.array([moment is None for moment in reading])
        for order, reading in readings.items()
    }
    best = min(orders, key=lambda order: failures[order][column.codes].sum())
    column.reject(
        np.all(list(failures.values()), axis=0),
        f"is not a date{f' under date_order={date_order!r}' if date_order else ''}. Write all "
        "times as dates, such as 2021-03-25, or all as plain numbers.",
    )
    column.reject(
        failures[best],
        f"does not fit the order {best!r} of the other dates. Write all dates in one order.",
    )
    rivals = [order for order in orders if not failures[order].any()]
    for at, meanings in enumerate(zip(*(readings[order] for order in rivals), strict=True)):
        if len(set(meanings)) > 1:
            choices = " or ".join(
                f"date_order={order!r} for {moment:%Y-%m-%d}"
                for order, moment in zip(rivals, meanings, strict=True)
            )
            raise ValueError(
                f"{column.quote([at])} is ambiguous: no date in the column shows the order of "
                f"day, month and year. Pass {choices}."
            )
    _warn_if_half_converted(column, readings[best])
    moments, are_timed = readings[best], list(map(has_time_of_day, column.cells))
    zoned = {at: moment for at, moment in enumerate(moments) if moment and moment.tzinfo}
    dates = np.array([None if at in zoned else x for at, x in enumerate(moments)], "datetime64[us]")
    if zoned:
        column.reject(
            [bool(timed) and at not in zoned for at, timed in enumerate(are_timed)],
            "has no time zone, but other rows have. Give one to all of them or to none.",
        )
        instants = list(zoned.values())
        clock = clock or clock_of(instants)
        clock = without_changes(clock, instants) if is_steady else clock
        dates[list(zoned)] = on_clock(instants, clock)
    # Most programs would read these as 2068 or before.
    column.doubt(
        _have_short_years(column) & (dates < np.datetime64("1969")),
        "has a year of two digits that would lie in the future, so it is put a century earlier. "
        "Write years with four digits.",
    )
    return Times(pd.DatetimeIndex(dates), best if len(rivals) == 1 else None, [], clock, are_timed)


def _warn_if_half_converted(column: Column, moments: list[datetime | None]) -> None:
    """A spreadsheet set to the other order swaps the dates it can, and leaves the rest as text."""
    days = {at: moment.day for at, moment in enumerate(moments) if moment}
    typed = [at for at in days if not isinstance(column.cells[at], str)]
    if 0 < len(typed) < len(days) and all(
        (day > 12) == isinstance(column.cells[at], str) for at, day in days.items()
    ):
        warn(
            f"{column.quote(typed)} may have had day and month swapped by a spreadsheet: only the "
            "dates that cannot be swapped are text. Check them against the original records."
        )


def _respelled(column: Column, bounds: Sequence[Any]) -> list[Any]:
    """The column's distinct cells, then `bounds`: other times that may be spelled like them."""
    cells = [*column.cells, *map(tidy, bounds)]
    # Only timestamps have very many distinct cells, and they need no rewriting.
    sample = column.cells[:: len(column.cells) // _SAMPLED_CELLS + 1]
    are_timestamps = len(sample) > 1 and all(map(_is_timestamp, sample))
    if are_timestamps and column.table.date_order not in PERIODS:
        return cells
    texts = [_plain(cell, column.table.decimal) for cell in cells]
    for rewrite in (_periods, _packed_dates, _labelled):
        if rewritten := rewrite(column, cells, texts):
            return [rewritten.get(at, cell) for at, cell in enumerate(cells)]
    return cells


def _is_timestamp(cell: object) -> bool:
    return is_missing(cell) or (":" in str(cell) and is_date(cell))


def _plain(cell: object, decimal: str | None) -> str:
    """The text, with 202052.0, 2.02052E+05 and 202 052 as their digits."""
    text = fold(as_text(cell))
    if not text.isdigit():
        readings = [to_number(cell, mark) for mark in decimal or ".,"]
        numbers = {number for number in readings if not math.isnan(number)}
        if len(numbers) == 1 and (number := numbers.pop()).is_integer() and number >= 10_000:
            return as_text(number)
    return text


def split_label(text: str) -> tuple[str, str] | None:
    """The word and the number of "day 7" or "7 days"."""
    match = _LABELS[0].fullmatch(text) or _LABELS[1].fullmatch(text)
    if match is None or match["word"] in MONTHS:
        return None
    word = match["word"]
    return word.removesuffix("s") or word, match["number"]


def is_period(text: str) -> bool:
    return bool(_PERIOD.fullmatch(text) or _PERIOD_FIRST.fullmatch(text))


def _misfits(column: Column, found: dict[int, Any]) -> np.ndarray:
    return column.filled & ~np.isin(np.arange(len(column.cells)), list(found))


def _is_usual(column: Column, found: dict[int, Any]) -> bool:
    """The majority decides what the column holds, so that the odd cell takes the blame."""
    fits = np.isin(np.arange(len(column.cells)), list(found))
    return bool(found) and fits[column.codes].sum() > _misfits(column, found)[column.codes].sum()


def _periods(column: Column, cells: list[Any], texts: list[str]) -> dict[int, Any]:
    found, date_order = {}, column.table.date_order
    for at, (cell, text) in enumerate(zip(cells, texts, strict=True)):
        if isinstance(cell, float) and cell > 1900 and cell % 1 and cell == round(cell, 2):
            text = f"{cell:.2f}"  # Week 10 is 2020.10, not 2020.1.
        elif date_order in PERIODS and len(text) == 4 and text.isdigit():
            text = f"{full_year(text[:2])}{text[2:]}"
        if match := _PERIOD.fullmatch(text) or _PERIOD_FIRST.fullmatch(text):
            found[at] = match
    if date_order in PERIODS:
        unit = date_order[1]
    elif not (_is_usual(column, found) and (unit := _period_unit(column, found))):
        return {}
    noun = {"w": "week", "m": "month", "q": "quarter"}[unit]
    pairs = {
        at: (int(match["year"]), int(match["number"]))
        for at, match in found.items()
        if _named_unit(match) in ("", unit)
    }
    # ISO weeks start on Monday. The CDC's start on Sunday, and other years have 53 of them.
    starts = max(
        ({at: _period_start(*pair, unit, day) for at, pair in pairs.items()} for day in (0, 6)),
        key=lambda reading: sum(start is not None for start in reading.values()),
    )
    dated = {at: start.isoformat() for at, start in starts.items() if start is not None}
    dates = {at: cell for at, cell in enumerate(cells) if at not in found and is_date(cell)}
    column.reject(
        _misfits(column, dated | dates),
        f"is not a year and one of its {noun}s. Correct it, or write all times as dates.",
    )
    if any(at < len(column.cells) and not is_many_days(cell) for at, cell in dates.items()):
        warn(
            f"{column.quote([at for at in dated if at < len(column.cells)])} is a whole {noun} "
            "beside single days, and is read as its first day. Write the day if it is another."
        )
    return dated


def _named_unit(match: re.Match[str]) -> str:
    return match["unit"] if match["unit"] in ("m", "q") else "w" if match["unit"] else ""


def _period_unit(column: Column, found: dict[int, re.Match[str]]) -> str:
    """The letter of the period, or "" if the cells are right as they stand."""
    matches = found.values()
    if named := Counter(filter(None, map(_named_unit, matches))):
        return named.most_common(1)[0][0]
    numbers = [int(match["number"]) for match in matches]
    marks = {match["mark"] for match in matches}
    shown = column.quote([at for at in found if at < len(column.cells)])
    if marks <= {"", ".", ","} and _are_plain_numbers(list(matches), shown):
        return ""
    if max(numbers) > 12:
        warn(
            f"{shown} is read as a year and a week, so the times are dates, and step and dt are "
            "in days. Pass date_order='yw' to confirm it."
        )
        return "w"
    if marks == {""}:
        raise ValueError(
            f"{shown} is ambiguous: it may be a year and a month, or a year and a week. Pass "
            "date_order='ym' or date_order='yw'."
        )
    return "m"


def _are_plain_numbers(matches: list[re.Match[str]], shown: str) -> bool:
    """Whether to take numbers such as 202052 and 2020.52 as they stand."""
    numbers = np.array([int(match["number"]) for match in matches])
    widths = {len(match["number"]) for match in matches}
    # Within a year the differences are right in any unit.
    if len({match["year"] for match in matches}) == len(widths) == 1:
        return True
    are_weeks = (numbers >= 1) & (numbers <= 53)
    if any(match["mark"] for match in matches):
        if are_weeks.all() and 2 in widths and not set(numbers) <= {5, 25, 50}:
            warn(
                f"{shown} is read as a decimal number. For a year and a week pass "
                "date_order='yw', and for a year and a month date_order='ym'."
            )
        return True
    if widths == {1} and set(numbers) <= {1, 2, 3, 4}:
        warn(f"{shown} is read as a plain number. Write a year and a quarter as 2020Q4.")
    return widths == {1} or bool(are_weeks.mean() <= 0.5)


def _period_start(year: int, number: int, unit: str, weekday: int) -> date | None:
    if unit != "w":
        month = number if unit == "m" else 3 * number - 2
        return date(year, month, 1) if 1 <= month <= 12 else None
    fourth = date(year, 1, 4)  # Always in week 1.
    start = fourth + timedelta(weeks=number - 1, days=-((fourth.weekday() - weekday) % 7))
    return start if (start + timedelta(days=3)).year == year else None


def _packed_dates(column: Column, cells: list[Any], texts: list[str]) -> dict[int, Any]:
    def matching(pattern: re.Pattern[str]) -> dict[int, re.Match[str]]:
        return {at: match for at, text in enumerate(texts) if (match := pattern.fullmatch(text))}

    def as_dates(pattern: re.Pattern[str], orders: Sequence[str]) -> dict[int, str]:
        found = {
            at: f"{match[1]:0>2}/{match[2]}/{match[3]}" for at, match in matching(pattern).items()
        }
        fits = any(all(to_date(text, order) for text in found.values()) for order in orders)
        return found if fits and _is_usual(column, found) else {}

    year_first = {
        at: "-".join(match.group(1, 2, 3)) + (f"T{match[4]}" if match[4] else "")
        for at, match in matching(_YEAR_FIRST).items()
    }
    if _is_usual(column, year_first):
        return year_first
    if year_last := as_dates(_YEAR_LAST, ORDERS):
        return year_last
    with suppress(ValueError):
        days = {at: datetime.strptime(m[0], "%Y%j") for at, m in matching(_DAY_OF_YEAR).items()}
        if len({day.year for day in days.values()}) > 1 and not _misfits(column, days).any():
            return days
    date_order = column.table.date_order
    found = as_dates(_SHORT_YEAR, ORDERS if date_order is None else (date_order,))
    if date_order is not None:
        return found
    six_digits = any(len(texts[at]) == 6 and not is_period(texts[at]) for at in found)
    if six_digits and not _misfits(column, found).any():
        warn(
            f"{column.quote([at for at in found if at < len(column.cells)])} is read as a plain "
            "number. If it is a date, pass date_order='ymd', 'dmy' or 'mdy'."
        )
    return {}


def _labelled(column: Column, cells: list[Any], texts: list[str]) -> dict[int, Any]:
    texts = [_ARM.sub("", text) for text in texts]
    found = {at: parts for at, text in enumerate(texts) if (parts := split_label(text))}
    baselines = {at: "0" for at, text in enumerate(texts) if BASELINE.fullmatch(text)}
    if not (found and _is_usual(column, found | baselines)):
        return {}
    rows = np.bincount(column.codes, minlength=len(cells))
    words: Counter[str] = Counter()
    for at, (word, _) in found.items():
        words[word] += rows[at]
    usual = words.most_common(1)[0][0]
    numbers = {at: number for at, (word, number) in found.items() if word == usual}
    if any(to_number(number, ".") == 0 for number in numbers.values()):
        baselines = {}
    column.reject(
        _misfits(column, numbers | baselines),
        f"is not {usual!r} and a number, as the other times are. Use one unit throughout.",
    )
    # In "visit-1", "visit-2" the hyphen only joins; in "d-1", "d0" it is a minus.
    if all(texts[at].startswith((f"{usual}-", f"{usual}s-")) for at in numbers):
        numbers = {at: number.lstrip("-") for at, number in numbers.items()}
    return numbers | baselines
