"""Who is in the panel, in what order, and whose each row is."""

import re
from collections import defaultdict
from collections.abc import Sequence, Set

import numpy as np
import pandas as pd

from numpyro_simba._reporting import warn
from numpyro_simba.data.files.table import Column, Table, as_text, fold, is_missing
from numpyro_simba.data.panel import Panel

_JOINER = "/"
_DIGITS = re.compile(r"([0-9]+)")
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_EXPORTED_FLOAT = re.compile(r"[0-9]+[.,]0+")
_ROUNDED = re.compile(r"[0-9][.,][0-9]+[eE]\+[0-9]+")
_ERROR = re.compile(r"#[A-Z/0]+[!?]")
_FOOTER = re.compile(r"(?:grand )?totals?:?|sum:?|# .*|\W+", re.IGNORECASE)
_NOT_AN_ID = "looks like a total or a note, not an id. Delete the row, or rename the individual."


def list_individuals(
    table: Table, roster: Table | None, names: Sequence[str]
) -> tuple[pd.Index, np.ndarray, np.ndarray]:
    """The ids, and the position in them of each row of the table and of the roster.

    They follow the order of the roster if there is one, and are otherwise sorted.
    """
    column, ids = _read_ids(table, names)
    if roster is None:
        _reject_near_duplicates(column, ids)
        known, listed = sorted(set(ids), key=_natural_key), np.zeros(0, int)
        positions = _match(known, ids)
    else:
        roster_column, roster_ids = _read_ids(roster, names)
        listed, distinct = pd.factorize(np.array(roster_ids, object)[roster_column.codes])
        known, remedy = distinct.tolist(), "Correct the id, or add it to that table."
        positions = _match(known, ids)
        column.reject(positions < 0, f"is not an id in {roster.origin}. {remedy}")
    title = names[0] if len(names) == 1 else column.name
    return _labels(known).rename(title), positions[column.codes], listed


def id_columns(panel: Panel) -> tuple[str, ...]:
    """The columns from which the panel's ids were read."""
    title = panel.individuals.name
    parts = tuple(str(title).split(_JOINER))
    joined = len(parts) > 1 and all(map(Table(panel.covariates, "").has, parts))
    return parts if joined else (title,)


def find_individuals(labels: pd.Index, table: Table, names: Sequence[str]) -> np.ndarray:
    """The position in `labels` of each row's individual."""
    column, ids = _read_ids(table, names)
    positions = _match([as_text(label) for label in labels], ids)
    column.reject(
        positions < 0,
        "is not an id in the panel. Correct the id, or add those never tested, through "
        "individuals= or read_stays.",
    )
    return positions[column.codes]


def add_individuals(
    labels: pd.Index, table: Table, names: Sequence[str]
) -> tuple[pd.Index, np.ndarray, np.ndarray]:
    """All ids of `labels` and `table`, and the positions in them of `labels` and of each row.

    Sorted ids stay sorted. In any other order, the new ones come last.
    """
    column, ids = _read_ids(table, names)
    known = [as_text(label) for label in labels]
    positions = _match(known, ids)
    spelled = [text if at < 0 else known[at] for text, at in zip(ids, positions, strict=True)]
    # Two ids of this table must not be merged by their likeness to one of the panel's.
    _reject_near_duplicates(column, ids, listed=set(known))
    keys = {text: _natural_key(text) for text in (*known, *spelled)}
    everyone = known + sorted(set(spelled) - set(known), key=keys.__getitem__)
    if known == sorted(known, key=keys.__getitem__):
        everyone.sort(key=keys.__getitem__)
    index = pd.Index(everyone)
    owners = index.get_indexer(spelled)[column.codes]
    return _labels(everyone).rename(labels.name), index.get_indexer(known), owners


def _match(known: list[str], ids: list[str]) -> np.ndarray:
    """The position of each id among the known ones, or -1."""
    positions = pd.Index(known).get_indexer(ids)
    if (positions < 0).any():
        # A spreadsheet often strips the leading zeros from one table and not from the other.
        similar = _by_key(known)
        for at in np.flatnonzero(positions < 0):
            matches = similar.get(_natural_key(ids[at]), [])
            positions[at] = matches[0] if len(matches) == 1 else -1
    return positions


def _read_ids(table: Table, names: Sequence[str]) -> tuple[Column, list[str]]:
    """The ids as one column, and the text of its distinct cells."""
    columns = [table.column(name) for name in names]
    if len(columns) == 1:
        return columns[0], _ids(columns[0])
    parts = [np.array(_ids(column), dtype=object)[column.codes] for column in columns]
    codes, distinct = pd.MultiIndex.from_arrays(parts).factorize()
    ids = [_JOINER.join(each) for each in distinct]
    column = Column(table, _JOINER.join(map(str, names)), ids, codes)
    column.reject(
        pd.Index(ids).duplicated(keep=False),
        f"stands for two individuals, whose ids hold {_JOINER!r} themselves. Replace it in them.",
    )
    return column, ids


def _ids(column: Column) -> list[str]:
    ids = [as_text(cell) for cell in column.cells]
    column.reject([not text for text in ids], "is empty. Give every row an id, or delete the row.")
    column.reject(
        [bool(_ROUNDED.fullmatch(text)) for text in ids],
        "is a long id rounded by a spreadsheet. Export the column again, formatted as text.",
    )
    column.reject([bool(_FOOTER.fullmatch(text)) for text in ids], _NOT_AN_ID)
    _reject_footnotes(column, ids)
    if lost := [at for at, text in enumerate(ids) if is_missing(text) or _ERROR.fullmatch(text)]:
        warn(f"{column.quote(lost)} is read as one individual's id. If ids are missing, add them.")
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


def _natural_key(text: str) -> tuple[str | int, ...]:
    """Puts P2 before P10, and ignores case and leading zeros."""
    parts = _DIGITS.split(fold(text))
    return tuple(int(part) if at % 2 else part for at, part in enumerate(parts))


def _by_key(ids: list[str]) -> dict[tuple[str | int, ...], list[int]]:
    groups = defaultdict(list)
    for at, text in enumerate(ids):
        groups[_natural_key(text)].append(at)
    return groups


def _reject_near_duplicates(column: Column, ids: list[str], listed: Set[str] = frozenset()) -> None:
    for group in _by_key(ids).values():
        spellings = {ids[at] for at in group}
        if len(spellings) > 1 and not spellings <= listed:
            raise ValueError(
                f"{column.quote(group)} differ only in case or leading zeros. Spell them alike, "
                "or pass individuals=, a table that lists each individual once."
            )


def _labels(names: list[str]) -> pd.Index:
    if all(_INTEGER.fullmatch(fold(name)) for name in names):
        return pd.Index([int(fold(name)) for name in names])
    return pd.Index(names)
