"""How each group's likelihood varies with the parameters, from paths that were already drawn.

Each drawn path is an importance sample for any other value of the parameters. Its proposal is the
mixture over all the drawn values, whose weights are the likelihoods themselves (Shirts and Chodera,
2008). That is too dear for thousands of draws, so most are interpolated, once a test allows it.
"""

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, softmax

Points = Float[np.ndarray, "points parameters"]
Terms = Float[np.ndarray, "points groups"]
# The log density of each drawn path of each group, with its data, at some values of the parameters.
Densities = Callable[[Points], Float[np.ndarray, "points paths groups"]]

_MOST_ITERATIONS, _SETTLED = 2000, 1e-4
_BATCH = 32
# The mean squared error of the interpolation that is allowed, summed over the groups.
_TOLERANCE = 0.02


def relative_terms(densities: Densities, drawn: Points, wanted: Points) -> tuple[Terms, float]:
    """Each group's log likelihood at the `wanted` points, up to a constant of its own.

    Args:
        drawn: The parameters with which each of the paths was drawn.

    Returns:
        The terms, and the variance that the weights add to a point's sum of them. It is about what
        that noise takes from a cross-validated score.
    """
    logs = densities(drawn)
    own = logs.max(axis=0)
    kernel, likelihoods = np.exp(logs - own), np.ones((len(drawn), own.shape[1]))
    for _ in range(_MOST_ITERATIONS):
        mixture = np.einsum("kpg,kg->pg", kernel, 1 / likelihoods)
        before, likelihoods = likelihoods, np.einsum("kpg,pg->kg", kernel, 1 / mixture)
        if abs(likelihoods / before - 1).max() < _SETTLED:
            break
    proposal = own + np.log(mixture)
    weights = softmax(logs - proposal, axis=1)
    noise = ((weights**2).sum(axis=1) - 1 / len(drawn)).sum(axis=1).mean()

    def exactly(points: Points) -> Terms:
        return logsumexp(densities(points) - proposal, axis=1)

    terms = _interpolated(exactly, drawn, np.log(likelihoods), wanted)
    return terms, float(noise)


def _interpolated(
    function: Callable[[Points], Terms], known: Points, values: Terms, wanted: Points
) -> Terms:
    """Evaluate the points furthest from those known, until they come out as predicted."""
    points, inverse = np.unique(np.vstack([known, wanted]), axis=0, return_inverse=True)
    found, size = np.full((len(points), values.shape[1]), np.nan), points.shape[1]
    found[inverse[: len(known)]] = values
    is_known = np.isin(np.arange(len(points)), inverse[: len(known)])
    white = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[0]
    distances = cdist(white, white[is_known]).min(axis=1)

    def spline(places: np.ndarray) -> Terms:
        degree = 2 if is_known.sum() > (size + 1) * (size + 2) else 1
        fitted = RBFInterpolator(white[is_known], found[is_known], kernel="cubic", degree=degree)
        return fitted(white[places])

    error = np.inf
    while not error < _TOLERANCE and not is_known.all():
        batch: list[np.intp] = []
        while len(batch) < max(_BATCH, is_known.sum() // 4) and distances.max() > 0:
            batch.append(distances.argmax())
            distances = np.minimum(distances, cdist(white, white[batch[-1:]])[:, 0])
        for some in np.array_split(batch, math.ceil(len(batch) / _BATCH)):
            found[some] = function(points[some])
        if is_known.sum() > 2 * size + 2:
            error = ((spline(np.array(batch)) - found[batch]) ** 2).sum(axis=1).mean()
        is_known[batch] = True
    if not is_known.all():
        found[~is_known] = spline(~is_known)
    return found[inverse[len(known) :]]
