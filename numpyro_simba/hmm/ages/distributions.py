"""A user's stay or profile. A distribution is taken apart, and checked against itself.

What NumPyro declares of a whole is not to be trusted: 1 + Poisson(2) calls its support real, and
a hurdle's `log_prob` is a probability at 0 and a density elsewhere. Those of the pieces are sound.
"""

import contextlib
import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.typing import ArrayLike
from jaxtyping import Array, Float
from numpyro.distributions import transforms
from numpyro.distributions.discrete import HurdleProbs
from numpyro.distributions.transforms import AffineTransform, Transform

from numpyro_simba._tracing.nan_masking import flat_where_singular
from numpyro_simba._tracing.records import is_traced, known, record
from numpyro_simba._tracing.staging import Staged, call_staged, stage
from numpyro_simba.hmm.ages import durations
from numpyro_simba.hmm.ages.durations import Duration, FixedDuration, Rounded
from numpyro_simba.hmm.checks import as_floats, check_shape, in_range, stage_users
from numpyro_simba.hmm.observation import families
from numpyro_simba.hmm.observation.families import as_counts_if_needed, support_of

OfAge = Callable[[Array], ArrayLike]

# Where the line is cut: the logarithm of a distance to a bound, and a time itself.
_END_OF_LOGS, _END_OF_REALS = 40.0, 1e12
# So many steps are checked, against so many draws where there is no `cdf`.
_CHECKED_STEPS, _NUM_DRAWS = 128, 40_000
# A bound beyond so many steps is taken for a formality, and an age this rare for one that none has.
_FAR, _RARE = 8192, 1e-3


def as_duration(
    name: str, value: ArrayLike | dist.Distribution, dt: Float[ArrayLike, ""], size: int
) -> tuple[Duration, int | None]:
    """From a NumPyro distribution, or a number for a time that is certain. With its `longest`."""
    shapes = {"a scalar": (), "(1,)": (1,), "(individuals,)": (size,)}
    value = families.unexpanded(value)
    if isinstance(value, dist.Delta):
        value = value.v
    if isinstance(value, dist.Distribution):
        check_shape(name, value.shape(), shapes)
        slope = None if is_traced(dt) else 1 / float(np.asarray(dt))
        to_steps = _Map(lambda time: time / dt, lambda steps: steps * dt, slope)
        law = _part(name, value, to_steps, value.batch_shape or (1,))
        longest = None if is_traced(law) else _all_but_longest(_checked(name, value, law, dt))
        bound = _bounds(value.support)[1] if _is_one_piece(value, law) else None
        return law, _longest(bound, dt, _FAR) or longest
    if callable(value):
        raise TypeError(
            f"{name} is {value!r}, but must be a number or a NumPyro distribution, such as "
            "dist.Gamma(4.0, 0.5). For a move that depends on the row or on a pressure, use rate=."
        )
    times = as_floats(name, value)
    check_shape(name, times.shape, shapes)
    times = in_range(name, times, "A time must be finite and at least 0.").reshape(-1)
    return FixedDuration(times / dt), _longest(times, dt)


class _Map(NamedTuple):
    """From a piece's values to steps, and back. `slope` is None unless it is known and > 0."""

    forward: Callable[[Array], Array]
    backward: Callable[[Array], Array]
    slope: float | None

    def after(self, transform: Transform) -> "_Map":
        scale = known(transform.scale) if isinstance(transform, AffineTransform) else None
        slope = None
        if self.slope is not None and scale is not None and (scale > 0).all():
            slope = self.slope * float(scale.min())
        return _Map(
            lambda x: self.forward(transform(x)),
            lambda y: _inverse(transform, self.backward(y)),
            slope,
        )

    def by_component(self) -> "_Map":
        return _Map(jax.vmap(self.forward, -1, -1), jax.vmap(self.backward, -1, -1), self.slope)


