"""Simulating a whole population and its observations."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from numpyro_simba.hmm.draws import States, draw_from, draw_next, one_hot
from numpyro_simba.hmm.dynamics import KernelDynamics, Occupancy, RateDynamics, Row
from numpyro_simba.hmm.emissions import Channel
from numpyro_simba.hmm.presence import ABSENT
from numpyro_simba.hmm.uniforms import Noise, individual_words, key_words, row_seeds

INVALID = -2


class Simulation(NamedTuple):
    """One simulated population.

    Attributes:
        states: State indices, shape (T, N). They are -1 for someone absent.
        observations: Shape (T, N), or (T, N, C) with C channels. Every row is observed, row 0
            too, but the absent have NaN. None if the model has no emission.
    """

    states: Int[Array, "times individuals"]
    observations: Float[Array, "times individuals *channels"]


@functools.partial(jax.jit, static_argnames="hidden")
def simulate(
    rng_key: PRNGKeyArray,
    initial: Occupancy,
    dynamics: RateDynamics | KernelDynamics,
    channels: tuple[Channel, ...],
    rows: Int[Array, " times"],
    hidden: bool = False,
) -> Simulation:
    """Draw the first of `rows` from `initial`, and go on from there.

    An invalid rate gives the state `INVALID` and an infinite observation, which no emission
    supports. NaN would pass for a missing test. With `hidden`, the states returned are the hidden
    ones, not the declared ones.
    """
    state_key, *channel_keys = jax.random.split(rng_key, 1 + len(channels))
    words = key_words(state_key)
    individuals = individual_words(words, len(initial[0]))
    seeds = row_seeds(words, jnp.zeros((), jnp.uint32), len(rows))

    def step(states: States, inputs: tuple[Row, Array]) -> tuple[States, States]:
        t, seed = inputs
        law = dynamics.law(t, one_hot(states, len(initial)), one_hot=True)
        moved = draw_next(Noise(individuals, seed), law, states)
        invalid = jnp.isnan(sum(prob for row in law for prob in row.values()))
        moved = jnp.where(invalid | (states == INVALID), INVALID, moved)
        return moved, moved

    first = draw_from(Noise(individuals, seeds[0]), initial)
    first = jnp.where(jnp.isnan(sum(initial)), INVALID, first)
    later = jax.lax.scan(step, first, (rows[:-1], seeds[1:]))[1]
    paths = jnp.concatenate([first[None], later]).astype(jnp.int32)
    states, declared_of = paths, dynamics.declared_of
    if len(declared_of) > len(set(declared_of)):
        states = jnp.where(paths == INVALID, INVALID, jnp.asarray(declared_of, jnp.int32)[paths])
    values = [
        jnp.where(states == INVALID, jnp.inf, channel.sample(key, states)).astype(float)
        for channel, key in zip(channels, channel_keys, strict=True)
    ]
    if dynamics.presence is not None:
        there = jax.vmap(dynamics.presence.at)(rows)
        states = jnp.where(there | (states == INVALID), states, ABSENT)
        values = [jnp.where(there, each, jnp.nan) for each in values]
    states = paths if hidden else states
    if not values:
        return Simulation(states, None)  # type: ignore[arg-type]
    return Simulation(states, values[0] if len(values) == 1 else jnp.stack(values, axis=-1))
