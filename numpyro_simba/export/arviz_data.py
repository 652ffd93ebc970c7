"""Draws, pointwise log likelihoods and predictions as ArviZ data."""

import contextlib
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from numpyro_simba.export.axes import Axes
from numpyro_simba.export.labels import DRAWS
from numpyro_simba.factor.interception import Evaluation
from numpyro_simba.program.keys import split_keys
from numpyro_simba.program.objective import Objective
from numpyro_simba.program.space import ParameterSpace, map_staged

Group = dict[str, xr.DataArray]
# Arrays with one row for each draw, by the name of their site.
Rows = dict[str, Any]


def arviz_groups(
    objective: Objective,
    z: Float[np.ndarray, "chains draws parameters"],
    rng_key: PRNGKeyArray,
    log_likelihood: bool,
    posterior_predictive: bool,
    coords: Mapping[str, Sequence[Hashable]],
    dims: Mapping[str, Sequence[str]],
) -> dict[str, xr.Dataset]:
    space, next_key = objective.space, split_keys(rng_key)
    flat, shared_key = z.reshape(-1, z.shape[-1]), next_key()
    targets = space.weighting.targets(space.evaluations)
    factors = {str(each.evaluation.name): each.evaluation for each in targets}
    shared = {name: _dimensions(each, len(factors) > 1) for name, each in factors.items()}
    axes = Axes(
        {dim: index for each in shared.values() for dim, index in each.items()}, coords, dims
    )

    def by_chain(rows: ArrayLike) -> np.ndarray:
        return np.asarray(rows).reshape(*z.shape[:2], *np.shape(rows)[1:])

    def site_array(name: str, values: ArrayLike, shape: tuple[int, ...]) -> xr.DataArray:
        return axes.array(values, axes.of_site(space.sites[name], shape))

    def data_array(name: str, values: ArrayLike) -> xr.DataArray:
        if name not in factors:
            return site_array(name, values, shapes[name])
        names = list(shared[name])[:3]
        array = axes.array(values, names)
        return array.squeeze(names[2], drop=True) if array.shape[-1] == 1 else array

    observed = {name: np.asarray(space.sites[name]["value"]) for name in space.data_sites}
    shapes = {
        name: np.broadcast_shapes(value.shape, space.sites[name]["fn"].shape())
        for name, value in observed.items()
    }
    observed = {name: np.broadcast_to(value, shapes[name]) for name, value in observed.items()}
    observed |= {name: np.asarray(each.obs) for name, each in factors.items()}
    fixed = {name: space.sites[name]["value"] for name in space.fixed}
    groups: dict[str, Group] = {
        "posterior": {k: site_array(k, v, v.shape[2:]) for k, v in space.constrain(z).items()},
        "observed_data": {name: data_array(name, value) for name, value in observed.items()},
        "constant_data": {name: site_array(name, v, np.shape(v)) for name, v in fixed.items()},
    }
    other_terms, predicted = _at_draws(
        space, flat, next_key(), log_likelihood, posterior_predictive
    )
    groups["posterior_predictive"] = {
        name: data_array(name, by_chain(predicted[name])) for name in observed if name in predicted
    }
    if log_likelihood:
        group = {
            name: axes.array(
                by_chain(rows), axes.of_site(space.sites[name], shapes[name])[: rows.ndim - 1]
            )
            for name, rows in other_terms.items()
        }
        taken = {dim for array in group.values() for dim in array.dims}
        for name, rows in _factor_terms(objective, flat, shared_key).items():
            dim = list(shared[name])[1 if factors[name].blocks is None else 3]
            array = axes.array(by_chain(rows), [dim] if rows.ndim > 1 else [])
            group[name] = _informative(name, array, taken)
        groups["log_likelihood"] = group
    return _assembled(groups, z.shape[:2])


def without_slashes(dataset: xr.Dataset) -> xr.Dataset:
    """Dots for the slashes of `handlers.scope`, which netCDF and `DataTree` take for paths."""
    names = {str(name) for name in (*dataset.variables, *dataset.dims)}
    return dataset.rename({name: name.replace("/", ".") for name in names if "/" in name})


def _dimensions(evaluation: Evaluation, is_one_of_several: bool) -> dict[str, pd.Index]:
    prefix = f"{evaluation.name}_" if is_one_of_several else ""
    labels = dict(zip(("time", "individual", "channel"), evaluation.labels, strict=True))
    labels |= {} if evaluation.blocks is None else {"block": evaluation.blocks}
    return {prefix + dim: index for dim, index in labels.items()}


