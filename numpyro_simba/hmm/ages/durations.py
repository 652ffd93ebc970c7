"""A distribution of times, rounded to a whole number of steps, at least one.

The density is integrated in logarithms. A `cdf` has no digits left in the upper tail, many
families lack one, and the gamma's is slow to differentiate and has no second derivative.
"""

import copy
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.nn import logsumexp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from numpyro_simba._tracing.records import known, record, static
from numpyro_simba._tracing.staging import Staged, stage
from numpyro_simba.hmm.checks import as_floats, check_shape, in_range
from numpyro_simba.hmm.observation.families import is_valid
from numpyro_simba.hmm.observation.user_family import as_counts_if_needed

NEVER = -1e30
"""Stands for the logarithm of 0 in sums, where -inf would give NaN derivatives."""

# Beyond this a log density is about to overflow, or its derivatives are.
_LEAST_LOG = -1e15
# Gauss-Legendre nodes in each step. They resolve a standard deviation of a tenth of a step.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
# So many steps are integrated one by one. Then the panels widen, to reach two million steps.
_LEAST_STEPS, _WIDENING = 64, np.cumsum(np.round(2 ** (np.arange(1, 40) / 2)))
# Below half a step they narrow towards 0, where a density may have a pole.
_NARROWING = np.append(0.0, 0.5 * 4.0 ** np.arange(-5, 0))
_NEGATIVE = -(2.0 ** np.arange(14, -2, -1))


class Rounded(NamedTuple):
    """The logarithms of a length's law, with `NEVER` for what cannot happen.

    Attributes:
        masses: Of 1 step, 2 steps, and so on up to some count.
        beyond: Of more than that count.
        excess: The mean number of steps past it, with 0 for a length that falls short.
    """

    masses: Float[Array, " count #individuals"]
    beyond: Float[Array, " #individuals"]
    excess: Float[Array, " #individuals"]


@record
class FixedDuration:
    """A time that is certain. `longest` is the most steps that it can take, if that is known."""

    steps: Float[ArrayLike, " #individuals"]
    longest: int | None = static()

    def rounded(self, count: int) -> Rounded:
        steps = _whole_steps(jnp.asarray(self.steps))
        spoil, is_longer = 0 * steps, steps > count
        return Rounded(
            jnp.where(jnp.arange(1, count + 1)[:, None] == steps, 0.0, NEVER) + spoil,
            jnp.where(is_longer, 0.0, NEVER) + spoil,
            jnp.where(is_longer, jnp.log(jnp.maximum(steps - count, 1)), NEVER) + spoil,
        )


@record
class RandomDuration:
    """A time with a distribution.

    Attributes:
        log_density: Of a time for each individual, or of one for all.
        bounds: Of the support, in steps.
        lattice: The length of a step if the times are whole numbers, and otherwise None.
        is_signed: Whether a time may be negative.
    """

    log_density: Staged
    dt: Float[ArrayLike, ""]
    bounds: tuple[Float[ArrayLike, " #individuals"], Float[ArrayLike, " #individuals"]]
    valid: Bool[ArrayLike, " #individuals"]
    lattice: float | None = static()
    is_signed: bool = static()
    longest: int | None = static()

    def rounded(self, count: int) -> Rounded:
        num_steps = max(count + 8, _LEAST_STEPS)
        below = np.concatenate([_NEGATIVE[: None if self.is_signed else 0], _NARROWING])
        edges = np.concatenate([below, np.arange(num_steps + 1) + 0.5, num_steps + 0.5 + _WIDENING])
        times, log_weights = self._nodes(edges)
        logs = self._log_terms(times, log_weights)
        panels = logsumexp(logs, axis=1)
        first = logsumexp(panels[: len(below) + 1], axis=0, keepdims=True)
        masses = _summing_to_one(jnp.concatenate([first, panels[len(below) + 1 :]]))
        masses += jnp.where(self.valid & (panels.max(axis=0) > _LEAST_LOG), 0.0, jnp.nan)
        wide = slice(-len(_WIDENING), None)
        means = (jax.nn.softmax(logs[wide], axis=1) * times[wide]).sum(axis=1) / self.dt
        exact = np.arange(1.0, num_steps - count + 1)[:, None] + np.zeros(means.shape[1])
        past = jnp.concatenate([exact, jnp.maximum(means - count, 1.0)])
        beyond, excess = (logsumexp(masses[count:] + x, axis=0) for x in (0.0, jnp.log(past)))
        return Rounded(masses[:count], beyond, excess)

    def _nodes(self, edges: np.ndarray) -> tuple[Array, Array]:
        """Times and the logarithms of their weights, with axes (panels, nodes, individuals)."""
        shape = self.log_density.output_shapes[0]
        if self.lattice is not None:
            times, weights = (
                x[..., None] + np.zeros(shape) for x in _lattice(edges * self.lattice)
            )
            return jnp.asarray(times, float), jnp.log(jnp.asarray(weights, float))
        inside = jnp.clip(jnp.asarray(edges, float)[:, None, None], *self.bounds) * self.dt
        halves = jnp.diff(inside, axis=0) / 2 + jnp.zeros(shape)
        times = inside[:-1] + halves * jnp.asarray(1 + _NODES, float)[:, None]
        log_halves = jnp.where(halves > 0, jnp.log(jnp.where(halves > 0, halves, 1.0)), -jnp.inf)
        return times, log_halves + jnp.asarray(np.log(_WEIGHTS), float)[:, None]

    def _log_terms(self, times: Array, log_weights: Array) -> Array:
        """A trial finds where the density vanishes, so that no derivative is taken there."""
        density, fixed = jax.lax.stop_gradient((self.log_density, times))
        trial = jax.vmap(jax.vmap(density))(fixed)
        counts = (trial > _LEAST_LOG) & (trial < jnp.inf) & (log_weights > -jnp.inf)
        harmless = jnp.where(counts, fixed, jnp.inf).min(axis=(0, 1))
        logs = jax.vmap(jax.vmap(self.log_density))(jnp.where(counts, times, harmless))
        return jnp.where(counts, logs + log_weights, NEVER)


