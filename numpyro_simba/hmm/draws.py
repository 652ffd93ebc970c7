"""Draw states by counter-based random numbers, which XLA can fuse into the loop that uses them.

A draw is a hash of (key, simulation, row, individual), so it does not depend on how simulations
are chunked or sharded. JAX's own generator would take half of the likelihood's time.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

Words = UInt32[Array, "..."]
# Floats, so that counting them needs no conversion.
States = Float[Array, " individuals"]
# One array per state, because a trailing axis of states defeats XLA's vectoriser.
Occupancy = tuple[Float[Array, " individuals"], ...]
# law[i][j] is the probability of moving from i to j. Impossible moves are left out.
Law = list[dict[int, Float[Array, " #individuals"]]]

_GOLDEN = np.uint32(0x9E3779B9)
# The multipliers and shifts of the "lowbias32" integer hash found by the hash-prospector project.
_FIRST, _SECOND = np.uint32(0x21F0AAAD), np.uint32(0x735A2D97)


def _scramble(word: Words) -> Words:
    word = (word ^ (word >> 16)) * _FIRST
    word = (word ^ (word >> 15)) * _SECOND
    return word ^ (word >> 15)


class Noise(NamedTuple):
    """One row's randomness: a distinct word per individual, and two words for the row."""

    individuals: UInt32[Array, " individuals"]
    seed: UInt32[Array, " 2"]

    @staticmethod
    def of(rng_key: PRNGKeyArray, num_rows: int, size: int) -> "Noise":
        """With a seed for each row, along a leading axis."""
        words, simulation = key_words(rng_key), jnp.zeros((), jnp.uint32)
        return Noise(individual_words(words, size), row_seeds(words, simulation, num_rows))

    def bits(self, stream: int = 0) -> UInt32[Array, " individuals"]:
        """Uniform on 0 .. 2^31 - 1, which resolves probabilities down to 5e-10."""
        first, second = self.seed if stream == 0 else _scramble(self.seed + np.uint32(stream))
        word = (self.individuals ^ first) * _FIRST
        return (((word ^ (word >> 16)) + second) * _SECOND) >> 1

    def uniform(self, stream: int = 0) -> Float[Array, " individuals"]:
        return as_uniform(self.bits(stream))


def as_uniform(bits: Words) -> Float[Array, "..."]:
    """Uniform on [0, 1). The factor keeps the largest word from rounding up to 1."""
    return bits.astype(jnp.int32).astype(float) * ((1 - 2**-24) / 2**31)


def key_words(rng_key: PRNGKeyArray) -> UInt32[Array, " 5"]:
    return jax.random.bits(rng_key, (5,), jnp.uint32)


def derived_key(rng_key: PRNGKeyArray, number: int | Int[Array, ""]) -> PRNGKeyArray:
    """As `jax.random.fold_in`, which takes a quarter of a second to compile at each use."""
    first, second = _stream(rng_key, number)
    return jax.random.wrap_key_data(jnp.stack([first, second]), impl="threefry2x32")


def open_uniforms(rng_key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
    """Never 0 or 1."""
    first, second = _stream(rng_key, -1)
    counts = jnp.arange(np.prod(shape), dtype=jnp.uint32).reshape(shape)
    words = _scramble(_scramble(counts * _GOLDEN + first) ^ second)
    return ((words >> 9).astype(jnp.int32).astype(float) + 0.5) * 2.0**-23


def _stream(rng_key: PRNGKeyArray, number: int | Int[Array, ""]) -> tuple[Words, Words]:
    data, salt = jax.random.key_data(rng_key), jnp.asarray(number).astype(jnp.uint32) + _GOLDEN
    first = _scramble(data[0] + _scramble(data[-1] ^ _scramble(salt)))
    return first, _scramble(data[-1] + _scramble(first))


def individual_words(words: UInt32[Array, " 5"], size: int) -> UInt32[Array, " individuals"]:
    return _scramble(jnp.arange(size, dtype=jnp.uint32) * _GOLDEN + words[0])


def row_seeds(
    words: UInt32[Array, " 5"], simulation: Int[Array, ""], num_times: int
) -> UInt32[Array, "times 2"]:
    start = _scramble(simulation.astype(jnp.uint32) ^ words[1:3])
    rows = _scramble(jnp.arange(num_times, dtype=jnp.uint32)[:, None] ^ words[None, 3:])
    return _scramble(start[None, :] + rows)


def one_hot(states: States, num_states: int) -> Occupancy:
    if num_states == 2:
        return 1 - states, states
    return tuple((states == state).astype(float) for state in range(num_states))


def draw(bits: Words, law: Mapping[int, Float[Array, " #individuals"]], default: int) -> States:
    """Draw from `law`. The default takes what rounding leaves, unless it is impossible."""
    others = {state: prob for state, prob in law.items() if state != default}
    drawn = jnp.full(bits.shape, default, float)
    if len(others) == 1:
        ((state, prob),) = others.items()
        return jnp.where(as_uniform(bits) < prob, state, drawn)
    for state, prob in others.items():
        drawn = jnp.where((law[default] == 0) & (prob > 0), state, drawn)
    # In integers a rare outcome keeps its share next to a common one. Passed outcomes wrap around.
    for state, prob in others.items():
        width = (jax.lax.stop_gradient(prob) * 2.0**31).astype(jnp.uint32)
        drawn = jnp.where(bits < width, state, drawn)
        bits -= width
    return drawn


def draw_from(noise: Noise, probabilities: Sequence[Float[Array, " #individuals"]]) -> States:
    return draw(noise.bits(), dict(enumerate(probabilities)), default=0)


def draw_next(noise: Noise, law: Law, states: States) -> States:
    moved, bits = states, noise.bits()
    for state, row in enumerate(law):
        if len(row) > 1:
            moved = jnp.where(states == state, draw(bits, row, default=state), moved)
    return moved


def propagate(law: Law, occupancy: Occupancy) -> Occupancy:
    return tuple(
        sum(occupancy[i] * row[j] for i, row in enumerate(law) if j in row)  # type: ignore[misc]
        for j in range(len(law))
    )


def draw_relaxed(noise: Noise, probabilities: Occupancy, temperature: float) -> Occupancy:
    """A Gumbel-softmax draw. An impossible state gets exactly 0."""
    # The cube of a probability appears in second derivatives, and must not underflow.
    negligible = jnp.finfo(jnp.result_type(float)).tiny ** 0.3
    scores = []
    for state, prob in enumerate(probabilities):
        gumbel = -jnp.log(-jnp.log(jnp.maximum(noise.uniform(state + 1), 2.0**-32)))
        log_prob = jnp.log(jnp.where(prob > negligible, prob, 1.0))
        scores.append(jnp.where(prob > negligible, (log_prob + gumbel) / temperature, -1e30))
    return tuple(jax.nn.softmax(jnp.stack(scores), axis=0))
