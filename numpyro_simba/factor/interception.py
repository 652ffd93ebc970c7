"""Let inference see, and replace, every evaluation of a factor inside a model.

A NumPyro handler could not do this: `numpyro.factor(name, f.log_prob(obs))` shows it only a number.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import pandas as pd
from jax.extend.core import Primitive, get_opaque_trace_state
from jax.interpreters import ad, batching
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from numpyro_simba._reporting import warn
from numpyro_simba._tracing.records import is_traced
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


def is_batched(value: object) -> bool:
    """Whether the innermost transformation that it is under is a `vmap`."""
    return isinstance(value, jax.core.Tracer) and hasattr(value, "batch_dim")


def outside_vmap(
    function: Callable[[PyTree], jax.Array], refusal: Exception
) -> Callable[[PyTree], jax.Array]:
    """Wrap a function of a pytree so that it runs under the transformations that are active now.

    It may then keep its argument. A later `vmap` is undone, and any other raises `refusal`.
    """
    home = get_opaque_trace_state()

    def call(tree: PyTree) -> jax.Array:
        if get_opaque_trace_state() == home:
            return function(tree)
        leaves, structure = jax.tree.flatten(tree)

        def rebuilt(values: list[jax.Array]) -> jax.Array:
            supplied = iter(values)
            chosen = [next(supplied) if is_traced(leaf) else leaf for leaf in leaves]
            return call(jax.tree.unflatten(structure, chosen))

        return _escape.bind(*filter(is_traced, leaves), call=rebuilt, refusal=refusal)

    return call


def _each_element(
    axis: Any,
    values: list[jax.Array],
    dims: list[int | None],
    *,
    call: Callable[[list[jax.Array]], jax.Array],
    refusal: Exception,
) -> tuple[jax.Array, int]:
    def element(i: int) -> list[jax.Array]:
        pairs = zip(values, dims, strict=True)
        return [v if d is None else jax.lax.index_in_dim(v, i, d, keepdims=False) for v, d in pairs]

    return jnp.stack([call(element(i)) for i in range(axis.size)]), 0


def _refuse(*values: object, call: object, refusal: Exception) -> NoReturn:
    raise refusal


_escape = Primitive("outside_vmap")
_escape.def_impl(_refuse)
_escape.def_abstract_eval(_refuse)
ad.primitive_jvps[_escape] = _refuse
batching.fancy_primitive_batchers[_escape] = _each_element
