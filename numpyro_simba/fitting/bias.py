"""Solve U(z; y) = E_z[U(z; Y)] in place of U = 0, with the mean taken over simulated data sets.

That equation is unbiased whatever the blocks, the simulation or the number of simulations, so the
cheapest variant of the factor that is not noisy can stand on both sides. Priors and other terms
add their own gradient, as ever.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from numpyro_simba.fitting.ascent import Outcome, describe_shifts
from numpyro_simba.fitting.newton import Slope, Step, solve, stable
from numpyro_simba.fitting.starts import EDGE_ERROR
from numpyro_simba.program.matrices import (
    axis_steps,
    bounded,
    covariance_of,
    curvature_errors,
    informed_inverse,
    inverse_root,
    is_clearly_nonzero,
    positive_part,
    square_root,
    with_responses,
)
from numpyro_simba.program.objective import Objective, Point, Square
from numpyro_simba.program.parallel import OutOfTimeError, after_share, time_limit
from numpyro_simba.program.progress import Progress
from numpyro_simba.program.replicates import (
    Replicates,
    Rows,
    Simulator,
    cheap_variants,
    finite_scores,
)
from numpyro_simba.program.space import Vector

# Standard errors this many times those of the curvature leave a twenty-fifth of the information.
LOST = 5.0
_NUM_KEYS, _NUM_RESPONSES, _MOST_STEPS = 8, 6, 12
# In standard errors: a step that ends the search, and one after which the slope is measured anew.
_TOLERANCE, _FAR = 0.5, 3.0
# The share of the score's variance that may come from the factor's own simulations.
_NOISE_SHARE = 0.35
# Of the time that is left, for the last and largest batch of data sets.
_LAST_SHARE = 0.5


class Scores(NamedTuple):
    """The finite scores at z: of the real data under a few keys, and of simulated data sets."""

    z: Vector
    real: Rows
    simulated: Rows
    num_zero: int

    @staticmethod
    def at(replicates: Replicates, z: Vector, count: int) -> "Scores":
        points = replicates.real(z, _NUM_KEYS), replicates.simulated(z, count)
        real, simulated = map(finite_scores, points)
        return Scores(z, real, simulated, sum(map(len, points)) - len(real) - len(simulated))

    @property
    def is_usable(self) -> bool:
        return len(self.real) > 0 and len(self.simulated) > max(len(self.z) + 1, self.num_zero)

    @property
    def is_biased(self) -> bool:
        rows = self.simulated
        return is_clearly_nonzero(rows.mean(axis=0), covariance_of(rows), len(rows), 0.01)

    @property
    def is_noisy(self) -> bool:
        whitened = self.real @ inverse_root(covariance_of(self.simulated), floor=1e-3)
        return bool(whitened.var(axis=0).mean() > _NOISE_SHARE)


def rough_count(z: Vector) -> int:
    """Enough data sets to see a large bias, and to steer by."""
    return max(32, 3 * len(z))


def cheapest_replicates(
    objective: Objective, simulator: Simulator, z: Vector, progress: Progress
) -> Replicates:
    for variant in cheap_variants(objective):
        replicates = Replicates(variant, simulator, progress)
        scores = Scores.at(replicates, z, rough_count(z))
        if not scores.num_zero and not scores.is_noisy:
            break
    return replicates


class UnbiasedScore:
    """U(z; y) - mean U(z; Y), plus the gradient of the other terms.

    Attributes:
        latest: The last usable scores. A bootstrap at their point can use them again.
    """

    def __init__(self, replicates: Replicates, start: Outcome) -> None:
        self._replicates, self._start = replicates, start
        self._is_biased = False
        self._slope: Slope | None = None
        self.latest = Scores.at(replicates, start.point.z, rough_count(start.point.z))

    def root(self, num_datasets: int, num_last: int = 0) -> Outcome:
        """Damped Newton steps: on few data sets until they are near, and then on `num_datasets`.

        Where the bias is clear, `num_last` data sets follow. The root is sound without them, so
        they give way if they would use up the time that is left.
        """
        if not self.latest.is_usable:
            return self._failed(_too_few_simulations(self.latest))
        outcome = self._solve(self._start, rough_count(self.latest.z), is_rough=True)
        if outcome.converged:
            outcome = self._solve(outcome, num_datasets)
        if outcome.converged and self._is_biased and num_last > num_datasets:
            with suppress(OutOfTimeError), time_limit(after_share(_LAST_SHARE)):
                return self._solve(outcome, num_last)
        return outcome

    def _solve(self, start: Outcome, count: int, is_rough: bool = False) -> Outcome:
        """A rough search leaves alone a bias that so few data sets cannot tell from noise."""
        objective, fault = self._replicates.objective, ""

        def step_at(z: Vector) -> Step | Outcome | None:
            nonlocal fault
            if not (scores := Scores.at(self._replicates, z, count)).is_usable:
                fault = _too_few_simulations(scores)
                return None
            self.latest = scores
            if not self._is_biased and scores.is_biased:
                self._is_biased, self._slope = True, None
            if self._slope is None or self._slope.is_stale(z, _FAR):
                self._slope, losses = _measure_slope(self._replicates, scores, start.spread)
                if (lost := losses > 1.2 * LOST).any():
                    return self._failed(describe_loss(objective.space.names, losses, lost))
            residual = scores.real.mean(axis=0) + objective.outside(z).gradient
            if self._is_biased or not is_rough:
                residual = residual - scores.simulated.mean(axis=0)
            change = self._slope.inverse @ residual
            step = Step(bounded(change[:, None], z)[:, 0], change / self._slope.errors)
            if (longest := abs(step.shifts).max()) < _TOLERANCE:
                # Staying put lets the next stage use these scores again.
                end = z if is_rough and longest < _TOLERANCE / 5 else z + step.change
                error = len(scores.simulated) ** -0.5
                message = (
                    f"The bias is removed to a Monte Carlo error of {error:.2g} standard errors."
                )
                return Outcome(Point(end, start.point.value, 0 * z), start.spread, True, message)
            shifts = describe_shifts(objective.space.names, step.shifts)
            fault = (
                "The bias could not be removed: no parameters were found whose simulated data "
                f"score like the real data. The search ended with {shifts}."
            )
            return step

        self._replicates.progress.expect(2 * count + 4 * len(start.point.z))
        return solve(step_at, start.point.z, _MOST_STEPS) or self._failed(fault)

    def _failed(self, message: str) -> Outcome:
        return self._start._replace(converged=False, message=message)


def response_steps(covariance: Square) -> Square:
    """Two standard errors, which rise above the data sets' noise and span the interval."""
    return bounded(2 * axis_steps(covariance), np.zeros(len(covariance)))


