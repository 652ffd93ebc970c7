"""Estimates of the sensitivity and variability matrices, with the draws behind them."""

from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from numpyro_simba.program.matrices import (
    covariance_of,
    inverse_root,
    sandwich,
    standardised_eigh,
    with_responses,
)
from numpyro_simba.program.objective import Square
from numpyro_simba.program.replicates import Squares
from numpyro_simba.program.space import Vector

Method = Literal["total", "hessian", "bartlett", "observed"]

FEWEST_SENSITIVITIES = 8
_NUM_RESAMPLES = 100


class Draws(NamedTuple):
    """Independent estimates, whose spread gives the Monte Carlo error.

    Attributes:
        scores: The factors' score on each simulated data set, or of each block of the real one.
        sensitivities: One estimate for each of some data sets.
        paired_scores: The scores of those data sets.
        num_zero: How many simulated data sets had zero likelihood, and are not among the scores.
        adjustment: What is added to their covariance.
        responses: Where the scores have a bias, estimates of the sensitivity plus its slope.
        response_steps: The steps along which those were measured.
    """

    method: Method
    scores: Float[np.ndarray, "draws parameters"]
    sensitivities: Float[np.ndarray, "estimates parameters parameters"]
    paired_scores: Float[np.ndarray, "estimates parameters"]
    num_zero: int
    adjustment: Square | float = 0.0
    responses: Squares = np.empty(0)
    response_steps: Square = np.empty(0)

    @property
    def sensitivity(self) -> Square:
        """How the mean score follows the truth. Without a bias, that is the mean curvature."""
        return with_responses(self.mean_curvature, self.responses, self.response_steps)

    @property
    def mean_curvature(self) -> Square:
        """The mean of `sensitivities`, with the score as a control variate on the diagonal.

        For a weakly identified parameter that removes most of the noise.
        """
        centre, spread = self.scores.mean(axis=0), self.scores.std(axis=0)
        expected = np.clip(0, centre - spread / 2, centre + spread / 2)
        luck = self.paired_scores.mean(axis=0) - expected
        return self.sensitivities.mean(axis=0) + np.diag(self._control_slopes() * luck)

    def _control_slopes(self) -> Vector:
        """Minus the slopes by which the diagonal follows the score, by least squares.

        Errors are measured against the variability. Entry by entry, the slopes would fit the
        well-known directions and add noise to the weak ones, which decide the intervals.
        """
        if self.method != "total" or len(self.sensitivities) < FEWEST_SENSITIVITIES:
            return np.zeros(self.scores.shape[1])
        scale = standardised_eigh(self.variability)[2]
        root = inverse_root(self.variability, floor=1e-3) * scale[:, None]
        weight = root @ root.T
        x, y = self.paired_scores / scale, self.sensitivities / np.outer(scale, scale)
        x, y = x - x.mean(axis=0), np.diagonal(weight @ y @ weight, axis1=1, axis2=2)
        return -np.linalg.lstsq(weight**2 * (x.T @ x), (x * y).sum(axis=0))[0] * scale

    @property
    def variability(self) -> Square:
        if self.method in ("total", "hessian"):
            return covariance_of(self.scores) + self.adjustment
        count = 1 if self.method == "observed" else len(self.scores)
        return self.scores.T @ self.scores / count + self.adjustment

    def roughness(
        self, curvature: Square, generator: np.random.Generator, part: str | None = None
    ) -> Vector:
        """The standard errors' Monte Carlo error by the bootstrap, or that due to one field."""

        def errors() -> Vector:
            changes = {}
            for name in [part] if part else ["scores", "sensitivities", "responses"]:
                count = len(getattr(self, name))
                chosen = generator.integers(max(count, 1), size=count)
                for field in [name, "paired_scores"] if name == "sensitivities" else [name]:
                    changes[field] = getattr(self, field)[chosen]
            other = self._replace(**changes)
            return np.sqrt(
                abs(np.diag(sandwich(other.sensitivity, other.variability, curvature).plain))
            )

        # A nearly singular resample or two would swamp a standard deviation.
        low, high = np.quantile([errors() for _ in range(_NUM_RESAMPLES)], [0.1, 0.9], axis=0)
        return (high - low) / 2.563
