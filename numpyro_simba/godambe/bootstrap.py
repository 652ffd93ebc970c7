"""The simulations behind one interval, at one point. They can be added to."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from numpyro_simba.fitting.roots import response_steps
from numpyro_simba.godambe.adjustments import from_scaled_data, key_noise
from numpyro_simba.godambe.sensitivity import FEWEST_SENSITIVITIES, Draws, Method
from numpyro_simba.likelihood.likelihood import Likelihood
from numpyro_simba.program.matrices import (
    BIAS_LEVEL,
    axis_steps,
    bounded,
    covariance_of,
    inverse_root,
    is_clearly_nonzero,
    sandwich,
)
from numpyro_simba.program.objective import Objective, Square
from numpyro_simba.program.replicates import (
    Replicates,
    Rows,
    Squares,
    Trial,
    finite_scores,
    per_unit,
)
from numpyro_simba.program.space import Vector

_NUM_KEYS = 16
# The share of a slope that may come from a bend, and of a standard error that a step must keep.
_BEND, _SHORTEST = 0.1, 0.25


class Sizes(NamedTuple):
    """How many scores, sensitivities and responses to draw.

    A score costs one gradient, and each of the others two gradients a parameter.
    """

    scores: int
    sensitivities: int
    responses: int

    @staticmethod
    def of(num_datasets: int) -> "Sizes":
        few = max(FEWEST_SENSITIVITIES, num_datasets // 20)
        return Sizes(num_datasets, few, few)

    def cost(self, num_parameters: int) -> int:
        """In gradients, if there is no bias."""
        return self.scores + 2 * num_parameters * self.sensitivities


class ParametricBootstrap:
    def __init__(
        self, method: Method, replicates: Replicates, z: Vector, curvature: Square, sizes: Sizes
    ) -> None:
        self.method, self.replicates, self.z, self.curvature = method, replicates, z, curvature
        self.sizes = sizes
        replicates.progress.expect(sizes.cost(len(z)) + 5 * len(z))

    @property
    def usable(self) -> list[int]:
        """The numbers of the data sets whose likelihood is not zero."""
        points = self.replicates.simulated(self.z, self.sizes.scores)
        return [number for number, point in enumerate(points) if point.is_finite]

    @property
    def num_zero(self) -> int:
        return self.sizes.scores - len(self.usable)

    def draws(self) -> Draws:
        """What `sizes` now asks for. Only what is new is computed."""
        usable = self.usable
        if len(usable) < len(self.z) + 2:
            raise self._too_few()
        scores = self._scores(usable)
        if self.method == "total":
            estimates, paired = self._differences(
                usable[: 2 * self.sizes.sensitivities], self._steps
            )
        else:
            chosen = usable[: max(FEWEST_SENSITIVITIES, self.sizes.scores // 10)]
            estimates, paired = self._papers_estimates(chosen), scores[: len(chosen)]
        if not len(estimates):
            raise self._too_few()
        adjustment = self._from_scaled_data
        if self.method == "total":
            adjustment = adjustment - key_noise(self.real_scores(), scores)
        draws = Draws(self.method, scores, estimates, paired, self.num_zero, adjustment)
        # A selection of the data sets has a bias of its own, and cannot move with the truth.
        whole = self.method == "total" and self.replicates.accept is None
        mean, count = scores.mean(axis=0), len(scores)
        if whole and is_clearly_nonzero(mean, covariance_of(scores), count, BIAS_LEVEL):
            steps = self._response_steps
            responses = self.replicates.responses(self.z, steps, usable[: self.sizes.responses])
            return draws._replace(responses=responses, response_steps=steps)
        return draws

    def real_scores(self) -> Rows:
        return finite_scores(self.replicates.real(self.z, _NUM_KEYS))

    def real_gradients(self) -> Rows:
        """The same with the priors and the other terms."""
        return self.real_scores() + self.replicates.objective.outside(self.z).gradient

    @cached_property
    def _from_scaled_data(self) -> Square:
        return from_scaled_data(self.replicates.objective.space, self.z)

    def real_sensitivity(self) -> Square | None:
        """Measured on the real data just as on the simulated ones."""
        return self.replicates.real_sensitivity(self.z, self._steps, 2)

    @cached_property
    def _pilot(self) -> tuple[Square, Square]:
        """Steps that stay clear of zero likelihood, and a rough covariance from taking them."""
        usable, z = self.usable, self.z
        variability = covariance_of(self._scores(usable))
        spread = inverse_root(variability + self.curvature, floor=1e-3)
        is_simulated = self.replicates.objective.is_simulated
        steps = bounded(spread if is_simulated else spread / 5, z)
        for _ in range(8):
            if len(estimates := self._differences(usable[:4], steps)[0]):
                rough = sandwich(estimates.mean(axis=0), variability, self.curvature).plain
                return steps, rough + spread @ spread.T / 4
            steps = steps / 4
        raise self._too_few()

    @cached_property
    def _steps(self) -> Square:
        """Steps of one standard error rise above the simulations' noise, if there is any."""
        safe, covariance = self._pilot
        if self.replicates.objective.is_simulated:
            longer = self._straight(bounded(axis_steps(covariance), self.z))
            if len(self._differences(self.usable[:4], longer)[0]):
                return longer
        return safe

    def _straight(self, steps: Square) -> Square:
        """Shortened where the score bends, since a long difference would overstate its slope."""
        smooth, z = self.smooth, self.z
        if smooth.objective.is_simulated:
            return steps
        far, near = (smooth.real_sensitivity(z, share * steps, 1) for share in (1, _SHORTEST))
        if far is None or near is None:
            return steps
        gap, whole = (
            abs(np.diag(steps.T @ x @ steps)) for x in (far - near, near + self.curvature)
        )
        # The error of a central difference grows as the square of its length.
        shares = np.sqrt(_BEND * whole / np.maximum(gap, 1e-300))
        return steps * np.clip(shares, _SHORTEST, 1)

    @cached_property
    def smooth(self) -> Replicates:
        """By mean field where that works, since the simulations' noise would hide a bend."""
        own = self.replicates
        if not own.objective.is_simulated:
            return own
        smooth = own.scored_by(Objective(own.objective.space, Likelihood.mean_field))
        return smooth if smooth.real(self.z, 1)[0].is_finite else own

    @cached_property
    def _response_steps(self) -> Square:
        return response_steps(self._pilot[1])

    def _scores(self, numbers: list[int]) -> Rows:
        return self.replicates.scores([Trial(number, self.z, self.z) for number in numbers])

    def _differences(self, numbers: list[int], steps: Square) -> tuple[Squares, Rows]:
        """A sensitivity for each pair of data sets, and the pair's mean score.

        One steps behind and the other ahead. That is as accurate as a central difference, and
        averages over twice the data sets at the same cost.
        """
        z, numbers = self.z, numbers[: len(numbers) // 2 * 2]
        trials = [
            Trial(number, z, z + (1 if i % 2 else -1) * step)
            for i, number in enumerate(numbers)
            for step in steps.T
        ]
        here = self._scores(numbers).reshape(-1, 2, len(z))
        changes = self.replicates.scores(trials).reshape(-1, 2, *steps.shape) - here[:, :, None]
        estimates = per_unit((changes[:, 0] - changes[:, 1]) / 2, steps)
        kept = np.isfinite(estimates).all(axis=(1, 2))
        return estimates[kept], here.mean(axis=1)[kept]

    def _papers_estimates(self, numbers: list[int]) -> Squares:
        objective, replicates = self.replicates.objective, self.replicates

        def estimate(number: int) -> Square:
            replicates.progress.advance(1)
            arguments = self.z, replicates.score_keys[number], replicates.data(number, self.z)
            if self.method == "hessian":
                return -objective.hessian(*arguments) - self.curvature
            block_scores = objective.block_scores(*arguments)
            return block_scores.T @ block_scores

        return np.array(objective.map(estimate, numbers))

    def _too_few(self) -> ValueError:
        return ValueError(
            f"Too few simulations: {self.num_zero} of {self.sizes.scores} simulated data sets had "
            "zero likelihood, or the rest had right next to params. Raise num_simulations, "
            "or use simulation='mean_field'."
        )


def observed_draws(objective: Objective, curvature: Square, rng_key: PRNGKeyArray) -> Draws:
    z = objective.space.point
    sensitivity = -objective.hessian(z, rng_key) - curvature
    scores = objective.block_scores(z, rng_key)
    adjustment = from_scaled_data(objective.space, z)
    return Draws("observed", scores, sensitivity[None], scores.sum(axis=0)[None], 0, adjustment)
