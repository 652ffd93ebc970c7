"""Let inference see, and replace, every evaluation of a factor inside a model.

A NumPyro handler could not do this: `numpyro.factor(name, f.log_prob(obs))` shows it only a number.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import jax.numpy as jnp
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray

from numpyro_simba.likelihood.likelihood import Likelihood, Observations
from numpyro_simba.likelihood.observations import Labels


class Evaluation(NamedTuple):
    """One use of a factor on one data set.

    Attributes:
        name: The site's name, if the factor was told it.
        blocks: The blocks' labels, or None if each individual is their own.
    """

    name: str | None
    likelihood: Likelihood
    obs: Observations
    rng_key: PRNGKeyArray
    labels: Labels
    blocks: pd.Index | None

    def run(self) -> Float[Array, " blocks"]:
        return self.likelihood.block_log_prob(self.obs, self.rng_key)

    def replicate(self, rng_key: PRNGKeyArray) -> Observations:
        """A simulated data set, in which the same tests were taken."""
        simulated = self.likelihood.hmm.simulate(rng_key).observations.reshape(self.obs.shape)
        return jnp.where(jnp.isnan(self.obs), jnp.nan, simulated)


Interceptor = Callable[[Evaluation], Float[Array, " blocks"]]
INTERCEPTOR: ContextVar[Interceptor | None] = ContextVar("interceptor", default=None)


@contextmanager
def intercept(interceptor: Interceptor) -> Iterator[None]:
    token = INTERCEPTOR.set(interceptor)
    try:
        yield
    finally:
        INTERCEPTOR.reset(token)
