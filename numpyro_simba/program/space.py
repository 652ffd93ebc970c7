"""A model's parameters as one vector of real numbers, in the order the model declares them."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree
from numpyro import handlers

from numpyro_simba._tracing.records import AnyArray, evolve, is_traced
from numpyro_simba._tracing.staging import Staged, call_staged, map_staged, stage
from numpyro_simba.factor.interception import Evaluation, Interceptor
from numpyro_simba.hmm.arguments import Numbers, ParameterValues
from numpyro_simba.hmm.checks import unknown_name
from numpyro_simba.hmm.draws import derived_key
from numpyro_simba.program.sites import (
    BoundModel,
    Run,
    Site,
    has_edge,
    is_module,
    is_other_observation,
    plain_prior,
    transform_of,
)
from numpyro_simba.program.weighting import Weighting, Wiring, find_weighting

Vector = Float[np.ndarray, " parameters"]
Mask = Bool[np.ndarray, " parameters"]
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
        weighting: How their terms enter the log density.
        has_jacobian: Whether densities are those of the unconstrained vector.
    """

    has_jacobian = False

    def __init__(self, model: BoundModel, given: Mapping[str, Numbers], *, complete: bool) -> None:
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
        self.deterministic, self._is_plain = run.deterministic, run.is_plain
        self._factor_names: list[str] = []
        for index, each in enumerate(run.evaluations):
            name = each.name or self.wiring.site_of(index) or "obs"
            self._factor_names.append(f"{name}_{index}" if name in self._factor_names else name)
        self.evaluations = self._named(run).evaluations
        if run.is_plain:
            ones = [np.ones(each.likelihood.layout.num_blocks) for each in run.evaluations]
            self.weighting = Weighting(ones, ones)
        else:
            self.weighting = find_weighting(self.wiring, self.visited, self.evaluations)

    @functools.cached_property
    def wiring(self) -> Wiring:
        def run_with(z: Array, terms: Interceptor) -> Run:
            return self.model.run(constraining(self.by_site(z)), jax.random.key(0), terms)

        return Wiring(run_with, self.point, self.evaluations)

    @functools.cached_property
    def data_sites(self) -> list[str]:
        """The sites with data that no factor describes. A conditioned parameter is not one."""
        return [
            name
            for name, site in self.sites.items()
            if is_other_observation(site)
            and (not site.get("is_conditioned") or self.wiring.reads_parameters(name))
        ]

    @property
    def counts_data_once(self) -> bool:
        """Whether the log density is that of a posterior, with no observation scaled or mixed."""
        is_once = all(np.isin(each, (0, 1)).all() for each in self.weighting.weights)
        scaled = any(self.sites[name]["scale"] is not None for name in self.data_sites)
        return self.weighting.is_sum and is_once and not scaled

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
        edges = [has_edge(self.sites[name]) for name in self.shapes]
        return np.repeat(np.array(edges, bool), list(map(math.prod, self.shapes.values())))

    def named(self, which: Mask) -> str:
        """Some coordinates, for a message."""
        return ", ".join(np.array(self.names)[which])

    def at(self, z: Vector) -> "ParameterSpace":
        """The same space with another `point`, which saves running the model again."""
        return evolve(self, point=z, visited=z)

    def with_jacobian(self) -> "ParameterSpace":
        """The same space, in which a mode lies near the posterior's median."""
        return evolve(self, has_jacobian=True)

    def by_site(self, z: AnyArray) -> Params:
        """The unconstrained value of each."""
        z = jnp.asarray(z, float)
        return {name: z[place].reshape(self.shapes[name]) for name, place in self.slices.items()}

    def joined(self, by_site: Mapping[str, ArrayLike]) -> Array:
        pieces = (jnp.broadcast_to(by_site[k], shape).ravel() for k, shape in self.shapes.items())
        return jnp.concatenate([jnp.zeros(0), *pieces])

    def point_of(self, value_of: Callable[[Site], Array], rng_key: PRNGKeyArray) -> Array:
        """Where the sites have the constrained values that `value_of` gives them in turn."""
        sites = self.model.run(value_of, rng_key).sites
        return self.joined({k: transform_of(sites[k]).inv(sites[k]["value"]) for k in self.shapes})

    def log_prior(self, z: Array, run: Run) -> Array:
        """Of a run at z, with the Jacobian if this space has it."""
        total = run.log_prior
        for name, free in self.by_site(z).items() if self.has_jacobian else ():
            site = run.sites[name]
            total += transform_of(site).log_abs_det_jacobian(free, site["value"]).sum()
        return total

    def run(self, z: AnyArray, rng_key: PRNGKeyArray, terms: Interceptor | None = None) -> Run:
        return self._named(self.model.run(constraining(self.by_site(z)), rng_key, terms))

    def _named(self, run: Run) -> Run:
        if len(run.evaluations) != len(self._factor_names):
            raise ValueError(
                f"The model used a factor {len(self._factor_names)} times in one run and "
                f"{len(run.evaluations)} in another. Take it out of any jit or `if` of your own."
            )
        pairs = zip(run.evaluations, self._factor_names, strict=True)
        return dataclasses.replace(run, evaluations=[e._replace(name=name) for e, name in pairs])

    def stage(self, function: Callable[..., PyTree], *examples: PyTree) -> Staged:
        """Stage `function(z, *examples)`, with its constants moved to the device once."""
        return jax.device_put(stage(function, jnp.asarray(self.point, float), *examples))

    def constrain(self, z: Float[AnyArray, "*batch parameters"]) -> Params:
        """The values of the parameter sites, then of the deterministic ones."""
        return _mapped(self.values, z, [*self.shapes, *self.deterministic])

    def params(self, z: Float[AnyArray, "*batch parameters"]) -> Params:
        return _mapped(self._free_values, z, list(self.shapes))

    def unconstrain(self, batch: Mapping[str, Numbers]) -> Float[np.ndarray, "batch parameters"]:
        """From constrained values with one leading axis. Other keys are left aside."""
        if missing := [name for name in self.shapes if name not in batch]:
            raise ValueError(f"There is no value for {missing}: give one for every site.")
        values = {name: jnp.asarray(np.asarray(batch[name], float), float) for name in self.shapes}

        def flatten(params: Params) -> Array:
            key = jax.random.key(0)
            return self.point_of(lambda site: _shaped(site, params[site["name"]]), key)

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
            names = self.named(~np.isfinite(points).all(axis=0))
            raise ValueError(
                f"Some draws of {names} are outside this model's support. Pass the model that was "
                "fitted, or the estimate's params."
            )
        return points

    @functools.cached_property
    def values(self) -> Staged:
        """Maps z to the values of the parameter sites, the deterministic and the fixed ones."""
        if self._is_plain or not any(map(self.wiring.reads_terms, self.deterministic)):
            return self._free_values
        return self._staged_values(Evaluation.run)

    @functools.cached_property
    def _free_values(self) -> Staged:
        """The same without evaluating the factors, so wrong for a site computed from one."""
        return self._staged_values(None)

    def _staged_values(self, terms: Interceptor | None) -> Staged:
        def values(z: Array) -> Params:
            sites = self.run(z, _key_of(z), terms).sites
            return {name: jnp.asarray(sites[name]["value"]) for name in names}

        names = [*self.shapes, *self.deterministic, *self.fixed]
        return self.stage(values)

    @property
    def fixed(self) -> list[str]:
        """The would-be parameters that `condition` or `substitute` gave a value."""
        return [
            name
            for name, site in self.sites.items()
            if (site.get("is_fixed") and name not in self.modules)
            or (is_other_observation(site) and name not in self.data_sites)
        ]

    @property
    def modules(self) -> dict[str, PyTree]:
        """The fixed trees of weights."""
        params = {name: x["value"] for name, x in self.sites.items() if x["type"] == "param"}
        return {name: value for name, value in params.items() if is_module(name, value)}


