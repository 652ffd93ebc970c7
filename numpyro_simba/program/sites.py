"""Run a user's model with its parameters and its factors under our control.

This is where a site is found to be a parameter, a value that the user fixed, or data.
"""

import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, PRNGKeyArray
from numpyro import handlers
from numpyro.distributions import Unit, biject_to, constraints
from numpyro.primitives import Messenger

from numpyro_simba.factor.distribution import SimBaCLFactor, conditioned_names, fits
from numpyro_simba.factor.interception import Evaluation, Interceptor, intercept
from numpyro_simba.hmm.observation.families import finite_slopes
from numpyro_simba.likelihood.observations import NO_OBSERVATIONS

Site = dict[str, Any]

# NumPyro has one stack of handlers for all threads, so models take turns.
HANDLERS = threading.RLock()


@dataclass(frozen=True)
class Run:
    """One execution of a model.

    Attributes:
        evaluations: Each use of a factor, in order, named after the site it went into.
        is_plain: Whether each of them came from `SimBaCLFactor.factor`, with no mask or scale.
        observed: The pointwise log density of each observed site, before any scale.
    """

    sites: dict[str, Site]
    evaluations: list[Evaluation]
    is_plain: bool
    observed: dict[str, Array]

    @property
    def sample_sites(self) -> list[str]:
        return [name for name, site in self.sites.items() if site["type"] == "sample"]

    @property
    def deterministic(self) -> list[str]:
        """Those that hold numbers."""
        return [
            name
            for name, site in self.sites.items()
            if site["type"] == "deterministic"
            and not isinstance(site["value"], Mapping | str | None)
        ]

    @property
    def log_prior(self) -> Array:
        """The log density of the sites that are not observed, without a Jacobian."""
        return self.total(name for name in self.sample_sites if name not in self.observed)

    @property
    def log_likelihood(self) -> Array:
        """That of the observed sites."""
        return self.total(self.observed)

    def log_prob(self, name: str) -> Array:
        site = self.sites[name]
        return self.observed[name] if name in self.observed else site["fn"].log_prob(site["value"])

    def total(self, names: Iterable[str]) -> Array:
        total = jnp.zeros(())
        for name in names:
            scale = self.sites[name]["scale"]
            total += jnp.sum((1.0 if scale is None else scale) * self.log_prob(name))
        return total


class _Parameters(Messenger):
    """The outermost handler: it sets every value that the model's own handlers have left open."""

    def __init__(self, value_of: Callable[[Site], ArrayLike | None]) -> None:
        super().__init__()
        self.value_of = value_of
        self.subsampled: list[str] = []

    def process_message(self, site: Site) -> None:
        if site["type"] == "plate" and site["value"] is None:
            # A minibatch stands in for all the rows, and a frozen one would be a different model.
            site["value"], site["args"] = jnp.arange(site["args"][0]), (site["args"][0], None)
            self.subsampled.append(site["name"])
        elif site["type"] in ("sample", "param") and not site.get("_control_flow_done"):
            if site.get("is_observed"):
                site["is_conditioned"] = site["name"] in conditioned_names()
            elif site["value"] is None:
                site["value"] = self.value_of(site)
            elif site["type"] == "sample" and isinstance(unwrapped(site), SimBaCLFactor):
                site["is_observed"] = True
            else:
                site["is_fixed"] = True
        elif site["type"] == "control_flow":
            site["kwargs"]["substitute_stack"].append(("substitute", self._inside_scan))

    def _inside_scan(self, site: Site) -> Any:
        if is_parameter(site) and site["value"] is None:
            raise ValueError(
                f"The parameter {site['name']!r} is declared inside a scan or a cond. Declare it "
                "outside, as one array, and pass its values in."
            )


@dataclass(frozen=True)
class BoundModel:
    model: Callable[..., object]
    args: tuple[object, ...]
    kwargs: Mapping[str, object]

    @staticmethod
    def of(
        model: Callable[..., object], args: Sequence[object], kwargs: Mapping[str, object] | None
    ) -> "BoundModel":
        if not callable(model):
            raise TypeError(f"model must be a function, got {model!r}. rng_key comes first.")
        if not isinstance(args, tuple | list):
            raise TypeError(f"model_args is a {type(args).__name__}: wrap it in a tuple, as (y,).")
        return BoundModel(model, tuple(args), kwargs or {})

    def with_modules(self, values: Mapping[str, Any]) -> "BoundModel":
        """With those of the values that are trees of weights held fixed. They are not fitted."""
        trees = {name: value for name, value in values.items() if is_module(name, value)}
        return replace(self, model=handlers.substitute(self.model, trees)) if trees else self

    def run(
        self,
        value_of: Callable[[Site], ArrayLike | None],
        rng_key: PRNGKeyArray,
        terms: Interceptor | None = None,
    ) -> Run:
        """`value_of` gives each parameter, and `terms` each factor's terms (by default zeros)."""
        evaluations: list[Evaluation] = []
        tracer, parameters = handlers.trace(), _Parameters(value_of)
        observed: dict[str, Array] = {}
        reading: str | None = None

        def record(evaluation: Evaluation) -> Array:
            evaluations.append(evaluation._replace(name=evaluation.name or reading))
            if terms is None:
                return jnp.zeros(evaluation.likelihood.layout.num_blocks)
            return terms(evaluation)

        with HANDLERS, intercept(record):
            try:
                with tracer, handlers.seed(rng_seed=rng_key), parameters, finite_slopes():
                    self.model(*self.args, **self.kwargs)
                for reading, site in tracer.trace.items():
                    if site["type"] == "sample" and site["is_observed"]:
                        observed[reading] = site["fn"].log_prob(site["value"])
            except (TypeError, ValueError) as error:
                if parameters.subsampled:
                    error.add_note(
                        f"The plates {parameters.subsampled} are run in full, not on a minibatch. "
                        "Pass all the data, and select the rows with numpyro.subsample."
                    )
                raise
        sites = dict(tracer.trace)
        own = [sites.get(str(each.name), {}) for each in evaluations]
        is_plain = all(type(site.get("fn")) is Unit and site["scale"] is None for site in own)
        return Run(sites, evaluations, is_plain, observed)


