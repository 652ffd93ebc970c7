"""Slopes of a score by differences, and the sandwich. The matrices may be singular or noisy."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import stats

from numpyro_simba.program.objective import Point, Square
from numpyro_simba.program.replicates import Rows, Squares
from numpyro_simba.program.space import Vector

# Evaluates several points with the same key and the same data.
Evaluate = Callable[[Sequence[Vector]], list[Point]]
# A standardised eigenvalue this small is float32 rounding.
_FLAT = 1e-6


def negative_jacobian(evaluate: Evaluate, z: Vector, steps: Square) -> Square | None:
    """-d gradient / dz, probing z plus and minus each column of `steps`.

    Steps that reach zero likelihood are shortened. None if that does not help.
    """
    steps, changes = steps.copy(), np.empty_like(steps)
    pending = np.arange(len(z))
    for _ in range(8):
        points = evaluate([z + sign * steps[:, i] for i in pending for sign in (1, -1)])
        failed = []
        for i, ahead, behind in zip(pending, points[::2], points[1::2], strict=True):
            if ahead.is_finite and behind.is_finite:
                changes[:, i] = (behind.gradient - ahead.gradient) / 2
            else:
                failed.append(i)
        if not failed:
            return np.linalg.solve(steps.T, changes.T).T
        pending = np.array(failed)
        steps[:, pending] /= 4
    return None


def standardised_eigh(matrix: Square) -> tuple[Vector, Square, Vector]:
    """Eigenvalues and vectors after scaling the diagonal to 1, and that scale.

    This makes thresholds independent of the parameters' units.
    """
    scale = np.sqrt(abs(np.diag(matrix)))
    scale = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2 / np.outer(scale, scale))
    return values, vectors, scale


def square_root(covariance: Square, floor: float = 0.0) -> Square:
    """A matrix L with L L^T the covariance, taking eigenvalues as at least `floor`."""
    values, vectors, scale = standardised_eigh(covariance)
    return scale[:, None] * vectors * np.sqrt(np.maximum(values, floor))


def inverse_root(precision: Square, floor: float = 1e-6) -> Square:
    """A matrix L with L L^T the inverse, taking eigenvalues by their size and at least `floor`."""
    values, vectors, scale = standardised_eigh(precision)
    return vectors / np.sqrt(np.maximum(abs(values), floor)) / scale[:, None]


def matrix_power(covariance: Square, exponent: float) -> Square:
    values, vectors = np.linalg.eigh(covariance)
    return vectors * abs(values) ** exponent @ vectors.T


def bounded(steps: Square, z: Vector) -> Square:
    """Shorten the columns that would leave the region where a difference means anything."""
    reach = (abs(steps) / np.maximum(1, abs(z) / 4)[:, None]).max(axis=0)
    return steps / np.maximum(reach, 1)


def covariance_of(scores: Rows) -> Square:
    return np.atleast_2d(np.cov(scores.T))


def positive_part(matrix: Square) -> Square:
    root = square_root(matrix)
    return root @ root.T


def moves_along(slopes: Rows, directions: np.ndarray) -> Bool[np.ndarray, " rows"]:
    """For each row of a Jacobian, whether it changes along some column, and not by rounding."""
    return (abs(slopes @ directions) > 1e-2 * (abs(slopes) @ abs(directions))).any(axis=1)


def is_clearly_nonzero(mean: Vector, covariance: Square, count: int, level: float) -> bool:
    """Hotelling's test of the mean of `count` draws."""
    size = len(mean)
    distance = np.sum((mean @ inverse_root(covariance)) ** 2)
    statistic = distance * count * (count - size) / (size * (count - 1))
    return bool(stats.f.sf(statistic, size, count - size) < level)


def axis_steps(covariance: Square) -> Square:
    """A square root of the covariance whose columns lie as near the axes as they can."""
    values, vectors, scale = standardised_eigh(covariance)
    return scale[:, None] * (vectors * np.sqrt(np.maximum(values, 1e-12))) @ vectors.T


def with_responses(sensitivity: Square, responses: Squares, steps: Square) -> Square:
    """The slope of the equation without its bias, measured along `steps`.

    `responses` estimate it noisily. `sensitivity` is precise, but lacks the slope of the bias. So
    each entry moves from that towards the responses as far as their noise justifies.
    """
    if len(responses) < 2:
        return sensitivity
    gaps = steps.T @ (responses - sensitivity) @ steps
    gap, noise = gaps.mean(axis=0), gaps.var(axis=0, ddof=1) / len(gaps)
    shrunk = gap * np.clip(1 - noise / np.maximum(gap**2, 1e-300), 0, 1)
    inverse = np.linalg.inv(steps)
    return sensitivity + inverse.T @ shrunk @ inverse


def curvature_errors(sensitivity: Square, curvature: Square) -> Vector:
    """The standard errors that the likelihood would give if it were not composite."""
    precision = positive_part(sensitivity) + positive_part(curvature)
    return np.linalg.norm(inverse_root(precision), axis=1)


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
    def plain_errors(self) -> Vector:
        return np.sqrt(np.maximum(np.diag(self.plain), 1e-300))

    @property
    def errors(self) -> Vector:
        return np.sqrt(np.diag(self.covariance))


def sandwich(sensitivity: Square, variability: Square, curvature: Square) -> Sandwich:
    # A prior that curves the wrong way adds no variance.
    meat = variability + positive_part(curvature)
    values, vectors, scale = standardised_eigh(meat)
    basis = vectors[:, values > _FLAT] / scale[:, None]
    bread = basis @ np.linalg.pinv(basis.T @ (sensitivity + curvature) @ basis) @ basis.T
    covariance = bread @ meat @ bread.T
    plain, zeros = (covariance + covariance.T) / 2, np.zeros(len(meat))
    flat = vectors[:, values <= _FLAT]
    return Sandwich(plain, zeros, zeros, bread, flat / scale[:, None], (flat**2).sum(axis=1) > 1e-4)
