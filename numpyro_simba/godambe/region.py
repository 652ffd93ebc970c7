"""The joint confidence ellipsoid, as plain arrays that a file can keep."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import stats

from numpyro_simba.hmm.checks import checked_level
from numpyro_simba.program.matrices import inverse_root
from numpyro_simba.program.objective import Square
from numpyro_simba.program.replicates import Rows
from numpyro_simba.program.space import Vector


class Region(NamedTuple):
    """On the unconstrained scale.

    Attributes:
        whitening: Maps an offset from the centre to standard normal numbers.
        num_datasets: Those from which the variability was estimated, or 0 if it counts as known.
    """

    centre: Vector
    whitening: Float[np.ndarray, "identified parameters"]
    num_datasets: int

    @staticmethod
    def of(centre: Vector, covariance: Square, flat: np.ndarray, num_datasets: int) -> "Region":
        # The last columns of Q are the directions at right angles to the flat ones.
        basis = np.linalg.qr(flat, mode="complete").Q[:, flat.shape[1] :]
        if not basis.size:
            return Region(centre, basis.T, num_datasets)
        spread = inverse_root(basis.T @ covariance @ basis, floor=1e-15)
        return Region(centre, spread.T @ basis.T, num_datasets)

    @staticmethod
    def around(centre: Vector, z: Rows, num_datasets: int) -> "Region":
        """Sized so that it holds 95% of these draws where it would hold 95% of normal ones."""
        whitening = inverse_root((z - centre).T @ (z - centre), floor=1e-15).T
        reach = np.quantile(np.linalg.norm((z - centre) @ whitening.T, axis=1), 0.95)
        return Region(centre, whitening * stats.chi.ppf(0.95, len(centre)) / reach, num_datasets)

    def contains(self, z: Vector, level: float) -> bool:
        """Its size is Hotelling's, which allows for the variability being estimated."""
        level, count, size = checked_level(level), self.num_datasets, len(self.whitening)
        if not size:
            return True
        if count <= size:
            threshold = stats.chi2.ppf(level, size)
        else:
            threshold = size * (count - 1) / (count - size) * stats.f.ppf(level, size, count - size)
        return bool(np.sum((self.whitening @ (z - self.centre)) ** 2) <= threshold)
