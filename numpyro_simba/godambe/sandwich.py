"""The Godambe covariance, with the directions that nothing identifies set apart."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from numpyro_simba.program.matrices import (
    flat_directions,
    informed_inverse,
    positive_part,
    without_information,
)
from numpyro_simba.program.objective import Square
from numpyro_simba.program.space import Vector

# The level at which simulated scores count as missing zero.
BIAS_LEVEL = 1e-3


class Sandwich(NamedTuple):
    """(H + Q)^-1 (V + Q) (H + Q)^-T, within the identified directions.

    Attributes:
        plain: That matrix.
        widening: What a long tail, or real data that say little, add to its diagonal.
        bias: The estimate's, where it clearly has one. Its square counts as variance.
        bread: (H + Q)^-1.
        flat: The directions with no information, along which the variance is infinite.
        unidentified: The parameters that move along those.
    """

    plain: Square
    widening: Vector
    bias: Vector
    bread: Square
    flat: Float[np.ndarray, "parameters flat"]
    unidentified: Bool[np.ndarray, " parameters"]

    @property
    def finite_covariance(self) -> Square:
        return self.plain + np.diag(self.widening) + np.outer(self.bias, self.bias)

    @property
    def covariance(self) -> Square:
        return self.finite_covariance + np.diag(np.where(self.unidentified, np.inf, 0))

    @property
    def errors(self) -> Vector:
        return np.sqrt(np.diag(self.covariance))


def sandwich(sensitivity: Square, variability: Square, curvature: Square) -> Sandwich:
    # A prior that curves the wrong way adds no variance.
    meat = variability + positive_part(curvature)
    bread = informed_inverse(sensitivity + curvature, meat)
    covariance = bread @ meat @ bread.T
    plain, zeros = (covariance + covariance.T) / 2, np.zeros(len(meat))
    return Sandwich(plain, zeros, zeros, bread, flat_directions(meat), without_information(meat))
