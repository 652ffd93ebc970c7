"""The population at one row, and its pressures or its kernel were a few in other states."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from numpyro_simba._tracing.elementwise import Subset
from numpyro_simba._tracing.records import AnyArray, known, record, static
from numpyro_simba.hmm.draws import Law, Occupancy
from numpyro_simba.hmm.mixing.contacts import entries_of, rows_of
from numpyro_simba.hmm.mixing.matrix import Edges
from numpyro_simba.hmm.transitions.dynamics import (
    Dynamics,
    KernelDynamics,
    Pressure,
    Pressures,
    RateDynamics,
    Row,
)
from numpyro_simba.likelihood.options import joint_states

# Loops that cost O(N) an item take enough items at once to hold about this many numbers.
_BATCH_ELEMENTS = 2**16


@dataclass(frozen=True)
class PopulationState:
    dynamics: Dynamics
    t: Row
    occupancy: Occupancy
    one_hot: bool

    @property
    def rates(self) -> RateDynamics:
        """The dynamics, for a step that is planned only for models written with rates."""
        return cast(RateDynamics, self.dynamics)

    @cached_property
    def pressures(self) -> Pressures:
        return self.rates.pressure_values(self.t, self.occupancy, self.one_hot)

    @cached_property
    def law(self) -> Law:
        # XLA merges the pressures computed here with those above.
        return self.dynamics.law(self.t, self.occupancy, self.one_hot)

    def law_under(self, pressures: Pressures, subset: Subset | None = None) -> Law:
        return self.rates.law_under(self.t, pressures, subset)


@record
class Influence:
    """For each of some receivers, a few senders and the mixing entries that join them.

    Attributes:
        senders: The (senders, receivers) table, flattened.
        entries: One per pressure, or None where all would be 0. A timed mixing's have a leading
            axis of rows.
        complete: For each pressure, whether no one else reaches these receivers.
    """

    receivers: Subset
    senders: Subset | None
    entries: tuple[Float[AnyArray, "*times senders receivers"] | None, ...]
    complete: tuple[bool, ...] = static()

    @staticmethod
    def of(
        pressures: Sequence[Pressure],
        receivers: Int[np.ndarray, "*times receivers"],
        senders: Int[np.ndarray, "*times senders receivers"],
        size: int,
        complete: Sequence[bool],
    ) -> "Influence":
        def entries(pressure: Pressure) -> AnyArray | None:
            if not senders.size:
                return None
            count = rows_of(pressure.mixing)
            rows = None if count is None else np.arange(count)[:, None, None]
            values = entries_of(
                pressure.mixing, Edges(rows, receivers[..., None, :], senders), size
            )
            array = known(values)
            return None if array is not None and not array.any() else values

        listed = Subset.of(senders.reshape(*senders.shape[:-2], -1)) if senders.size else None
        return Influence(Subset.of(receivers), listed, tuple(map(entries, pressures)), (*complete,))

    def pressures(
        self,
        population: PopulationState,
        states: Int[np.ndarray, "*cases senders"],
        fixed: Int[Array, "first receivers"] | tuple[()] = (),
    ) -> Pressures:
        """The receivers' pressures were the senders in `states`, with the same leading axes.

        `fixed` gives the states of the first senders instead, the same in every case.
        """
        results = []
        shape = (*states.shape[:-1], len(self.receivers.index))
        for r, pressure in enumerate(population.rates.pressures):
            actual = 0.0 if self.complete[r] else self.receivers.take(population.pressures[r])
            if (entries := self.entries[r]) is not None:
                entries = entries if entries.ndim == 2 else jnp.asarray(entries)[population.t]
                reach = entries * self._of_senders(pressure.weight_at(population.t))
                if not self.complete[r]:
                    sending = self._of_senders(pressure.sending(population.occupancy))
                    actual = remainder(actual, (reach * sending).sum(axis=0))
                if len(fixed):
                    is_sending = sum(fixed == state for state in pressure.sources)
                    actual += (is_sending * reach[: len(fixed)]).sum(axis=0)
                is_source = np.isin(states, pressure.sources).astype(reach.dtype)
                if is_source.any():
                    actual += _weighted_sum(is_source, reach[len(fixed) :])
            results.append(jnp.broadcast_to(actual, shape))
        return results

    def _of_senders(self, values: Array) -> Float[Array, "#senders #receivers"]:
        taken = values if self.senders is None else self.senders.take(values)
        return taken if taken.size == 1 else taken.reshape(-1, len(self.receivers.index))


def _weighted_sum(weights: np.ndarray, rows: AnyArray) -> Array:
    # A product fuses with its neighbours, which a dot cannot.
    return weights * rows[0] if len(rows) == 1 else jnp.dot(weights, rows, precision="highest")


def remainder(total: Any, part: AnyArray | float) -> Float[Array, "..."]:
    """total - part, and exactly 0 when part is all of it: no pressure must mean no infection."""
    left = total - part
    return jnp.where(left < 8 * jnp.finfo(left.dtype).eps * total, 0.0, left)


def probe(
    population: PopulationState,
    members: Int[AnyArray, "members blocks"],
    summarise: Callable[[Float[Array, "size states states"], Array, Array], Array],
) -> Float[Array, "joint blocks ..."]:
    """`summarise(matrices, block's members, their states)` of a kernel, for each joint state."""
    x = jnp.stack(population.occupancy, axis=-1)
    num_states, num_blocks = x.shape[1], members.shape[1]
    joint = joint_states(num_states, len(members))

    def one(item: tuple[Array, Array]) -> Array:
        block, states = item
        changed = x.at[block].set(jax.nn.one_hot(states, num_states))
        matrices = cast(KernelDynamics, population.dynamics).matrices(population.t, changed)
        return summarise(matrices, block, states)

    items = jnp.tile(members.T, (len(joint), 1)), jnp.repeat(joint, num_blocks, axis=0)
    results = bounded_map(one, items, x.size * num_states)
    return results.reshape(len(joint), num_blocks, *results.shape[1:])


def bounded_map(function: Callable[..., Array], items: object, cost: int) -> Array:
    """`vmap` in bounded memory, in reverse mode too."""
    count = len(jax.tree.leaves(items)[0])
    batch = min(count, max(1, _BATCH_ELEMENTS // cost))
    # Padding with repeats avoids compiling the function again for a last, shorter batch.
    index = np.minimum(np.arange(-(-count // batch) * batch), count - 1).reshape(-1, batch)
    batches = jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], items)
    results = jax.lax.map(jax.checkpoint(jax.vmap(function), prevent_cse=False), batches)
    return results.reshape(-1, *results.shape[2:])[:count]
