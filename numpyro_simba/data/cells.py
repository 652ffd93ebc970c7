"""Putting each row's value in its cell of the (times, individuals) array."""

import numpy as np
import pandas as pd

from numpyro_simba.data.grid import Grid
from numpyro_simba.data.individuals import Population
from numpyro_simba.data.table import Column, listing, warn
from numpyro_simba.data.values import UNREPORTED


def place_results(
    column: Column, values: np.ndarray, row_times: np.ndarray, grid: Grid, population: Population
) -> np.ndarray:
    """One channel of a long table. Repeats count once, and must agree."""
    shape = len(grid.times), len(population.labels)
    rows = np.flatnonzero(~np.isnan(values))
    if not rows.size:
        warn(
            f"Column {column.name!r} of {column.table.origin} has no results, so nobody counts as "
            "tested. Check that it is the right column."
        )
    cells = np.ravel_multi_index((grid.slots[rows], population.owners[rows]), shape)
    observations = np.full(shape, np.nan)
    observations.flat[cells] = values[rows]

    def describe(cell: int) -> str:
        sharing = rows[cells == cell]
        slot, owner = divmod(cell, shape[1])
        return (
            f"{column.table.rows(sharing)}: individual {listing([population.labels[owner]])} has "
            f"{listing([column.cells[code] for code in column.codes[sharing]])} in column "
            f"{column.name!r} at time {grid.times[slot]}"
        )

    conflicts = pd.unique(cells[observations.flat[cells] != values[rows]])
    if conflicts.size:
        merged = len(pd.unique(row_times[rows[cells == conflicts[0]]])) > 1
        remedy = "The step brought them together: shorten it, or keep one" if merged else "Keep one"
        raise ValueError(
            f"{describe(conflicts[0])}, which conflict. {remedy} of them. "
            f"Conflicts in this column: {conflicts.size}."
        )
    repeated = pd.Index(cells).duplicated(keep=False)
    tests = pd.DataFrame({"cell": cells[repeated], "time": row_times[rows[repeated]]})
    distinct = tests.drop_duplicates()["cell"]
    absorbed = distinct[distinct.duplicated()]
    if len(absorbed):
        warn(
            f"{describe(absorbed.iloc[0])}. The step brought them together, so they count once. "
            f"Shorten it to keep them apart. Results merged in this column: {len(absorbed)}."
        )
    return observations


def place_events(
    column: Column, state: float, row_times: np.ndarray, grid: Grid, population: Population
) -> np.ndarray:
    """A line list: the state's index at each event, and "not reported" everywhere else."""
    events = pd.DataFrame({"owner": population.owners, "time": row_times}).drop_duplicates()
    repeated = events["owner"][events["owner"].duplicated()]
    if len(repeated):
        owner = repeated.iloc[0]
        rows = np.flatnonzero(population.owners == owner)
        raise ValueError(
            f"{column.table.rows(rows)}: individual {listing([population.labels[owner]])} has "
            f"{listing([column.cells[code] for code in column.codes[rows]])} in column "
            f"{column.name!r}, but a line list has one event each. Keep one row, or add a column "
            "of states and pass it as value= in place of event=."
        )
    observations = np.full((len(grid.times), len(population.labels)), UNREPORTED)
    happened = grid.slots >= 0
    observations[grid.slots[happened], population.owners[happened]] = state
    return observations
