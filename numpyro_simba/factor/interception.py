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

from numpyro_simba._reporting import warn
from numpyro_simba._tracing.unbatching import outside_vmap
from numpyro_simba.likelihood.likelihood import Likelihood, Observations
from numpyro_simba.likelihood.observations import Labels

_CENSORED = (
    "NumPyro's censored families fix which tests are censored and do not know the limit, so data "
    "simulated from them, and intervals built on those, are wrong. Write a distribution whose "
    "sample returns the limit for values past it, and whose log_prob there is their probability."
)
_HIDDEN = (
    "A SimBaCLFactor is evaluated inside a jit, scan, cond or grad of the model's own, where its "
    "data cannot be replaced by simulated ones. Use a Python loop, or jax.vmap, instead."
)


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
        if any(getattr(each, "is_censored", False) for each in self.likelihood.process.channels):
            warn(_CENSORED, RuntimeWarning)
        simulated = self.likelihood.hmm.simulate(rng_key).observations.reshape(self.obs.shape)
        return jnp.where(jnp.isnan(self.obs), jnp.nan, simulated)


Interceptor = Callable[[Evaluation], Float[Array, " blocks"]]
INTERCEPTOR: ContextVar[Interceptor | None] = ContextVar("interceptor", default=None)


@contextmanager
def intercept(interceptor: Interceptor) -> Iterator[None]:
    """Send every evaluation to `interceptor`, one for each element if it is under a `vmap`."""
    token = INTERCEPTOR.set(outside_vmap(interceptor, ValueError(_HIDDEN)))
    try:
        yield
    finally:
        INTERCEPTOR.reset(token)