def losses_of(errors: Vector, real_sensitivity: Square, curvature: Square) -> Vector:
    """Standard errors over those of the real data's curvature; 1 at the edge of a support."""
    naive = curvature_errors(real_sensitivity, curvature)
    return np.where(naive < EDGE_ERROR, errors / naive, 1.0)


def describe_loss(names: list[str], losses: Vector, lost: Bool[np.ndarray, " parameters"]) -> str:
    return (
        f"The composite likelihood has lost the signal in {', '.join(np.array(names)[lost])}: "
        f"on simulated data its estimates stray up to {losses.max():.2g} times as far as its "
        "curvature implies, so other values may fit as well. Use the exact route of `infer`."
    )


def _measure_slope(replicates: Replicates, scores: Scores, spread: Square) -> tuple[Slope, Vector]:
    """With the ratios of its standard errors to those that the curvature alone would give."""
    objective, z = replicates.objective, scores.z
    curvature = objective.outside_curvatures(z).sum(axis=0)
    steps = bounded(spread if objective.is_simulated else spread / 5, z)
    real = replicates.real_sensitivity(z, steps, 1)
    if real is None:
        real = np.linalg.pinv(spread @ spread.T) - curvature
    meat = covariance_of(scores.simulated) + positive_part(curvature)

    total = stable(real + curvature, spread)
    root_of_meat = square_root(meat)

    def slope_from(total: Square) -> tuple[Slope, Vector]:
        inverse = informed_inverse(total, meat)
        errors = np.linalg.norm(inverse @ root_of_meat, axis=1)
        return Slope(z, inverse, np.maximum(errors, 1e-150)), losses_of(errors, real, curvature)

    slope, losses = slope_from(total)
    if not scores.is_biased:
        return slope, losses
    root = slope.inverse @ root_of_meat
    steps = response_steps(root @ root.T + spread @ spread.T / 4)
    # A verdict of lost signal must not rest on a noisy slope.
    for count in (_NUM_RESPONSES, 3 * _NUM_RESPONSES):
        responses = replicates.responses(z, steps, range(count)) + curvature
        slope, losses = slope_from(with_responses(total, responses, steps))
        if not LOST < losses.max() < 4 * LOST:
            break
    return slope, losses


def _too_few_simulations(scores: Scores) -> str:
    return (
        f"The bias could not be removed: {scores.num_zero} evaluations had zero likelihood. Raise "
        "num_simulations, or use simulation='mean_field'."
    )
