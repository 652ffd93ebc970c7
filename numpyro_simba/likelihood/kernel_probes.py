"""Evaluate a general kernel with one block at a time set to each of its joint states."""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from numpyro_simba._tracing.records import AnyArray
from numpyro_simba.hmm.transitions.dynamics import KernelDynamics
from numpyro_simba.likelihood.partition import joint_states
from numpyro_simba.likelihood.population_state import PopulationState

# Loops that cost O(N) an item take enough items at once to hold about this many numbers.
_BATCH_ELEMENTS = 2**16


def bounded_map(function: Callable[..., Array], items: object, cost: int) -> Array:
    """`vmap` in bounded memory, in reverse mode too."""
    count = len(jax.tree.leaves(items)[0])
    batch = min(count, max(1, _BATCH_ELEMENTS // cost))
    # Padding with repeats avoids compiling the function again for a last, shorter batch.
    index = np.minimum(np.arange(-(-count // batch) * batch), count - 1).reshape(-1, batch)
    batches = jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], items)
    results = jax.lax.map(jax.checkpoint(jax.vmap(function), prevent_cse=False), batches)
    return results.reshape(-1, *results.shape[2:])[:count]


def probe(
    population: PopulationState,
    members: Int[AnyArray, "members blocks"],
    summarise: Callable[[Float[Array, "size states states"], Array, Array], Array],
) -> Float[Array, "joint blocks ..."]:
    """`summarise(matrices, block's members, their states)` for each joint state and block."""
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
