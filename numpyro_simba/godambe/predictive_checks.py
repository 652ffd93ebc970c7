"""Whether the simulated data sets are like the real one, as the sandwich takes them to be."""

from typing import NamedTuple

import numpy as np

from numpyro_simba.fitting.roots import losses_of
from numpyro_simba.godambe.bootstrap import ParametricBootstrap
from numpyro_simba.godambe.clustering import clustering
from numpyro_simba.godambe.sensitivity import Draws
from numpyro_simba.program.matrices import Sandwich, curvature_errors
from numpyro_simba.program.objective import Square
from numpyro_simba.program.replicates import Replicates, is_exact
from numpyro_simba.program.space import Vector

# A shortfall up to this is the ordinary difference between one data set and another.
_ORDINARY = 1.5
# The real log likelihood is unlike the others beyond so many of their standard deviations.
_UNLIKE = 4.0


class InformationRatios(NamedTuple):
    """Ratios, which are near 1 when all is well.

    Attributes:
        losses: The sandwich's standard errors over those of the real data's curvature.
        shortfalls: The latter over those of the simulated data's curvature.
        flatness: How much the slope of the bias widens the standard errors.
    """

    losses: Vector
    shortfalls: Vector
    flatness: Vector


class PredictiveCheck(NamedTuple):
    """What the data sets look like, whatever their scores. All are 0 when all is well.

    Attributes:
        misfit: How far the real log likelihood is from the simulated ones, as a share of them.
        variety: Their standard deviation, as the same share.
        clustering: The real and the simulated correlation between the results of contacts.
    """

    misfit: float
    variety: float
    clustering: tuple[float, float]


def information_ratios(
    bootstrap: ParametricBootstrap, draws: Draws, result: Sandwich
) -> InformationRatios:
    losses, shortfalls, flatness = ratios = np.ones((3, len(bootstrap.z)))
    expected = curvature_errors(draws.mean_curvature, bootstrap.curvature)
    if (real := bootstrap.real_sensitivity()) is not None:
        losses[:] = losses_of(np.sqrt(abs(np.diag(result.plain))), real, bootstrap.curvature)
        shortfalls[:] = curvature_errors(real, bootstrap.curvature) / expected
    if len(draws.responses):
        flatness[:] = np.sqrt(abs(np.diag(result.bread))) / expected
    ratios[:, result.unidentified] = 1
    return InformationRatios(losses, shortfalls, flatness)


def with_shortfall(result: Sandwich, shortfalls: Vector, curvature: Square) -> Sandwich:
    """Widen where the real data say much less than the simulated ones, up to the priors' width."""
    plain = np.diag(result.plain)
    wanted = np.minimum(plain * shortfalls**2, 1 / np.maximum(np.diag(curvature), 1e-300))
    extra = np.where(shortfalls > _ORDINARY, wanted - plain, 0)
    return result._replace(widening=np.maximum(result.widening, extra))


def predictive_check(replicates: Replicates, z: Vector, count: int) -> PredictiveCheck:
    """From the first `count` data sets."""
    objective = replicates.objective
    real, simulated = (
        np.array([point.value for point in points if point.is_finite])
        for points in (replicates.real(z, 2), replicates.simulated(z, count))
    )
    # An exact likelihood needs no simulation to be right, and `check_fit` judges the model.
    if is_exact(objective) or not len(real) or not len(simulated):
        return PredictiveCheck(0.0, 0.0, (0.0, 0.0))
    blank = [np.full(each.shape, np.nan, each.dtype) for each in objective.data]
    (outside,) = objective.factor_scores([(z, replicates.score_keys[0], blank)])
    real, simulated = real - outside.value, simulated - outside.value
    size, spread = max(abs(simulated.mean()), 1.0), simulated.std()
    gap = abs(real.mean() - simulated.mean())
    # The log of a density has no natural zero from which to measure its size.
    channels = (channel for each in objective.likelihoods for channel in each.process.channels)
    return PredictiveCheck(
        gap / size if gap > _UNLIKE * spread else 0.0,
        spread / size if all(channel.is_tabular for channel in channels) else 0.0,
        clustering(replicates, z),
    )
