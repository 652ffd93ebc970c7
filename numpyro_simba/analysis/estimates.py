"""What a route found about the parameters, as plain arrays and text that need no model."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, PRNGKeyArray, PyTree
from numpy.typing import ArrayLike
from scipy import stats

from numpyro_simba.analysis.weighted_draws import PerDraw, WeightedDraws
from numpyro_simba.godambe.assessment import Assessment
from numpyro_simba.godambe.intervals import Description, Region, describe_sites, table_of
from numpyro_simba.hmm.checks import checked_level
from numpyro_simba.program.keys import generator_of
from numpyro_simba.program.matrices import covariance_of, inverse_root
from numpyro_simba.program.space import ParameterSpace, Vector

# Intervals are kept at the usual levels, and at enough others to interpolate between.
_USUAL = (0.5, 0.68, 0.8, 0.89, 0.9, 0.94, 0.95, 0.975, 0.98, 0.99, 0.999)
_LEVELS = np.union1d(_USUAL, 1 - 2 * stats.norm.sf(np.linspace(1e-6, 6, 61)))
_NUM_CHAINS, _NUM_DRAWS = 4, 250

Source = Literal["composite", "exact", "draws"]


class Estimates(NamedTuple):
    """Vectors are on the unconstrained scale.

    Attributes:
        sites: Each site's description, with `low` and `high` at every one of `levels`.
        parameters: Which of those sites are not deterministic.
        columns: Further columns of the summary.
        z: Draws. There are none if some interval is unbounded.
        stats: The sampler's, for each of those draws.
        region: The joint region, if it does not come from the draws.
        thinning: The sampler's iterations from one draw to the next.
        is_interrupted: Whether Ctrl-C ended the route, so that nothing more should be compiled.
        diagnostics: Gives the columns that come before `columns`. They can be slow to work out.
    """

    method: Source
    reason: str
    levels: Float[np.ndarray, " levels"]
    sites: dict[str, Description]
    parameters: tuple[str, ...]
    centre: Vector
    z: Float[np.ndarray, "chains draws parameters"]
    region: Region | None = None
    doubts: tuple[str, ...] = ()
    columns: Mapping[str, list[Any]] = {}
    stats: Mapping[str, Float[np.ndarray, "chains draws"]] = {}
    thinning: int = 1
    is_interrupted: bool = False
    diagnostics: Callable[[], dict[str, list[float]]] = dict

    def at_level(self, level: float) -> dict[str, Description]:
        if checked_level(level) > self.levels[-1]:
            raise ValueError(f"level is {level}, but intervals are kept up to {self.levels[-1]}.")
        scores = stats.norm.isf((1 - self.levels) / 2)
        place = np.interp(stats.norm.isf((1 - level) / 2), scores, np.arange(len(scores)))
        below, share = int(place), place % 1

        def between(ends: np.ndarray) -> Any:
            return ends[below] if not share else (1 - share) * ends[below] + share * ends[below + 1]

        return {
            name: each._replace(low=between(each.low), high=between(each.high))
            for name, each in self.sites.items()
        }

    def summary(self, level: float) -> pd.DataFrame:
        table = table_of(self.at_level(level)).assign(**self.diagnostics(), **self.columns)
        table.attrs["doubts"] = list(self.doubts)
        return table

    def contains(self, z: Vector, level: float) -> bool:
        if self.region is not None:
            return self.region.contains(z, level)
        # Each chain is measured by the next one's ellipsoid, which was not fitted to its draws.
        further = []
        for fitted, fresh in zip(np.roll(self.z, -1, axis=0), self.z, strict=True):
            whitening = inverse_root(covariance_of(fitted), floor=1e-9)
            offsets = np.vstack([z, fresh]) - fitted.mean(axis=0)
            own, *others = np.linalg.norm(offsets @ whitening, axis=1)
            further.append(np.mean(others >= own))
        return bool(np.mean(further) > 1 - checked_level(level))

    def doubting(self, label: str, sentence: str) -> "Estimates":
        """With one more doubt, about every row."""
        count = sum(np.size(each.estimate) for each in self.sites.values())
        earlier = self.columns.get("doubts", [""] * count)
        labels = ["; ".join(dict.fromkeys(filter(None, [*x.split("; "), label]))) for x in earlier]
        columns = {**self.columns, "doubts": labels}
        return self._replace(doubts=(*self.doubts, sentence), columns=columns)

    def doubting_as(self, found: Assessment) -> "Estimates":
        """With its doubts, each about the rows that it touches."""
        columns = {"doubts": found.labels()} if found.doubts else {}
        return self._replace(doubts=tuple(x.sentence for x in found.doubts), columns=columns)


def from_draws(
    space: ParameterSpace,
    z: Float[np.ndarray, "chains draws parameters"],
    method: Source,
    reason: str,
    weights: PerDraw | None = None,
) -> Estimates:
    """Medians, standard deviations and quantiles."""

    def quantiles(draws: np.ndarray, shares: ArrayLike) -> np.ndarray:
        rule: Any = "linear" if weights is None else "inverted_cdf"
        return np.quantile(draws, np.asarray(shares), axis=0, weights=weights, method=rule)

    # The medians of a simplex's entries would not add up to 1.
    centre = quantiles(flat := np.vstack(list(z)), 0.5)
    medians, sites = space.params(centre), {}
    for name, values in space.constrain(flat).items():
        draws = np.asarray(values, float)
        if not draws.size:  # NumPy cannot average a site that has no elements
            ends = np.zeros((len(_LEVELS), *draws.shape[1:]))
            sites[name] = Description(draws[0], draws[0], ends, ends)
            continue
        low, high = quantiles(draws, [(1 - _LEVELS) / 2, (1 + _LEVELS) / 2])
        squares = (draws - np.average(draws, axis=0, weights=weights)) ** 2
        error = np.sqrt(np.average(squares, axis=0, weights=weights))
        estimate = medians[name] if name in medians else quantiles(draws, 0.5)
        sites[name] = Description(np.asarray(estimate), error, low, high)
    return Estimates(method, reason, _LEVELS, sites, tuple(space.shapes), centre, z)


def from_weighted(
    rng_key: PRNGKeyArray,
    space: ParameterSpace,
    draws: WeightedDraws,
    reason: str,
    num_datasets: int = 0,
) -> Estimates:
    """`num_datasets` are those by which the draws were stretched. The region allows for them."""
    # Draws that weigh next to nothing may lie where a site overflows.
    kept = draws.weights > 1e-12
    estimates = from_draws(space, draws.z[None, kept], "composite", reason, draws.weights[kept])
    z = draws.resampled(_NUM_CHAINS * _NUM_DRAWS, generator_of(rng_key))
    region = Region.around(estimates.centre, z, num_datasets) if num_datasets else None
    return estimates._replace(z=z.reshape(_NUM_CHAINS, _NUM_DRAWS, -1), region=region)


def from_normal(rng_key: PRNGKeyArray, found: Assessment, reason: str = "") -> Estimates:
    space, z = found.space, np.zeros(0)
    if np.isfinite(found.sandwich.errors).all():
        z = found.sample(rng_key, _NUM_CHAINS * _NUM_DRAWS)
    return Estimates(
        *("composite", reason, _LEVELS, describe_sites(found, _LEVELS), tuple(space.shapes)),
        centre=space.point,
        z=z.reshape(_NUM_CHAINS, -1, len(space.point)),
        region=Region.of(found),
    ).doubting_as(found)


def unbounded(space: ParameterSpace, centre: Vector, doubt: str) -> Estimates:
    """A point, and why it has no intervals."""
    sites = {}
    for name, value in space.constrain(centre).items():
        high = np.full((len(_LEVELS), *value.shape), np.inf)
        sites[name] = Description(np.asarray(value), high[0], -high, high)
    z = np.zeros((_NUM_CHAINS, 0, len(centre)))
    region = Region(centre, np.zeros((0, len(centre))), 0)
    found = Estimates("composite", "", _LEVELS, sites, tuple(space.shapes), centre, z, region)
    return found.doubting("no interval", doubt)


def unconstrained_draws(
    space: ParameterSpace, draws: Mapping[str, PyTree]
) -> Float[np.ndarray, "chains draws parameters"]:
    """A `numpyro.param` may have one value, as SVI leaves it. Other keys are left aside."""
    if missing := [name for name in space.shapes if name not in draws]:
        raise ValueError(
            f"draws lacks {missing}, and has {list(draws)}. Give the draws of every parameter "
            "site, and for a numpyro.param its fitted value."
        )
    shapes = {name: np.shape(space.sites[name]["value"]) for name in space.shapes}
    values = {name: np.asarray(draws[name], float) for name in shapes}
    batches = {
        name: _leading_axes(name, values[name].shape, shape)
        for name, shape in shapes.items()
        if space.sites[name]["type"] == "sample" or values[name].shape != shape
    }
    if len(set(batches.values())) > 1:
        raise ValueError(f"The sites of draws differ in their leading axes, {batches}: match them.")
    # With only fitted values, the draws differ in their paths alone.
    batch = next(iter(batches.values()), (2,))
    flat = {
        name: np.broadcast_to(values[name], batch + shape).reshape(-1, *shape)
        for name, shape in shapes.items()
    }
    if not flat:
        raise ValueError("The model has no parameter site to hold draws of. Give it a prior.")
    z = space.unconstrain(flat)
    for name, back in space.params(z).items():
        # The map onto a simplex or a matrix has an inverse that ignores part of the value.
        is_same = np.isclose(back, flat[name], rtol=1e-2, atol=1e-3).reshape(len(z), -1)
        is_inside = is_same.all(axis=1) & np.isfinite(z[:, space.slices[name]]).all(axis=1)
        for number in np.flatnonzero(~is_inside)[:1]:
            raise ValueError(
                f"{(~is_inside).sum()} of the {len(z)} draws of {name!r} are not strictly inside "
                f"its support, such as {flat[name][number]}. Pass finite, constrained values."
            )
    return z.reshape(-1, batch[-1], z.shape[1])


def _leading_axes(name: str, given: tuple[int, ...], shape: tuple[int, ...]) -> tuple[int, ...]:
    batch = given[: max(len(given) - len(shape), 0)]
    # More chains than draws are rather an axis that the site should not have.
    if batch + shape != given or len(batch) not in (1, 2) or not 0 < batch[0] <= batch[-1]:
        raise ValueError(
            f"The draws of {name!r} have shape {given}, but the site has shape {shape}. Put one "
            "axis of draws before that, or an axis of chains and a longer one of draws."
        )
    return batch
