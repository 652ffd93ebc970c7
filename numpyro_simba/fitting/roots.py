"""Damped Newton steps towards a root of the score, where that is only known by simulation.

The plain equation is U(z; y) = 0, with U averaged over some keys. The one without bias is
U(z; y) = E_z[U(z; Y)], with the mean taken over simulated data sets. It holds whatever the blocks
and the simulation, so the cheapest variant of the factor that is not noisy can stand on both sides.
Priors and other terms add their own gradient to either.

The fixed gradient is not the gradient of the value, so the value judges nothing here.
"""

import functools
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from numpyro_simba.fitting.ascent import Outcome, Report, describe_shifts
from numpyro_simba.program import matrices
from numpyro_simba.program.objective import Objective, Point, Square
from numpyro_simba.program.parallel import OutOfTimeError, after_share, time_limit
from numpyro_simba.program.replicates import (
    FEW_SIMULATIONS,
    Replicates,
    Rows,
    cheap_variants,
    finite_scores,
)
from numpyro_simba.program.space import Vector

# An unconstrained standard error this large spans practically the whole support.
EDGE_ERROR = 5.0
# Standard errors this many times those of the curvature leave a twenty-fifth of the information.
LOST = 5.0
_LEAST_DAMPING = 0.2

# The plain equation. Scores evaluated for each step, and averaged for the answer.
_BATCH, _WINDOW = 2, 10
# As many for a factor with so many simulations that a cheaper variant has led the way.
_SHORT_WINDOW, _MANY_SIMULATIONS = 4, 4 * FEW_SIMULATIONS
# A score that has not settled after this many steps is not going to.
_MOST_PLAIN_STEPS, _MOST_SCOUTING_STEPS = 100, 40
# With more parameters, the mean-field curvature serves as the slope for so many steps.
_MOST_DIFFERENCED, _OLDEST_SLOPE = 30, 12
# In standard errors: the longest step, the drift that counts as none, and the most noise accepted.
_LONGEST, _DRIFT, _NOISIEST = 2.0, 0.1, 0.5

# The equation without bias.
_NUM_KEYS, _NUM_RESPONSES, _MOST_STEPS = 8, 6, 12
# In standard errors: a step that ends the search, and one after which the slope is measured anew.
_TOLERANCE, _FAR = 0.5, 3.0
# The share of the score's variance that may come from the factor's own simulations.
_NOISE_SHARE = 0.35
# Of the time that is left, for the last and largest batch of data sets.
_LAST_SHARE = 0.5


class Slope(NamedTuple):
    """The inverse of minus the equation's Jacobian at `origin`, and the standard errors there."""

    origin: Vector
    inverse: Square
    errors: Vector

    def is_stale(self, z: Vector, num_errors: float) -> bool:
        return bool((abs(z - self.origin) > num_errors * self.errors).any())

    def shifts(self, points: Sequence[Point]) -> Rows:
        """Each point's Newton step, in standard errors."""
        return np.array([self.inverse @ point.gradient for point in points]) / self.errors


class Step(NamedTuple):
    """A whole Newton step: as it would be taken, and in standard errors."""

    change: Vector
    shifts: Vector


def solve(
    step_at: Callable[[Vector], Step | Outcome | None], z: Vector, max_steps: int, most: float = 1.0
) -> Outcome | None:
    """Repeat z += damping * step, with a damping of at most `most`. None if the steps run out.

    `step_at` ends the search by giving its outcome. It gives None where the likelihood is zero,
    and the search then goes halfway back.
    """
    last, previous, damping = z, np.zeros_like(z), most
    for _ in range(max_steps):
        if isinstance(step := step_at(z), Outcome):
            return step
        if step is None:
            z = (z + last) / 2
            continue
        # A step that undoes the last one means overshooting, or that only noise is left.
        growth = 0.7 if step.shifts @ previous < 0 else 1.3
        damping = min(max(damping * growth, _LEAST_DAMPING), most)
        last, previous, z = z, step.shifts, z + damping * step.change
    return None