def _part(name: str, law: dist.Distribution, to_steps: _Map, shape: tuple[int, ...]) -> Duration:
    law = families.unexpanded(law)
    if type(law).log_prob is dist.TransformedDistribution.log_prob:
        rest = _flattened(law.transforms)
        while rest and _is_monotone(rest[-1]):
            to_steps = to_steps.after(rest.pop())
        if not rest:
            return _part(name, law.base_dist, to_steps, shape)
        # NumPyro forgets that a base was folded when it transforms it again.
        is_folded = len(rest) == 1 and isinstance(rest[0], transforms.AbsTransform)
        base = law.base_dist
        law = (
            dist.FoldedDistribution(base) if is_folded else dist.TransformedDistribution(base, rest)
        )
    if isinstance(law, dist.Delta):
        with jax.ensure_compile_time_eval():  # a known place stays known, and can be checked
            return FixedDuration(to_steps.forward(jnp.zeros(shape) + law.v))
    if isinstance(law, HurdleProbs) and not law.support.is_discrete:
        parts = [_part(name, each, to_steps, shape) for each in (dist.Delta(0.0), law.base_dist)]
        return _mixture(parts, lambda: [law.gate, 1 - law.gate], law)
    if isinstance(law, dist.MixtureGeneral):
        parts = [_part(name, each, to_steps, shape) for each in law.component_distributions]
        if len(parts) == 1:
            return parts[0]
    elif isinstance(law, dist.MixtureSameFamily):
        by_component = to_steps.by_component(), (*shape, law.mixture_size)
        parts = [_part(name, law.component_distribution, *by_component)]
    elif support_of(law).is_discrete:
        return _counts(name, law, to_steps, shape)
    else:
        return _density(law, to_steps, shape)
    shares = law.mixing_distribution
    return _mixture(parts, lambda: families.table(shares), shares)


def _is_one_piece(whole: dist.Distribution, law: Duration) -> bool:
    """Whether the support that it declares can be believed."""
    return (
        not isinstance(law, durations.Mixture) and type(whole) is not dist.TransformedDistribution
    )


def _mixture(
    parts: Sequence[Duration], shares: Callable[[], list[Any]], law: dist.Distribution
) -> Duration:
    def log_shares() -> Array:
        logs = durations.floored_log(jnp.stack(shares(), axis=-1))
        is_valid = jnp.expand_dims(families.is_valid(law), -1)
        return jnp.where(is_valid, logs, jnp.nan)

    return durations.Mixture(tuple(parts), stage(log_shares))


def _counts(name: str, law: dist.Distribution, to_steps: _Map, shape: tuple[int, ...]) -> Duration:
    if to_steps.slope is None:
        raise ValueError(
            f"{name} is a distribution of whole numbers. It can be shifted, and multiplied by a "
            "positive number, but that number and dt must be known, not traced."
        )
    low, high = _bounds(support_of(law))
    least = 0.0 if low is None else low
    is_bounded = high is not None and not is_traced((least, high))

    def terms(number: Array) -> tuple[Array, Array]:
        return _log_prob(law, least + number), to_steps.forward(least + number)

    most = float(np.max(np.subtract(high, least))) + 1 if is_bounded else math.inf
    return durations.Counts(_staged(terms, shape), 1 / to_steps.slope, most)


def _density(law: dist.Distribution, to_steps: _Map, shape: tuple[int, ...]) -> Duration:
    stretches = _from_the_line(*_bounds(support_of(law)))
    from_line = transforms.ComposeTransform(stretches or [transforms.IdentityTransform()])
    end = _END_OF_LOGS if stretches else _END_OF_REALS
    for each in reversed(stretches):
        to_steps = to_steps.after(each)

    def terms(place: Array) -> tuple[Array, Array]:
        value = from_line(place)
        log_slope = from_line.log_abs_det_jacobian(place, value)
        return _log_prob(law, value) + log_slope, to_steps.forward(place)

    def peak() -> tuple[Array, Array]:
        middle, spread = (jnp.zeros(shape) + each for each in _bulk(law, bool(stretches)))
        centre = from_line.inv(middle)
        width = abs(from_line.inv(middle + spread) - centre)
        is_found = abs(centre) < end / 2
        width = jnp.where(is_found & (width > 0) & (width < end), width, 1.0)
        return jnp.where(is_found, centre, 0.0), 2 * width

    return durations.Density(
        _staged(to_steps.backward, shape), _staged(terms, shape), stage(peak), end
    )


