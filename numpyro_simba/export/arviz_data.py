"""Draws, pointwise log likelihoods and predictions as ArviZ data."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float, PRNGKeyArray

from numpyro_simba.export.labels import DRAWS, labelled, storable
from numpyro_simba.factor.interception import Evaluation
from numpyro_simba.program.keys import split_keys
from numpyro_simba.program.objective import Objective
from numpyro_simba.program.sites import Site, is_other_observation
from numpyro_simba.program.space import map_staged


def to_arviz(
    objective: Objective,
    z: Float[np.ndarray, "chains draws parameters"],
    rng_key: PRNGKeyArray,
    log_likelihood: bool,
    posterior_predictive: bool,
    coords: Mapping[str, Sequence[Any]],
    dims: Mapping[str, Sequence[str]],
) -> Any:
    import arviz  # slow to import, and needed nowhere else

    space, next_key = objective.space, split_keys(rng_key)
    flat, shared_key = z.reshape(-1, z.shape[-1]), next_key()
    others = {name: site for name, site in space.sites.items() if is_other_observation(site)}

    def site_array(name: str, values: Any, leading: tuple[str, ...]) -> xr.DataArray:
        names = dims.get(name) or _dims(space.sites[name], np.ndim(values) - len(leading))
        array = xr.DataArray(np.asarray(values), dims=(*leading, *names))
        return array.assign_coords(
            {dim: coords.get(str(dim), range(n)) for dim, n in array.sizes.items()}
        )

    def by_chain(values: Any) -> np.ndarray:
        return np.asarray(values).reshape(*z.shape[:2], *np.shape(values)[1:])

    def predict(z: Array, key: PRNGKeyArray) -> tuple[list[Array], dict[str, tuple[Array, Array]]]:
        run = space.run(z, key)
        keys = iter(jax.random.split(key, len(run.evaluations) + len(others)))
        simulated = [each.replicate(next(keys)) for each in run.evaluations]
        extra = {}
        for name in others:
            prior, value = run.sites[name]["fn"], jnp.asarray(run.sites[name]["value"])
            batch = jnp.shape(terms := prior.log_prob(value))
            extra[name] = terms, prior.expand(batch).sample(next(keys))
        return simulated if posterior_predictive else [], extra

    keys = jax.random.split(next_key(), len(flat))
    simulated, extra = map_staged(space.stage(predict, shared_key), jnp.asarray(flat, float), keys)
    groups: dict[str, dict[str, xr.DataArray]] = {
        "posterior": {name: site_array(name, v, DRAWS) for name, v in space.constrain(z).items()},
        "observed_data": {
            name: site_array(name, site["value"], ()) for name, site in others.items()
        },
    }
    prefixes = [f"{each.name}_" if len(space.evaluations) > 1 else "" for each in space.evaluations]
    factors = list(zip(space.evaluations, prefixes, strict=True))
    groups["observed_data"] |= {
        str(each.name): labelled(each, each.obs, pre) for each, pre in factors
    }
    if posterior_predictive:
        group = {name: site_array(name, by_chain(v[1]), DRAWS) for name, v in extra.items()}
        for (each, prefix), values in zip(factors, simulated, strict=True):
            group[str(each.name)] = labelled(each, by_chain(values), prefix)
        groups["posterior_predictive"] = group
    if log_likelihood:
        group = {name: site_array(name, by_chain(v[0]), DRAWS) for name, v in extra.items()}
        # One key for all the draws, so that their differences are not Monte Carlo noise.
        terms = objective.map(lambda point: objective.terms(point, shared_key)[1], flat)
        for (each, prefix), values in zip(factors, zip(*terms, strict=True), strict=True):
            group[str(each.name)] = _pointwise(each, by_chain(np.array(values)), prefix)
        groups["log_likelihood"] = group

    numbered = dict(zip(DRAWS, map(np.arange, z.shape), strict=False))
    datasets: dict[str, Any] = {
        name: xr.Dataset(group, attrs={"inference_library": "numpyro_simba"}).assign_coords(
            {} if name == "observed_data" else numbered
        )
        for name, group in groups.items()
    }
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**datasets)
    return xr.DataTree.from_dict(datasets)


def _dims(site: Site, ndim: int) -> list[str]:
    plates = {}
    if site["type"] == "sample":
        batch_ndim = ndim - site["fn"].event_dim
        plates = {batch_ndim + frame.dim: frame.name for frame in site["cond_indep_stack"]}
    return [plates.get(axis, f"{site['name']}_dim_{axis}") for axis in range(ndim)]


def _pointwise(evaluation: Evaluation, terms: np.ndarray, prefix: str) -> xr.DataArray:
    if not np.isfinite(terms).all():
        raise ValueError(
            f"The log likelihood of {evaluation.name!r} is not finite for some draws, which would "
            "make loo NaN. Raise num_simulations, or pass log_likelihood=False."
        )
    single = evaluation.blocks is None
    dim = prefix + ("individual" if single else "block")
    labels = evaluation.labels.individuals if evaluation.blocks is None else evaluation.blocks
    array = xr.DataArray(terms, {dim: storable(labels)}, dims=(*DRAWS, dim))
    # Blocks that say nothing about the parameters, such as those never observed, break loo.
    varies = np.ptp(terms, axis=(0, 1)) > 1e-6 * abs(terms).max(axis=(0, 1))
    return array[..., varies] if varies.any() else array
