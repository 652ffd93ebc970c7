"""Mixing by distance."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpyro.primitives import Messenger
from scipy.spatial import KDTree

from numpyro_simba._limits import require_room
from numpyro_simba._reporting import warn
from numpyro_simba._tracing.records import AnyArray, evolve, is_traced, record
from numpyro_simba._tracing.staging import Staged, stage
from numpyro_simba.hmm.arguments import Numbers
from numpyro_simba.hmm.checks import as_floats, check_shape, refuse_times, words_of
from numpyro_simba.hmm.labelled import axes_of, remember
from numpyro_simba.hmm.mixing.neighbours import Slopes
from numpyro_simba.hmm.mixing.network import Weighted, checked_weights

# At the peak of building a dense matrix, and of building the tables of neighbours.
_BYTES_PER_PAIR, _BYTES_PER_EDGE = 20, 150
# So many individuals' neighbours are counted before anyone's are listed.
_SAMPLED = 128
_LATITUDE, _LONGITUDE = {"lat", "latitude"}, {"lon", "long", "lng", "longitude"}
# A kernel that closes over more fitted numbers gets no slopes.
_MOST_NUMBERS = 3


@record
class Spatial(Weighted):
    """Mixing with weight `kernel(distance)`.

    Args:
        coords: Euclidean coordinates, not degrees, of shape (N, dimensions) or (N,).
        kernel: Maps an array of distances to weights, and may close over parameters. It never
            sees an individual's distance to itself.
        cutoff: Pairs further apart do not interact, and no (N, N) array is made.
    """

    # With a cutoff: each pair's weight, and each edge's pair.
    _pairs: tuple[Float[AnyArray, " pairs"], Int[AnyArray, " edges"]] | None = None

    def __init__(
        self, coords: Numbers, kernel: Callable[[Array], Numbers], cutoff: float | None = None
    ) -> None:
        if not callable(kernel):
            raise TypeError(f"kernel must be a function of the distance, got {kernel!r}.")
        remember(self, *axes_of("Spatial", coords, "individuals", columns=False))
        given, coords = coords, _centred(coords)
        size = len(coords)
        _warn_unless_euclidean(given)
        if cutoff is None:
            remedy = "That is for every pair. Pass cutoff=, a distance past which none interacts."
            require_room("The length of coords", size, _BYTES_PER_PAIR * size**2, remedy)
            self._store_dense("The kernel", _weights(kernel, _all_distances(coords)))
            return
        if is_traced((coords, cutoff)):
            raise ValueError(
                "With a cutoff, coords and cutoff decide who the neighbours are, so they cannot be "
                "traced. Close over NumPy values in the model instead of passing them through jit."
            )
        refuse_times("cutoff", cutoff)
        if not cutoff >= 0:
            raise ValueError(f"cutoff is {cutoff}, but must be a distance of at least 0, or None.")
        reach = float(cutoff) + _rounding(given, cutoff)
        tree, some = KDTree(coords), coords[:: size // _SAMPLED + 1]
        degree = tree.query_ball_point(some, reach, return_length=True).mean() - 1
        remedy = f"It gives each about {degree:.0f} neighbours: is it in the units of coords?"
        require_room("cutoff", cutoff, _BYTES_PER_EDGE * degree * size, remedy)
        pairs = tree.query_pairs(reach, output_type="ndarray")
        one, other = np.divmod(np.sort(pairs @ [size, 1]), size)
        distances = np.minimum(np.linalg.norm(coords[one] - coords[other], axis=1), float(cutoff))

        def weigh() -> Any:
            return _weights(kernel, jnp.asarray(distances, float))

        weights = weigh()
        slopes = slopes_of(weigh) if is_traced(weights) else ()
        ends = np.append(one, other), np.append(other, one)
        places = self._store_edges("The kernel", *ends, weights, size, slopes, coords)
        vars(self).update(_pairs=(checked_weights("The kernel", weights), places))


def _warn_unless_euclidean(coords: Numbers) -> None:
    if is_traced(coords):
        return
    values = np.asarray(coords, float)
    words = set().union(*map(words_of, getattr(coords, "columns", ())))
    if words & _LATITUDE and words & _LONGITUDE and abs(values).max() <= 360:
        warn(
            "coords are degrees of longitude and latitude, but Spatial measures straight lines, so "
            "east and north differ in scale. Project them. Within a region, kilometres are "
            "x = 111.2 * longitude * cos(radians(latitude.mean())) and y = 111.2 * latitude."
        )
    size = len(values)
    if values.shape == (size, size) and (size > 3 or (size == 3 and not values.diagonal().any())):
        warn(
            f"coords has shape {values.shape}, as a matrix of distances would, but Spatial reads "
            f"each row as a point in {size} dimensions. For distances, use "
            "Network(kernel(distances))."
        )


def _rounding(coords: Numbers, cutoff: float) -> float:
    """How far rounding can push two points that are exactly `cutoff` apart, as on a grid."""
    coords = np.asarray(coords)
    kind = coords.dtype if coords.dtype.kind == "f" else np.dtype(float)
    largest = abs(coords.astype(float).reshape(len(coords), -1)).max(axis=0, initial=0)
    error = 1.5 * float(np.linalg.norm(np.spacing(largest.astype(kind))))
    if error < 1 and (coords == coords.round()).all():  # such whole numbers are exact
        error = 0.0
    if error > 0.1 * cutoff > 0:
        raise ValueError(
            f"coords reach {largest.max():g} as {kind}, which blurs distances by {error:.2g}, too "
            f"much for cutoff={cutoff}. Pass them as a float64 NumPy array."
        )
    # The cutoff itself may be a float32, or have been written to six figures.
    return error + 1e-6 * float(cutoff)


def _centred(coords: Numbers) -> Float[AnyArray, "individuals dimensions"]:
    """Map coordinates can be in the millions, where float32 would lose the short distances."""
    refuse_times("coords", coords)
    coords = jnp.asarray(coords, float) if is_traced(coords) else np.asarray(coords, np.float64)
    if coords.ndim not in (1, 2):
        raise ValueError(f"coords has shape {coords.shape}, but must be (individuals, dimensions).")
    coords = coords.reshape(len(coords), -1)
    if not is_traced(coords) and not np.isfinite(coords).all():
        row = np.argwhere(~np.isfinite(coords))[0, 0]
        raise ValueError(f"coords of individual {row} are {coords[row]}: everyone needs a place.")
    return coords - coords.mean(axis=0)


def _all_distances(coords: Float[AnyArray, "individuals dimensions"]) -> Float[Array, "size size"]:
    squared = sum((axis[:, None] - axis[None, :]) ** 2 for axis in jnp.asarray(coords, float).T)
    distances = jnp.where(squared == 0, 0.0, jnp.sqrt(jnp.where(squared == 0, 1.0, squared)))
    # The diagonal is dropped later, but an infinite weight there would still spoil the gradient.
    return jnp.where(jnp.eye(len(coords), dtype=bool), distances.max(initial=1.0), distances)


def _weights(
    kernel: Callable[[Array], Numbers], distances: Float[Array, "..."]
) -> Float[AnyArray, "..."]:
    weights = as_floats("The kernel's result", kernel(distances))
    check_shape(
        "The kernel's result", weights.shape, {"a scalar": (), "distances": distances.shape}
    )
    return weights if weights.ndim else jnp.full(distances.shape, weights)


class _NoSites(Messenger):
    def process_message(self, msg: dict[str, object]) -> None:
        raise RuntimeError("A NumPyro site must not be visited twice.")


def slopes_of(weights: Callable[[], Float[Array, " edges"]]) -> Slopes:
    """How weights, already computed once, follow the few numbers that they close over.

    A backward pass otherwise updates a derivative for every edge at every step. With the slopes it
    needs one more product for each number, and is 1.6 times as fast. Empty where they do not pay.
    """
    try:
        with _NoSites():
            return _slopes(stage(weights))
    except Exception:  # the user's function need not be traceable, nor have a derivative
        return []


def _slopes(staged: Staged) -> Slopes:
    constants = staged.constants
    moving = [
        i for i, x in enumerate(constants) if is_traced(x) and jnp.issubdtype(x.dtype, jnp.inexact)
    ]
    if sum(constants[i].size for i in moving) > _MOST_NUMBERS:
        return []
    if "custom_vjp" in str(staged.program.jaxpr):  # its forward mode would fail only when compiled
        return []

    def slope(i: int, index: tuple[int, ...]) -> Array:
        def varied(value: Array) -> Array:
            return evolve(staged, constants=(*constants[:i], value, *constants[i + 1 :]))()

        direction = jnp.zeros_like(constants[i]).at[index].set(1)
        return jax.jvp(varied, (constants[i],), (direction,))[1]

    places = [(i, index) for i in moving for index in np.ndindex(constants[i].shape)]
    return [(constants[i][index], slope(i, index)) for i, index in places]
