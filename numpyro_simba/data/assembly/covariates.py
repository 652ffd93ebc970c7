"""What the tables say about each individual that does not change over time."""

from collections.abc import Collection, Hashable, Iterator
from typing import TypeAlias

import numpy as np
import pandas as pd

from numpyro_simba.data.files.table import Column, Table, is_missing, listing, warn
from numpyro_simba.data.parsing.column_types import Conventions, typed_rows
from numpyro_simba.data.parsing.results import loose_key

# Each series is indexed by positions in the population.
Covariates: TypeAlias = dict[Hashable, pd.Series]


def roster_covariates(
    roster: Table, used: Collection[int], owners: np.ndarray, conventions: Conventions
) -> Covariates:
    """Every named column of the table of individuals."""
    covariates = {}
    for column in _other_columns(roster, used):
        roster.locate(column.name)  # Refuses a name that is used twice.
        firsts, changed = _first_records(column, owners)
        if changed is not None:
            rows = np.flatnonzero(owners == changed)
            cells = [column.cells[code] for code in column.codes[rows]]
            raise ValueError(
                f"{roster.rows(rows)}: one id has {listing(cells)} in column {column.name!r}. "
                "Keep one row for each individual, or name the column in varying=. A table of "
                "stays goes to read_stays."
            )
        covariates[column.name] = typed_rows(column, firsts, conventions).set_axis(owners[firsts])
    return covariates


def add_constant_columns(
    covariates: Covariates,
    table: Table,
    used: Collection[int],
    owners: np.ndarray,
    conventions: Conventions,
    *,
    name_the_rest: bool,
) -> Covariates:
    """Join the columns of `table` that never change within an individual."""
    covariates = dict(covariates)
    left_out = []
    for column in _other_columns(table, used):
        firsts, changed = _first_records(column, owners)
        if changed is not None:
            left_out.append(column.name)
        if changed is not None or column.cells == [""]:
            continue
        values = typed_rows(column, firsts, conventions).set_axis(owners[firsts])
        kept = covariates.setdefault(column.name, values)
        if kept is values:
            continue
        kept, given = kept.dropna(), values.dropna()
        shared = given.index.intersection(kept.index)
        differs = shared[given[shared].astype(object) != kept[shared].astype(object)]
        if len(differs):
            warn(
                f"{table.rows(np.flatnonzero(np.isin(owners, differs)))}: column "
                f"{column.name!r} disagrees with the column of that name read before it, which is "
                "kept. Make them agree, or rename one."
            )
        if len(shared) < len(given):
            added = given.drop(shared)
            covariates[column.name] = pd.concat([kept, added]) if len(kept) else added
    if left_out and name_the_rest:
        warn(
            f"{table.origin}: left out of the covariates, for changing within an individual: "
            f"{listing(left_out, 30)}. Pass varying={left_out[:1]} to keep a column over time, or "
            "varying=[] to keep none."
        )
    return covariates


def covariate_frame(covariates: Covariates, labels: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(covariates, index=pd.RangeIndex(len(labels))).set_axis(labels)


def _other_columns(table: Table, used: Collection[int]) -> Iterator[Column]:
    for position, name in enumerate(table.frame.columns):
        if position not in used and name != "":
            yield table.column_at(position)


def _first_records(column: Column, owners: np.ndarray) -> tuple[np.ndarray, int | None]:
    """Each individual's first row, filled if any is; and someone whose cells differ, if any."""
    blank = np.array([is_missing(cell) for cell in column.cells])[column.codes]
    size = len(owners)
    ranks = np.full(owners.max() + 1, 2 * size)
    np.minimum.at(ranks, owners, np.arange(size) + size * blank)
    firsts = ranks[ranks < 2 * size] % size
    first_codes = column.codes[ranks[owners] % size]
    for row in np.flatnonzero(~blank & (column.codes != first_codes)):
        # 34 and 34.0 are one age.
        if loose_key(column.cells[column.codes[row]]) != loose_key(column.cells[first_codes[row]]):
            return firsts, owners[row]
    return firsts, None
