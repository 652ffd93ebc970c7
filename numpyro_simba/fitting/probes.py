"""Learn what the data say about each parameter by hiding some of them. Nothing new is compiled."""

import copy

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from numpyro_simba.program.keys import generator_of
from numpyro_simba.program.objective import Objective
from numpyro_simba.program.replicates import Rows
from numpyro_simba.program.space import Vector


def hidden_scores(objective: Objective, z: Vector, rng_key: PRNGKeyArray, count: int) -> Rows:
    """What the score loses when about half of the results are hidden, for `count` random halves.

    Priors and other terms cancel. The squares have about the size of the factors' information.
    """
    generator = generator_of(rng_key)

    def half(data: np.ndarray) -> np.ndarray:
        return np.where(generator.integers(2, size=data.shape, dtype=bool), data, np.nan)

    whole, real = objective(z, rng_key).gradient, [np.asarray(each) for each in objective.data]
    thinned, scores = copy.copy(objective), []
    for _ in range(count):
        thinned.data = jax.device_put(list(map(half, real)))
        scores.append(thinned(z, rng_key).gradient)
    with np.errstate(invalid="ignore"):  # callers check for what is not finite
        return whole - np.array(scores)
