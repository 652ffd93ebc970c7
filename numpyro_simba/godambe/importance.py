"""Where mean field is the exact likelihood, importance sampling gives the posterior itself."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import stats

from numpyro_simba.program.differences import square_root
from numpyro_simba.program.objective import Square
from numpyro_simba.program.replicates import Rows
from numpyro_simba.program.space import Vector

Values = Float[np.ndarray, " draws"]

# A median is then known to a tenth of a standard deviation.
ENOUGH = 150
_BATCH, _FREEDOM = 128, 6


class Moments(NamedTuple):
    """On the unconstrained scale. `ess` is Kish's effective number of draws."""

    median: Vector
    covariance: Square
    ess: float


def posterior_moments(
    log_density: Callable[[Rows], Values],
    mode: Vector,
    spread: Square,
    max_draws: int,
    generator: np.random.Generator,
) -> Moments:
    """Adaptive multiple importance sampling: Student's t proposals, weighted as their mixture."""
    size, proposals = len(mode), list[tuple[Vector, Square]]()
    draws, targets, centre = np.empty((0, size)), np.empty(0), mode
    standard = stats.multivariate_t(np.zeros(size), df=_FREEDOM)
    while True:
        proposals.append((centre, spread))
        noise = standard.rvs(_BATCH, random_state=generator).reshape(_BATCH, size)
        batch = centre + noise @ spread.T
        draws, targets = np.vstack([draws, batch]), np.append(targets, log_density(batch))
        proposed = [
            standard.logpdf(np.linalg.solve(root, (draws - mean).T).T) - np.linalg.slogdet(root)[1]
            for mean, root in proposals
        ]
        logs = np.where(np.isfinite(targets), targets - np.logaddexp.reduce(proposed), -np.inf)
        if not np.isfinite(logs).any():
            return Moments(mode, spread @ spread.T, 0.0)
        weights = np.exp(logs - np.logaddexp.reduce(logs))
        ess, mean = 1 / (weights @ weights), weights @ draws
        covariance = (draws - mean).T * weights @ (draws - mean)
        if (ess >= ENOUGH and len(proposals) > 2) or len(draws) + _BATCH > max_draws:
            medians = [weighted_median(each, weights) for each in draws.T]
            return Moments(np.array(medians), covariance, float(ess))
        trust = ess / (ess + 3 * size)
        centre = centre + trust * (mean - centre)
        spread = square_root(trust * covariance + (1 - trust) * spread @ spread.T)


def weighted_median(values: Values, weights: Values) -> float:
    order = np.argsort(values)
    below = np.cumsum(weights[order]) - weights[order] / 2
    return float(np.interp(weights.sum() / 2, below, values[order]))
