"""A model's parameters as one vector of real numbers, in the order the model declares them."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from numpyro_simba._tracing.staging import Staged, stage
from numpyro_simba.factor.interception import Interceptor
from numpyro_simba.hmm.checks import unknown_name
from numpyro_simba.program.sites import (
    BoundModel,
    Run,
    Site,
    has_edge,
    is_parameter,
    transform_of,
)

Vector = Float[np.ndarray, " parameters"]
Params = dict[str, Array]

# Pairs (share, drop) that turn a start z into z * share - drop, from z itself to slow rates.
MILDER = ((1.0, 0.0), (0.25, 0.0), (0.02, 0.0), (0.25, 2.0), (0.25, 5.0))


class ParameterSpace:
    """Found by running the model once, at the given values or else in the middle of the priors.

    Attributes:
        point: Those values, unconstrained.
        visited: Where the model was run: `point`, unless it is invalid there and only a start.
        shapes: Each site's unconstrained shape.
        evaluations: That run's uses of a factor, which hold the data.
    """

    def __init__(self, model: BoundModel, given: Mapping[str, Any], *, complete: bool) -> None:
        self.model = model
        found: dict[str, np.ndarray] = {}

        def choose(share: float, drop: float, site: Site) -> Any:
            name, transform = site["name"], transform_of(site)
            if name not in given and complete:
                raise ValueError(f"params has no value for {name!r}: give one for every site.")
            if name not in found:
                found[name] = _unconstrained(site, given[name]) if name in given else _middle(site)
            return transform(jnp.asarray(found[name] * share - drop, float))

        # A start at which a rate overflows says nothing against the model: try milder ones.
        faults = []
        for share, drop in MILDER[:1] if complete else MILDER:
            try:
                run = model.run(functools.partial(choose, share, drop), jax.random.key(0))
                break
            except ValueError as fault:
                faults.append(fault)
        else:
            raise faults[0]
        for name in given:
            if name not in run.sites:
                raise unknown_name("site", name, found)
        if not run.evaluations:
            raise ValueError(
                "The model never evaluates a SimBaCLFactor. End it with "
                "SimBaCLFactor(hmm).factor('y', y), outside any jit of your own."
            )
        self.shapes = {name: value.shape for name, value in found.items()}
        self.point: Vector = np.concatenate([np.zeros(0), *(v.ravel() for v in found.values())])
        self.visited = self.point * share - drop
        self.evaluations, self.sites = run.evaluations, run.sites

    @functools.cached_property
    def slices(self) -> dict[str, slice]:
        ends = np.cumsum([0, *map(math.prod, self.shapes.values())]).tolist()
        return dict(zip(self.shapes, map(slice, ends, ends[1:]), strict=True))

    @functools.cached_property
    def names(self) -> list[str]:
        return [
            label for name, shape in self.shapes.items() for label in element_names(name, shape)
        ]

    @functools.cached_property
    def is_constrained(self) -> np.ndarray:
        """For each coordinate, whether its site's support has an edge."""
        return np.concatenate(
            [
                np.full(math.prod(shape), has_edge(self.sites[name]))
                for name, shape in self.shapes.items()
            ]
        )

    def run(self, z: Any, rng_key: PRNGKeyArray, terms: Interceptor | None = None) -> Run:
        def value_of(site: Site) -> Array:
            name = site["name"]
            return transform_of(site)(
                jnp.asarray(z, float)[self.slices[name]].reshape(self.shapes[name])
            )

        return self.model.run(value_of, rng_key, terms)

    def stage(self, function: Callable[..., Any], *examples: Any) -> Staged:
        """Stage `function(z, *examples)`, with its constants moved to the device once."""
        return jax.device_put(stage(function, jnp.asarray(self.point, float), *examples))

    def constrain(self, z: Float[Any, "*batch parameters"]) -> Params:
        """The values of the parameter sites, then of the deterministic ones."""
        z = jnp.asarray(z, float)
        values = map_staged(self.values, z.reshape(math.prod(z.shape[:-1]), z.shape[-1]))
        return {
            name: values[name].reshape((*z.shape[:-1], *values[name].shape[1:]))
            for name in [*self.shapes, *self.deterministic]
        }

    def params(self, z: Float[Any, "*batch parameters"]) -> Params:
        return {name: value for name, value in self.constrain(z).items() if name in self.shapes}

    def unconstrain(self, batch: Mapping[str, Any]) -> Float[np.ndarray, "batch parameters"]:
        """From constrained values with one leading axis. Other keys are left aside."""
        if missing := [name for name in self.shapes if name not in batch]:
            raise ValueError(f"There is no value for {missing}: give one for every site.")
        values = {name: jnp.asarray(np.asarray(batch[name], float), float) for name in self.shapes}

        def flatten(params: Params) -> Array:
            found = {}

            def value_of(site: Site) -> Array:
                value = _shaped(site, params[site["name"]])
                found[site["name"]] = transform_of(site).inv(value).ravel()
                return value

            self.model.run(value_of, jax.random.key(0))
            return jnp.concatenate(list(found.values()))

        example = {name: value[0] for name, value in values.items()}
        return np.asarray(map_staged(stage(flatten, example), values), float)

    def translate(
        self, z: Float[np.ndarray, "batch others"], other: "ParameterSpace"
    ) -> Float[np.ndarray, "batch parameters"]:
        """The points here at which the sites have the values that `z` gives them in `other`."""
        if other.model.model is self.model.model and other.names == self.names:
            same = self.params(z[:2]), other.params(z[:2])
            if all(jax.tree.leaves(jax.tree.map(np.array_equal, *same))):
                return z
        if not self.shapes:
            return np.zeros((len(z), 0))
        points = self.unconstrain(other.constrain(z))
        if not np.isfinite(points).all():
            names = ", ".join(np.array(self.names)[~np.isfinite(points).all(axis=0)])
            raise ValueError(
                f"Some draws of {names} are outside this model's support. Pass the model that was "
                "fitted, or the estimate's params."
            )
        return points

    @functools.cached_property
    def deterministic(self) -> list[str]:
        return [name for name, site in self.sites.items() if site["type"] == "deterministic"]

    @functools.cached_property
    def values(self) -> Staged:
        def values(z: Array) -> Params:
            sites = self.run(z, jax.random.key(0)).sites
            return {
                name: jnp.asarray(site["value"])
                for name, site in sites.items()
                if is_parameter(site) or name in self.deterministic
            }

        return self.stage(values)


