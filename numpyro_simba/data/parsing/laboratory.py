"""Measurements as laboratories write them: 1:160, <0.5, >250."""

import math
import re
from dataclasses import replace
from numbers import Real
from typing import Literal, TypeAlias

import numpy as np

from numpyro_simba.data.files.table import Column, fold
from numpyro_simba.data.parsing.numerals import parse_numbers

Rule: TypeAlias = Literal["limit", "half", "missing"] | float
Censored: TypeAlias = Rule | tuple[Rule, Rule]

_LIMIT = re.compile(r"(?:([<\u2264\u2a7d])|[>\u2265\u2a7e])(?: ?/? ?=)? ?(.+)")
_DILUTION = re.compile(r"1 ?(?:[:/]|in) ?([1-9]\d{0,2}(?:[,. ]\d{3})+|[1-9]\d*)")
_CHOICES = (
    "'limit' (the limit itself), 'half' (half a lower limit), 'missing' (not tested), a number, "
    "or a pair of these for below and above"
)


def check_censored(censored: Censored | None) -> tuple[Rule, Rule] | None:
    """The rules for values below and above a limit."""
    if censored is None:
        return None
    pair = tuple(censored) if isinstance(censored, tuple | list) else (censored, censored)
    if len(pair) != 2 or not all(map(_is_rule, pair)):
        raise ValueError(f"censored={censored!r} is not known. Use {_CHOICES}.")
    return pair[0], pair[1]


def _is_rule(rule: object) -> bool:
    if isinstance(rule, str):
        return rule in ("limit", "half", "missing")
    return isinstance(rule, Real) and not isinstance(rule, bool) and math.isfinite(rule)


def parse_measurements(
    column: Column, decimal: str | None, rules: tuple[Rule, Rule] | None
) -> tuple[np.ndarray, np.ndarray]:
    """The value of each distinct cell, and whether it has a reading."""
    cells = list(column.cells)
    below, above = np.zeros((2, len(cells)), dtype=bool)
    for at, cell in enumerate(cells):
        if not isinstance(cell, str):
            continue
        text = fold(cell)
        if limit := _LIMIT.fullmatch(text):
            (below if limit[1] else above)[at] = True
            cells[at] = text = limit[2]
        if dilution := _DILUTION.fullmatch(text):
            cells[at] = int(re.sub(r"\D", "", dilution[1]))
    values = parse_numbers(replace(column, cells=cells), decimal)
    valid = np.isfinite(values)
    if rules is None:
        column.reject(
            valid & (below | above),
            f"is past a limit of the assay. Say what to do with such values: censored={_CHOICES}.",
        )
        return values, valid
    for side, rule, share in zip((below, above), rules, (0.5, 1.0), strict=True):
        if rule == "half":
            values[side] *= share
        elif rule != "limit":
            values[side] = math.nan if rule == "missing" else rule
    return values, valid
