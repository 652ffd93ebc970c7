"""How well chains have mixed, by ranks (Vehtari and others, 2021)."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy import stats


class Mixing(NamedTuple):
    ess: Float[np.ndarray, " quantities"]
    r_hat: Float[np.ndarray, " quantities"]

    def is_good(self, min_ess: int) -> bool:
        """Chains that agree still have an R-hat of about 1 + 2 / ESS, and often twice as far."""
        return bool((self.ess >= min_ess).all() and (self.r_hat <= 1 + 6 / min_ess).all())


def mixing_of(draws: Float[np.ndarray, "chains draws quantities"]) -> Mixing:
    """A quantity that never moves has no effective draws."""
    half, size = draws.shape[1] // 2, draws.shape[2]
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    ranks = stats.rankdata(halves.reshape(-1, size), axis=0)
    scores = stats.norm.ppf((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(halves.shape)
    with np.errstate(all="ignore"):
        ess, r_hat = effective_sample_size(scores), gelman_rubin(scores)
    # Draws that alternate can make the estimate of the autocorrelation time negative.
    most = len(ranks) * np.log10(len(ranks))
    ess = np.where(ess < 0, most, np.minimum(ess, most))
    return Mixing(np.nan_to_num(ess), np.where(np.isnan(r_hat), np.inf, r_hat))
