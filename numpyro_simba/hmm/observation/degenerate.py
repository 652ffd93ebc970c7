"""Counts whose parameters leave only one value, such as a negative binomial with mean 0."""

import contextlib
import inspect
from collections.abc import Iterator

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Bool
from numpyro.distributions.distribution import COERCIONS

from numpyro_simba._tracing.records import is_traced

# The argument, and the value of it, at which each spelling of the negative binomial has mean 0.
_ZERO_MEAN = {
    dist.NegativeBinomial2: ("mean", 0.0),
    dist.NegativeBinomialProbs: ("probs", 0.0),
    dist.NegativeBinomialLogits: ("logits", -jnp.inf),
}


def certainty(family: dist.Distribution) -> tuple[Bool[Array, "..."], ArrayLike] | None:
    """Where only one value is possible, and that value. NumPyro gives NaN there, or clamps."""
    if isinstance(family, dist.BinomialProbs):
        return (family.probs == 0) | (family.probs == 1), family.total_count * (family.probs == 1)
    if isinstance(family, dist.BinomialLogits):
        return jnp.isinf(family.logits), family.total_count * (family.logits > 0)
    if isinstance(family, dist.BetaBinomial):
        never, always = family.concentration1 == 0, family.concentration0 == 0
        return never != always, family.total_count * always
    if isinstance(family, dist.GammaPoisson):
        return (family.rate == jnp.inf) | (family.concentration == 0), 0
    if isinstance(family, dist.BetaNegativeBinomial):
        return (family.concentration1 == 0) | (family.n == 0), 0
    if isinstance(family, dist.GeometricLogits):
        return family.logits == jnp.inf, 0
    return None


@contextlib.contextmanager
def finite_slopes() -> Iterator[None]:
    """Within this, a negative binomial with mean 0 leaves the gradient of its dispersion finite.

    NumPyro divides by the mean as it builds one and keeps only the quotient. Any later use of that
    sends 0 / 0 back to the dispersion, so the remedy cannot wait until the emission is read.
    """
    COERCIONS.append(_build_negative_binomial)
    try:
        yield
    finally:
        COERCIONS.remove(_build_negative_binomial)


def _build_negative_binomial(
    cls: type, args: tuple[object, ...], kwargs: dict[str, object]
) -> dist.Distribution | None:
    if cls not in _ZERO_MEAN or not is_traced((args, kwargs)):
        return None
    (name, edge), given = _ZERO_MEAN[cls], inspect.signature(cls).bind(*args, **kwargs).arguments
    at_edge = given[name] == edge
    built = type.__call__(cls, **given | {name: jnp.where(at_edge, 0.5, given[name])})
    built.rate = jnp.where(at_edge, jnp.inf, built.rate)
    built._gamma = dist.Gamma(built.concentration, built.rate, validate_args=False)
    if name in vars(built):
        setattr(built, name, jnp.where(at_edge, edge, getattr(built, name)))
    return built
