"""Which equation an estimate solves, if either, and so whether it still has its bias."""

from typing import NamedTuple

import numpy as np

from numpyro_simba.godambe.sensitivity import Draws
from numpyro_simba.program.matrices import BIAS_LEVEL, Sandwich, covariance_of, is_clearly_nonzero
from numpyro_simba.program.replicates import Rows
from numpyro_simba.program.space import Vector


class BiasCorrection(NamedTuple):
    """All on the unconstrained scale.

    Attributes:
        offset: The Newton step to the nearer root, of the score or of the score less its mean.
        key_error: How much the root of the score moves from one key to another.
        offset_error: The Monte Carlo error of `offset`.
        bias: That of the root of the score, where it is clear; else 0.
        is_corrected: Whether the estimate is nearer the root without that bias.
    """

    offset: Vector
    key_error: Vector
    offset_error: Vector
    bias: Vector
    is_corrected: bool


def bias_correction(result: Sandwich, draws: Draws, own: Rows, alike: Rows) -> BiasCorrection:
    """From the real data's whole gradient under a few keys.

    Args:
        result: The sandwich.
        draws: The simulations behind it.
        own: By the factors as written.
        alike: By the variant that scored the simulated data sets.
    """
    bread, zeros = result.bread, np.zeros(len(result.bread))
    errors = np.sqrt(np.maximum(np.diag(result.plain), 1e-300))
    key_error = (own @ bread.T).std(axis=0, ddof=1) if len(own) > 1 else zeros
    plain = BiasCorrection(
        bread @ own.mean(axis=0), key_error, key_error / len(own) ** 0.5, zeros, False
    )
    if draws.method == "observed" or not len(alike):
        return plain
    count, variability = len(draws.scores), covariance_of(draws.scores)
    residual = alike.mean(axis=0) - draws.scores.mean(axis=0)
    # The factors as written have the variant's bias, and whatever they add on the real data.
    bias = own.mean(axis=0) - residual
    noise = variability / count
    if own is not alike:
        noise = noise + sum(
            covariance_of(each) / len(each) for each in (own, alike) if len(each) > 1
        )
    if draws.method == "total" and not draws.num_zero:
        is_clear = is_clearly_nonzero(bias, noise * count, count, BIAS_LEVEL)
        plain = plain._replace(bias=bread @ bias * is_clear)
    offset = bread @ residual
    if np.linalg.norm(offset / errors) >= np.linalg.norm(plain.offset / errors):
        return plain
    offset_error = np.sqrt(plain.offset_error**2 + abs(np.diag(bread @ noise @ bread.T)))
    return plain._replace(offset=offset, offset_error=offset_error, is_corrected=True)
