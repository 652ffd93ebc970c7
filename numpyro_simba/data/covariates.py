"""What the tables say about each individual, apart from the results."""

import re
from collections.abc import Collection, Hashable, Iterator

import numpy as np
import pandas as pd

from numpyro_simba.data.individuals import Population
from numpyro_simba.data.numerals import is_number, narrow, parse_numbers
from numpyro_simba.data.table import Column, Table, fold, is_missing, listing, warn

_PADDED_CODE = re.compile(r"0[0-9]+|[0-9]{16,}")


def roster_covariates(
    roster: Table, id_position: int, owners: np.ndarray, decimal: str | None
) -> dict[Hashable, pd.Series]:
    """Every named column of the table of individuals."""
    covariates = {}
    first_rows = _first_rows(owners)
    for column in _other_columns(roster, [id_position]):
        roster.locate(column.name)  # Refuses a name that is used twice.
        differs = column.codes != column.codes[first_rows]
        if differs.any():
            rows = np.flatnonzero(owners == owners[differs.argmax()])
            cells = [column.cells[code] for code in column.codes[rows]]
            raise ValueError(
                f"{roster.rows(rows)}: one id has {listing(cells)} in column {column.name!r}. "
                "Keep one row for each individual."
            )
        covariates[column.name] = _by_individual(column, owners, decimal)
    return covariates


def add_constant_columns(
    covariates: dict[Hashable, pd.Series],
    results: Table,
    used: Collection[int],
    population: Population,
    decimal: str | None,
) -> pd.DataFrame:
    """Join the columns of the results that never change within an individual."""
    covariates = dict(covariates)
    first_rows = _first_rows(population.owners)
    for column in _other_columns(results, used):
        if (column.codes != column.codes[first_rows]).any() or column.cells == [""]:
            continue
        values = _by_individual(column, population.owners, decimal)
        kept = covariates.setdefault(column.name, values)
        if kept is values:
            continue
        given = values.dropna()
        differs = given.index[given.astype(object) != kept.reindex(given.index).astype(object)]
        if len(differs):
            warn(
                f"{results.rows(np.flatnonzero(np.isin(population.owners, differs)))}: column "
                f"{column.name!r} disagrees with the column of that name read before it, which is "
                "kept. Make them agree, or rename one."
            )
    frame = pd.DataFrame(covariates, index=pd.RangeIndex(len(population.labels)))
    return frame.set_axis(population.labels)


def _other_columns(table: Table, used: Collection[int]) -> Iterator[Column]:
    for position, name in enumerate(table.frame.columns):
        if position not in used and name != "":
            yield table.column_at(position)


def _first_rows(owners: np.ndarray) -> np.ndarray:
    """For each row, the first row of the same individual."""
    first = np.full(owners.max() + 1, len(owners))
    np.minimum.at(first, owners, np.arange(len(owners)))
    return first[owners]


def _by_individual(column: Column, owners: np.ndarray, decimal: str | None) -> pd.Series:
    rows = np.flatnonzero(~pd.Index(owners).duplicated())
    original = column.table.frame[column.name]
    if isinstance(original, pd.Series) and not pd.api.types.is_string_dtype(original.dtype):
        return original.iloc[rows].set_axis(owners[rows])
    return _typed(column, decimal).iloc[column.codes[rows]].set_axis(owners[rows])


def _typed(column: Column, decimal: str | None) -> pd.Series:
    """The distinct cells as truth values, numbers or labels."""
    present = [cell for cell in column.cells if not is_missing(cell)]
    if present and all(fold(cell) in ("true", "false") for cell in present):
        return pd.Series([None if is_missing(c) else fold(c) == "true" for c in column.cells])
    # Codes such as 007 are labels: as numbers they would lose digits.
    if not any(_PADDED_CODE.fullmatch(str(cell)) for cell in present):
        odd = [at for at, c in enumerate(column.cells) if not (is_missing(c) or is_number(c))]
        if not odd:
            return pd.Series(narrow(parse_numbers(column, decimal)))
        if len(odd) < len(present) / 2:
            warn(
                f"{column.quote(odd)} is not a number, so the whole column is kept as text. "
                "If it should hold numbers, correct or empty the cell."
            )
    return pd.Series([None if is_missing(cell) else cell for cell in column.cells])
