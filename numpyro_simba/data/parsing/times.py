"""The time column, as numbers or as dates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta, tzinfo
from typing import Any

import numpy as np
import pandas as pd

from numpyro_simba.data.files.table import Column, is_missing, warn
from numpyro_simba.data.parsing.clock import clock_of, on_clock, without_changes
from numpyro_simba.data.parsing.dates import ORDERS, has_time_of_day, to_date
from numpyro_simba.data.parsing.numerals import is_number, parse_numbers
from numpyro_simba.data.parsing.time_codes import respell

DAY = pd.Timedelta(days=1)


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
    date_order: str | None,
    decimal: str | None,
    bounds: Sequence[Any] = (),
    clock: tzinfo | None = None,
    is_steady: bool = False,
) -> Times:
    """Read the column, and rewrite any `bounds` that are spelled in its own way.

    Without a `clock` the column sets its own, which `is_steady` keeps from ever changing.
    """
    cells = respell(column, date_order, decimal, bounds)
    cells, bounds = cells[: len(column.cells)], cells[len(column.cells) :]
    column = replace(column, cells=[c / DAY if isinstance(c, timedelta) else c for c in cells])
    order = date_order if date_order in ORDERS else None
    filled = _filled(column)
    number_rows = np.array([is_number(cell) for cell in column.cells])[column.codes].sum()
    # The majority decides what the column holds, so that the odd cell takes the blame.
    if number_rows <= filled[column.codes].sum() / 2:
        return replace(parse_dates(column, order, clock, is_steady), bounds=bounds)
    numbers = parse_numbers(column, decimal)
    column.reject(
        filled & ~np.isfinite(numbers),
        "is not a finite number, as the other times are. Correct it, and use numbers or dates "
        "throughout.",
    )
    return Times(pd.Index(numbers), order, bounds)


def _filled(column: Column) -> np.ndarray:
    return np.array([not is_missing(cell) for cell in column.cells])


def parse_dates(
    column: Column, date_order: str | None, clock: tzinfo | None = None, is_steady: bool = False
) -> Times:
    """The date of each distinct cell, and their order if only one fits."""
    filled = _filled(column)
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
