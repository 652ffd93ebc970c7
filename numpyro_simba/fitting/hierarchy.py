"""Latent values, such as random effects or imputed covariates. Their joint mode is no estimate.

If their scale is a parameter, the density of centred effects grows without bound as it shrinks,
and the mode of standardised ones inflates it. With a fixed scale there is a mode, but each value
pulls the shared parameters a little, and the pulls add up with their number.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from numpyro_simba._tracing.staging import inputs_read
from numpyro_simba.fitting.ascent import rough_spread
from numpyro_simba.program.matrices import Evaluate, axis_steps, bounded
from numpyro_simba.program.objective import Objective, Square
from numpyro_simba.program.sites import centre_and_spread
from numpyro_simba.program.space import Mask, ParameterSpace, Vector, jacobian

# A coordinate is a scale if the log of a prior's spread follows it with this slope.
_FOLLOWS = 0.3
_FEWEST_EFFECTS, _MOST_SCALES = 3, 40
# Of a score in single precision.
_ROUNDING = 1e-4
# So many of the largest pulls are put down to skewed parameters, and not to latent values.
_NUM_SKEWED, _FEWEST_LATENT = 5, 12
# In standard errors. It would leave 7% of the posterior beyond one end of a 95% interval.
_MOST_PULL = 0.5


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
    is_scaled_by = _centred(objective.space, z) | _standardised(objective, z, rng_key)
    found = Hierarchy(is_scaled_by.max(axis=1), is_scaled_by.max(axis=0))
    return found if is_scaled_by.any() else None


def latent_pull(
    space: ParameterSpace, evaluate: Evaluate, z: Vector, spread: Square | None = None
) -> str | None:
    """A sentence if many latent values keep the mode z away from the posterior's mean.

    To first order, the mean lies a Newton step along the mean score over the normal approximation.
    Each direction adds its own part to that step.
    """
    if len(z) < _FEWEST_LATENT:
        return None
    if (spread := rough_spread(evaluate, z) if spread is None else spread) is None:
        return None
    covariance = spread @ spread.T
    steps = bounded(axis_steps(covariance), z).T
    here, *around = (each.gradient for each in evaluate([z, *(z + steps), *(z - steps)]))
    bends = np.reshape(around, (2, *steps.shape)).mean(axis=0) - here
    pulls = np.nan_to_num(bends @ covariance / np.sqrt(np.diag(covariance)))
    by_size = np.take_along_axis(pulls, abs(pulls).argsort(axis=0), axis=0)
    totals = abs(by_size[:-_NUM_SKEWED].sum(axis=0))
    if not totals.max() > _MOST_PULL:
        return None
    return (
        f"The model has many latent values, and their joint mode puts "
        f"{space.names[totals.argmax()]} about {totals.max():.2g} standard errors from where "
        "averaging over them would. Use `infer`, which samples."
    )


def _centred(space: ParameterSpace, z: Vector) -> np.ndarray:
    """Whether the spread of each coordinate's prior follows each other coordinate."""

    def log_spreads(z: Array) -> Array:
        sites = space.run(z, jax.random.key(0)).sites
        spreads = [
            jnp.broadcast_to(centre_and_spread(sites[name])[1], shape).ravel()
            for name, shape in space.shapes.items()
        ]
        return jnp.log(jnp.concatenate(spreads))

    if not inputs_read(staged := space.stage(log_spreads)):
        return np.zeros((len(z), len(z)), bool)
    return abs(np.asarray(jacobian(staged, jnp.asarray(z, float)))) > _FOLLOWS


def _standardised(objective: Objective, z: Vector, rng_key: PRNGKeyArray) -> np.ndarray:
    """With its effects at 0 a scale has no score, and multiplies theirs by one common factor."""
    found = np.zeros((len(z), len(z)), bool)
    may_be_effect = abs(objective.outside(0 * z).gradient) < _ROUNDING
    if may_be_effect.sum() < _FEWEST_EFFECTS or len(z) == _FEWEST_EFFECTS:
        return found

    def scores(points: list[Vector]) -> list[Vector]:
        jobs = [(point, rng_key, None) for point in points]
        return [each.gradient for each in objective.factor_scores(jobs)]

    (before,) = scores([origin := np.where(may_be_effect, 0, z)])
    idle = np.flatnonzero(abs(before) < _ROUNDING)
    # Of many idle coordinates, those of the smallest sites are the likeliest scales.
    sizes = [place.stop - place.start for place in objective.space.slices.values()]
    idle = idle[np.argsort(np.repeat(sizes, sizes)[idle], kind="stable")][:_MOST_SCALES]
    for scale, after in zip(idle, scores(list(origin + np.eye(len(z))[idle] / 2)), strict=True):
        moved = may_be_effect & (abs(after - before) > 100 * _ROUNDING * (1 + abs(before)))
        if moved.sum() >= _FEWEST_EFFECTS and after[moved].all():
            found[moved, scale] = np.ptp(before[moved] / after[moved]) < 0.02
    return found