def _bulk(law: dist.Distribution, is_bounded: bool) -> tuple[ArrayLike, ArrayLike]:
    """Roughly where the mass lies, and how widely. It only guides the nodes, and may be NaN."""
    law = copy.copy(families.unexpanded(getattr(law, "base_dist", law)))
    if hasattr(law, "loc") and hasattr(law, "scale"):
        return law.loc, law.scale
    with contextlib.suppress(NotImplementedError):
        if is_bounded:  # a density that declares no support may yet begin at 0
            return law.mean, jnp.sqrt(law.variance)
    return np.nan, np.nan


def _log_prob(law: dist.Distribution, values: Array) -> Array:
    # A copy, in which a lazy property may keep its tracer.
    logs = as_counts_if_needed(copy.copy(law), values)
    is_possible = support_of(law)(values) & families.is_valid(law)
    return jnp.where(is_possible, logs, -jnp.inf).astype(values.dtype)


def _staged(function: Callable[[Array], Any], shape: tuple[int, ...]) -> Staged:
    return stage(function, jax.ShapeDtypeStruct(shape, jnp.result_type(float)))


def _bounds(support: dist.constraints.Constraint | None) -> tuple[Any, Any]:
    """Each is None where it is known to be infinite."""
    bounds = (getattr(support, side, np.inf) for side in ("lower_bound", "upper_bound"))
    low, high = (x if is_traced(x) or np.isfinite(x).any() else None for x in bounds)
    return low, high


def _from_the_line(low: Any, high: Any) -> list[Transform]:
    if low is not None and high is not None:
        return [transforms.SigmoidTransform(), AffineTransform(low, high - low)]
    if low is not None:
        is_shifted = is_traced(low) or np.any(low)
        return [transforms.ExpTransform(), *[AffineTransform(low, 1.0)] * bool(is_shifted)]
    return [] if high is None else [transforms.ExpTransform(), AffineTransform(high, -1.0)]


def _flattened(steps: Sequence[Transform]) -> list[Transform]:
    nested = (
        _flattened(x.parts) if isinstance(x, transforms.ComposeTransform) else [x] for x in steps
    )
    return [each for group in nested for each in group]


def _is_monotone(transform: Transform) -> bool:
    try:
        jax.eval_shape(lambda: transform.sign)
    except NotImplementedError:
        return False
    return True


def _inverse(transform: Transform, values: Array) -> Array:
    """A value that the transform cannot reach goes to the nearest end of its domain."""
    is_affine = isinstance(transform, AffineTransform)  # whatever domain it declares
    sides = (None, None) if is_affine else (transform.domain, transform.codomain)
    first, low = (getattr(each, "lower_bound", -np.inf) for each in sides)
    last, high = (getattr(each, "upper_bound", np.inf) for each in sides)
    is_inside = (values > low) & (values < high)
    harmless = 0.0 if is_affine else transform.codomain.feasible_like(values)
    ends = jnp.where((values > low) == (transform.sign > 0), last, first)
    return jnp.where(is_inside, transform.inv(jnp.where(is_inside, values, harmless)), ends)


def _longest(times: Any, dt: Float[ArrayLike, ""], most: float = math.inf) -> int | None:
    if times is None or is_traced((times, dt)) or not (steps := np.max(times) / dt) < most:
        return None
    return max(math.ceil(steps - 0.5), 1)


def _checked(
    name: str, whole: dist.Distribution, law: Duration, dt: Float[ArrayLike, ""]
) -> Rounded:
    """The first steps of a law whose values are known, if they agree with the distribution."""
    times = (np.arange(1, _CHECKED_STEPS + 1)[:, None] + 0.5) * dt
    reference, tolerance = _reference(whole, law, times)
    with jax.core.eval_context():  # the values are known, even if the model is being traced
        table, expected = jax.device_get((first_steps(law), call_staged(reference)))
    found = np.exp(table.masses).cumsum(axis=0)
    if np.isnan(found).any():
        raise ValueError(
            f"{name}, a {type(whole).__name__}, does not sum to 1 when it is rounded to steps. "
            "Check its parameters, and give a number for a time that hardly varies. A distribution "
            "of your own must declare its support and be smooth within it: write point masses and "
            "jumps as a MixtureGeneral."
        )
    found = found if found.shape == expected.shape else found.mean(axis=1, keepdims=True)
    gaps = np.nan_to_num(abs(found - expected))
    if gaps.max() > tolerance:
        at = np.unravel_index(gaps.argmax(), gaps.shape)
        raise ValueError(
            f"{name}, a {type(whole).__name__}, is at most {times[at[0], 0]:g} with probability "
            f"{found[at]:.3f} by its log_prob, but {expected[at]:.3f} by its cdf or its samples. "
            "Make them agree, and declare a discrete support if its values are whole numbers."
        )
    return table