def linearise(
    objective: Objective, z: Vector, spread: Square, rng_key: PRNGKeyArray | None
) -> Slope:
    """Of the plain equation. With no key, or if differencing fails, `spread` gives it."""
    inverse, jacobian = spread @ spread.T, None
    if rng_key is not None:
        steps = matrices.bounded(spread if objective.is_simulated else spread / 5, z)
        jacobian = matrices.negative_jacobian(objective.with_key(rng_key), z, steps)
    if jacobian is not None:
        # The matrix is not symmetric. A root is stable if its eigenvalues are positive.
        values, vectors = np.linalg.eig(spread.T @ jacobian @ spread)
        values = np.where(values.real > 0.01, values, np.maximum(abs(values), 0.05))
        inverse = spread @ (vectors / values @ np.linalg.inv(vectors)).real @ spread.T
    return Slope(z, inverse, np.sqrt(np.maximum(np.diag(inverse), (spread**2).sum(axis=1))))


def plain_root(
    objective: Objective,
    start_for: Callable[[Objective], Outcome],
    next_key: Callable[[], PRNGKeyArray],
    max_steps: int,
    report: Report,
) -> Outcome:
    """With many simulations, a variant with few finds the way and the slope first."""
    start, slope = None, None
    if max(each.options.num_simulations for each in objective.likelihoods) >= _MANY_SIMULATIONS:
        variant, steps = next(cheap_variants(objective)), min(max_steps, _MOST_SCOUTING_STEPS)
        with suppress(_ZeroLikelihoodError):
            near = _averaged_root(variant, start_for(variant), None, next_key, steps, report)
            start, slope = near if near[0].converged else (None, None)
    start, steps = start or start_for(objective), min(max_steps, _MOST_PLAIN_STEPS)
    try:
        return _averaged_root(objective, start, slope, next_key, steps, report)[0]
    except _ZeroLikelihoodError as error:
        raise ValueError(f"The fit cannot go on. {objective.diagnose(*error.args)}") from None


class _ZeroLikelihoodError(Exception):
    """Too many evaluations failed. Holds the point and the key of one."""


def _averaged_root(
    objective: Objective,
    start: Outcome,
    slope: Slope | None,
    next_key: Callable[[], PRNGKeyArray],
    max_steps: int,
    report: Report,
) -> tuple[Outcome, Slope | None]:
    """Steps under fresh keys, until the points have settled. With the last slope."""
    points: list[Point] = []
    failed_keys: list[PRNGKeyArray] = []
    fewest, age = _WINDOW if slope is None else _SHORT_WINDOW, 0
    verdict = "Too few scores had been averaged."

    def step_at(z: Vector) -> Step | Outcome | None:
        nonlocal slope, age, verdict
        keys = [next_key() for _ in range(_BATCH)]
        batch = objective.map(functools.partial(objective, z), keys)
        points.extend(good := [point for point in batch if point.is_finite])
        failed_keys.extend(key for key, x in zip(keys, batch, strict=True) if not x.is_finite)
        if len(failed_keys) >= 12 and len(failed_keys) > len(points) / 2:
            raise _ZeroLikelihoodError(z, failed_keys[-1])
        if not good:
            return None
        report(good[0])
        are_few, is_old = len(z) <= _MOST_DIFFERENCED, age >= _OLDEST_SLOPE
        if slope is None or is_old or (are_few and slope.is_stale(z, 2 * _LONGEST)):
            key = next_key() if are_few or is_old else None
            slope, age = linearise(objective, z, start.spread, key), 0
        age += 1
        if len(points) >= fewest:
            root, is_settled, verdict = _average(points, slope, objective.space.names)
            if is_settled:
                return Outcome(root, start.spread, True, verdict)
        shifts = slope.shifts(good).mean(axis=0)
        shifts /= max(1.0, abs(shifts).max() / _LONGEST)
        return Step(shifts * slope.errors, shifts)

    if (outcome := solve(step_at, start.point.z, max_steps, most=0.8)) is None:
        message = f"It stopped after {max_steps} simulated steps. {verdict}"
        return Outcome(points[-1] if points else start.point, start.spread, False, message), slope
    if failed_keys:
        count = f"{len(failed_keys)} of {len(failed_keys) + len(points)} evaluations"
        message = f"{outcome.message} {count} had zero likelihood and were not used."
        outcome = outcome._replace(message=message)
    return outcome, slope


