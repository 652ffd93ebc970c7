"""Drawn paths as a file holds them: by individual and declared state, however stays are packed.

Files of format 1 have them as the sampler of release 8f7ce4f did, with no table of who was in which
slot. So that release's packing, and its stages, are frozen here, and must not follow the package's.
"""

import heapq
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from numpyro_simba.hmm.process import Process
from numpyro_simba.hmm.transitions.dynamics import RateDynamics
from numpyro_simba.paths.population import Grid

PerCell = Int[np.ndarray, "draws cells"]
REFIT = (
    "This file was written when each of a stay's stages took at least one whole step, which made "
    "stays longer than their rates said and biased the estimates. Fit the model again with infer."
)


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


def has_stages(process: Process) -> bool:
    """Whose law has changed, as that in continuous time has not."""
    dynamics = process.dynamics
    is_discrete = isinstance(dynamics, RateDynamics) and not dynamics.continuous
    return is_discrete and len(set(process.declared_of)) < len(process.declared_of)


def from_format_1(paths: Int[np.ndarray, "draws columns times"], process: Process) -> StoredPaths:
    """`process` is the model's own, before any packing."""
    size = process.grid[1]
    present = None if process.present is None else np.asarray(process.present)
    # The first stages of all the declared states came first, and then the later ones by state.
    lengths = np.bincount(process.declared_of)
    states = np.arange(len(lengths))
    declared_of = tuple(np.r_[states, np.repeat(states, lengths - 1)].tolist())
    if present is None or paths.shape[1] == size:
        return StoredPaths.of(paths, Grid(declared_of, size, present, None))
    occupant = _occupants(present, paths.shape[1])
    return StoredPaths.of(paths, Grid(declared_of, size, occupant >= 0, occupant))


def _occupants(
    present: Bool[np.ndarray, "times individuals"], num_slots: int
) -> Int[np.ndarray, "times slots"]:
    """On each row the leavers go, and then each arrival in turn takes the lowest free slot."""
    table = np.full((len(present), num_slots), -1)
    free, slot_of = list(range(num_slots)), dict[int, int]()
    for row, there in zip(table, present, strict=True):
        for leaver in [each for each in slot_of if not there[each]]:
            heapq.heappush(free, slot_of.pop(leaver))
        for each in np.flatnonzero(there).tolist():
            if each not in slot_of:
                slot_of[each] = heapq.heappop(free)
            row[slot_of[each]] = each
    return table