def _all_but_longest(table: Rounded) -> int | None:
    """The age that stays under way seldom reach, if a steady fall puts it past the table."""
    count, masses = len(table.masses), np.exp(table.masses)
    mean = np.arange(1, count + 1) @ masses + count * np.exp(table.beyond) + np.exp(table.excess)
    share_older, mean_left = np.exp(table.excess) / mean, np.exp(table.excess - table.beyond)
    more = math.ceil(np.max(mean_left * np.log(np.maximum(share_older / _RARE, 1))) / count)
    return count * (1 + more) if more else None


def _reference(whole: dist.Distribution, law: Duration, times: np.ndarray) -> tuple[Staged, float]:
    """The chance of at most each time, or NaN where it is unknown, and the error to allow."""

    def by_cdf() -> Array:
        values = jnp.asarray(times, float)
        return jnp.where(support_of(whole)(values), copy.copy(whole).cdf(values), jnp.nan)

    def by_draws() -> Array:
        count = math.ceil(_NUM_DRAWS / math.prod(whole.batch_shape))
        draws = copy.copy(whole).sample(jax.random.key(0), (count,)).ravel()
        return (draws <= jnp.asarray(times * (1 + 1e-6), float)).mean(axis=1, keepdims=True)

    # A `cdf` is quicker to compile, but NumPyro's is wrong outside the support of a shifted family.
    is_plain = isinstance(law, durations.Density) and _is_one_piece(whole, law)
    for function, tolerance in [(by_cdf, 5e-3)] * is_plain + [(by_draws, 3 / _NUM_DRAWS**0.5)]:
        with contextlib.suppress(NotImplementedError, TypeError, ValueError):
            return stage(function), tolerance
    return stage(lambda: times * np.nan), 0.0


@jax.jit
def first_steps(law: Duration) -> Rounded:
    return law.rounded(_CHECKED_STEPS)


@record
class Profile:
    """A function of the age, or a generation time."""

    curve: Staged | Duration
    dt: Float[ArrayLike, ""]

    def table(self, num_ages: int) -> Float[Array, " ages"]:
        """The weight at each age in steps, and NaN where it is negative or not finite."""
        if not isinstance(self.curve, Staged):
            return jnp.exp(self.curve.rounded(num_ages).masses[:, 0]) / self.dt
        weights = jax.vmap(self.curve)(jnp.arange(num_ages) * self.dt).reshape(num_ages)
        return weights * jnp.where((weights >= 0) & (weights < jnp.inf), 1.0, jnp.nan)

    def long_after(self, steps: float) -> Float[ArrayLike, "..."]:
        """The weight at an age far beyond the table, by when a generation time has run out."""
        return self.curve(steps * self.dt) if isinstance(self.curve, Staged) else 0.0


def as_profile(name: str, value: OfAge | dist.Distribution, dt: Float[ArrayLike, ""]) -> Profile:
    curve: Staged | Duration
    if isinstance(value, dist.Distribution):
        _require_shared(name, value.shape())
        curve = as_duration(name, value, dt, 1)[0]
    elif callable(value):
        curve = stage_by_age(name, lambda age: jnp.asarray(as_floats(name, value(age))), ())
        _require_shared(name, curve.output_shapes[0])
    else:
        raise TypeError(
            f"{name} is {value!r}, but must be a function of the age, or the generation time as a "
            "NumPyro distribution. For a table, write lambda age: jnp.interp(age, ages, values)."
        )
    return Profile(curve, dt)


def stage_by_age(name: str, function: Callable[[Array], object], shape: tuple[int, ...]) -> Staged:
    """Stage a user's function of ages that have this shape."""
    ages = jax.ShapeDtypeStruct(shape, jnp.result_type(float))
    return flat_where_singular(stage_users(name, function, ages))


def _require_shared(name: str, shape: tuple[int, ...]) -> None:
    if shape not in ((), (1,)):
        raise ValueError(
            f"{name} has shape {shape} at one age, but must be the same for everyone. Put what "
            "differs in weight=, or declare a pressure for each kind of sender."
        )
