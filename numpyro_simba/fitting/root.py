"""Find where a simulated score has mean zero, by damped Newton steps and averaging.

The fixed gradient is not the gradient of the value, so the value judges nothing here, except that
it must be finite.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import PRNGKeyArray

from numpyro_simba.fitting.ascent import Outcome, describe_shifts
from numpyro_simba.fitting.newton import Slope, Step, solve, whitened
from numpyro_simba.program.matrices import bounded, negative_jacobian
from numpyro_simba.program.objective import Objective, Point, Square
from numpyro_simba.program.replicates import FEW_SIMULATIONS, cheap_variants
from numpyro_simba.program.space import Vector

# Scores averaged for the answer, and evaluated for each step.
_WINDOW, _BATCH = 10, 2
# As many for a factor with so many simulations that a cheaper variant has led the way.
_SHORT_WINDOW, _MANY_SIMULATIONS, _MOST_SCOUTING_STEPS = 4, 4 * FEW_SIMULATIONS, 40
# With more parameters, the mean-field curvature stands in for so many steps.
_MOST_DIFFERENCED, _OLDEST_SLOPE = 30, 12
# In standard errors: the longest step, the drift that counts as none, and the most noise accepted.
_LONGEST, _TOLERANCE, _NOISIEST = 2.0, 0.1, 0.5


def linearise(
    objective: Objective, z: Vector, spread: Square, rng_key: PRNGKeyArray | None
) -> Slope:
    """With no key, or if differencing fails, `spread` gives the curvature."""
    inverse, jacobian = spread @ spread.T, None
    if rng_key is not None:
        jacobian = negative_jacobian(objective.with_key(rng_key), z, bounded(spread, z))
    if jacobian is not None:
        inverse = spread @ np.linalg.inv(whitened(jacobian, spread)) @ spread.T
    return Slope(z, inverse, np.sqrt(np.maximum(np.diag(inverse), (spread**2).sum(axis=1))))


def assess(slope: Slope, points: Sequence[Point]) -> tuple[Vector, Vector, Vector]:
    """The root that the points suggest, with their drift and its noise in standard errors."""
    steps = np.array([slope.inverse @ point.gradient for point in points])
    roots = np.array([point.z for point in points]) + steps
    noise = roots.std(axis=0, ddof=1) / np.sqrt(len(points))
    return roots.mean(axis=0), steps.mean(axis=0) / slope.errors, noise / slope.errors


def find_root(
    objective: Objective,
    start_for: Callable[[Objective], Outcome],
    next_key: Callable[[], PRNGKeyArray],
    max_steps: int,
    report: Callable[[Point], None],
) -> Outcome:
    """With many simulations, a variant with few finds the way and the slope first."""
    if max(each.options.num_simulations for each in objective.likelihoods) >= _MANY_SIMULATIONS:
        variant = next(cheap_variants(objective))
        with contextlib.suppress(_ZeroLikelihoodError):
            scout = _NoisyScore(variant, start_for(variant), None, next_key, report)
            if (near := scout.root(min(max_steps, _MOST_SCOUTING_STEPS))).converged:
                return _NoisyScore(objective, near, scout.slope, next_key, report).root(max_steps)
    try:
        return _NoisyScore(objective, start_for(objective), None, next_key, report).root(max_steps)
    except _ZeroLikelihoodError as error:
        raise ValueError(f"The fit cannot go on. {objective.diagnose(*error.args)}") from None


class _ZeroLikelihoodError(Exception):
    """Too many evaluations failed. Holds the point and the key of one."""


class _NoisyScore:
    """The score under fresh keys. Its root is the mean of z + inverse @ score over a window."""

    def __init__(
        self,
        objective: Objective,
        start: Outcome,
        slope: Slope | None,
        next_key: Callable[[], PRNGKeyArray],
        report: Callable[[Point], None],
    ) -> None:
        self._objective, self._start, self.slope = objective, start, slope
        self._next_key, self._report = next_key, report
        self._fewest_points = _WINDOW if slope is None else _SHORT_WINDOW
        self._points: list[Point] = []
        self._failures = self._slope_age = 0
        self._problem = "before enough scores had been averaged"

    def root(self, max_steps: int) -> Outcome:
        z = self._start.point.z
        if (outcome := solve(self._step_at, z, max_steps, most=0.8)) is not None:
            return outcome
        last = self._points[-1] if self._points else Point(z, -np.inf, np.zeros_like(z))
        message = f"It stopped after {max_steps} simulated steps, {self._problem}."
        return Outcome(last, self._start.spread, False, message)

    def _step_at(self, z: Vector) -> Step | Outcome | None:
        if not (points := self._evaluate(z)):
            return None
        slope = self._slope_near(z)
        if (outcome := self._settled(slope)) is not None:
            return outcome
        shifts = slope.inverse @ np.mean([each.gradient for each in points], axis=0) / slope.errors
        shifts /= max(1.0, abs(shifts).max() / _LONGEST)
        return Step(shifts * slope.errors, shifts)

    @property
    def _evaluated(self) -> int:
        return len(self._points) + self._failures

    def _evaluate(self, z: Vector) -> list[Point]:
        """The finite points of one batch."""
        keys = [self._next_key() for _ in range(_BATCH)]
        batch = self._objective.map(functools.partial(self._objective, z), keys)
        good = [point for point in batch if point.is_finite]
        bad = [key for key, point in zip(keys, batch, strict=True) if not point.is_finite]
        self._points += good
        self._failures += len(bad)
        if self._failures >= 12 and self._failures > self._evaluated / 3:
            raise _ZeroLikelihoodError(z, bad[0])
        for point in good[:1]:
            self._report(point)
        return good

    def _slope_near(self, z: Vector) -> Slope:
        few, is_old = len(z) <= _MOST_DIFFERENCED, self._slope_age >= _OLDEST_SLOPE
        if self.slope is None or is_old or (few and self.slope.is_stale(z, 2 * _LONGEST)):
            key = self._next_key() if few or is_old else None
            self.slope, self._slope_age = linearise(self._objective, z, self._start.spread, key), 0
        self._slope_age += 1
        return self.slope

    def _settled(self, slope: Slope) -> Outcome | None:
        """The root, once the latest points have stopped drifting and their mean is precise."""
        count, names = len(self._points), self._objective.space.names
        if count < self._fewest_points:
            return None
        # A fit that is slow to settle averages over more.
        window = self._points[-max(min(count, _WINDOW), count // 2) :]
        root, drift, noise = assess(slope, window)
        if not (abs(drift) < np.maximum(_TOLERANCE, noise)).all():
            self._problem = f"with {describe_shifts(names, drift)}"
            return None
        limit = _NOISIEST if count >= 8 * _WINDOW else _NOISIEST / 2 * min(1, count / _WINDOW)
        if not noise.max() < limit:
            self._problem = f"with {names[noise.argmax()]} too noisy: raise num_simulations"
            return None
        message = f"The score is zero to a Monte Carlo error of {noise.max():.2g} standard errors."
        if self._failures:
            message += (
                f" {self._failures} of {self._evaluated} evaluations had zero likelihood and were "
                "not used."
            )
        value = float(np.mean([point.value for point in window]))
        return Outcome(Point(root, value, np.zeros_like(root)), self._start.spread, True, message)
