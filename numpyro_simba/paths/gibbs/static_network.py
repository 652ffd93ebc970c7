"""Contacts that never change, and the pressures pushed along them.

Only tiles in which someone is sending are visited, so a local outbreak costs its own size.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Bool, PyTree

from numpyro_simba._tracing.records import record
from numpyro_simba._tracing.unchecked import take
from numpyro_simba.hmm.mixing.matrix import Matrix
from numpyro_simba.hmm.mixing.views import weights_of
from numpyro_simba.paths.gibbs.neighbour_tables import (
    Carry,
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
from numpyro_simba.paths.steps import Codes, Series, step_rows, tile_width

_PUSHED_AT_ONCE, _WEIGHED_AT_ONCE = 16, 8


@record
class StaticNetwork(NeighbourTable):
    """Contacts that hold at every step. The entries are the receivers."""

    @staticmethod
    def of(reached: scipy.sparse.csr_array) -> "StaticNetwork":
        return StaticNetwork(*padded_segments(reached, own=np.arange(reached.shape[0]), widest=256))

    def num_tiles(self, num_times: int) -> int:
        return len(step_rows(num_times)) // tile_width(num_times)

    def reach(self, mixing: Matrix, num_times: int) -> Reach:
        senders = np.broadcast_to(self.senders[:, None], self.entries.shape)
        return weights_of(mixing, 0, self.entries, senders, self.size)

    def pressure(self, source: Input, reach: Reach, codes: Codes) -> Series:
        sending, amounts = source.sent(codes)
        return _pressure_from(self, reach, amounts, _tiles(sending, source.num_times))

    def push(
        self, reach: Reach, senders: Array, changes: Series, num_times: int, into: Series
    ) -> Series:
        return _push(self, reach, senders, changes, _tiles(changes != 0, num_times), into)

    def weigher(self, population: Population, floor: Array | float) -> Weigher:
        dynamics = population.rates
        width = tile_width(population.num_times)
        law = law_of_runs(dynamics, self.size, population.num_times, width)

        def weigh(
            members: Array,
            is_open: Tiles,
            changes: list[Series],
            codes: Codes,
            pressures: list[Series],
        ) -> Series:
            def add(index: Array, segments: Array, total: Array) -> Array:
                runs = _cells(self, segments, index, is_open).ravel()
                actual = [take(each.reshape(-1, width), runs) for each in pressures]
                sent = (
                    take(reach, segments)[..., None] * take(more.reshape(-1, width), index)[:, None]
                    for reach, more in zip(population.extras, changes, strict=True)
                )
                taken, more = (
                    take(codes.reshape(-1, width), runs),
                    [x.reshape(-1, width) for x in sent],
                )
                logs = log_weights(lambda values: law(values, runs), taken, actual, more, floor)
                is_padding = take(self.entries, segments) == take(self.senders, segments)[:, None]
                return total + jnp.where(is_padding.reshape(-1, 1), 0.0, logs)

            def batch(index: Array, is_real: Array, total: Array) -> Array:
                senders, step = members[index // is_open.shape[1]], functools.partial(add, index)
                zeros = jnp.zeros((len(index) * self.entries.shape[1], width))
                ratios = self.fold(senders, step, zeros)
                places = jnp.where(is_real, index, len(total))
                return total.at[places].set(ratios.reshape(len(index), -1, width).sum(axis=1))

            zeros = jnp.zeros((is_open.size, width))
            return _in_batches(is_open, _WEIGHED_AT_ONCE, batch, zeros).reshape(len(members), -1)

        return weigh


def _tiles(cells: Bool[Array, "senders steps"], num_times: int) -> Tiles:
    return cells.reshape(len(cells), -1, tile_width(num_times)).any(axis=-1)


def _push(
    contacts: StaticNetwork,
    reach: Reach,
    senders: Array,
    amounts: Series,
    active: Tiles,
    into: Series,
) -> Series:
    """Add to the pressures what the senders send in the active tiles."""
    width = amounts.shape[1] // active.shape[1]
    tiles = amounts.reshape(-1, width)

    def add(index: Array, real: Array, segments: Array, cells: Array, total: Array) -> Array:
        sent = (reach[segments] * real[:, None])[..., None] * tiles[index][:, None]
        return total.at[cells].add(sent, mode="promise_in_bounds")

    return _over_tiles(contacts, senders, active, add, into.reshape(-1, width)).reshape(into.shape)


@jax.custom_vjp
def _pressure_from(contacts: StaticNetwork, reach: Reach, amounts: Series, active: Tiles) -> Series:
    """`_push` from everyone. Its loops have no fixed length, so the derivative is written out."""
    return _push(
        contacts, reach, jnp.arange(len(amounts)), amounts, active, jnp.zeros_like(amounts)
    )


def _pull(inputs: tuple[StaticNetwork, Reach, Series, Tiles], slopes: Series) -> tuple[PyTree, ...]:
    contacts, reach, amounts, active = inputs
    width = amounts.shape[1] // active.shape[1]
    tiles, slopes = amounts.reshape(-1, width), slopes.reshape(-1, width)

    def add(index: Array, real: Array, segments: Array, cells: Array, totals: PyTree) -> PyTree:
        pulled = slopes[cells] * real[:, None, None]
        return (
            totals[0].at[segments].add((pulled * tiles[index][:, None]).sum(axis=2)),
            totals[1].at[index].add((pulled * reach[segments][..., None]).sum(axis=1)),
        )

    zeros = jnp.zeros_like(reach), jnp.zeros_like(tiles)
    by_reach, by_tile = _over_tiles(contacts, jnp.arange(len(amounts)), active, add, zeros)
    return None, by_reach, by_tile.reshape(amounts.shape), None


_pressure_from.defvjp(lambda *inputs: (_pressure_from(*inputs), inputs), _pull)


def _over_tiles(
    contacts: StaticNetwork, senders: Array, active: Tiles, add: Callable[..., Carry], start: Carry
) -> Carry:
    """`add(tiles, is_real, segments, the receivers' tiles, total)` over all the active tiles."""

    def batch(index: Array, is_real: Array, total: Carry) -> Carry:
        def segment(segments: Array, total: Carry) -> Carry:
            return add(index, is_real, segments, _cells(contacts, segments, index, active), total)

        return contacts.fold(senders[index // active.shape[1]], segment, total)

    return _in_batches(active, _PUSHED_AT_ONCE, batch, start)


def _cells(contacts: StaticNetwork, segments: Array, index: Array, tiles: Tiles) -> Array:
    """The receivers' tiles at the same time as each of the senders'."""
    return take(contacts.entries, segments) * tiles.shape[1] + (index % tiles.shape[1])[:, None]


def _in_batches(active: Tiles, length: int, batch: Callable[..., Carry], start: Carry) -> Carry:
    """`batch(tiles, is_real, total)`. The last is padded with its own first tile."""
    count, size = active.sum(), active.size + -active.size % length
    places = jnp.where(active.ravel(), jnp.cumsum(active.ravel()) - 1, size)
    listed = jnp.zeros(size, int).at[places].set(jnp.arange(active.size), mode="drop")
    batches = listed.reshape(-1, length)

    def step(number: Array, total: Carry) -> Carry:
        is_real = number * length + jnp.arange(length) < count
        return batch(jnp.where(is_real, batches[number], batches[number, 0]), is_real, total)

    return jax.lax.fori_loop(0, -(-count // length), step, start)
