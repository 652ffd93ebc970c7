"""Whom each individual reaches, in slabs of equal width, and pressures pushed along them.

Only tiles in which someone is sending are visited, so a local outbreak costs its own size.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Bool, Float, Int

from numpyro_simba._tracing.records import record
from numpyro_simba.paths.steps import Series

Carry = TypeVar("Carry")
# One pressure's mixing weight for each entry of `Contacts.receivers`.
Reach = Float[Array, "slabs width"]
Tiles = Bool[Array, "senders tiles"]

_TILES_AT_ONCE = 16


@record
class Contacts:
    """A hub takes many slabs, so it pads nobody else.

    Attributes:
        receivers: Padded with the sender, whose weight on themselves is 0. The last slab is empty.
        senders: Whose each slab is.
        starts: Individual m has the slabs from `starts[m]` up to `starts[m + 1]`.
    """

    receivers: Int[Any, "slabs width"]
    senders: Int[Any, " slabs"]
    starts: Int[Any, " individuals_and_one"]

    @staticmethod
    def of(reached: scipy.sparse.csr_array) -> "Contacts":
        degrees = np.diff(reached.indptr)
        width = int(min(np.clip(degrees.mean() // 32 * 8, 8, 256), max(degrees.max(), 1)))
        starts = np.append(0, np.cumsum(-(-degrees // width)))
        senders = np.append(np.repeat(np.arange(len(degrees)), np.diff(starts)), 0)
        receivers = np.repeat(senders, width)
        first = np.repeat(starts[:-1] * width - reached.indptr[:-1], degrees)
        receivers[first + np.arange(reached.nnz)] = reached.indices
        arrays = receivers.reshape(-1, width), senders, starts
        return Contacts(*(each.astype(np.int32) for each in arrays))

    def fold(
        self, senders: Int[Array, " senders"], add: Callable[[Array, Carry], Carry], start: Carry
    ) -> Carry:
        """Run `add(slabs, total)` on the senders' first slabs, then on their second, and so on."""
        first, end = self.starts[senders], self.starts[senders + 1]

        def step(k: Array, total: Carry) -> Carry:
            return add(jnp.where(first + k < end, first + k, len(self.senders) - 1), total)

        return jax.lax.fori_loop(0, (end - first).max(), step, start)


def tiles_with(cells: Bool[Array, "senders steps"], width: int) -> Tiles:
    return cells.reshape(len(cells), -1, width).any(axis=-1)


def push(
    contacts: Contacts, reach: Reach, senders: Array, amounts: Series, active: Tiles, into: Series
) -> Series:
    """Add to the pressures what the senders send in the active tiles."""
    width = amounts.shape[1] // active.shape[1]
    tiles = amounts.reshape(-1, width)

    def add(index: Array, real: Array, slabs: Array, cells: Array, total: Array) -> Array:
        sent = (reach[slabs] * real[:, None])[..., None] * tiles[index][:, None]
        return total.at[cells].add(sent, mode="promise_in_bounds")

    return _over_tiles(contacts, senders, active, add, into.reshape(-1, width)).reshape(into.shape)


@jax.custom_vjp
def pressure_from(contacts: Contacts, reach: Reach, amounts: Series, active: Tiles) -> Series:
    """`push` from everyone. Its loops have no fixed length, so the derivative is written out."""
    return push(contacts, reach, jnp.arange(len(amounts)), amounts, active, jnp.zeros_like(amounts))


def _pull(inputs: tuple[Contacts, Reach, Series, Tiles], slopes: Series) -> tuple[Any, ...]:
    contacts, reach, amounts, active = inputs
    width = amounts.shape[1] // active.shape[1]
    tiles, slopes = amounts.reshape(-1, width), slopes.reshape(-1, width)

    def add(index: Array, real: Array, slabs: Array, cells: Array, totals: Any) -> Any:
        pulled = slopes[cells] * real[:, None, None]
        return (
            totals[0].at[slabs].add((pulled * tiles[index][:, None]).sum(axis=2)),
            totals[1].at[index].add((pulled * reach[slabs][..., None]).sum(axis=1)),
        )

    zeros = jnp.zeros_like(reach), jnp.zeros_like(tiles)
    by_reach, by_tile = _over_tiles(contacts, jnp.arange(len(amounts)), active, add, zeros)
    return None, by_reach, by_tile.reshape(amounts.shape), None


pressure_from.defvjp(lambda *inputs: (pressure_from(*inputs), inputs), _pull)


def _over_tiles(
    contacts: Contacts, senders: Array, active: Tiles, add: Callable[..., Carry], start: Carry
) -> Carry:
    """`add(tiles, is_real, slabs, the receivers' tiles, total)` over all the active tiles."""
    num_tiles = active.shape[1]
    count, size = active.sum(), active.size + -active.size % _TILES_AT_ONCE
    places = jnp.where(active.ravel(), jnp.cumsum(active.ravel()) - 1, size)
    listed = jnp.zeros(size, int).at[places].set(jnp.arange(active.size), mode="drop")
    batches = listed.reshape(-1, _TILES_AT_ONCE)

    def batch(number: Array, total: Carry) -> Carry:
        is_real = number * _TILES_AT_ONCE + jnp.arange(_TILES_AT_ONCE) < count
        index = jnp.where(is_real, batches[number], batches[number, 0])

        def slab(slabs: Array, total: Carry) -> Carry:
            cells = contacts.receivers[slabs] * num_tiles + (index % num_tiles)[:, None]
            return add(index, is_real, slabs, cells, total)

        return contacts.fold(senders[index // num_tiles], slab, total)

    return jax.lax.fori_loop(0, -(-count // _TILES_AT_ONCE), batch, start)
