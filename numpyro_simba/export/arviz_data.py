"""Draws, pointwise log likelihoods and predictions as ArviZ data."""

import contextlib
import functools
import importlib.util
import warnings
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from numpyro_simba._tracing.staging import map_staged, stage
from numpyro_simba.export.labels import DRAWS, Axes, without_slashes
from numpyro_simba.factor.interception import Evaluation
from numpyro_simba.program.keys import split_keys
from numpyro_simba.program.objective import Objective
from numpyro_simba.program.sites import Site
from numpyro_simba.program.space import ParameterSpace

Group = dict[str, xr.DataArray]
# Arrays with one row for each draw, by the name of their site.
Rows = dict[str, Any]
_DATA_GROUPS = ("observed_data", "posterior_predictive", "prior_predictive")


def arviz_groups(
    objective: Objective,
    z: Float[np.ndarray, "chains draws parameters"],
    rng_key: PRNGKeyArray,
    *,
    log_likelihood: bool = False,
    posterior_predictive: bool = False,
    prior: bool = False,
    coords: Mapping[str, Sequence[Hashable]] | None = None,
    dims: Mapping[str, Sequence[str]] | None = None,
    group_terms: Mapping[str, Float[np.ndarray, "chains draws groups"]] | None = None,
    stats: Mapping[str, Float[np.ndarray, "chains draws"]] | None = None,
) -> dict[str, xr.Dataset]:
    """`group_terms` gives every factor's pointwise log likelihood, in place of its blocks'."""
    space, next_key = objective.space, split_keys(rng_key)
    flat, shared_key = z.reshape(-1, z.shape[-1]), next_key()
    targets = space.weighting.targets(space.evaluations)
    factors = {str(each.evaluation.name): each.evaluation for each in targets}
    shared = {name: _dimensions(each, len(factors) > 1) for name, each in factors.items()}
    labels = {dim: index for each in shared.values() for dim, index in each.items()}
    axes = Axes(labels, coords or {}, dims or {})

    def by_chain(rows: ArrayLike) -> np.ndarray:
        return np.asarray(rows).reshape(*z.shape[:2], *np.shape(rows)[1:])

    def site_array(name: str, values: ArrayLike, shape: tuple[int, ...]) -> xr.DataArray:
        return axes.array(values, axes.of_site(space.sites[name], shape))

    def parameters(points: np.ndarray) -> Group:
        return {k: site_array(k, v, v.shape[2:]) for k, v in space.constrain(points).items()}

    def data_array(name: str, values: ArrayLike) -> xr.DataArray:
        if name not in factors:
            return site_array(name, values, shapes[name])
        names = list(shared[name])[:3]
        array = axes.array(values, names)
        return array.squeeze(names[2], drop=True) if array.shape[-1] == 1 else array

    def predictions(rows: Rows) -> Group:
        return {name: data_array(name, by_chain(rows[name])) for name in observed if name in rows}

    def log_densities(sites: Iterable[str]) -> Group:
        """They have the axes of their sites, but for those of the event."""
        group = {}
        for name in sites:
            site, rows = space.sites[name], logs[name]
            names = axes.of_site(site, (*rows.shape[1:], *site["fn"].event_shape))
            group[name] = axes.array(by_chain(rows), names[: rows.ndim - 1])
        return group

    def factor_terms() -> Iterator[tuple[str, xr.DataArray]]:
        for name, terms in (group_terms or {}).items():
            dim = f"{name}_group" if len(factors) > 1 else "group"
            yield name, axes.array(terms, [axes.claim(dim, terms.shape[-1])])
        for name, rows in {} if group_terms else _block_terms(objective, flat, shared_key).items():
            dim = list(shared[name])[1 if factors[name].blocks is None else 3]
            yield name, axes.array(by_chain(rows), [dim] if rows.ndim > 1 else [])

    observed = {name: np.asarray(space.sites[name]["value"]) for name in space.data_sites}
    shapes = {
        name: np.broadcast_shapes(value.shape, space.sites[name]["fn"].shape())
        for name, value in observed.items()
    }
    observed = {name: np.broadcast_to(value, shapes[name]) for name, value in observed.items()}
    observed |= {name: np.asarray(each.obs) for name, each in factors.items()}
    fixed = {name: space.sites[name]["value"] for name in space.fixed}
    groups: dict[str, Group] = {
        "posterior": parameters(z),
        "observed_data": {name: data_array(name, value) for name, value in observed.items()},
        "constant_data": {name: site_array(name, v, np.shape(v)) for name, v in fixed.items()},
    }
    scored = [*(space.data_sites if log_likelihood else ()), *(space.shapes if prior else ())]
    logs, predicted = _at_draws(space, flat, next_key(), scored, posterior_predictive)
    groups["posterior_predictive"] = predictions(predicted)
    if log_likelihood:
        group = groups["log_likelihood"] = log_densities(space.data_sites)
        taken = {dim for array in group.values() for dim in array.dims}
        group |= {name: _informative(name, terms, taken) for name, terms in factor_terms()}
    if prior:
        from_prior = _prior_draws(space, next_key(), len(flat))
        groups["prior"] = parameters(by_chain(from_prior))
        _, predicted = _at_draws(space, from_prior, next_key(), [], predict=True)
        groups["prior_predictive"] = predictions(predicted)
        # On the constrained scale, where a check of sensitivity raises them to a power.
        groups["log_prior"] = log_densities(space.shapes)
    if posterior_predictive or prior:
        for name in factors:
            _add_tested(name, [groups[each] for each in _DATA_GROUPS if groups.get(each)])
    groups["sample_stats"] = {k: axes.array(v, []) for k, v in (stats or {}).items()}
    return _assembled(groups, z.shape[:2])


