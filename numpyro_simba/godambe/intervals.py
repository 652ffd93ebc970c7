"""Intervals and regions, from a normal distribution on the unconstrained scale."""

import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import stats

from numpyro_simba._tracing.staging import Staged, call_staged, jacobian, map_staged
from numpyro_simba.godambe.assessment import Assessment
from numpyro_simba.hmm.arguments import Numbers
from numpyro_simba.hmm.checks import checked_level
from numpyro_simba.program.matrices import Sandwich, inverse_root, moves_along, square_root
from numpyro_simba.program.replicates import Rows
from numpyro_simba.program.space import ParameterSpace, Params, Vector, element_names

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


def describe_sites(found: Assessment, level: float | np.ndarray) -> dict[str, Description]:
    """A site that maps each coordinate by itself gets the exact ends. Others get quantiles.

    An array of levels gives the ends a leading axis.
    """
    space, sandwich = found.space, found.sandwich
    half_width = np.multiply.outer(stats.norm.isf((1 - level) / 2), sandwich.errors)
    lows, highs = (space.constrain(space.point + side * half_width) for side in (-1, 1))
    centre = space.constrain(space.point)
    jacobians = jax.device_get(jacobian(space.values, jnp.asarray(space.point, float)))
    results = {}
    for name, estimate in centre.items():
        if name in space.slices and is_elementwise(jacobians[name], space.slices[name]):
            place = space.slices[name]
            slopes = np.diag(jacobians[name].reshape(estimate.size, -1)[:, place])
            errors = abs(slopes) * sandwich.errors[place]
            ends = np.minimum(lows[name], highs[name]), np.maximum(lows[name], highs[name])
            results[name] = Description(np.asarray(estimate), errors.reshape(estimate.shape), *ends)
        else:
            results[name] = describe(found, operator.itemgetter(name), level)
    return results


def describe(
    found: Assessment, function: Callable[[Params], Numbers], level: float | np.ndarray
) -> Description:
    space, sandwich, tail = found.space, found.sandwich, (1 - level) / 2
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


class Region(NamedTuple):
    """On the unconstrained scale.

    Attributes:
        whitening: Maps an offset from the centre to standard normal numbers.
        num_datasets: Those from which the variability was estimated, or 0 if it counts as known.
    """

    centre: Vector
    whitening: Float[np.ndarray, "identified parameters"]
    num_datasets: int

    @staticmethod
    def of(found: Assessment) -> "Region":
        centre, flat = found.space.point, found.sandwich.flat
        num_datasets = 0 if found.draws.method == "observed" else len(found.draws.scores)
        # The last columns of Q are the directions at right angles to the flat ones.
        basis = np.linalg.qr(flat, mode="complete").Q[:, flat.shape[1] :]
        if not basis.size:
            return Region(centre, basis.T, num_datasets)
        spread = inverse_root(basis.T @ found.sandwich.finite_covariance @ basis, floor=1e-15)
        return Region(centre, spread.T @ basis.T, num_datasets)

    @staticmethod
    def around(centre: Vector, z: Rows, num_datasets: int) -> "Region":
        """Sized so that it holds 95% of these draws where it would hold 95% of normal ones."""
        whitening = inverse_root((z - centre).T @ (z - centre), floor=1e-15).T
        reach = np.quantile(np.linalg.norm((z - centre) @ whitening.T, axis=1), 0.95)
        return Region(centre, whitening * stats.chi.ppf(0.95, len(centre)) / reach, num_datasets)

    def contains(self, z: Vector, level: float) -> bool:
        """Its size is Hotelling's, which allows for the variability being estimated."""
        level, count, size = checked_level(level), self.num_datasets, len(self.whitening)
        if not size:
            return True
        if count <= size:
            threshold = stats.chi2.ppf(level, size)
        else:
            threshold = size * (count - 1) / (count - size) * stats.f.ppf(level, size, count - size)
        return bool(np.sum((self.whitening @ (z - self.centre)) ** 2) <= threshold)
