"""Simulating a whole population and its observations."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from numpyro_simba.hmm.ages import history
from numpyro_simba.hmm.ages.history import Memory, Snapshot
from numpyro_simba.hmm.draws import Noise, Occupancy
from numpyro_simba.hmm.observation.emissions import UNREPORTED, Channel, DistributionChannel
from numpyro_simba.hmm.observation.families import PerCell
from numpyro_simba.hmm.presence import ABSENT
from numpyro_simba.hmm.process import Process
from numpyro_simba.hmm.transitions.dynamics import Dynamics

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
    dynamics: Dynamics,
    channels: tuple[Channel, ...],
    rows: Int[Array, " times"],
    hidden: bool = False,
    start: Snapshot | None = None,
) -> Simulation:
    """Draw the first of `rows` from `initial`, or take it from `start`, and go on from there.

    An invalid rate gives the state `INVALID` and an infinite observation, which no emission
    supports. NaN would pass for a missing test. With `hidden`, the states returned are the codes
    of the hidden paths, not the declared states.
    """
    state_key, *channel_keys = jax.random.split(rng_key, 1 + len(channels))
    process = Process(initial, dynamics, channels, (len(rows), len(initial[0])))
    memory = Memory.of(process, None if start is None else start.num_ages + len(rows))
    noise = Noise.of(state_key, *process.grid)
    paths, invalid = draw_paths(memory, start or initial, noise, rows)
    states, declared_of = paths, dynamics.declared_of
    if len(declared_of) > len(set(declared_of)) or dynamics.stays:
        states = jnp.asarray(declared_of, jnp.int32)[paths % len(declared_of)]

    def observe(channel: Channel, key: PRNGKeyArray) -> PerCell:
        if isinstance(channel, DistributionChannel) and channel.aged:
            channel = channel.at(history.snapshots(memory, paths).ages)
        values = channel.sample(key, states)
        if channel.on_entry:
            values = jnp.where(history.entries(dynamics, paths), values, UNREPORTED)
        return jnp.where(invalid, jnp.inf, values).astype(float)

    values = list(map(observe, channels, channel_keys))
    if dynamics.presence is not None:
        there = jax.vmap(dynamics.presence.at)(rows)
        states = jnp.where(there, states, ABSENT)
        values = [jnp.where(there, each, jnp.nan) for each in values]
    states = jnp.where(invalid, INVALID, paths if hidden else states)
    if not values:
        return Simulation(states, None)  # type: ignore[arg-type]
    return Simulation(states, values[0] if len(values) == 1 else jnp.stack(values, axis=-1))


def draw_paths(
    memory: Memory,
    start: Occupancy | Snapshot,
    noise: Noise,
    rows: Int[Array, " times"],
    kept: history.Paths | None = None,
) -> tuple[history.Paths, Bool[Array, "times individuals"]]:
    """Hidden paths, and the cells that an invalid probability has spoiled.

    Args:
        memory: The dynamics.
        start: The law of the first of `rows`, or the population there.
        noise: With a seed for each row.
        rows: Consecutive rows.
        kept: Codes that take the place of the draws wherever they are not negative.
    """
    introduction = memory.dynamics.introduction
    targets = [] if introduction is None else [introduction.targets]

    def step(carry: tuple[Snapshot, Array], inputs: PyTree) -> tuple[PyTree, PyTree]:
        (now, invalid), (t, seed, given) = carry, inputs
        law = history.rate_law(memory, t, now)
        chances = [*history.with_stays(memory, t, now, law), *targets]
        invalid |= jnp.isnan(sum(prob for row in chances for prob in row.values()))
        now = history.draw_step(memory, noise._replace(seed=seed), t, now, law, given)
        return (now, invalid), (memory.codes(now), invalid)

    first_noise = noise._replace(seed=noise.seed[0])
    if isinstance(start, Snapshot):
        now, invalid = history.with_more_ages(memory, first_noise, start), start.states < 0
    else:
        now, invalid = history.draw_first(memory, first_noise, start), jnp.isnan(sum(start))
    if kept is not None:
        now = history.begin(memory, jnp.where(kept[0] < 0, memory.codes(now), kept[0]))
        kept = kept[1:]
    later = jax.lax.scan(step, (now, invalid), (rows[:-1], noise.seed[1:], kept))[1]
    return history.prepended((memory.codes(now), invalid), later)
