"""The Godambe covariance, with the directions that nothing identifies set apart."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import stats

from numpyro_simba.program.differences import inverse_root, square_root, standardised_eigh
from numpyro_simba.program.objective import Square
from numpyro_simba.program.space import Vector

# A standardised eigenvalue this small is float32 rounding.
_FLAT = 1e-6
_BIAS_LEVEL = 1e-3


class Sandwich(NamedTuple):
    """(H + Q)^-1 (V + Q) (H + Q)^-T, within the identified directions.

    Attributes:
        plain: That matrix.
        widening: What `tails.widened` adds to its diagonal.
        bias: The estimator's, where `with_bias` found one. Its square counts as variance.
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
    zeros = np.zeros(len(plain))
    return Sandwich(plain, zeros, zeros, bread, flat, without_information(meat))


def with_bias(result: Sandwich, scores: Float[np.ndarray, "datasets parameters"]) -> Sandwich:
    """An approximate score need not have mean zero. Allow for that, if it clearly has not."""
    (count, size), mean = scores.shape, scores.mean(axis=0)
    distance = np.sum((mean @ inverse_root(np.atleast_2d(np.cov(scores.T)))) ** 2)
    hotelling = distance * count * (count - size) / (size * (count - 1))
    clear = stats.f.sf(hotelling, size, count - size) < _BIAS_LEVEL
    return result._replace(bias=result.bread @ mean) if clear else result


def without_information(variability: Square) -> Bool[np.ndarray, " parameters"]:
    values, vectors, _ = standardised_eigh(variability)
    return (vectors[:, values <= _FLAT] ** 2).sum(axis=1) > 1e-4
