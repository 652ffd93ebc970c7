"""Run a user's model with its parameters and its factors under our control."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray
from numpyro import handlers
from numpyro.distributions import Unit, biject_to, constraints

from numpyro_simba.factor.distribution import SimBaCLFactor
from numpyro_simba.factor.interception import Evaluation, Interceptor, intercept
from numpyro_simba.likelihood.observations import NO_OBSERVATIONS

Site = dict[str, Any]


class Run(NamedTuple):
    """One execution of a model.

    Attributes:
        evaluations: Each use of a factor, in order, named after the site it went into.
        log_prior: The log density of the latent sites, without a Jacobian.
        log_likelihood: That of all the other sites.
    """

    sites: dict[str, Site]
    evaluations: list[Evaluation]
    log_prior: Array
    log_likelihood: Array


@dataclass(frozen=True)
class BoundModel:
    model: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: Mapping[str, Any]

    @staticmethod
    def of(model: Callable[..., Any], args: Any, kwargs: Mapping[str, Any] | None) -> "BoundModel":
        if not callable(model):
            raise TypeError(f"model must be a function, got {model!r}. rng_key comes first.")
        if not isinstance(args, tuple | list):
            raise TypeError(f"model_args is a {type(args).__name__}: wrap it in a tuple, as (y,).")
        return BoundModel(model, tuple(args), kwargs or {})

    def run(
        self,
        value_of: Callable[[Site], Any],
        rng_key: PRNGKeyArray,
        terms: Interceptor | None = None,
    ) -> Run:
        """`value_of` gives each parameter, and `terms` each factor's terms (by default zeros)."""
        evaluations: list[tuple[int, Evaluation]] = []
        tracer = handlers.trace()
        position = None

        def substitute(site: Site) -> Any:
            return value_of(site) if is_parameter(site) else None

        def record(evaluation: Evaluation) -> Array:
            evaluations.append((len(tracer.trace) if position is None else position, evaluation))
            if terms is None:
                return jnp.zeros(evaluation.likelihood.layout.num_blocks)
            return terms(evaluation)

        totals = {True: jnp.zeros(()), False: jnp.zeros(())}
        with intercept(record):
            with (
                tracer,
                handlers.seed(rng_seed=rng_key),
                handlers.substitute(substitute_fn=substitute),
            ):
                self.model(*self.args, **self.kwargs)
            for position, site in enumerate(tracer.trace.values()):  # noqa: B007
                if site["type"] == "sample":
                    scale = 1.0 if site["scale"] is None else site["scale"]
                    totals[is_parameter(site)] += jnp.sum(
                        scale * site["fn"].log_prob(site["value"])
                    )
        return Run(
            dict(tracer.trace), _named(evaluations, tracer.trace), totals[True], totals[False]
        )


def is_parameter(site: Site) -> bool:
    return site["type"] == "param" or (site["type"] == "sample" and not site["is_observed"])


def is_other_observation(site: Site) -> bool:
    """Whether the site holds data that no `SimBaCLFactor` describes."""
    observed = site["type"] == "sample" and site["is_observed"]
    return observed and not isinstance(unwrapped(site), Unit | SimBaCLFactor)


def unwrapped(site: Site) -> Any:
    distribution = site["fn"]
    while hasattr(distribution, "base_dist"):
        distribution = distribution.base_dist
    return distribution


def transform_of(site: Site) -> Any:
    """The map from real numbers to the site's support."""
    if site["type"] == "param":
        return biject_to(site["kwargs"].get("constraint", constraints.real))
    if isinstance(unwrapped(site), SimBaCLFactor):
        raise ValueError(NO_OBSERVATIONS)
    if site["fn"].support.is_discrete:
        raise ValueError(
            f"The site {site['name']!r} is discrete and not observed, so it cannot be optimised. "
            "Pass its obs, sum it out, or make it a hidden state."
        )
    return biject_to(site["fn"].support)


def has_edge(site: Site) -> bool:
    support = transform_of(site).codomain
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return not isinstance(support, type(constraints.real))


def _named(
    evaluations: list[tuple[int, Evaluation]], trace: Mapping[str, Site]
) -> list[Evaluation]:
    sites = list(trace.values())
    named: dict[str, Evaluation] = {}
    for position, evaluation in evaluations:
        following = (s["name"] for s in sites[position:] if s.get("is_observed"))
        name = evaluation.name or next(following, "obs")
        name = f"{name}_{len(named)}" if name in named else name
        named[name] = evaluation._replace(name=name)
    return list(named.values())
