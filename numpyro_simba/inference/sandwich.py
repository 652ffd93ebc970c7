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
        widening: What `widened` adds to its diagonal.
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


def widened(result: Sandwich, powers: Vector, slope: Vector, curvature: Square) -> Sandwich:
    """Allow for the long tail of a parameter whose likelihood is normal in exp(power * z).

    The log of a small background rate is one: the data rule out large values but never 0, so a
    high estimate comes with a misleadingly small standard error. Each variance becomes the mean
    square about the estimate under that likelihood and the priors, whose `slope` and `curvature`
    are given. A parameter with a small standard error is left all but unchanged.
    """
    variance = np.diag(result.plain)
    skewed = (powers != 0) & (variance > 0) & ~result.unidentified
    variance, power, slope = variance[skewed], powers[skewed], slope[skewed]
    from_prior = np.clip(np.diag(curvature)[skewed], 0, 1 / variance)
    offset = np.linspace(-8, 8, 321)[:, None] * np.sqrt(variance)
    bent = np.expm1(np.minimum(power * offset, 30)) / power
    # At the estimate the likelihood's slope cancels the priors'.
    log_likelihood = -(1 / variance - from_prior) * bent**2 / 2 - slope * bent
    log_density = np.minimum(log_likelihood + slope * offset - from_prior * offset**2 / 2, 0)
    widening = np.zeros(len(powers))
    widening[skewed] = np.average(offset**2, axis=0, weights=np.exp(log_density)) - variance
    return result._replace(widening=np.maximum(widening, 0))


def without_information(variability: Square) -> Bool[np.ndarray, " parameters"]:
    values, vectors, _ = standardised_eigh(variability)
    return (vectors[:, values <= _FLAT] ** 2).sum(axis=1) > 1e-4
