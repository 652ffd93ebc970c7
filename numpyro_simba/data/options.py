"""Checks of the options that the readers share."""

from collections.abc import Sequence
from numbers import Real
from typing import Any, Literal, TypeAlias

import numpy as np

from numpyro_simba.data.files.table import listing
from numpyro_simba.data.parsing.dates import ORDERS
from numpyro_simba.data.parsing.time_codes import PERIODS

DateOrder: TypeAlias = Literal["dmy", "mdy", "ymd", "yw", "ym"]
# A column's name, or its position.
Name: TypeAlias = str | int
Names: TypeAlias = Name | Sequence[Name]


def as_names(argument: str, names: Any, *, may_be_empty: bool = False) -> tuple[str, ...]:
    """One column or several, as a tuple."""
    columns = () if names is None else tuple(names) if np.ndim(names) else (names,)
    if not (columns or may_be_empty):
        raise ValueError(f"{argument}={names!r} names no column. Name at least one.")
    return columns


def check_options(date_order: str | None, decimal: str | None, **limits: int) -> None:
    _check_choice("date_order", date_order, ORDERS + PERIODS)
    _check_choice("decimal", decimal, (".", ","))
    for name, limit in limits.items():
        if not (isinstance(limit, Real) and limit >= 1):
            raise ValueError(f"{name}={limit!r} must be a number, at least 1.")


def _check_choice(name: str, choice: str | None, choices: tuple[str, ...]) -> None:
    if choice is not None and choice not in choices:
        raise ValueError(f"{name}={choice!r} is not known. Use one of {listing(choices)}.")


def check_size(num_times: int, num_individuals: int, num_channels: int, max_cells: int) -> None:
    size = num_times * num_individuals * num_channels
    if size > max_cells:
        raise ValueError(
            f"{num_times:,} times x {num_individuals:,} individuals x {num_channels} channels is "
            f"{size:,} cells, more than max_cells={max_cells:,}. Look for a mistyped time, use a "
            "longer step=, or raise max_cells."
        )