def constraining(free: Params) -> Callable[[Site], Array]:
    return lambda site: transform_of(site)(free[site["name"]])


def _key_of(z: Array) -> PRNGKeyArray:
    """One for each point, so that a random `deterministic` site differs from draw to draw."""
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(z).astype(jnp.float32), jnp.uint32)
    odd_numbers = np.arange(1, 2 * len(z), 2, dtype=np.uint32)
    return derived_key(jax.random.key(0), (bits * odd_numbers).sum())


def _mapped(function: Staged, z: AnyArray, names: list[str]) -> Params:
    z = np.asarray(z, jnp.result_type(float)) if not is_traced(z) else z
    batch = z.shape[:-1]
    values = map_staged(function, z.reshape(math.prod(batch), z.shape[-1]))
    return {name: values[name].reshape((*batch, *values[name].shape[1:])) for name in names}


def require_inside(z: Vector, names: list[str]) -> Vector:
    if not np.isfinite(z).all():
        outside = ", ".join(np.array(names)[~np.isfinite(z)])
        raise ValueError(f"The values given for {outside} are not strictly inside the support.")
    return z


def space_at(
    model: Callable[..., object],
    params: ParameterValues,
    model_args: Sequence[object],
    model_kwargs: Mapping[str, object] | None,
) -> ParameterSpace:
    if not isinstance(params, Mapping):
        raise TypeError(f"params is a {type(params).__name__}, but must be a dict like fit.params.")
    bound = BoundModel.of(model, model_args, model_kwargs).with_modules(params)
    return ParameterSpace(bound, params, complete=True)


