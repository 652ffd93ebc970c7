"""A rough guess at the paths: a simulation that guides each individual towards their own data.

It takes every stay as memoryless and every profile as level, and sweeps then mend the result.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from numpyro_simba.hmm.ages.memory import encode
from numpyro_simba.hmm.draws import Occupancy, one_hot
from numpyro_simba.hmm.transitions.dynamics import KernelDynamics, Law
from numpyro_simba.hmm.uniforms import derived_key, open_uniforms
from numpyro_simba.paths.backward_sampling import backward_messages, choose, log_law
from numpyro_simba.paths.population import Population
from numpyro_simba.paths.steps import LOG_ZERO, Paths, along, over_steps
from numpyro_simba.paths.target import Position, Target

_FLOOR = -1e4
# Where there are data they should be the guide.
_TILT_IF_OBSERVED = 0.1


class Guidance(NamedTuple):
    """A larger epidemic can explain more cases, however long the chain to them is.

    Attributes:
        tilt: The reward for each row spent exerting pressure.
        prevalence: The share of the others whom an individual expects to be in any state at all.
    """

    tilt: float
    prevalence: float


@jax.jit
def run_forwards(
    rng_key: PRNGKeyArray, target: Target, z: Position, guidance: Guidance
) -> tuple[Paths, ...]:
    every = enumerate(target.populations(z))
    return tuple(_guided(derived_key(rng_key, n), population, guidance) for n, population in every)


def _guided(rng_key: PRNGKeyArray, population: Population, guidance: Guidance) -> Paths:
    dynamics, (num_states, size) = population.dynamics, population.initial.shape
    num_times, states = population.num_times, range(num_states)
    if isinstance(dynamics, KernelDynamics):
        # Any state may be a source.
        rewards = 4 * open_uniforms(derived_key(rng_key, 0), (num_states,)) - 2
    else:
        sources = [state for pressure in dynamics.pressures for state in pressure.sources]
        rewards = jnp.asarray(np.isin(np.arange(num_states), sources), float)

    def log_step(t: Array, occupancy: Occupancy, is_concrete: bool) -> Law:
        """With the emission of the row that it leads to."""
        law = _memoryless(population, dynamics.law(t, occupancy, is_concrete))
        return [
            {
                j: log + jnp.maximum(_emission(population, i, j)[:, t + 1], LOG_ZERO)
                for j, log in row.items()
            }
            for i, row in enumerate(log_law(law, _FLOOR))
        ]

    mixed = (1 - guidance.prevalence) * jnp.exp(
        population.initial
    ) + guidance.prevalence / num_states
    anything = tuple(mixed)
    generous = over_steps(lambda t: log_step(t, anything, False), num_times)
    weights = [
        guidance.tilt * rewards[k] * jnp.where(population.observed, _TILT_IF_OBSERVED, 1.0)
        for k in states
    ]
    messages = jnp.stack(backward_messages(generous, weights)).transpose(2, 0, 1)
    uniforms = open_uniforms(rng_key, (num_times, size))

    def step(carry: tuple[Array, Array], inputs: PyTree) -> tuple[tuple[Array, Array], Array]:
        (now, ages), (t, message, uniform) = carry, inputs
        logs: Any = log_step(t, one_hot(now.astype(float), num_states), True)
        scores = [
            along([row.get(j, 4 * LOG_ZERO) for row in logs], now) + message[j] for j in states
        ]
        moved = choose(scores, states, uniform)
        goes_on = (moved == now) & along([k in dynamics.stay_states for k in states], now)
        if dynamics.presence is not None:
            goes_on &= dynamics.presence.staying(t)
        ages = jnp.where(goes_on, ages + 1, 0)
        return (moved, ages), encode(moved, ages, num_states)

    own = population.own_weights(slice(None))
    first = choose([own[k][:, 0] + messages[0, k] for k in states], states, uniforms[0])
    inputs = jnp.arange(num_times - 1, dtype=jnp.int32), messages[1:], uniforms[1:]
    later = jax.lax.scan(step, (first, jnp.zeros_like(first)), inputs)[1]
    return jnp.concatenate([first[None], later]).T.astype(population.path_dtype)


def _emission(population: Population, source: int, target: int) -> Array:
    declared_of = population.dynamics.declared_of
    if population.on_entry is None or declared_of[source] == declared_of[target]:
        return population.emissions[target]
    return population.on_entry[target]


def _memoryless(population: Population, law: Law) -> Law:
    """Stays end at their mean hazard, and introductions come at a constant one."""
    law = [dict(row) for row in law]
    ways = {
        state: {j: jnp.exp(table.first + logs).sum(axis=0) for j, logs in table.ends.items()}
        for state, table in population.memory.stays.items()
    }
    if (introduction := population.dynamics.introduction) is not None:
        hazard = (
            0.1 * introduction.num_groups / population.initial.shape[1] / introduction.num_steps
        )
        ways[0] = {j: hazard * prob for j, prob in introduction.targets.items()}
    for state, chances in ways.items():
        row, unmoved = law[state], law[state][state]
        row[state] = unmoved * jnp.maximum(1 - sum(chances.values()), 0)
        row.update({j: row.get(j, 0.0) + unmoved * chance for j, chance in chances.items()})
    return law
