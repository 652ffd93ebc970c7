"""Cells as numbers: numerals with either decimal mark, words, state names, 1:160 and <0.5."""

import math
import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from numbers import Real
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from numpyro_simba.data.files.table import Column, fold, is_missing, listing, tidy

_OTHER_MARK = {".": ",", ",": "."}
_GROUPING = {".": ", '\u2019", ",": ". '\u2019"}
_PATTERNS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{grouping}]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:e[+-]?\d+)?"
    )
    for mark, grouping in _GROUPING.items()
}
_TO_PYTHON = {mark: str.maketrans(mark, ".", grouping) for mark, grouping in _GROUPING.items()}
UNREPORTED = -1.0
_POSITIVE = ("positive", "pos", "+", "+ve", "true", "t", "yes", "y", "detected", "reactive")
_NEGATIVE = ("negative", "neg", "-", "-ve", "false", "f", "no", "n", "not detected", "non-reactive")
_RESULTS = dict.fromkeys(_POSITIVE, 1.0) | dict.fromkeys(_NEGATIVE, 0.0)
_UNTESTED = dict.fromkeys(("not tested", "untested", "not done", "missing", "."), math.nan)
_NO_REPORT = dict.fromkeys(("not reported", "unreported"), UNREPORTED)
Rule: TypeAlias = Literal["limit", "half", "missing"] | float
Censored: TypeAlias = Rule | tuple[Rule, Rule]

_LIMIT = re.compile(r"(?:([<\u2264\u2a7d])|[>\u2265\u2a7e])(?: ?/? ?=)? ?(.+)")
_DILUTION = re.compile(r"1 ?(?:[:/]|in) ?([1-9]\d{0,2}(?:[,. ]\d{3})+|[1-9]\d*)")
_CHOICES = (
    "'limit' (the limit itself), 'half' (half a lower limit), 'missing' (not tested), a number, "
    "or a pair of these for below and above"
)


def is_number(cell: object) -> bool:
    """Whether the cell is a number under either mark."""
    return not (np.isnan(to_number(cell, ".")) and np.isnan(to_number(cell, ",")))


def to_number(cell: object, mark: str) -> float:
    """The cell's value, or NaN if it has none."""
    if isinstance(cell, str):
        text = fold(cell)
        return (
            float(text.translate(_TO_PYTHON[mark])) if _PATTERNS[mark].fullmatch(text) else np.nan
        )
    return float(cell) if isinstance(cell, float | Real | Decimal) else np.nan


def parse_numbers(column: Column) -> np.ndarray:
    """The value of each distinct cell, NaN for those that are not numbers."""
    readings = {
        mark: np.array([to_number(cell, mark) for cell in column.cells]) for mark in _OTHER_MARK
    }
    valid = {mark: ~np.isnan(reading) for mark, reading in readings.items()}
    needs = {mark: valid[mark] & ~valid[other] for mark, other in _OTHER_MARK.items()}
    if (decimal := column.table.decimal) is not None:
        column.reject(
            needs[_OTHER_MARK[decimal]],
            f"does not fit decimal={decimal!r}. Correct the cell or the argument.",
        )
        return readings[decimal]
    shown = [mark for mark in needs if needs[mark].any()]
    if len(shown) == 2:
        rare, usual = sorted(shown, key=lambda mark: needs[mark][column.codes].sum())
        column.reject(
            needs[rare], f"has the decimal mark {rare!r}, but other rows have {usual!r}. Use one."
        )
    if shown:
        return readings[shown[0]]
    ambiguous = valid["."] & (readings["."] != readings[","])
    if column.table.delimiter != ";":
        # Only a semicolon hints at a locale where 1.234 is more than a thousand.
        ambiguous &= np.abs(readings["."]) > np.abs(readings[","])
    column.reject(
        ambiguous,
        "is ambiguous: the mark may start the decimals or separate thousands. "
        "Pass decimal=',' or decimal='.'.",
    )
    return readings["."]


def narrow(numbers: np.ndarray) -> np.ndarray:
    """Integers, if all the numbers are whole."""
    whole = (np.abs(numbers) < 2**53) & (numbers == np.round(numbers))
    return numbers.astype(np.int64) if whole.all() else numbers


def check_states(states: Sequence[str] | None) -> tuple[str, ...]:
    if states is None:
        return ()
    if isinstance(states, str | set) or not len(states) or len(set(states)) < len(states):
        raise ValueError(
            f"states={states!r} must list distinct names in the model's order, such as ('S', 'I')."
        )
    return tuple(states)


def state_index(name: object, states: tuple[str, ...], argument: str) -> float:
    if name not in states:
        raise ValueError(
            f"{argument} names the state {name!r}, which is not in states={states or None}. "
            "Pass the model's state names, in order, as states=."
        )
    return float(states.index(name))


