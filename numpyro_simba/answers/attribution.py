"""Draw, for each infection in a drawn history, the pressure that it came through."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray
from scipy.sparse.csgraph import shortest_path

from numpyro_simba.hmm.dynamics import RateDynamics
from numpyro_simba.paths.inputs import inputs_of
from numpyro_simba.paths.steps import Paths, Series, encode, over_steps
from numpyro_simba.paths.target import Position, Target

NO_INFECTION = -1


@functools.partial(jax.jit, static_argnames="index")
def attribute(
    rng_key: PRNGKeyArray, target: Target, z: Position, paths: Paths, index: int
) -> tuple[Int[Array, "steps columns"], list[Series], list[Any]]:
    """Each step's route, what everyone sends of each pressure, and each pressure's mixing.

    An infection is a move whose rate reads a pressure. Routes number the pressures, and the one
    after them is the rate that would be left without any. Each pressure takes of the remainder in
    proportion to what it alone adds, which is exact for a rate that is a sum.
    """
    population = target.populations(z)[index]
    dynamics: Any = population.dynamics
    num_times, codes = population.num_times, encode(paths, population.num_states)
    inputs = inputs_of(population, [None] * len(dynamics.pressures))
    values = [each.of(each.sending(codes)) for each in inputs]

    def rates(kept: Any) -> list[Array]:
        given = [value * (r in kept) for r, value in enumerate(values)]
        found = over_steps(dynamics.declared_values, num_times, given)
        return [each.T[: num_times - 1] for each in found]

    whole, bare = rates(range(len(values))), rates(())
    alone = [rates([r]) for r in range(len(values))]
    states = population.grid.declare(paths)
    explained, by_route = jnp.zeros(states[1:].shape), [jnp.zeros(())] * (len(values) + 1)
    for m, (move, ends) in enumerate(zip(dynamics.transitions, _ends(dynamics), strict=True)):
        taken = (states[:-1] == move.source) & jnp.isin(states[1:], ends) & population.grid.staying
        explained += jnp.where(taken, whole[m], 0)
        if move.reads:
            background = jnp.minimum(bare[m], whole[m])
            gains = [jnp.maximum(each[m] - bare[m], 0) for each in alone]
            # Pressures that act only together share alike.
            felt = [
                (value.T[: num_times - 1] > 0) & (pressure.name in move.reads)
                for value, pressure in zip(values, dynamics.pressures, strict=True)
            ]
            gains = [jnp.where(sum(gains) > 0, *pair) for pair in zip(gains, felt, strict=True)]
            scale = (whole[m] - background) / jnp.where(sum(gains) > 0, sum(gains), 1)
            parts = [*(gain * scale for gain in gains), background]
            by_route = [a + jnp.where(taken, b, 0) for a, b in zip(by_route, parts, strict=True)]
    left = jax.random.uniform(rng_key, explained.shape) * explained
    routes = jnp.full(explained.shape, NO_INFECTION, jnp.int8)
    for route, share in enumerate(by_route):
        routes = jnp.where((left >= 0) & (left < share), route, routes)
        left -= share
    return routes, [each.sent(codes)[1] for each in inputs], [p.mixing for p in dynamics.pressures]


def infected_states(dynamics: RateDynamics) -> list[int]:
    """The declared states that an infection leads to, or that exert a pressure."""
    sources = {dynamics.declared_of[k] for pressure in dynamics.pressures for k in pressure.sources}
    return sorted(sources | {move.target for move in dynamics.transitions if move.reads})


def _ends(dynamics: RateDynamics) -> list[np.ndarray]:
    """The other states in which a step can end, for each transition that it may start with."""
    found = []
    for move in dynamics.transitions:
        onward = np.zeros((dynamics.num_declared,) * 2)
        for each in dynamics.transitions if dynamics.continuous else ():
            onward[each.source, each.target] = move.source not in (each.source, each.target)
        found.append(np.flatnonzero(np.isfinite(shortest_path(onward)[move.target])))
    return found
