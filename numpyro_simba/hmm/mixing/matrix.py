"""The protocol of a mixing, and the matrix behind it."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from numpyro_simba._tracing.records import AnyArray, is_traced, record
from numpyro_simba._tracing.staging import stage
from numpyro_simba.hmm.checks import check_shape

Index = Int[np.ndarray, "*edges"]
Cells = Int[np.ndarray, "*times individuals"]

NO_GROUP = -1
NO_TOTAL = "This mixing changes with time, so it has no single total. Pass it to .pressure."


@runtime_checkable
class Mixing(Protocol):
    """A non-negative matrix `mixing[n, m]` with a zero diagonal, given by its action."""

    def total(self, values: Float[Array, " individuals"]) -> Float[Array, " individuals"]:
        """For each n, the sum over m other than n of `mixing[n, m] * values[m]`.

        It must be linear in `values`, be written with `jax.numpy`, and may close over parameters.
        """
        ...


class Edges(NamedTuple):
    """Pairs of individuals, each on its row or, without `rows`, on all. The arrays broadcast."""

    rows: Index | None
    receivers: Index
    senders: Index

    def keys(self, size: int) -> Index:
        rows = 0 if self.rows is None else self.rows
        return (rows * np.int64(size) + self.receivers) * size + self.senders

    def distinct(self, size: int) -> "Edges":
        first = np.unique(self.keys(size), return_index=True)[1]
        rows = None if self.rows is None else self.rows[first]
        return Edges(rows, self.receivers[first], self.senders[first])

    def weights_of(self, wanted: "Edges", weights: AnyArray, size: int) -> Float[AnyArray, "..."]:
        """For each wanted pair, the sum of the `weights` of these edges that join it."""
        keys = self.keys(size)
        sought = (wanted._replace(rows=None) if self.rows is None else wanted).keys(size)
        if np.array_equal(keys, sought) and (np.diff(keys) > 0).all():
            return weights
        distinct, number = np.unique(keys, return_inverse=True)
        place = np.where(
            np.isin(sought, distinct), np.searchsorted(distinct, sought), len(distinct)
        )
        if is_traced(weights):
            return jax.ops.segment_sum(weights, number, len(distinct) + 1)[place]
        return np.bincount(number, weights, len(distinct) + 1).astype(weights.dtype)[place]


class Matrix:
    """A mixing whose structure `contacts.py` can read. Subclasses know short cuts."""

    def total(self, values: Float[Array, " individuals"]) -> Float[Array, " individuals"]:
        raise NotImplementedError

    def _on(self, grid: tuple[int, int]) -> "Matrix":
        """The matrix, checked and made ready for a model with these rows and individuals."""
        return self

    def _at(self, t: Int[Array, ""]) -> "Matrix":
        """The matrix of the step from row t."""
        return self

    def _num_times(self) -> int | None:
        return None

    def _cells(self, size: int) -> Cells | None:
        return None

    def _listed(self) -> Edges | None:
        return None

    def _columns(self, senders: Int[Array, " senders"], size: int) -> Float[Array, "senders size"]:
        return jax.vmap(self.total)(jax.nn.one_hot(senders, size))

    def _entries(self, pairs: Edges, size: int) -> Float[AnyArray, "*edges"]:
        receivers, senders = np.broadcast_arrays(pairs.receivers, pairs.senders)
        return jax.lax.map(
            lambda pair: self.total(jax.nn.one_hot(pair[1], size))[pair[0]],
            (receivers.ravel(), senders.ravel()),
            batch_size=64,
        ).reshape(senders.shape)


@record
class Action(Matrix):
    """A matrix known only by its `total`: a user's, or one row's of a mixing that changes."""

    function: Callable[[Array], Array]

    def total(self, values: Float[Array, " individuals"]) -> Float[Array, " individuals"]:
        return self.function(values)


def as_matrix(mixing: Mixing, grid: tuple[int, int]) -> Matrix:
    if isinstance(mixing, type) or not isinstance(mixing, Mixing):
        raise TypeError(
            f"mixing is {mixing!r}, but must be Homogeneous(), Groups(labels), Network(adjacency), "
            "Spatial(coords, kernel) or an object with a method total(values)."
        )
    if isinstance(mixing, Matrix):
        return mixing._on(grid)
    size = grid[1]
    function = stage(lambda values: mixing.total(values), jnp.zeros(size))
    check_shape("The mixing's total", function.output_shapes[0], {"(individuals,)": (size,)})
    return Action(function)
