"""Leave a plateau: a region where rates are so fast, or so slow, that the data ignore them.

There the gradient vanishes or the priors alone make a mode, so ascent believes that it has arrived.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, PRNGKeyArray

from numpyro_simba.fitting.probes import hidden_scores
from numpyro_simba.program.objective import Objective, Point
from numpyro_simba.program.space import Vector

# The size of a score that marks a plateau, and of one that has left it.
_SILENT, _HEARD = 0.15, 0.5
# Unconstrained distances to the edge. The last spans a factor of 10^13 in a rate.
_DISTANCES = (1, 2, 3, 4, 5, 6, 7.5, 9, 10.5, 12, 14, 16, 19, 22, 26, 30)


def ignored(
    objective: Objective, z: Vector, rng_key: PRNGKeyArray
) -> Bool[np.ndarray, " parameters"]:
    """The parameters about which the factors' data say next to nothing at z."""
    return _loudness(objective, z, rng_key, 4) < _SILENT


def beyond_plateau(objective: Objective, z: Vector, rng_key: PRNGKeyArray) -> Iterator[Point]:
    """Starts on each side at which the data speak of the parameters that they ignore at z."""
    silent = ignored(objective, z, rng_key)
    if not silent.any():
        return
    for side in (-1, 1):
        edge, heard = _walk(objective, z, side * silent, rng_key)
        if heard.any():
            inland = objective.with_key(rng_key)([edge + side * heard * d for d in (0, 1.5, 3)])
            if finite := [point for point in inland if point.is_finite]:
                yield max(finite, key=lambda point: point.value)


def _walk(
    objective: Objective, z: Vector, direction: Vector, rng_key: PRNGKeyArray
) -> tuple[Vector, Bool[np.ndarray, " parameters"]]:
    """Move each parameter until it is heard. Those that never are go back."""
    here, moving = z, direction != 0
    for distance in _DISTANCES:
        there = np.where(moving, z + distance * direction, here)
        loudness = _loudness(objective, there, rng_key, 1)
        if not np.isfinite(loudness).all():
            break
        here, moving = there, moving & (loudness < _HEARD)
        if not moving.any():
            break
    return np.where(moving, z, here), (direction != 0) & ~moving


def _loudness(objective: Objective, z: Vector, rng_key: PRNGKeyArray, count: int) -> Vector:
    return np.sqrt(np.mean(hidden_scores(objective, z, rng_key, count) ** 2, axis=0))
