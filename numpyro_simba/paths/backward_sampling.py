"""Draw whole paths of individuals who do not interact: filter backwards, then sample forwards."""

import functools
from collections.abc import Iterable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, UInt32

from numpyro_simba.hmm.transitions.dynamics import Law
from numpyro_simba.hmm.uniforms import Noise, individual_words, row_seeds
from numpyro_simba.paths.steps import LOG_ZERO, Paths, Series, along, floored_log

# One array for each state.
Weights = list[Float[Array, "individuals times"]]
Uniforms = Float[Array, "individuals times"]


def uniforms_for(
    words: UInt32[Array, " 5"], members: Int[Array, " members"], size: int, num_times: int
) -> Uniforms:
    """One sweep's random numbers for some individuals."""
    seeds = row_seeds(words, jnp.zeros((), jnp.uint32), num_times)
    return Noise(individual_words(words, size)[members, None], seeds.T).uniform()


def with_feedback(weights: Weights, feedback: Sequence[Series]) -> Weights:
    """Add each state's log weight on the step from each row. Nothing follows the last row."""
    num_times, peak = weights[0].shape[1], functools.reduce(jnp.maximum, feedback)
    has_step = jnp.arange(num_times) < num_times - 1
    pairs = zip(weights, feedback, strict=True)
    return [own + jnp.where(has_step, _resized(more - peak, num_times), 0) for own, more in pairs]


def sample_paths(uniforms: Uniforms, law: Law, weights: Weights, floor: Array | float) -> Paths:
    """Paths in proportion to their steps' probabilities times the exponentials of their weights.

    Args:
        uniforms: One for each cell.
        law: Arrays (individuals, steps).
        weights: The logs of all else, the initial law included.
        floor: Stands for the log of 0 in the law.
    """
    logs = log_law(law, floor)
    messages = backward_messages(logs, weights)
    first = choose([each[:, 0] for each in messages], range(len(law)), uniforms[:, 0])
    # Every state's successor is drawn beforehand, which leaves the loop only a look-up.
    last = uniforms.shape[1] - 1
    successors = [
        choose([log[:, :last] + messages[j][:, 1:] for j, log in row.items()], row, uniforms[:, 1:])
        for row in logs
    ]

    def step(t: Array, carry: tuple[Array, Paths]) -> tuple[Array, Paths]:
        moved = along([_column(each, t) for each in successors], carry[0])
        return moved, _with_column(carry[1], moved, t + 1)

    paths = jnp.broadcast_to(first[:, None], uniforms.shape)
    return (jax.lax.fori_loop(0, last, step, (first, paths))[1] if last else paths).astype(jnp.int8)


def choose(scores: Sequence[Array], options: Iterable[int], uniform: Array) -> Int[Array, "..."]:
    """An option, with chances in proportion to the exponentials of the scores."""
    peak = functools.reduce(jnp.maximum, scores)
    masses = [jnp.exp(score - peak) for score in scores]
    left = uniform * functools.reduce(jnp.add, masses)
    chosen = jnp.zeros(left.shape, jnp.int32)
    for mass, option in zip(masses, options, strict=True):
        # What rounding leaves goes to the last possible option, never to an impossible one.
        chosen = jnp.where((left >= 0) & (mass > 0), option, chosen)
        left -= mass
    return chosen


def log_law(law: Law, floor: Array | float) -> Law:
    return [{j: floored_log(prob, floor) for j, prob in row.items()} for row in law]


def backward_messages(logs: Law, weights: Weights) -> Weights:
    """The log weight of each state's own row and all later ones, up to a constant."""
    last = weights[0].shape[1] - 1

    def step(number: Array, carry: tuple[list[Array], Weights]) -> tuple[list[Array], Weights]:
        t, top = last - 1 - number, functools.reduce(jnp.maximum, carry[0])
        rows = []
        for row, weight in zip(logs, weights, strict=True):
            scores = [_column(log, t) + (carry[0][j] - top) for j, log in row.items()]
            rows.append(
                jnp.maximum(_column(weight, t) + functools.reduce(_log_add, scores), LOG_ZERO)
            )
        return rows, [_with_column(*pair, t) for pair in zip(carry[1], rows, strict=True)]

    return jax.lax.fori_loop(0, last, step, ([each[:, -1] for each in weights], weights))[1]


def _log_add(one: Array, other: Array) -> Array:
    return jnp.maximum(one, other) + jnp.log(1 + jnp.exp(-abs(one - other)))


def _column(values: Array, t: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(values, t, -1, False, allow_negative_indices=False)


def _with_column(values: Array, column: Array, t: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(values, column, t, -1, allow_negative_indices=False)


def _resized(series: Series, length: int) -> Array:
    return jnp.pad(series, ((0, 0), (0, max(length - series.shape[1], 0))))[:, :length]
