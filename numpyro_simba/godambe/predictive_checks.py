"""Whether the simulated data sets are like the real one, as the sandwich takes them to be."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from numpyro_simba.hmm.mixing.contacts import cells_of
from numpyro_simba.hmm.transitions.dynamics import Pressure, RateDynamics
from numpyro_simba.program.replicates import Replicates, is_exact
from numpyro_simba.program.space import Vector

PerIndividual = Float[np.ndarray, "datasets individuals"]

UNLIKE = (
    "Data simulated at the estimate are unlike the real data: {}. The interval rests on those "
    "simulations. See `check_fit`, and use the exact route of `infer`."
)
# A real statistic this many standard deviations from the simulated ones is not among them.
_CLEAR = 4.0
# Beyond these, the simulated data sets do not speak for the real one.
_MOST_MISFIT, _MOST_VARIETY, _MOST_CLUSTERING = 0.15, 0.25, 0.15
_NUM_DATASETS, _NUM_ROWS = 24, 8


def unlike_real_data(replicates: Replicates, z: Vector, count: int) -> str | None:
    """A sentence if the first `count` data sets are, whatever their scores."""
    objective = replicates.objective
    real, simulated = (
        np.array([point.value for point in points if point.is_finite])
        for points in (replicates.real(z, 2), replicates.simulated(z, count))
    )
    # An exact likelihood needs no simulation to be right, and `check_fit` judges the model.
    if is_exact(objective) or not len(real) or not len(simulated):
        return None
    seen, expected = _clustering(replicates, z)
    if abs(seen - expected) > _MOST_CLUSTERING:
        return UNLIKE.format(
            f"the results of contacts have a correlation of {expected:.2f} in them, and really "
            f"{seen:.2f}"
        )
    blank = [np.full(each.shape, np.nan, each.dtype) for each in objective.data]
    (outside,) = objective.factor_scores([(z, replicates.score_keys[0], blank)])
    size = max(abs(simulated.mean() - outside.value), 1.0)
    gap, spread = abs(real.mean() - simulated.mean()), simulated.std()
    if gap > max(_CLEAR * spread, _MOST_MISFIT * size):
        return UNLIKE.format(f"the real log likelihood is {gap / size:.0%} away from theirs")
    # The log of a density has no natural zero from which to measure its size.
    channels = (channel for each in objective.likelihoods for channel in each.process.channels)
    if spread > _MOST_VARIETY * size and all(channel.is_tabular for channel in channels):
        return (
            "Epidemics simulated at the estimate range from tiny to large: their log likelihoods "
            f"vary by {spread / size:.0%}. No one normal distribution describes the estimates from "
            "them all. Use the exact route of `infer`, or `accept` only those like the real one."
        )
    return None


def _clustering(replicates: Replicates, z: Vector) -> tuple[float, float]:
    """The real and the mean simulated correlation with contacts, where they clearly differ most.

    Both are 0 if they differ clearly for no pressure. A product of marginals can fit everyone's own
    results and still be blind to who was near whom.
    """
    objective = replicates.objective
    found, summaries = [(0.0, 0.0)], None
    for index, likelihood in enumerate(objective.likelihoods):
        dynamics, hmm = likelihood.process.dynamics, likelihood.hmm
        if likelihood.layout.independent or not isinstance(dynamics, RateDynamics):
            continue
        rows = np.linspace(0, max(hmm.num_times - 2, 0), _NUM_ROWS).astype(np.int32)
        for pressure in dynamics.pressures:
            cells = cells_of(pressure.mixing, hmm.num_individuals)
            if cells is not None and cells.ndim == 1 and not cells.any():
                continue
            if summaries is None:
                summaries = [list(map(_mean_result, objective.data))] + [
                    list(map(_mean_result, replicates.data(i, z))) for i in range(_NUM_DATASETS)
                ]
            own = np.array([each[index] for each in summaries])
            # What covariates and positions explain in every data set is no clustering.
            own = own - own[1:].mean(axis=0)
            own = own - own.mean(axis=1, keepdims=True)
            around = np.asarray(_around(pressure, own.astype(jnp.result_type(float)), rows), float)
            real, *simulated = _correlations(own, around)
            if abs(real - np.mean(simulated)) > _CLEAR * np.std(simulated):
                found.append((float(real), float(np.mean(simulated))))
    return max(found, key=lambda pair: abs(pair[0] - pair[1]))


def _mean_result(obs: Float[Array, "times individuals channels"]) -> Float[np.ndarray, " size"]:
    seen = np.isfinite(values := np.asarray(obs))
    return np.where(seen, values, 0).sum(axis=(0, 2)) / np.maximum(seen.sum(axis=(0, 2)), 1)


@jax.jit
def _around(pressure: Pressure, values: Array, rows: Int[Array, " rows"]) -> Array:
    return jax.lax.map(lambda t: jax.vmap(pressure.mixing_at(t).total)(values), rows).sum(axis=0)


def _correlations(one: PerIndividual, other: PerIndividual) -> Float[np.ndarray, " datasets"]:
    sizes = np.linalg.norm(one, axis=1) * np.linalg.norm(other, axis=1)
    return (one * other).sum(axis=1) / np.maximum(sizes, 1e-300)
