"""Compare how alike the results of contacts are, in the real data and in simulated ones.

A product of marginals can fit everyone's own results and still be blind to who was near whom.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from numpyro_simba.hmm.mixing.contacts import cells_of
from numpyro_simba.hmm.transitions.dynamics import Pressure, RateDynamics
from numpyro_simba.program.replicates import Replicates
from numpyro_simba.program.space import Vector

Summaries = Float[np.ndarray, "datasets individuals"]

_NUM_DATASETS, _NUM_ROWS = 24, 8
# A real correlation this many standard deviations from the simulated ones is not among them.
_UNLIKE = 4.0


def clustering(replicates: Replicates, z: Vector) -> tuple[float, float]:
    """The real and the mean simulated correlation with contacts, where they clearly differ most.

    Both are 0 if they differ clearly for no pressure.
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
            if abs(real - np.mean(simulated)) > _UNLIKE * np.std(simulated):
                found.append((float(real), float(np.mean(simulated))))
    return max(found, key=lambda pair: abs(pair[0] - pair[1]))


def _mean_result(obs: Float[Array, "times individuals channels"]) -> Float[np.ndarray, " size"]:
    seen = np.isfinite(values := np.asarray(obs))
    return np.where(seen, values, 0).sum(axis=(0, 2)) / np.maximum(seen.sum(axis=(0, 2)), 1)


@jax.jit
def _around(pressure: Pressure, values: Array, rows: Int[Array, " rows"]) -> Array:
    return jax.lax.map(lambda t: jax.vmap(pressure.mixing_at(t).total)(values), rows).sum(axis=0)


def _correlations(one: Summaries, other: Summaries) -> Float[np.ndarray, " datasets"]:
    sizes = np.linalg.norm(one, axis=1) * np.linalg.norm(other, axis=1)
    return (one * other).sum(axis=1) / np.maximum(sizes, 1e-300)