Duration = FixedDuration | RandomDuration


def as_duration(
    name: str, value: ArrayLike | dist.Distribution, dt: Float[ArrayLike, ""], size: int
) -> Duration:
    """From a NumPyro distribution, or from a number for a time that is certain."""
    shapes = {"a scalar": (), "(1,)": (1,), "(individuals,)": (size,)}
    while isinstance(value, dist.ExpandedDistribution):
        value = value.base_dist
    if isinstance(value, dist.Delta):
        value = value.v
    if isinstance(value, dist.Distribution):
        check_shape(name, value.shape(), shapes)
        return _random_duration(name, value, dt)
    if callable(value):
        raise TypeError(
            f"{name} is {value!r}, but must be a number or a NumPyro distribution, such as "
            "dist.Gamma(4.0, 0.5). For a move that depends on the row or on a pressure, use rate=."
        )
    times = as_floats(name, value)
    check_shape(name, times.shape, shapes)
    steps = in_range(name, times, "A time must be finite and at least 0.").reshape(-1) / dt
    return FixedDuration(steps, _longest(steps))


def _random_duration(name: str, law: dist.Distribution, dt: Float[ArrayLike, ""]) -> RandomDuration:
    support = law.support
    if support is None or dist.constraints.is_dependent(support):
        support = dist.constraints.real
    if support.is_discrete and known(dt) is None:
        raise ValueError(f"{name} is a discrete distribution, so dt must be known, not traced.")

    def log_density(times: Array) -> Array:
        logs = as_counts_if_needed(copy.copy(law), times)
        return jnp.where(support(times), logs, -jnp.inf).astype(times.dtype)

    staged = stage(
        log_density, jax.ShapeDtypeStruct(law.batch_shape or (1,), jnp.result_type(float))
    )
    low = as_floats(name, getattr(support, "lower_bound", -np.inf))
    high = as_floats(name, getattr(support, "upper_bound", np.inf))
    is_signed = known(low) is None or bool((low < 0).any())
    lattice = float(np.asarray(dt)) if support.is_discrete else None
    bounds = _in_steps(low, dt), _in_steps(high, dt)
    return RandomDuration(
        staged, dt, bounds, is_valid(law), lattice, is_signed, _longest(bounds[1])
    )


def _in_steps(bound: Any, dt: Float[ArrayLike, ""]) -> Array:
    return bound if known(bound) is not None and np.isinf(bound).all() else bound / dt


def _whole_steps(steps: Array) -> Array:
    return jnp.maximum(jnp.ceil(steps - 0.5), 1.0)


def _longest(steps: Array) -> int | None:
    values = known(steps)
    if values is None or not np.isfinite(values).all():
        return None
    return max(math.ceil(values.max() - 0.5), 1)


def _lattice(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The whole numbers in each panel with weight 1, or an even sample if they are too many."""
    # A panel holds its upper edge. The one that starts at 0 must hold that too.
    last = np.where(edges == 0, -1, np.floor(edges + 1e-6))
    counts = np.diff(last)[:, None]
    width = max(int(counts[: -len(_WIDENING)][edges[: -len(_WIDENING) - 1] >= 0].max()), 16)
    spacing, place = np.maximum(counts / width, 1), np.arange(width)
    return last[:-1, None] + 1 + np.floor((place + 0.5) * spacing), spacing * (place < counts)


def _summing_to_one(logs: Float[Array, " panels #individuals"]) -> Array:
    """Nodes miss mass only at a pole or a sharp peak, so the largest panel takes what is left."""
    is_largest = jnp.arange(len(logs))[:, None] == logs.argmax(axis=0)
    total = logsumexp(logs, axis=0)
    left = 1 - jnp.where(is_largest, 0.0, jnp.exp(logs)).sum(axis=0)
    is_missed = (abs(total) > 1e3 * jnp.finfo(logs.dtype).eps) & (left > 0.01)
    mended = jnp.where(is_largest, jnp.log(jnp.where(is_missed, left, 1.0)), logs)
    return jnp.where(is_missed, mended, logs - total)
