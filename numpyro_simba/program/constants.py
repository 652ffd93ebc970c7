"""The values that a traced model closes over, in a form that can be compared."""

import jax
import numpy as np
from jax.typing import ArrayLike


def plain(value: ArrayLike) -> np.ndarray:
    """As a NumPy array, even if it holds PRNG keys."""
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return np.asarray(jax.random.key_data(value))
    return np.asarray(value)