def space_at(
    model: Callable[..., Any], params: Any, model_args: Any, model_kwargs: Mapping[str, Any] | None
) -> ParameterSpace:
    if not isinstance(params, Mapping):
        raise TypeError(f"params is a {type(params).__name__}, but must be a dict like fit.params.")
    return ParameterSpace(BoundModel.of(model, model_args, model_kwargs), params, complete=True)


@jax.jit
def call_staged(function: Staged, *args: Any) -> Any:
    return function(*args)


@jax.jit
def map_staged(function: Staged, *args: Any) -> Any:
    return jax.lax.map(lambda each: function(*each), args)


def element_names(name: str, shape: tuple[int, ...]) -> list[str]:
    return [f"{name}[{', '.join(map(str, i))}]" if i else name for i in np.ndindex(shape)]


def _shape(site: Site) -> tuple[int, ...]:
    if site["type"] == "sample":
        return site["fn"].shape(site["kwargs"].get("sample_shape", ()))
    return jnp.shape(_initial_param(site))


def _initial_param(site: Site) -> Any:
    initial = site["args"][0]
    if initial is None or isinstance(initial, Mapping | list | tuple):
        raise ValueError(f"numpyro.param({site['name']!r}) needs an array as its initial value.")
    return initial(jax.random.key(0)) if callable(initial) else initial


def _shaped(site: Site, value: Any) -> Array:
    value, shape = jnp.asarray(value, float), _shape(site)
    if value.shape not in ((), shape):
        raise ValueError(f"{site['name']!r} was given shape {value.shape}, but has shape {shape}.")
    return jnp.broadcast_to(value, shape)


def _unconstrained(site: Site, value: Any) -> np.ndarray:
    transform = transform_of(site)
    z = np.asarray(transform.inv(_shaped(site, value)), float)
    if not np.isfinite(z).all():
        raise ValueError(
            f"{site['name']!r} is {value}, but must lie strictly inside {transform.codomain}."
        )
    return z


def _middle(site: Site) -> np.ndarray:
    """The prior's median, or its mean, or else 0 on the unconstrained scale."""
    transform, shape = transform_of(site), _shape(site)
    if site["type"] == "param":
        return _unconstrained(site, _initial_param(site))
    for centre in (lambda prior: prior.icdf(0.5), lambda prior: prior.mean):
        try:
            z = np.asarray(
                transform.inv(jnp.broadcast_to(centre(_plain(site["fn"])), shape)), float
            )
        except (NotImplementedError, ImportError, ValueError):
            continue
        if np.isfinite(z).all():
            return z
    return np.zeros(transform.inverse_shape(shape))


def _plain(prior: Any) -> Any:
    """The prior without the wrappers that only change its shape."""
    while type(prior).__name__ in ("ExpandedDistribution", "Independent", "MaskedDistribution"):
        prior = prior.base_dist
    return prior
