"""Drawn paths as a file holds them: by individual and declared state, however stays are packed."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from numpyro_simba.paths.grid import Grid

PerCell = Int[np.ndarray, "draws cells"]


class StoredPaths(NamedTuple):
    """One factor's draws, for the cells in which someone is present.

    Attributes:
        cells: Each one's `individual * times + row`, in increasing order.
        states: Declared states.
        stages: The stage within that state, from 0.
        ages: The rows spent in it so far, if its stay has a distribution, and otherwise 0.
    """

    cells: Int[np.ndarray, " cells"]
    states: PerCell
    stages: PerCell
    ages: PerCell

    @staticmethod
    def of(paths: Int[np.ndarray, "draws columns times"], grid: Grid) -> "StoredPaths":
        cells, columns, rows = _present_cells(grid, paths.shape[1:])
        ages, hidden = np.divmod(paths[:, columns, rows], len(grid.declared_of))
        return StoredPaths(cells, grid.states_of(hidden), _stages(grid)[hidden], ages)

    def on(self, grid: Grid, num_times: int) -> Int[np.ndarray, "draws columns times"]:
        """As the sampler has them."""
        shape = (grid.size if grid.present is None else grid.present.shape[1], num_times)
        cells, columns, rows = _present_cells(grid, shape)
        count = len(grid.declared_of)
        hidden_of = np.full((count, count), -1, np.int16)
        hidden_of[grid.declared_of, _stages(grid)] = np.arange(count)
        highest = max(self.states.max(), self.stages.max())
        fits = np.array_equal(cells, self.cells) and highest < count
        if not fits or ((hidden := hidden_of[self.states, self.stages]) < 0).any():
            raise ValueError(
                "The saved paths have other stays, states or stages than this model. Pass the "
                "model and the arguments that were fitted."
            )
        largest = count * (int(self.ages.max()) + 1)
        paths = np.zeros((len(hidden), *shape), np.min_scalar_type(-largest))
        paths[:, columns, rows] = hidden + count * self.ages.astype(paths.dtype)
        return paths


def _present_cells(grid: Grid, shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """Their numbers in the file's order, with their columns and rows."""
    columns, rows = np.nonzero(np.ones(shape, bool) if grid.present is None else grid.present.T)
    cells = grid.individuals(rows, columns).astype(np.int64) * shape[1] + rows
    order = np.argsort(cells)
    return cells[order], columns[order], rows[order]


def _stages(grid: Grid) -> Int[np.ndarray, " hidden"]:
    states = grid.declared_of
    return np.array([states[:hidden].count(state) for hidden, state in enumerate(states)], np.int8)