def parse_channels(
    columns: Mapping[str, Column],
    codes: Mapping[Any, Any] | None,
    states: tuple[str, ...],
    censored: tuple[Rule, Rule] | None,
    averaged: Collection[str],
) -> list[np.ndarray]:
    """For each value column, the value in each row."""
    own_codes = _codes_by_channel(codes, list(columns))
    names = {fold(state) for state in states}
    holds_states = {
        channel: any(fold(cell) in names for cell in column.cells)
        or any(isinstance(target, str) for target in own_codes[channel].values())
        for channel, column in columns.items()
    }
    # A column of states may stand beside columns of test results.
    everywhere = not any(holds_states.values())
    values = []
    for channel, column in columns.items():
        own_states = states if everywhere or holds_states[channel] else ()
        if own_states and channel in averaged:
            raise ValueError(
                f"Column {channel!r} holds states, which have no mean. Use repeats='last'."
            )
        values.append(_parse(column, own_codes[channel], own_states, censored)[column.codes])
    return values


def _codes_by_channel(codes: Mapping[Any, Any] | None, channels: list[str]) -> dict[str, Mapping]:
    if codes is not None and not isinstance(codes, Mapping):
        raise TypeError(f"codes must be a mapping such as {{'weak': 1}}, got {codes!r}.")
    if not codes or not any(isinstance(target, Mapping) for target in codes.values()):
        return dict.fromkeys(channels, codes or {})
    for channel, mapping in codes.items():
        if channel not in channels or not isinstance(mapping, Mapping):
            raise ValueError(
                f"codes has the entry {channel!r}: {mapping!r}. Give one mapping for all columns, "
                f"or a mapping for each of some of {listing(channels)}."
            )
    return {channel: codes.get(channel, {}) for channel in channels}


def loose_key(cell: object) -> Hashable:
    """Equal for 2, 2.0 and "2", and for "Weak" and "weak"."""
    number = to_number(cell, ".")
    return fold(cell) if math.isnan(number) else number


def _target(target: object, states: tuple[str, ...]) -> float:
    if isinstance(target, str):
        return state_index(target, states, "codes")
    if target is None or pd.isna(target) is True:
        return math.nan
    number = to_number(tidy(target), ".")
    if not math.isfinite(number):
        raise ValueError(f"codes maps to {target!r}. Use a finite number, a state's name or None.")
    return number


def _parse(
    column: Column,
    codes: Mapping[Any, Any],
    states: tuple[str, ...],
    censored: tuple[Rule, Rule] | None,
) -> np.ndarray:
    exact: dict[Hashable, float] = {state: float(index) for index, state in enumerate(states)}
    exact |= {tidy(cell): _target(target, states) for cell, target in codes.items()}
    # A key shared by two spellings, such as states "I" and "i", is matched exactly or not at all.
    keys = pd.Index([loose_key(cell) for cell in exact], dtype=object)
    loose = {
        key: number
        for key, number, shared in zip(keys, exact.values(), keys.duplicated(False), strict=True)
        if not shared
    }
    words = _UNTESTED | (_NO_REPORT if states else _RESULTS)
    folded = [fold(cell) if isinstance(cell, str) else None for cell in column.cells]
    if "+" not in folded and any(word != "-" and not is_missing(word) for word in folded):
        words.pop("-", None)  # With no plus beside it, a dash may well mean "not tested".

    known: dict[int, float] = {}
    binary = {number for number in exact.values() if not math.isnan(number)} == {0, 1}
    for at, (cell, word) in enumerate(zip(column.cells, folded, strict=True)):
        if cell in exact:
            known[at] = exact[cell]
        elif loose and loose_key(cell) in loose:
            known[at] = loose[loose_key(cell)]
        elif word in words:
            known[at] = words[word]
            binary |= word in _RESULTS
        elif is_missing(cell):
            known[at] = math.nan

    rest = replace(column, cells=["" if at in known else c for at, c in enumerate(column.cells)])
    if states:
        values = parse_numbers(rest)
        valid = np.isin(values, [UNREPORTED, *range(len(states))])
        expected = f"one of the states {states}"
    elif binary:
        # A limit counts as a result only where the rule for it gives one.
        values, valid = _measurements(rest, censored)
        valid &= np.isin(values, [0, 1]) | np.isnan(values)
        expected = "positive or negative, as other results are"
    else:
        values, valid = _measurements(rest, censored)
        expected = "a finite number or a known result"
    valid[list(known)] = True
    if not valid.all():
        example = column.cells[np.argmin(valid)]
        column.reject(
            ~valid,
            f"is not {expected}. Correct it, or say what it means, as in codes={{{example!r}: 1}} "
            "(None for not tested). Among measurements, give the words a number, as in "
            "codes={'negative': 0}. State names need states=.",
        )
    values[list(known)] = list(known.values())
    return values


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


def _measurements(column: Column, rules: tuple[Rule, Rule] | None) -> tuple[np.ndarray, np.ndarray]:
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
    values = parse_numbers(replace(column, cells=cells))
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
