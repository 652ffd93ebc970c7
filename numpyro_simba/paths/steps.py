"""Paths, and the probability of each of their steps.

Arrays here have time last, so that one individual's history is one stretch of memory.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from numpyro_simba.hmm.transitions.dynamics import Law

Paths = Int[Array, "individuals times"]
# Each step's two states as one number, and NO_STEP in the padding.
Codes = Int[Array, "individuals steps"]
Series = Float[Array, "#individuals steps"]

NO_STEP = -1
# Finite, so that sums and differences of impossible things are never NaN.
LOG_ZERO = -1e30
_TILE = 16


def tile_width(num_times: int) -> int:
    """Steps are padded to whole tiles, which are added to the pressures as units."""
    return min(max(num_times - 1, 1), _TILE)


def step_rows(num_times: int) -> Int[Any, " steps"]:
    """The row that each step starts from. The padding repeats the last."""
    width, last = tile_width(num_times), max(num_times - 2, 0)
    return np.minimum(np.arange((last // width + 1) * width), last).astype(np.int32)


def encode(paths: Paths, num_states: int) -> Codes:
    wide = paths.astype(jnp.int32)
    padding = len(step_rows(paths.shape[1])) - (paths.shape[1] - 1)
    codes = wide[:, :-1] * num_states + wide[:, 1:]
    return jnp.pad(codes, ((0, 0), (0, padding)), constant_values=NO_STEP)


def starts_in(codes: Codes, states: Iterable[int | Array], num_states: int) -> Bool[Array, "..."]:
    inside = ((codes >= k * num_states) & (codes < (k + 1) * num_states) for k in states)
    return functools.reduce(jnp.logical_or, inside, jnp.zeros(codes.shape, bool))


def over_steps(function: Callable[..., PyTree], num_times: int, *series: PyTree) -> PyTree:
    """`function(t, *columns)` at every step. A scalar result gets an axis of one individual."""

    def at(t: Array, *columns: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.reshape(leaf, -1), function(t, *columns))

    return jax.vmap(at, (0, *[1] * len(series)), 1)(step_rows(num_times), *series)


def probability(law: Law, codes: Codes) -> Series:
    """Of each step taken: 0 for a move that the law lacks, and 1 in the padding."""
    result = (codes == NO_STEP).astype(float)
    for i, row in enumerate(law):
        for j, prob in row.items():
            result = jnp.where(codes == i * len(law) + j, prob, result)
    return result


def floored_log(prob: Array, floor: Array | float) -> Array:
    return jnp.where(prob > 0, jnp.log(jnp.where(prob > 0, prob, 1.0)), floor)


def log_steps(law: Law, codes: Codes, floor: Array | float) -> Series:
    return floored_log(probability(law, codes), floor)


def log_probability(law: Law, codes: Codes) -> Series:
    """Exactly, where 1 - (a tiny chance of leaving) would round: there are millions of those."""
    away: list[Any] = [{i: sum(p for j, p in row.items() if j != i)} for i, row in enumerate(law)]
    leaving = probability(away, codes)
    is_small = (leaving > 0) & (leaving < 1e-3)
    plain = jnp.log(jnp.where(is_small, 1.0, probability(law, codes)))
    return jnp.where(is_small, -leaving * (1 + leaving * (0.5 + leaving / 3)), plain)


def along(values: Sequence[ArrayLike] | np.ndarray, states: Array | np.ndarray) -> Array:
    """Each cell's entry of the array that belongs to its state."""
    result = jnp.broadcast_to(values[0], jnp.broadcast_shapes(jnp.shape(values[0]), states.shape))
    for state, value in enumerate(values[1:], start=1):
        result = jnp.where(states == state, value, result)
    return result
