"""A density's own shape, tails included, by importance sampling around its mode."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import stats

from numpyro_simba.export.arviz_data import estimators
from numpyro_simba.program.matrices import axis_steps
from numpyro_simba.program.objective import Square
from numpyro_simba.program.replicates import Rows
from numpyro_simba.program.space import Vector

PerDraw = Float[np.ndarray, " draws"]

_BATCH, _FEWEST_BATCHES, _MOST_BATCHES = 256, 3, 32
# Beyond this Pareto k, weighted draws converge too slowly to be of use (Vehtari and others, 2024).
_MOST_K = 0.7


class WeightedDraws(NamedTuple):
    """The weights add up to 1. `fault` says why they cannot be trusted, or is None.

    Attributes:
        log_mass: Of the density.
    """

    z: Rows
    weights: PerDraw
    log_mass: float = -np.inf
    fault: str | None = None

    def resampled(self, count: int, generator: np.random.Generator) -> Rows:
        """Equally weighted draws, in random order. Each tail gets its due to within a few."""
        median = np.quantile(self.z, 0.5, axis=0, weights=self.weights, method="inverted_cdf")
        offsets = self.z - median
        offsets /= np.sqrt(self.weights @ offsets**2)
        order = np.lexsort((offsets.max(axis=1), np.hstack([offsets, -offsets]).argmax(axis=1)))
        places = np.searchsorted(np.cumsum(self.weights[order]), (np.arange(count) + 0.5) / count)
        return generator.permutation(self.z[order[places]])


def weighted_draws(
    log_density: Callable[[Rows], PerDraw],
    mode: Vector,
    spread: Square,
    min_ess: int,
    generator: np.random.Generator,
) -> WeightedDraws:
    """Adaptive multiple importance sampling: Student's t proposals, weighted as their mixture."""
    size, proposals = len(mode), list[tuple[Vector, Square]]()
    z, targets, centre = np.empty((0, size)), np.empty(0), mode
    # Each axis has tails of its own. Many heavy ones would leave few draws in the bulk.
    standard, spread = stats.t(max(4, size / 2)), axis_steps(spread @ spread.T)
    # Quasi-random numbers leave a nearly normal density with next to no Monte Carlo error.
    sequence = stats.qmc.Sobol(size, seed=generator)
    most_batches = max(_MOST_BATCHES, 16 * min_ess // _BATCH)
    while True:
        proposals.append((centre, spread))
        batch = centre + standard.ppf(np.maximum(sequence.random(_BATCH), 1e-12)) @ spread.T
        z, targets = np.vstack([z, batch]), np.append(targets, log_density(batch))
        proposed = [
            standard.logpdf(np.linalg.solve(root, (z - mean).T)).sum(axis=0)
            - np.linalg.slogdet(root)[1]
            for mean, root in proposals
        ]
        logs = np.where(np.isfinite(targets), targets - np.logaddexp.reduce(proposed), -np.inf)
        if not np.isfinite(logs).any():
            return WeightedDraws(
                z, 0 * z[:, 0], fault="The likelihood is zero all around the mode."
            )
        total = np.logaddexp.reduce(logs)
        draws = WeightedDraws(z, np.exp(logs - total), total - np.log(_BATCH))
        ess, spent = 1 / (draws.weights @ draws.weights), len(proposals) / most_batches
        # Adaptation can make up for a slow start, but not for a crawl.
        is_last = spent >= 1 or (spent >= 1 / 4 and ess < spent * min_ess / 4)
        if is_last or (ess >= min_ess and len(proposals) >= _FEWEST_BATCHES):
            if (k := pareto_k(draws.weights)) <= _MOST_K and ess >= min_ess:
                return draws
            if is_last:
                return draws._replace(
                    fault=f"The posterior is far from normal: {len(z)} weighted draws were worth "
                    f"{ess:.0f}, with a Pareto k of {k:.2g}. Use the exact route of `infer`."
                )
        trust, mean = ess / (ess + size * (size + 2)), draws.weights @ z
        centre = centre + trust * (mean - centre)
        covariance = (z - mean).T * draws.weights @ (z - mean)
        spread = axis_steps(trust * covariance + (1 - trust) * spread @ spread.T)


def pareto_k(weights: PerDraw) -> float:
    library, weights = estimators(), np.maximum(weights, 1e-300)
    with np.errstate(all="ignore"):
        if hasattr(library, "pareto_khat"):  # ArviZ 1, whose psislw takes minus the log weights
            return float(library.pareto_khat(weights[None], r_eff=1, tail="right"))
        return float(library.psislw(np.log(weights))[1])
