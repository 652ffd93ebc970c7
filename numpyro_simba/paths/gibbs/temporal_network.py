"""Contacts that change from row to row. A sweep pays for each on its own row only."""

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array

from numpyro_simba._tracing.records import record
from numpyro_simba._tracing.unchecked import add_at, take
from numpyro_simba.hmm.mixing.matrix import Index, Matrix
from numpyro_simba.hmm.mixing.views import weights_of
from numpyro_simba.paths.gibbs.neighbour_tables import (
    NeighbourTable,
    Reach,
    Tiles,
    Weigher,
    log_weights,
    padded_segments,
)
from numpyro_simba.paths.inputs import Input
from numpyro_simba.paths.laws import law_of_runs
from numpyro_simba.paths.population import Population
from numpyro_simba.paths.steps import Codes, Series, step_rows


@record
class TemporalNetwork(NeighbourTable):
    """An entry is a cell: the receiver times the number of steps, plus the row."""

    @staticmethod
    def of(
        rows: Index, receivers: Index, senders: Index, grid: tuple[int, int]
    ) -> "TemporalNetwork":
        num_steps, size = len(step_rows(grid[0])), grid[1]
        real = (receivers != senders) & (rows < grid[0] - 1)
        places = senders[real], receivers[real] * num_steps + rows[real]
        reached = scipy.sparse.csr_array(
            (np.ones(real.sum(), bool), places), shape=(size, size * num_steps)
        )
        return TemporalNetwork(
            *padded_segments(reached, own=np.arange(size) * num_steps, widest=2048)
        )

    def num_tiles(self, num_times: int) -> int:
        return 1

    def reach(self, mixing: Matrix, num_times: int) -> Reach:
        receivers, rows = np.divmod(self.entries, len(step_rows(num_times)))
        senders = np.broadcast_to(self.senders[:, None], rows.shape)
        return weights_of(mixing, rows, receivers, senders, self.size)

    def pressure(self, source: Input, reach: Reach, codes: Codes) -> Series:
        return source.of(source.sending(codes))

    def push(
        self, reach: Reach, senders: Array, changes: Series, num_times: int, into: Series
    ) -> Series:
        def add(segments: Array, total: Array) -> Array:
            cells = take(self.entries, segments)
            sent = take(reach, segments) * take(
                changes.ravel(), _own_cells(cells, changes.shape[1])
            )
            return add_at(total, cells, sent)

        return self.fold(senders, add, into.ravel()).reshape(into.shape)

    def weigher(self, population: Population, floor: Array | float) -> Weigher:
        dynamics = population.rates
        law = law_of_runs(dynamics, self.size, population.num_times, width=1)

        def weigh(
            members: Array,
            is_open: Tiles,
            changes: list[Series],
            codes: Codes,
            pressures: list[Series],
        ) -> Series:
            def add(segments: Array, total: Array) -> Array:
                table = take(self.entries, segments)
                cells, own = table.ravel(), _own_cells(table, codes.shape[1]).ravel()
                actual = [take(each.ravel(), cells)[:, None] for each in pressures]
                sent = [
                    (take(reach, segments).ravel() * take(more.ravel(), own))[:, None]
                    for reach, more in zip(population.extras, changes, strict=True)
                ]
                taken = take(codes.ravel(), cells)[:, None]
                logs = log_weights(lambda values: law(values, cells), taken, actual, sent, floor)
                return add_at(total, own, logs[:, 0])

            return self.fold(members, add, jnp.zeros(changes[0].size)).reshape(len(members), -1)

        return weigh


def _own_cells(cells: Array, num_steps: int) -> Array:
    """The same rows, in an array that has only the senders."""
    return cells % num_steps + num_steps * jnp.arange(len(cells), dtype=cells.dtype)[:, None]