def _average(points: list[Point], slope: Slope, names: list[str]) -> tuple[Point, bool, str]:
    """The mean of where the latest points lead, and whether that has settled, also in words."""
    # A fit that is slow to settle averages over more.
    count = len(points)
    window = points[-max(min(count, _WINDOW), count // 2) :]
    shifts = slope.shifts(window)
    roots = np.array([point.z for point in window]) + shifts * slope.errors
    drift = shifts.mean(axis=0)
    noise = roots.std(axis=0, ddof=1) / len(window) ** 0.5 / slope.errors
    root = Point(roots.mean(axis=0), float(np.mean([x.value for x in window])), 0 * drift)
    if not (abs(drift) < np.maximum(_DRIFT, noise)).all():
        return root, False, f"It ended with {describe_shifts(names, drift)}."
    limit = _NOISIEST if count >= 8 * _WINDOW else _NOISIEST / 2 * min(1, count / _WINDOW)
    if not (most := noise.max()) < limit:
        return root, False, f"{names[noise.argmax()]} was too noisy: raise num_simulations."
    return root, True, f"The score is zero to a Monte Carlo error of {most:.2g} standard errors."


def cheapest(replicates: Replicates, z: Vector) -> Replicates:
    """Scored by the cheapest variant of the model that is neither zero nor noisy near z."""
    for variant in map(replicates.scored_by, cheap_variants(replicates.objective)):
        real, simulated, num_zero = _scores(variant, z, _rough_count(z))
        if not num_zero:
            whitened = real @ matrices.inverse_root(matrices.covariance_of(simulated), floor=1e-3)
            if whitened.var(axis=0).mean() <= _NOISE_SHARE:
                break
    return variant


class UnbiasedScore:
    """The equation without bias.

    Attributes:
        latest: Where it was last evaluated, and on how many data sets. A bootstrap there can use
            their scores again.
    """

    def __init__(self, replicates: Replicates, start: Outcome) -> None:
        self._replicates, self._start, self.latest = replicates, start, (start.point.z, 0)
        self._is_biased = False
        self._slope: Slope | None = None

    def root(self, num_datasets: int, num_last: int = 0) -> Outcome:
        """Steps on few data sets until they are near, and then on `num_datasets`.

        Where the bias is clear, `num_last` data sets follow. The root is sound without them, so
        they give way if they would use up the time that is left.
        """
        few = _rough_count(self._start.point.z)
        outcome = self._solve(self._start, few, is_rough=True)
        if outcome.converged:
            outcome = self._solve(outcome, max(num_datasets, few))
        if outcome.converged and self._is_biased and num_last > num_datasets:
            with suppress(OutOfTimeError), time_limit(after_share(_LAST_SHARE)):
                return self._solve(outcome, num_last)
        return outcome

    def _solve(self, start: Outcome, count: int, is_rough: bool = False) -> Outcome:
        """A rough search leaves alone a bias that so few data sets cannot tell from noise."""
        objective, fault = self._replicates.objective, ""

        def step_at(z: Vector) -> Step | Outcome | None:
            nonlocal fault
            real, simulated, num_zero = _scores(self._replicates, z, count)
            if not len(real) or len(simulated) <= max(len(z) + 1, num_zero):
                fault = (
                    f"{num_zero} evaluations had zero likelihood. Raise num_simulations, or use "
                    "simulation='mean_field'."
                )
                return None
            self.latest, bias = (z, len(simulated)), simulated.mean(axis=0)
            is_biased = matrices.is_clearly_nonzero(
                bias, matrices.covariance_of(simulated), len(simulated), 0.01
            )
            if is_biased and not self._is_biased:
                self._is_biased, self._slope = True, None
            if self._slope is None or self._slope.is_stale(z, _FAR):
                self._slope, losses = self._measure_slope(
                    z, matrices.covariance_of(simulated), is_biased
                )
                if (lost := losses > 1.2 * LOST).any():
                    return self._failed(describe_loss(objective.space.named(lost), losses))
            residual = real.mean(axis=0) + objective.outside(z).gradient
            if self._is_biased or not is_rough:
                residual = residual - bias
            change = self._slope.inverse @ residual
            step = Step(matrices.bounded(change[:, None], z)[:, 0], change / self._slope.errors)
            if (longest := abs(step.shifts).max()) < _TOLERANCE:
                # Staying put lets the next stage use these scores again.
                end = z if is_rough and longest < _TOLERANCE / 5 else z + step.change
                error = len(simulated) ** -0.5
                message = (
                    f"The bias is removed to a Monte Carlo error of {error:.2g} standard errors."
                )
                return Outcome(Point(end, start.point.value, 0 * z), start.spread, True, message)
            fault = (
                "no parameters were found whose simulated data score like the real data. The "
                f"search ended with {describe_shifts(objective.space.names, step.shifts)}."
            )
            return step

        self._replicates.progress.expect(2 * count + 4 * len(start.point.z))
        outcome = solve(step_at, start.point.z, _MOST_STEPS)
        return outcome or self._failed(f"The bias could not be removed: {fault}")

    def _measure_slope(
        self, z: Vector, variability: Square, is_biased: bool
    ) -> tuple[Slope, Vector]:
        """With the ratios of its standard errors to those that the curvature alone would give."""
        replicates, objective = self._replicates, self._replicates.objective
        spread = self._start.spread
        curvature = objective.outside_curvatures(z).sum(axis=0)
        plain = np.linalg.inv(linearise(objective, z, spread, replicates.score_keys[0]).inverse)
        result = matrices.sandwich(plain - curvature, variability, curvature)
        steps = response_steps(result.plain + spread @ spread.T / 4)
        # A verdict of lost signal must not rest on a noisy slope.
        for count in (_NUM_RESPONSES, 3 * _NUM_RESPONSES):
            if is_biased:
                responses = replicates.responses(z, steps, range(count))
                sensitivity = matrices.with_responses(plain - curvature, responses, steps)
                result = matrices.sandwich(sensitivity, variability, curvature)
            losses = losses_of(result.plain_errors, plain - curvature, curvature)
            if not LOST < losses.max() < 4 * LOST:
                break
        return Slope(z, result.bread, result.plain_errors), losses

    def _failed(self, message: str) -> Outcome:
        return self._start._replace(converged=False, message=message)


def response_steps(covariance: Square) -> Square:
    """Two standard errors, which rise above the data sets' noise and span the interval."""
    return matrices.bounded(2 * matrices.axis_steps(covariance), np.zeros(len(covariance)))


def losses_of(errors: Vector, real_sensitivity: Square, curvature: Square) -> Vector:
    """Standard errors over those of the real data's curvature; 1 at the edge of a support."""
    naive = matrices.curvature_errors(real_sensitivity, curvature)
    return np.where(naive < EDGE_ERROR, errors / naive, 1.0)


def describe_loss(names: str, losses: Vector) -> str:
    return (
        f"The composite likelihood has lost the signal in {names}: "
        f"on simulated data its estimates stray up to {losses.max():.2g} times as far as its "
        "curvature implies, so other values may fit as well. Use the exact route of `infer`."
    )


def _rough_count(z: Vector) -> int:
    """Enough data sets to see a large bias, and to steer by."""
    return max(32, 3 * len(z))


def _scores(replicates: Replicates, z: Vector, count: int) -> tuple[Rows, Rows, int]:
    """The finite ones of the real data and of simulated data sets, and how many were not."""
    points = replicates.real(z, _NUM_KEYS), replicates.simulated(z, count)
    real, simulated = map(finite_scores, points)
    return real, simulated, sum(map(len, points)) - len(real) - len(simulated)
