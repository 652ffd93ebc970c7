"""Times rounded to a whole number of steps, at least one, and the chance of ending at each age.

Densities are integrated in logarithms. A `cdf` has no digits left in the upper tail, many families
lack one, and the gamma's is slow to differentiate and has no second derivative.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from numpyro_simba._tracing.records import record, static
from numpyro_simba._tracing.staging import Staged
from numpyro_simba.hmm.checks import ROUNDING

ByAge = Float[Array, " ages #individuals"]

NEVER = -1e30
"""The logarithm of 0 in sums, where -inf would give NaN derivatives."""

# Beyond this a log density is about to overflow, or its derivatives are.
_HUGE = 1e15
# Gauss-Legendre nodes in each panel, on the unit interval.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
_NODES, _WEIGHTS = (1 + _NODES) / 2, _WEIGHTS / 2
# At least so many steps are a panel each. Then the edges are these multiples of the last.
_LEAST_STEPS, _WIDENING = 64, np.exp(np.r_[0, 0.2 * 1.5 ** np.arange(10)])
# In a mean, which may be infinite, a longer time counts as this many steps.
_MOST_STEPS = 2e6
# So many whole numbers past a table's end are summed one by one. Then their spacing grows.
_LEAST_COUNTS, _THINNING = 1024, 1 / 128
# How far the probabilities may sum from 1 before they are taken for those of no distribution.
_TOLERANCE = 1e-3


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
    """A time that is certain, alone or as a point mass within a distribution."""

    steps: Float[ArrayLike, "*batch"]

    def rounded(self, count: int) -> Rounded:
        steps = _whole_steps(jnp.asarray(self.steps))
        spoil, is_longer = 0 * steps, steps > count
        return Rounded(
            jnp.where(_rows(np.arange(1, count + 1), steps.shape) == steps, 0.0, NEVER) + spoil,
            jnp.where(is_longer, 0.0, NEVER) + spoil,
            jnp.where(is_longer, jnp.log(jnp.maximum(steps - count, 1)), NEVER) + spoil,
        )


@record
class Counts:
    """A distribution on whole numbers.

    Attributes:
        terms: From a number, counted from the least, to its log probability and its time in steps.
        per_step: How many numbers make a step.
        most: How many numbers there are, or infinity.
    """

    terms: Staged
    per_step: float = static()
    most: float = static()

    def rounded(self, count: int) -> Rounded:
        shape = self.terms.output_shapes[0]
        numbers, spacings = _lattice(math.ceil(count * self.per_step) + _LEAST_COUNTS, self.most)
        numbers = _rows(numbers, shape) + jnp.zeros(shape)
        logs, steps = (each[0] for each in _evaluate(self.terms, numbers[None], True))
        logs += _rows(np.log(spacings), shape)
        # A tie belongs to the earlier step, on whichever side rounding has put it.
        steps = _whole_steps(jax.lax.stop_gradient(steps) * (1 - 4 * jnp.finfo(steps.dtype).eps))
        place = jnp.minimum(steps, count + 1).astype(int) - 1, *np.indices(shape)
        empty = jnp.full((count + 1, *shape), NEVER, logs.dtype)
        peaks = empty.at[place].max(jax.lax.stop_gradient(logs))
        sums = jnp.zeros_like(empty).at[place].add(jnp.exp(logs - peaks[place]))
        masses = peaks + jnp.log(jnp.where(sums > 0, sums, 1.0))
        past = jnp.where(steps > count, jnp.log(jnp.clip(steps - count, 1, _MOST_STEPS)), NEVER)
        # The sum is exact, but in float32 the terms of a large count lose up to four digits.
        return _normalised(Rounded(masses[:-1], masses[-1], _log_sum(logs + past)), 20 * _TOLERANCE)


@record
class Density:
    """A continuous distribution, with its support stretched to the whole line.

    There a pole is a mere tail, and a bound that moves is a smooth change of variable.

    Attributes:
        place: From a time in steps to its place on the line, which is monotone.
        terms: From a place to the log density there, and the time in steps.
        peak: Gives the place of the bulk, and its width.
        end: The line is cut at this distance either side of 0.
    """

    place: Staged
    terms: Staged
    peak: Staged
    end: float = static()

    def rounded(self, count: int) -> Rounded:
        shape, last = self.terms.output_shapes[0], max(count + 8, _LEAST_STEPS) + 0.5
        # The first step is two panels, so that a steep lower tail keeps its digits.
        edges = np.r_[-np.inf, 0.75, np.arange(1.5, last), last * _WIDENING, np.inf]
        edges = jax.vmap(self.place)(_rows(edges, shape) + jnp.zeros(shape))
        edges = jnp.clip(edges, -self.end, self.end)
        low, high = jnp.minimum(edges[:-1], edges[1:]), jnp.maximum(edges[:-1], edges[1:])
        centre, width = jax.lax.stop_gradient(self.peak())

        # The panel with the peak stops there. Its upper part follows the others, and then two
        # panels at the line's lower end, which show how fast the density falls beyond it.
        is_cut = (low <= centre) & (centre < high)
        cut_end = jnp.where(high > centre, high, self.end).min(axis=0)
        probes = _rows(np.array([-1, -0.75, -0.5]) * self.end, shape) + jnp.zeros(shape)
        near = jnp.concatenate([jnp.clip(centre, low, high), centre[None], probes[1:]])
        far = jnp.concatenate([jnp.where(low <= centre, low, high), cut_end[None], probes[:-1]])
        places, weights = _nodes(near, far, centre, width)
        logs, steps = _evaluate(self.terms, places, weights > 0)

        # For each panel, the mass, and the same times the steps past the count.
        peaks = jax.lax.stop_gradient(logs).max(axis=0)
        terms = weights * jnp.exp(logs - peaks)
        late = steps[:, count:]
        past = jnp.where(late < last, _whole_steps(jax.lax.stop_gradient(late)), late) - count
        moments = (terms[:, count:] * jnp.clip(past, 1, _MOST_STEPS)).sum(axis=0)
        moments = jnp.concatenate([jnp.zeros((count, *shape)), moments])
        sums = jnp.stack([terms.sum(axis=0), moments], axis=1)
        sums = peaks[:, None] + jnp.log(jnp.where(sums > 0, sums, 1.0))

        upper_part, lowest, next_lowest = sums[-3:]
        fall = jnp.where(next_lowest > lowest, jnp.minimum(next_lowest - lowest, 50.0), 50.0)
        tail = lowest - jnp.log(jnp.expm1(fall))  # a geometric series
        pieces = (
            sums[:-3],
            jnp.where(is_cut[:, None], upper_part, NEVER),
            jnp.where(((low == -self.end) & (high > low))[:, None], tail, NEVER),
        )
        panels = _log_sum(jnp.stack(pieces))
        panels = panels[1:].at[0].set(jnp.logaddexp(panels[0], panels[1]))
        # A narrow density is the small difference of large terms, and so has fewer digits.
        blur = jnp.minimum(200 * jnp.finfo(logs.dtype).eps / width**2, 0.2)
        return _normalised(Rounded(panels[:count, 0], *_log_sum(panels[count:])), _TOLERANCE + blur)


@record
class Mixture:
    """Several distributions, or one with the components along a last axis of its own."""

    parts: tuple["Duration", ...]
    log_shares: Staged

    def rounded(self, count: int) -> Rounded:
        laws = [part.rounded(count) for part in self.parts]
        stacked = jax.tree.map(lambda *x: jnp.stack(x, axis=-1), *laws) if laws[1:] else laws[0]
        shares = self.log_shares()
        return Rounded(*(_log_sum(jnp.moveaxis(shares + each, -1, 0)) for each in stacked))


Duration = FixedDuration | Counts | Density | Mixture


def _log_sum(logs: Float[Array, "terms ..."]) -> Float[Array, "..."]:
    """As `logsumexp`, which takes longer to compile because it allows for infinities."""
    peak = jax.lax.stop_gradient(logs).max(axis=0)
    return peak + jnp.log(jnp.exp(logs - peak).sum(axis=0))


def _whole_steps(steps: Array) -> Array:
    return jnp.maximum(jnp.ceil(steps - 0.5), 1.0)


def _rows(values: np.ndarray, shape: tuple[int, ...]) -> Float[np.ndarray, "rows ..."]:
    """Along a leading axis, to broadcast against arrays of this shape."""
    return values.reshape(-1, *[1] * len(shape)).astype(jnp.result_type(float))


def _lattice(num_exact: int, most: float) -> tuple[np.ndarray, np.ndarray]:
    """Whole numbers from 0, each at the middle of a run, and the lengths of those runs."""
    if most < 16 * num_exact:
        return np.arange(most), np.ones(int(most))
    growth = (1 + _THINNING) ** np.arange(math.log(_MOST_STEPS / _LEAST_COUNTS) / _THINNING)
    spacings = np.append(np.ones(num_exact), 1 + 2 * (num_exact * _THINNING * growth // 2))
    return np.cumsum(spacings) - (spacings + 1) / 2, spacings


def _nodes(near: Array, far: Array, centre: Array, width: Array) -> tuple[Array, Array]:
    """Places and weights, (nodes, panels, ...), that crowd towards a peak of any width."""
    nodes, weights = _rows(_NODES, near.shape), _rows(_WEIGHTS, near.shape)
    crowding = jax.lax.stop_gradient((width + abs(far - centre)) / (width + abs(near - centre)))
    scale = 1 / (nodes + crowding * (1 - nodes))
    slopes = abs(far - near) * scale * (crowding * scale)
    return near + (far - near) * nodes * scale, weights * slopes


def _evaluate(terms: Staged, places: Array, is_used: Bool[ArrayLike, "..."]) -> tuple[Array, Array]:
    """A trial finds where the density vanishes, so that no derivative is taken there."""
    fixed_terms, fixed = jax.lax.stop_gradient((terms, places))
    trial, steps = jax.vmap(jax.vmap(fixed_terms))(fixed)
    counts = (trial > -_HUGE) & (trial < jnp.inf) & (abs(steps) < _HUGE**2) & is_used
    harmless = jnp.where(counts, fixed, jnp.inf).min(axis=(0, 1))
    logs, steps = jax.vmap(jax.vmap(terms))(jnp.where(counts, places, harmless))
    return jnp.where(counts, logs, NEVER), steps


def _normalised(law: Rounded, tolerance: ArrayLike) -> Rounded:
    """NaN unless the probabilities sum to 1 but for rounding."""
    total = jnp.log(jnp.exp(law.masses).sum(axis=0) + jnp.exp(law.beyond))
    total = jnp.where(abs(total) < tolerance, total, jnp.nan)
    return Rounded(*(each - total for each in law))


@record
class Stay:
    """A move that follows a stay in `source`.

    Attributes:
        longest: The steps within which it is all but sure to end, if they are known to be many.
        share: None if no `prob` was given.
    """

    source: int = static()
    target: int = static()
    length: Duration
    longest: int | None = static()
    share: Float[ArrayLike, " #individuals"] | None


class StayTable(NamedTuple):
    """Log probabilities by the age in steps. The first two hold when no rate has fired.

    The last age stands for all later ones, and its constant hazard keeps the mean. So the law of
    the states is exact over as many rows as there are ages, for those there from the start too.

    Attributes:
        goes_on: That the stay lasts another row.
        ends: For each target, that it ends there.
        first: The law of the age at row 0, and on arrival.
    """

    goes_on: ByAge
    ends: dict[int, ByAge]
    first: ByAge


def total_share(moves: Sequence[Stay]) -> Float[ArrayLike, " #individuals"]:
    return sum(1.0 if move.share is None else move.share for move in moves)


@functools.partial(jax.jit, static_argnames="num_ages")
def stay_table(moves: Sequence[Stay], num_ages: int) -> StayTable:
    """For the moves out of one state. All is NaN where a parameter is invalid."""
    shares = [floored_log(1.0 if move.share is None else move.share) for move in moves]
    laws = [move.length.rounded(num_ages) for move in moves]
    ending = [
        share + law.masses.at[-1].set(jnp.logaddexp(law.masses[-1], law.beyond))
        for share, law in zip(shares, laws, strict=True)
    ]
    any_end = functools.reduce(jnp.logaddexp, ending)
    excess = functools.reduce(
        jnp.logaddexp, (share + law.excess for share, law in zip(shares, laws, strict=True))
    )
    reached = log_tails(any_end, NEVER)
    # The mean number of rows at each age, and of those after which the stay goes on.
    rows = reached.at[-1].set(jnp.logaddexp(reached[-1], excess))
    going_on = jnp.concatenate([reached[1:], excess[None]])
    spoil = jnp.where(jnp.abs(total_share(moves) - 1) < 100 * ROUNDING, 0.0, jnp.nan) + 0 * excess

    def given_age(logs: Array, if_overdue: ArrayLike) -> Array:
        return _with_zeros(jnp.where(rows < NEVER / 2, if_overdue, logs - rows)) + spoil

    return StayTable(
        given_age(going_on, NEVER),
        {m.target: given_age(*each) for m, *each in zip(moves, ending, shares, strict=True)},
        _with_zeros(rows - _log_sum(rows)) + spoil,
    )


def log_tails(logs: ByAge, log_zero: float) -> ByAge:
    """The log of the total from each age on."""
    none = jnp.full_like(logs[0], log_zero)
    return jax.lax.scan(lambda x, log: (jnp.logaddexp(x, log),) * 2, none, logs, reverse=True)[1]


def floored_log(value: Float[ArrayLike, "..."]) -> Array:
    return jnp.where(value == 0, NEVER, jnp.log(jnp.where(value == 0, 1.0, value)))


def _with_zeros(logs: Array) -> Array:
    return jnp.where(logs < NEVER / 2, -jnp.inf, logs)
