"""Each individual's neighbours, in padded segments of one width, so a hub pads nobody else."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Bool, Float, Int

from numpyro_simba._tracing.records import AnyArray, record
from numpyro_simba.hmm.mixing.adjacency import Adjacency, filled
from numpyro_simba.hmm.mixing.matrix import Matrix
from numpyro_simba.hmm.transitions.dynamics import Law
from numpyro_simba.likelihood.feedback.neighbours_weight import LogProduct, shifted
from numpyro_simba.paths.inputs import Input
from numpyro_simba.paths.population import Population
from numpyro_simba.paths.steps import Codes, Series, probability

Carry = TypeVar("Carry")
# One pressure's mixing weight for each of `NeighbourTable.entries`.
Reach = Float[AnyArray, "segments width"]
Tiles = Bool[Array, "senders tiles"]
# From members, their open tiles, what more they would send of each pressure, the codes and the
# pressures, to the log ratio that this makes in the probability of their receivers' steps.
Weigher = Callable[[Array, Tiles, list[Series], Codes, list[Series]], Series]


@record
class NeighbourTable:
    """Subclasses say what an entry is.

    Attributes:
        entries: Padded with the sender's own, whose weight is 0. The last segment is empty.
        senders: Whose each segment is.
        starts: Individual m has the segments from `starts[m]` up to `starts[m + 1]`.
    """

    entries: Int[AnyArray, "segments width"]
    senders: Int[AnyArray, " segments"]
    starts: Int[AnyArray, " individuals_and_one"]

    @property
    def size(self) -> int:
        return len(self.starts) - 1

    def num_tiles(self, num_times: int) -> int:
        """The equal stretches of a history that a `Weigher` can leave out one by one."""
        raise NotImplementedError

    def reach(self, mixing: Matrix, num_times: int) -> Reach:
        raise NotImplementedError

    def pressure(self, source: Input, reach: Reach, codes: Codes) -> Series:
        """On everyone at every step."""
        raise NotImplementedError

    def push(
        self, reach: Reach, senders: Array, changes: Series, num_times: int, into: Series
    ) -> Series:
        """The pressure once the senders send so much more."""
        raise NotImplementedError

    def weigher(self, population: Population, floor: Array | float) -> Weigher:
        raise NotImplementedError

    def fold(
        self, senders: Int[Array, " senders"], add: Callable[[Array, Carry], Carry], start: Carry
    ) -> Carry:
        """Run `add(segments, total)` on the senders' first segments, their second, and so on."""
        first, end = self.starts[senders], self.starts[senders + 1]

        def step(k: Array, total: Carry) -> Carry:
            return add(jnp.where(first + k < end, first + k, len(self.senders) - 1), total)

        return jax.lax.fori_loop(0, (end - first).max(), step, start)


def padded_segments(
    reached: scipy.sparse.csr_array, own: Int[np.ndarray, " individuals"], widest: int
) -> list[np.ndarray]:
    """The fields of `NeighbourTable`, from a matrix whose row m lists m's entries."""
    owners, entries = reached.tocoo().coords
    adjacency = Adjacency.of(owners, len(own))
    degrees = adjacency.degrees
    width = int(min(np.clip(degrees.mean() // 32 * 8, 8, widest), max(degrees.max(), 1)))
    starts = np.append(0, np.cumsum(-(-degrees // width)))
    senders = np.append(np.repeat(np.arange(len(degrees)), np.diff(starts)), 0)
    table = adjacency.table(width, senders, (np.arange(len(senders)) - starts[senders]) * width)
    fields = filled(entries, table, own[senders, None]), senders, starts
    return [each.astype(np.int32) for each in fields]


def log_weights(
    law: Callable[[list[Series]], Law],
    taken: Codes,
    pressures: list[Series],
    more: list[Series],
    floor: Array | float,
) -> Series:
    """The neighbours' weight for each step that they took, were their pressures so much more."""
    actual = [jnp.maximum(each, 0) for each in pressures]
    new, old = (probability(law(x), taken) for x in (list(map(shifted, actual, more)), actual))
    return LogProduct.of_ratio(new, old).floored(floor)
