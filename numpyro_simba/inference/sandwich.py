"""The Godambe covariance, with the directions that nothing identifies set apart."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from numpyro_simba.inference.differences import square_root, standardised_eigh
from numpyro_simba.inference.objective import Square
from numpyro_simba.inference.space import Vector

# A standardised eigenvalue this small is float32 rounding.
_FLAT = 1e-6


class Sandwich(NamedTuple):
    """(H + Q)^-1 (V + Q) (H + Q)^-T, within the identified directions.

    Attributes:
        plain: That matrix.
        widening: What `tails.widened` adds to its diagonal.
        bread: (H + Q)^-1.
        flat: The directions with no information, along which the variance is infinite.
        unidentified: The parameters that move along those.
    """

    plain: Square
    widening: Vector
    bread: Square
    flat: Float[np.ndarray, "parameters flat"]
    unidentified: Bool[np.ndarray, " parameters"]

    @property
    def finite_covariance(self) -> Square:
        return self.plain + np.diag(self.widening)

    @property
    def covariance(self) -> Square:
        return self.finite_covariance + np.diag(np.where(self.unidentified, np.inf, 0))


def sandwich(sensitivity: Square, variability: Square, curvature: Square) -> Sandwich:
    # A prior that curves the wrong way adds no variance.
    root = square_root(curvature)
    meat = variability + root @ root.T
    values, vectors, scale = standardised_eigh(meat)
    basis = vectors[:, values > _FLAT] / scale[:, None]
    bread = basis @ np.linalg.pinv(basis.T @ (sensitivity + curvature) @ basis) @ basis.T
    covariance = bread @ meat @ bread.T
    flat = vectors[:, values <= _FLAT] / scale[:, None]
    plain = (covariance + covariance.T) / 2
    return Sandwich(plain, np.zeros(len(plain)), bread, flat, without_information(meat))


def without_information(variability: Square) -> Bool[np.ndarray, " parameters"]:
    values, vectors, _ = standardised_eigh(variability)
    return (vectors[:, values <= _FLAT] ** 2).sum(axis=1) > 1e-4
