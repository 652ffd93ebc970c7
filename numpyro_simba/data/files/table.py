"""Cells that remember where they came from, so that a message can point at them."""

import re
import unicodedata
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from numpyro_simba._reporting import warn

# A column's name, or its position.
Name: TypeAlias = str | int
Names: TypeAlias = Name | Sequence[Name]
# The header that some cells stood under, and for each new column its cells or its one value.
Part = tuple[Any, dict[Any, Any]]
MAX_LISTED = 5
_MAX_QUOTED = 80
# The joiners U+200C and U+200D stay, since some scripts spell with them.
_INVISIBLE = re.compile("[\u200b\u200e\u200f\u2060\ufeff]")
_DASHES = re.compile("[\u2010-\u2015\u2212]")
_NOT_AVAILABLE = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "<na>"})


def tidy(cell: object) -> Any:
    """Remove the differences that cannot be seen on a screen."""
    if not isinstance(cell, str):
        return cell.item() if isinstance(cell, np.number | np.bool_) else cell
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", _INVISIBLE.sub("", cell))
    return " ".join(cell.replace("\0", "").split())


def fold(cell: object) -> str:
    """The form in which words are compared."""
    text = str(cell)
    if not text.isascii():
        text = _DASHES.sub("-", unicodedata.normalize("NFKC", text))
    return text.casefold()


def as_text(cell: Any) -> str:
    """Without the ".0" that a whole number gains in a column with gaps."""
    whole = isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53
    return str(int(cell) if whole else cell)


def header_key(name: object) -> str:
    return re.sub(r"[\s_.-]+", "", fold(tidy(name)))


def as_names(argument: str, names: Any, *, may_be_empty: bool = False) -> tuple[str, ...]:
    """One column or several, as a tuple."""
    columns = () if names is None else tuple(names) if np.ndim(names) else (names,)
    if not (columns or may_be_empty):
        raise ValueError(f"{argument}={names!r} names no column. Name at least one.")
    return columns


def are_positions(names: Sequence[Hashable]) -> bool:
    return all(isinstance(x, int | np.integer) and not isinstance(x, bool) for x in names)


def is_missing(cell: object) -> bool:
    return isinstance(cell, str) and cell.casefold() in _NOT_AVAILABLE


def listing(items: Sequence[object] | np.ndarray | pd.Index, limit: int = MAX_LISTED) -> str:
    shown = ", ".join(_shortened(repr(tidy(item))) for item in items[:limit])
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit} more"


def _shortened(text: str) -> str:
    return text if len(text) <= _MAX_QUOTED else f"{text[:_MAX_QUOTED]}..."


@dataclass(frozen=True)
class Table:
    """Raw cells, indexed by the row labels that the user sees."""

    frame: pd.DataFrame
    origin: str
    delimiter: str | None = None
    sheet: str | None = None
    # For a table made from a wide one, the header that each row stood under.
    under: np.ndarray | None = None
    # Whether a whole number stands for the column at that position.
    by_position: bool = False
    # How to read the dates and numbers that do not show it themselves.
    date_order: str | None = None
    decimal: str | None = None

    def rows(self, positions: Sequence[int] | np.ndarray) -> str:
        labels = self.frame.index[positions].unique()
        place = f"{self.origin}, {'row' if len(labels) == 1 else 'rows'} {listing(labels)}"
        if self.under is None:
            return place
        return f"{place} under {listing(pd.unique(self.under[positions]))}"

    def reject(self, bad: np.ndarray, reason: str) -> None:
        """Raise if any of the rows is flagged."""
        if bad.any():
            raise ValueError(f"{self.rows(np.flatnonzero(bad))}: {reason}")

    def doubt(self, odd: np.ndarray, reason: str) -> None:
        if odd.any():
            warn(f"{self.rows(np.flatnonzero(odd))}: {reason}")

    def only(self, positions: np.ndarray) -> "Table":
        under = None if self.under is None else self.under[positions]
        return replace(self, frame=self.frame.iloc[positions], under=under)

    def cells_at(self, position: int) -> np.ndarray:
        return self.frame.iloc[:, position].to_numpy(object)

    def stacked(self, parts: Sequence[Part]) -> "Table":
        """A long table: all the rows for the first part, then for the second, and so on."""
        size = len(self.frame)
        columns = {}
        for name in dict.fromkeys(name for _, cells in parts for name in cells):
            columns[name] = np.concatenate([np.full(size, x.get(name), object) for _, x in parts])
        index = self.frame.index[np.tile(np.arange(size), len(parts))]
        under = np.repeat(np.array([title for title, _ in parts], object), size)
        return replace(self, frame=pd.DataFrame(columns, index, dtype=object), under=under)

    def has(self, name: Hashable) -> bool:
        return header_key(name) in map(header_key, self.frame.columns)

    def locate_each(self, names: Sequence[Hashable]) -> set[int]:
        """The positions of columns that must all differ."""
        positions = {self.locate(name) for name in names}
        if len(positions) < len(names):
            raise ValueError(
                f"The arguments name one column twice: {listing(names, 30)}. Give each its own."
            )
        return positions

    def locate(self, name: Hashable) -> int:
        """The position of a column. An exact spelling wins over a loose one."""
        names = self.frame.columns
        if self.by_position and are_positions([name]) and name in range(len(names)):
            return int(str(name))
        found = [at for at, other in enumerate(names) if other == name] or [
            at for at, other in enumerate(names) if header_key(other) == header_key(name)
        ]
        if not found:
            raise ValueError(
                f"{self.origin} has no column {name!r}. Name one of {listing(names, 30)}."
            )
        if len(found) > 1:
            raise ValueError(
                f"{self.origin} has {len(found)} columns called {name!r}. Rename all but one."
            )
        return found[0]

    def column(self, name: Hashable) -> "Column":
        return self.column_at(self.locate(name))

    def column_at(self, position: int) -> "Column":
        series = self.frame.iloc[:, position]
        try:
            codes, distinct = pd.factorize(series)
        except (TypeError, NotImplementedError):  # Lists and other unhashable cells.
            codes, distinct = pd.factorize(series.map(str, na_action="ignore"))
        cells = [tidy(cell) for cell in distinct.tolist()]
        if (codes < 0).any():
            codes = np.where(codes < 0, len(cells), codes)
            cells.append("")
        merged, tidied = pd.factorize(pd.Series(cells, dtype=object))
        return Column(self, series.name, tidied.tolist(), merged[codes])


@dataclass(frozen=True)
class Column:
    """A column as its distinct cells, each parsed once: row r holds `cells[codes[r]]`."""

    table: Table
    name: Hashable
    cells: list[Any]
    codes: np.ndarray

    @property
    def filled(self) -> np.ndarray:
        """Whether each distinct cell holds something other than a mark such as NA."""
        return np.array([not is_missing(cell) for cell in self.cells], bool)

    def quote(self, which: Sequence[int] | np.ndarray) -> str:
        """Name some of the distinct cells and the rows that hold them."""
        rows = self.table.rows(np.flatnonzero(np.isin(self.codes, which)))
        return f"{rows}: {listing([self.cells[at] for at in which])} in column {self.name!r}"

    def reject(self, bad: Sequence[bool] | np.ndarray, reason: str) -> None:
        """Raise if any of the distinct cells is flagged."""
        if np.any(bad):
            raise ValueError(f"{self.quote(np.flatnonzero(bad))} {reason}")

    def doubt(self, odd: Sequence[bool] | np.ndarray, reason: str) -> None:
        if np.any(odd):
            warn(f"{self.quote(np.flatnonzero(odd))} {reason}")