def is_module(name: str, value: object) -> bool:
    """Whether a `numpyro.param` holds a tree of arrays, as that of `numpyro.module` does."""
    return name.endswith("$params") or isinstance(value, Mapping)


def is_parameter(site: Site) -> bool:
    is_open = site["type"] == "param" or (site["type"] == "sample" and not site["is_observed"])
    return is_open and not site.get("is_fixed")


def holds_terms(site: Site) -> bool:
    """Whether a sample site is a `numpyro.factor` or has a `SimBaCLFactor` as its distribution."""
    return isinstance(unwrapped(site), Unit | SimBaCLFactor)


def is_repeated(run: Run, name: str) -> bool:
    """Whether a plate, a mask or a scale counts the terms that a site holds more than once."""
    site, shape = run.sites[name], run.log_prob(name).shape
    own = unwrapped(site).batch_shape if isinstance(unwrapped(site), Unit) else shape
    return not (fits(shape, own) and fits(np.shape(site["scale"]), own))


def is_other_observation(site: Site) -> bool:
    """Whether the site holds data that no `SimBaCLFactor` describes."""
    observed = site["type"] == "sample" and site["is_observed"]
    return observed and not holds_terms(site)


def unwrapped(site: Site) -> dist.Distribution:
    distribution = site["fn"]
    while hasattr(distribution, "base_dist"):
        distribution = distribution.base_dist
    return distribution


def transform_of(site: Site) -> dist.transforms.Transform:
    """The map from real numbers to the site's support."""
    if site["type"] == "param":
        return biject_to(site["kwargs"].get("constraint", constraints.real))
    if isinstance(unwrapped(site), SimBaCLFactor):
        raise ValueError(NO_OBSERVATIONS)
    if site["fn"].support.is_discrete:
        raise ValueError(
            f"The site {site['name']!r} is discrete and not observed, so it cannot be optimised. "
            "Pass its obs, make it a hidden state, or fit a model for each value and compare them."
        )
    return biject_to(site["fn"].support)


def support_of(site: Site) -> constraints.Constraint:
    """That of each element, where they do not constrain each other."""
    is_param = site["type"] == "param"
    support = site["kwargs"].get("constraint", constraints.real) if is_param else site["fn"].support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def has_edge(site: Site) -> bool:
    return not isinstance(support_of(site), type(constraints.real))


def plain_prior(prior: dist.Distribution) -> dist.Distribution:
    """The prior without the wrappers that only change its shape."""
    while type(prior).__name__ in ("ExpandedDistribution", "Independent", "MaskedDistribution"):
        prior = prior.base_dist
    return prior


def centre_and_spread(site: Site) -> tuple[Array | float, Array | float]:
    """Of the prior, on the unconstrained scale. They may be rough: any choice is exact."""
    prior, transform = plain_prior(site.get("fn")), transform_of(site)
    if site["type"] != "sample" or isinstance(prior, dist.Uniform):
        return 0.0, 1.0
    is_real = not has_edge(site) or isinstance(prior, dist.LogNormal)
    if is_real and hasattr(prior, "loc") and hasattr(prior, "scale"):
        return prior.loc, prior.scale
    try:
        mean, variance = (jnp.asarray(each, float) for each in (prior.mean, prior.variance))
    except Exception:  # a family lacks these in many ways
        return 0.0, 1.0
    if transform.inverse_shape(shape := site["fn"].shape()) != shape:
        return 0.0, 1.0
    mean = jnp.broadcast_to(mean, shape)
    centre, slope = jax.jvp(transform.inv, (mean,), (jnp.ones_like(mean),))
    spread = abs(slope) * jnp.sqrt(variance)
    is_usable = jnp.isfinite(centre) & jnp.isfinite(spread) & (spread > 0)
    return jnp.where(is_usable, centre, 0.0), jnp.where(is_usable, spread, 1.0)
