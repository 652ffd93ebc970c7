"""Who is in the panel, in what order, and whose each row is."""

import re
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from numpyro_simba.data.table import Column, fold

_DIGITS = re.compile(r"([0-9]+)")
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_EXPORTED_FLOAT = re.compile(r"[0-9]+[.,]0+")
_ROUNDED = re.compile(r"[0-9][.,][0-9]+[eE]\+[0-9]+")
_FOOTER = re.compile(r"(?:grand )?totals?:?|sum:?|# .*|\W+", re.IGNORECASE)
_NOT_AN_ID = "looks like a total or a note, not an id. Delete the row, or rename the individual."


@dataclass(frozen=True)
class Population:
    """`owners` and `roster_owners` give the position in `labels` of each row of the two tables."""

    labels: pd.Index
    owners: np.ndarray
    roster_owners: np.ndarray | None


def build_population(column: Column, roster: Column | None) -> Population:
    """Follow the order of the table of individuals if there is one; otherwise sort the ids."""
    ids = _ids(column)
    if roster is None:
        _reject_near_duplicates(column, ids)
        names = sorted(set(ids), key=_natural_key)
        return Population(_labels(names), pd.Index(names).get_indexer(ids)[column.codes], None)
    roster_ids = _ids(roster)
    names = list(dict.fromkeys(roster_ids[code] for code in pd.unique(roster.codes)))
    index = pd.Index(names)
    positions = index.get_indexer(ids)
    if (positions < 0).any():
        # A spreadsheet often strips the leading zeros from one table and not from the other.
        similar = _by_key(names)
        for at in np.flatnonzero(positions < 0):
            matches = similar.get(_natural_key(ids[at]), [])
            positions[at] = matches[0] if len(matches) == 1 else -1
    column.reject(
        positions < 0,
        f"is not an id in {roster.table.origin}. Correct the id, or add it to that table.",
    )
    roster_owners = index.get_indexer(roster_ids)[roster.codes]
    return Population(_labels(names), positions[column.codes], roster_owners)


def _ids(column: Column) -> list[str]:
    ids = [_as_text(cell) for cell in column.cells]
    column.reject([not text for text in ids], "is empty. Give every row an id, or delete the row.")
    column.reject(
        [bool(_ROUNDED.fullmatch(text)) for text in ids],
        "is a long id rounded by a spreadsheet. Export the column again, formatted as text.",
    )
    column.reject([bool(_FOOTER.fullmatch(text)) for text in ids], _NOT_AN_ID)
    _reject_footnotes(column, ids)
    if all(_EXPORTED_FLOAT.fullmatch(text) for text in ids):
        return [re.split("[.,]", text)[0] for text in ids]
    return ids


def _reject_footnotes(column: Column, ids: list[str]) -> None:
    """Phrases alone in the last rows would pass for individuals with no data."""
    phrases = np.array([" " in text for text in ids])
    rows = np.flatnonzero(phrases[column.codes])
    frame = column.table.frame
    if frame.shape[1] > 1 and 0 < len(rows) < len(frame) and rows[0] == len(frame) - len(rows):
        tail = frame.iloc[rows].astype(object)
        if ((tail.notna() & tail.map(str).ne("")).sum(axis=1) == 1).all():
            column.reject(phrases, _NOT_AN_ID)


def _as_text(cell: Any) -> str:
    whole = isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53
    return str(int(cell) if whole else cell)


def _natural_key(text: str) -> tuple[str | int, ...]:
    """Puts P2 before P10, and ignores case and leading zeros."""
    parts = _DIGITS.split(fold(text))
    return tuple(int(part) if at % 2 else part for at, part in enumerate(parts))


def _by_key(ids: list[str]) -> dict[tuple[str | int, ...], list[int]]:
    groups = defaultdict(list)
    for at, text in enumerate(ids):
        groups[_natural_key(text)].append(at)
    return groups


def _reject_near_duplicates(column: Column, ids: list[str]) -> None:
    for group in _by_key(ids).values():
        if len({ids[at] for at in group}) > 1:
            raise ValueError(
                f"{column.quote(group)} differ only in case or leading zeros. Spell them alike, "
                "or pass individuals=, a table that lists each individual once."
            )


def _labels(names: list[str]) -> pd.Index:
    if all(_INTEGER.fullmatch(name) for name in names):
        return pd.Index([int(name) for name in names])
    return pd.Index(names)
