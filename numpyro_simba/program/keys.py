"""Randomness for the loops that run in Python. NumPy draws it, which is quicker."""

from collections.abc import Callable

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray

# Compiled, this takes a seventh of the time, which counts beside a sweep of a millisecond.
_as_key = jax.jit(jax.random.wrap_key_data)


def split_keys(rng_key: PRNGKeyArray) -> Callable[[], PRNGKeyArray]:
    """An endless supply of typed keys, from a key of either style."""
    generator = generator_of(rng_key)
    shape = jax.random.key_data(jax.random.key(0)).shape
    return lambda: _as_key(generator.integers(2**32, size=shape, dtype=np.uint32))


def generator_of(rng_key: PRNGKeyArray) -> np.random.Generator:
    if not isinstance(rng_key, jax.Array | np.ndarray):
        raise TypeError(f"rng_key is {rng_key!r}, but must be a key such as jax.random.key(0).")
    words = np.asarray(jax.random.key_data(rng_key))
    if words.ndim != 1:
        raise ValueError(f"rng_key holds keys of shape {words.shape[:-1]}, but must be one key.")
    return np.random.default_rng(words)


def plain(value: ArrayLike) -> np.ndarray:
    """As a NumPy array, even if it holds PRNG keys."""
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return np.asarray(jax.random.key_data(value))
    return np.asarray(value)