def element_names(name: str, shape: tuple[int, ...]) -> list[str]:
    return [f"{name}[{', '.join(map(str, i))}]" if i else name for i in np.ndindex(shape)]


def _shape(site: Site) -> tuple[int, ...]:
    if site["type"] == "sample":
        return site["fn"].shape(site["kwargs"].get("sample_shape", ()))
    return jnp.shape(_initial_param(site))


def _initial_param(site: Site) -> ArrayLike:
    # A function as the initial value leaves no argument, and asks the handlers for a key.
    initial = site["args"][0] if site["args"] else handlers.seed(site["fn"], 0)()
    if initial is None or isinstance(initial, Mapping | list | tuple):
        raise ValueError(
            f"numpyro.param({site['name']!r}) needs an array as its initial value. Fit a module's "
            "weights with SVI, and then pass them with the parameters or the draws."
        )
    return initial


def _shaped(site: Site, value: Numbers) -> Array:
    value, shape = jnp.asarray(value, float), _shape(site)
    if value.shape not in ((), shape):
        raise ValueError(f"{site['name']!r} was given shape {value.shape}, but has shape {shape}.")
    return jnp.broadcast_to(value, shape)


def _unconstrained(site: Site, value: Numbers) -> np.ndarray:
    transform = transform_of(site)
    z = np.asarray(transform.inv(_shaped(site, value)), float)
    # A map onto a simplex or a matrix has an inverse that ignores part of the value.
    is_whole = z.shape == _shape(site) or np.allclose(
        transform(z), np.asarray(value), rtol=1e-2, atol=1e-2
    )
    if not (np.isfinite(z).all() and is_whole):
        raise ValueError(
            f"{site['name']!r} is {value}, but must lie strictly inside {transform.codomain}."
        )
    return z


def _middle(site: Site) -> np.ndarray:
    """The prior's median, or its mean, or else 0 on the unconstrained scale."""
    transform, shape = transform_of(site), _shape(site)
    if site["type"] == "param":
        return _unconstrained(site, _initial_param(site))
    prior = plain_prior(site["fn"])

    def unconstrained(centre: Callable[[], ArrayLike]) -> Array:
        return transform.inv(jnp.broadcast_to(jnp.asarray(centre(), float), shape))

    is_normal = isinstance(prior, dist.Normal)
    for centre in (lambda: prior.loc if is_normal else prior.icdf(0.5), lambda: prior.mean):
        try:
            # Staged, it is compiled as one piece and not operation by operation.
            z = np.asarray(call_staged(stage(functools.partial(unconstrained, centre))), float)
        except Exception:  # a family lacks these in many ways, and neither is needed
            continue
        if np.isfinite(z).all():
            return z
    return np.zeros(transform.inverse_shape(shape))