def _add_tested(name: str, groups: list[Group]) -> None:
    """Add a flat list of the tested cells for each channel, to the data and then the predictions.

    ArviZ's checks count NaN as a value, and take floats for continuous.
    """
    observed = groups[0][name]
    time, individual, *channel = observed.dims
    selections = {f"{name}_{x}": {dim: x} for dim in channel for x in observed[dim].to_numpy()}
    for title, selection in (selections or {name: {}}).items():
        rows, columns = np.nonzero(observed.sel(selection).notnull().to_numpy())
        cells = [each[name].sel(selection).to_numpy()[..., rows, columns] for each in groups]
        are_whole = all(((x == np.round(x)) & (abs(x) < 2**31)).all() for x in cells)
        dim = f"{title}_test"
        labels = {
            f"{dim}_time": (dim, observed[time].to_numpy()[rows]),
            f"{dim}_individual": (dim, observed[individual].to_numpy()[columns]),
            dim: np.arange(len(rows)),
        }
        for group, values in zip(groups, cells, strict=True):
            group[f"{title}_tested"] = xr.DataArray(
                values.astype(np.int32) if are_whole else values,
                labels,
                dims=(*DRAWS[: values.ndim - 1], dim),
            )


def _prior_draws(
    space: ParameterSpace, rng_key: PRNGKeyArray, num_draws: int
) -> Float[np.ndarray, "draws parameters"]:
    def draw(key: PRNGKeyArray) -> Array:
        keys = dict(zip(space.shapes, jax.random.split(key, len(space.shapes)), strict=True))

        def sample(site: Site) -> Array:
            if site["type"] == "sample":
                with contextlib.suppress(NotImplementedError):  # an improper prior
                    return site["fn"].sample(keys[site["name"]], site["kwargs"]["sample_shape"])
            raise ValueError(
                f"prior=True draws from the priors, but {site['name']!r} has none that can be "
                "sampled. Declare it by numpyro.sample with a proper prior, or drop prior=True."
            )

        return space.point_of(sample, key)

    return np.asarray(map_staged(stage(draw, rng_key), jax.random.split(rng_key, num_draws)))


def _dimensions(evaluation: Evaluation, is_one_of_several: bool) -> dict[str, pd.Index]:
    prefix = f"{evaluation.name}_" if is_one_of_several else ""
    labels = dict(zip(("time", "individual", "channel"), evaluation.labels, strict=True))
    labels |= {} if evaluation.blocks is None else {"block": evaluation.blocks}
    return {prefix + dim: index for dim, index in labels.items()}


def _at_draws(
    space: ParameterSpace, z: np.ndarray, rng_key: PRNGKeyArray, scored: list[str], predict: bool
) -> tuple[Rows, Rows]:
    """The pointwise log densities of the `scored` sites, and predictions of all the data."""
    others, weighting = space.data_sites, space.weighting
    if not scored and not predict:
        return {}, {}

    def at(z: Array, key: PRNGKeyArray) -> tuple[Rows, Rows]:
        run = space.run(z, key)
        terms, predicted = {name: run.log_prob(name) for name in scored}, {}
        if predict:
            keys = list(jax.random.split(key, len(others) + len(run.evaluations)))
            for name in others:
                family = run.sites[name]["fn"].expand(run.observed[name].shape)
                with contextlib.suppress(NotImplementedError):  # a density with no sampler
                    predicted[name] = family.sample(keys.pop())
            counted = [weighting.counted(each, i) for i, each in enumerate(run.evaluations)]
            simulated = weighting.replicate(counted, keys[: len(counted)])
            predicted |= {str(e.name): data for e, data in zip(counted, simulated, strict=True)}
        return terms, predicted

    keys = jax.random.split(rng_key, len(z))
    return map_staged(space.stage(at, rng_key), jnp.asarray(z, float), keys)


def _block_terms(objective: Objective, z: np.ndarray, rng_key: PRNGKeyArray) -> Rows:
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
    with_gaps = [site for site, x in groups.get("observed_data", {}).items() if x.isnull().any()]
    for name, group in groups.items():
        # A site cannot share its name with a dimension.
        group = {
            site: array.rename({dim: f"{dim}_" for dim in array.dims if dim in group})
            for site, array in group.items()
        }
        if group:
            dataset = xr.Dataset(group, attrs={"inference_library": "numpyro_simba"})
            # ArviZ plots every variable and no coordinate, and would count NaN cells as data.
            dataset = dataset.set_coords([site for site in with_gaps if f"{site}_tested" in group])
            datasets[name] = dataset.assign_coords({} if name.endswith("_data") else numbered)
    return datasets


def as_arviz(datasets: Mapping[str, xr.Dataset]) -> Any:
    import arviz  # slow to import, and needed nowhere else

    if arviz.__version__.startswith("0."):
        from numpyro_simba.export.inference_data import InferenceData

        return InferenceData(**cast(Any, datasets))
    # ArviZ 1 cannot summarise truth values.
    numeric = {
        name: each.assign({k: v.astype(np.int8) for k, v in each.items() if v.dtype == bool})
        for name, each in datasets.items()
        if name in ("posterior", "prior")
    }
    return xr.DataTree.from_dict(
        {k: without_slashes(x) for k, x in {**datasets, **numeric}.items()}
    )


@functools.cache
def estimators() -> Any:
    """What has `ess` and `rhat` for arrays. All of ArviZ takes seconds to import."""
    if importlib.util.find_spec("arviz_stats") is not None:
        return importlib.import_module("arviz_stats.base").array_stats
    # ArviZ 0.23 announces its successor, which is no news to someone who did not import it.
    warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
    return importlib.import_module("arviz")