def _at_draws(
    space: ParameterSpace, z: np.ndarray, rng_key: PRNGKeyArray, score: bool, predict: bool
) -> tuple[Rows, Rows]:
    """The pointwise log likelihoods of the ordinary data, and predictions of all the data."""
    others, weighting = space.data_sites, space.weighting
    if not (others and score) and not predict:
        return {}, {}

    def at(z: Array, key: PRNGKeyArray) -> tuple[Rows, Rows]:
        run = space.run(z, key)
        terms, predicted = {name: run.observed[name] for name in others}, {}
        if predict:
            keys = list(jax.random.split(key, len(others) + len(run.evaluations)))
            for name in others:
                family = run.sites[name]["fn"].expand(terms[name].shape)
                with contextlib.suppress(NotImplementedError):  # a density with no sampler
                    predicted[name] = family.sample(keys.pop())
            counted = [weighting.counted(each, i) for i, each in enumerate(run.evaluations)]
            simulated = weighting.replicate(counted, keys[: len(counted)])
            predicted |= {str(e.name): data for e, data in zip(counted, simulated, strict=True)}
        return terms, predicted

    keys = jax.random.split(rng_key, len(z))
    return map_staged(space.stage(at, rng_key), jnp.asarray(z, float), keys)


def _factor_terms(objective: Objective, z: np.ndarray, rng_key: PRNGKeyArray) -> Rows:
    """As `numpyro.infer.log_likelihood` has them: with masks, and without `handlers.scale`."""
    space, weighting = objective.space, objective.space.weighting
    if weighting.fault is not None:
        weighting.require_sum("A pointwise log likelihood, which log_likelihood=False leaves out,")
    # One key for all the draws, so that their differences are not Monte Carlo noise.
    terms = objective.map(lambda point: objective.terms(point, rng_key)[1], z)
    mixed = {mixture.members[0] for mixture in weighting.mixtures}
    rows = {}
    for i, evaluation, _ in weighting.targets(space.evaluations):
        name = str(evaluation.name)
        if i in mixed:
            site = str(space.wiring.site_of(i))
            values = np.array([space.wiring.at(*each)[site] for each in zip(z, terms, strict=True)])
            by_block = values.shape[1:] == terms[0][i].shape
            rows[name] = values if by_block else values.reshape(len(z), -1).sum(axis=1)
        else:
            weights = weighting.unscaled[i]
            rows[name] = np.where(weights != 0, [each[i] for each in terms], 0) * weights
    return rows


def _informative(name: str, terms: xr.DataArray, taken: set[Hashable]) -> xr.DataArray:
    """Without the blocks that say nothing, such as those never observed, which break loo."""
    values = terms.to_numpy()
    if not np.isfinite(values).all():
        raise ValueError(
            f"The log likelihood of {name!r} is not finite for some draws, which would "
            "make loo NaN. Raise num_simulations, or pass log_likelihood=False."
        )
    varies = np.ptp(values, axis=(0, 1)) > 1e-6 * abs(values).max(axis=(0, 1))
    if varies.all() or not varies.any():
        return terms
    # Beside a site that has all of the dimension, the gaps would come back as NaN.
    dim = terms.dims[-1]
    return terms[..., varies].rename({dim: f"{name}_{dim}"} if dim in taken else {})


def _assembled(groups: dict[str, Group], shape: tuple[int, ...]) -> dict[str, xr.Dataset]:
    numbered = dict(zip(DRAWS, map(np.arange, shape), strict=True))
    datasets: dict[str, xr.Dataset] = {}
    for name, group in groups.items():
        # A site cannot share its name with a dimension.
        group = {
            site: array.rename({dim: f"{dim}_" for dim in array.dims if dim in group})
            for site, array in group.items()
        }
        if group:
            dataset = xr.Dataset(group, attrs={"inference_library": "numpyro_simba"})
            datasets[name] = dataset.assign_coords({} if name.endswith("_data") else numbered)
    return datasets


def sample_stats(stats: Mapping[str, Float[np.ndarray, "chains draws"]]) -> dict[str, xr.Dataset]:
    """The group of that name, if there are any."""
    group = {name: xr.DataArray(values, dims=DRAWS) for name, values in stats.items()}
    return _assembled(
        {"sample_stats": group}, np.shape(next(iter(stats.values()), np.zeros((0, 0))))
    )


def as_arviz(datasets: Mapping[str, xr.Dataset]) -> Any:
    import arviz  # slow to import, and needed nowhere else

    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**cast(Any, datasets))
    return xr.DataTree.from_dict({name: without_slashes(each) for name, each in datasets.items()})
