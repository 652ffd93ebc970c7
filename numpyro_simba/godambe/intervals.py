"""Intervals on the constrained scale, from a normal distribution on the unconstrained one."""

import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import stats

from numpyro_simba._tracing.staging import Staged
from numpyro_simba.hmm.arguments import Numbers
from numpyro_simba.program.matrices import Sandwich, moves_along, square_root
from numpyro_simba.program.space import (
    ParameterSpace,
    Params,
    call_staged,
    element_names,
    jacobian,
    map_staged,
)

# Quantiles come from 2^13 quasi-random draws, or fewer if they would hold more numbers than this.
_MOST_NUMBERS = 2**26


class Description(NamedTuple):
    estimate: np.ndarray
    std_error: np.ndarray
    low: np.ndarray
    high: np.ndarray


def table_of(sites: dict[str, Description]) -> pd.DataFrame:
    """A row for each element."""
    return pd.concat(
        pd.DataFrame(
            {column: np.ravel(values) for column, values in each._asdict().items()},
            index=element_names(name, np.shape(each.estimate)),
        )
        for name, each in sites.items()
    )


def describe_sites(
    space: ParameterSpace, sandwich: Sandwich, level: float | np.ndarray
) -> dict[str, Description]:
    """A site that maps each coordinate by itself gets the exact ends. Others get quantiles.

    An array of levels gives the ends a leading axis.
    """
    half_width = np.multiply.outer(stats.norm.isf((1 - level) / 2), sandwich.errors)
    lows, highs = (space.constrain(space.point + side * half_width) for side in (-1, 1))
    centre = space.constrain(space.point)
    jacobians = jax.device_get(jacobian(space.values, jnp.asarray(space.point, float)))
    results = {}
    for name, estimate in centre.items():
        if name in space.slices and is_elementwise(jacobians[name], space.slices[name]):
            place = space.slices[name]
            slopes = np.diag(jacobians[name].reshape(estimate.size, -1)[:, place])
            errors = abs(slopes) * np.sqrt(np.diag(sandwich.covariance))[place]
            ends = np.minimum(lows[name], highs[name]), np.maximum(lows[name], highs[name])
            results[name] = Description(np.asarray(estimate), errors.reshape(estimate.shape), *ends)
        else:
            results[name] = describe(space, sandwich, operator.itemgetter(name), level)
    return results


def slopes_of(space: ParameterSpace) -> Float[np.ndarray, "elements parameters"]:
    """How each element of each site moves with the coordinates."""
    jacobians = jax.device_get(jacobian(space.values, jnp.asarray(space.point, float)))
    rows = []
    for name in [*space.shapes, *space.deterministic]:
        slopes = np.array(jacobians[name], float).reshape(-1, len(space.point))
        if name in space.slices:
            # At an edge the slope rounds to zero.
            slopes[~slopes.any(axis=1), space.slices[name]] = 1
        rows.append(slopes)
    return np.concatenate(rows)


def describe(
    space: ParameterSpace,
    sandwich: Sandwich,
    function: Callable[[Params], Numbers],
    level: float | np.ndarray,
) -> Description:
    tail = (1 - level) / 2
    quantity = stage_quantity(space, function)
    estimate, slopes = linearised(space, quantity)
    count = 2 ** int(np.clip(np.log2(_MOST_NUMBERS / max(estimate.size, 1)), 8, 13))
    uniforms = stats.qmc.Sobol(len(space.point), seed=0).random(count)
    noise = stats.norm.ppf(np.clip(uniforms, 1e-9, 1 - 1e-9))
    z = space.point + noise @ square_root(sandwich.finite_covariance).T
    draws = np.asarray(map_staged(quantity, jnp.asarray(z, float)), float)
    low, high = np.quantile(draws, [tail, 1 - tail], axis=0, method="inverted_cdf")
    unbounded = moves_along_flat(slopes, sandwich).reshape(estimate.shape)
    return Description(
        estimate,
        np.where(unbounded, np.inf, draws.std(axis=0))[()],
        np.where(unbounded, -np.inf, low)[()],
        np.where(unbounded, np.inf, high)[()],
    )


def stage_quantity(space: ParameterSpace, function: Callable[[Params], Numbers]) -> Staged:
    values = space.values
    return space.stage(lambda z: jnp.asarray(function(values(z)), float))


def linearised(space: ParameterSpace, quantity: Staged) -> tuple[np.ndarray, np.ndarray]:
    """The quantity at the estimate, and its Jacobian with one row per element."""
    z = jnp.asarray(space.point, float)
    slopes = np.asarray(jacobian(quantity, z), float).reshape(-1, len(z))
    return np.asarray(call_staged(quantity, z), float), slopes


def moves_along_flat(slopes: np.ndarray, sandwich: Sandwich) -> np.ndarray:
    """For each row of a Jacobian, whether it changes in a direction that is not identified."""
    return moves_along(slopes, sandwich.flat * sandwich.unidentified[:, None])


def is_elementwise(site_jacobian: np.ndarray, place: slice) -> bool:
    rows = site_jacobian.reshape(-1, site_jacobian.shape[-1])
    own = np.eye(rows.shape[1], dtype=bool)[place]
    return rows.shape == own.shape and not rows[~own].any()
