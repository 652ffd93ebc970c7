"""Counter-based random numbers that XLA can fuse into the loop that uses them.

A draw is a hash of (key, simulation, row, individual), so it does not depend on how simulations
are chunked or sharded. JAX's own generator would take half of the likelihood's time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

Words = UInt32[Array, "..."]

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
