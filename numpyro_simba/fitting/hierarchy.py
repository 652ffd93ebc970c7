"""Find random effects whose scale is itself a parameter. Their joint mode is no estimate.

Centred, the density grows without bound as the scale and the effects shrink together. Not centred,
the mode inflates the scale to make the effects cheap.
"""

import re
from collections import defaultdict
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from numpyro_simba.fitting.probes import hidden_scores
from numpyro_simba.program.keys import generator_of
from numpyro_simba.program.objective import Objective
from numpyro_simba.program.replicates import Rows
from numpyro_simba.program.sites import Site, transform_of
from numpyro_simba.program.space import Mask, ParameterSpace, Vector

# A site is nudged this far, and counts as a scale if a prior's log spread follows by this much.
_NUDGE, _FOLLOWS = 0.5, 0.15
_FEWEST_EFFECTS, _MOST_SCALES = 3, 40


class Hierarchy(NamedTuple):
    """Which coordinates are random effects, and which set their scale."""

    effects: Mask
    scales: Mask

    def describe(self, space: ParameterSpace) -> str:
        effects, scales = (
            ", ".join([name for name, place in space.slices.items() if mask[place].any()][:6])
            for mask in self
        )
        return (
            f"The model is hierarchical: {scales} sets the scale of {effects}. The joint mode "
            "drives such a scale to 0 or inflates it, so neither the mode nor an interval around "
            "it is an answer. Use `infer`, which samples, or fix the scale."
        )


def find_hierarchy(objective: Objective, z: Vector, rng_key: PRNGKeyArray) -> Hierarchy | None:
    found = np.logical_or(_centred(objective.space, z), _not_centred(objective, z, rng_key))
    return Hierarchy(*found) if found.any() else None


def spread_out(
    space: ParameterSpace, hierarchy: Hierarchy, z: Vector, rng_key: PRNGKeyArray
) -> Vector:
    """Add noise to effects that a mode has shrunk, until they are as spread as their prior."""
    z, generator, sites = z.copy(), generator_of(rng_key), _sites_at(space, z)
    for name, place in space.slices.items():
        if sites and hierarchy.effects[place].any():
            spread = np.nan_to_num(_prior_spread(sites[name]))
            lacking = np.sqrt(np.maximum(spread**2 - z[place].var(), 0))
            z[place] += np.minimum(lacking, 1) * generator.standard_normal(len(z[place]))
    return z


def _centred(space: ParameterSpace, z: Vector) -> tuple[Mask, Mask]:
    """Nudge the sites, and see whose prior grows or shrinks."""
    effects, scales = np.zeros((2, len(z)), bool)
    before = _sites_at(space, z) if len(space.slices) > 1 else {}

    def changed(place: slice) -> dict[str, Site]:
        nudge = np.zeros(len(z))
        # Unequal nudges cannot cancel in a ratio or a simplex.
        nudge[place] = _NUDGE * (1 + np.cos(np.arange(len(z)))[place] / 5)
        after = _sites_at(space, z + nudge) or _sites_at(space, z - nudge)
        return {k: site for k, site in after.items() if not _same_prior(site, before[k])}

    if not before or not changed(slice(None)):
        return effects, scales
    spreads: dict[str, Vector] = {}
    for place in sorted(space.slices.values(), key=lambda s: s.stop - s.start)[:_MOST_SCALES]:
        for name, site in changed(place).items():
            if name not in spreads:
                spreads[name] = _prior_spread(before[name])
            with np.errstate(all="ignore"):
                if (abs(np.log(_prior_spread(site) / spreads[name])) > _FOLLOWS).any():
                    effects[space.slices[name]] = scales[place] = True
    return effects, scales


def _not_centred(objective: Objective, z: Vector, rng_key: PRNGKeyArray) -> tuple[Mask, Mask]:
    """Look for a vector whose stretching some other parameter can undo, whatever the data."""
    effects, scales = np.zeros((2, len(z)), bool)
    groups = sorted(_groups(objective.space), key=len)
    vectors = [
        each for each in groups if len(each) >= _FEWEST_EFFECTS and len(each) > len(groups[0])
    ]
    if not vectors:
        return effects, scales
    generator, z = generator_of(rng_key), z.copy()
    for vector in vectors:
        z[vector] += 0.02 * generator.standard_normal(len(vector))
    small = np.concatenate([each for each in groups if len(each) < len(groups[-1])])[:_MOST_SCALES]
    scores = hidden_scores(objective, z, rng_key, len(small) + len(vectors) + 6)
    if not np.isfinite(scores).all():
        return effects, scales
    stretches = np.array([scores[:, each] @ z[each] for each in vectors]).T
    for i, vector in enumerate(vectors):
        others = np.setdiff1d(small, vector)
        columns = np.hstack([scores[:, others], np.delete(stretches, i, axis=1)])
        shares = _explained(stretches[:, i], columns)
        arbitrary = scores[:, vector] @ generator.standard_normal(len(vector))
        if shares is not None and _explained(arbitrary, columns) is None:
            undoing = others[abs(shares[: len(others)]) > 0.02]
            effects[vector] |= len(undoing) > 0
            scales[undoing] = True
    return effects, scales


def _explained(target: Vector, columns: Rows) -> Vector | None:
    """The standardised coefficients, if the columns give the target to rounding."""
    if not (size := np.linalg.norm(target)):
        return None
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    shares = np.linalg.lstsq(columns, target / size, rcond=1e-4)[0]
    return shares if np.linalg.norm(columns @ shares - target / size) < 3e-3 else None


def _groups(space: ParameterSpace) -> list[np.ndarray]:
    """Each site's coordinates. Scalar sites that differ by a number, as in a loop, go together."""
    groups: dict[str, list[Any]] = defaultdict(list)
    for name, place in space.slices.items():
        family = name if space.shapes[name] else re.sub(r"\d+", "#", name)
        groups[family] += range(place.start, place.stop)
    return [np.array(each, int) for each in groups.values() if each]


def _sites_at(space: ParameterSpace, z: Vector) -> dict[str, Site]:
    """The latent sample sites, or none if the model is invalid at z."""

    def value_of(site: Site) -> ArrayLike | None:
        name = site["name"]
        value = z[space.slices[name]].reshape(space.shapes[name])
        return transform_of(site)(jnp.asarray(value, float))

    try:
        sites = space.model.run(value_of, jax.random.key(0)).sites
    except ValueError:
        return {}
    return {name: sites[name] for name in space.slices if sites[name]["type"] == "sample"}


def _same_prior(one: Site, other: Site) -> bool:
    leaves = (jax.tree.leaves(site["fn"]) for site in (one, other))
    return all(np.array_equal(a, b) for a, b in zip(*leaves, strict=True))


def _prior_spread(site: Site) -> Vector:
    """A robust standard deviation of each unconstrained coordinate; NaN for an improper prior."""
    shape = (200, *site["kwargs"].get("sample_shape", ()))
    try:
        draws = transform_of(site).inv(site["fn"].sample(jax.random.key(0), shape))
    except NotImplementedError:
        return np.array([np.nan])
    with np.errstate(invalid="ignore"):
        low, high = np.quantile(np.asarray(draws, float).reshape(200, -1), [0.16, 0.84], axis=0)
        return (high - low) / 2
