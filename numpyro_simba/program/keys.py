"""Randomness for the loops that run in Python."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray


def split_keys(rng_key: PRNGKeyArray) -> Callable[[], PRNGKeyArray]:
    """An endless supply of typed keys, from a key of either style."""
    if not isinstance(rng_key, jax.Array | np.ndarray):
        raise TypeError(f"rng_key is {rng_key!r}, but must be a key such as jax.random.key(0).")
    generator = np.random.default_rng(np.asarray(jax.random.bits(rng_key, (4,), jnp.uint32)))
    shape = jax.random.key_data(jax.random.key(0)).shape
    return lambda: jax.random.wrap_key_data(
        jnp.asarray(generator.integers(2**32, size=shape, dtype=np.uint32))
    )


def generator_of(rng_key: PRNGKeyArray) -> np.random.Generator:
    return np.random.default_rng(np.asarray(jax.random.key_data(split_keys(rng_key)())))
