"""The protocol of a mixing, and the matrix behind it."""

from typing import Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from numpyro_simba._tracing.records import AnyArray, is_traced, record
from numpyro_simba._tracing.staging import Staged, stage
from numpyro_simba.hmm.checks import check_shape

Index = Int[np.ndarray, " pairs"]


@runtime_checkable
class Mixing(Protocol):
    """A non-negative matrix `mixing[n, m]` with a zero diagonal, given by its action."""

    def total(self, values: Float[Array, " individuals"]) -> Float[Array, " individuals"]:
        """For each n, the sum over m other than n of `mixing[n, m] * values[m]`.

        It must be linear in `values`, be written with `jax.numpy`, and may close over parameters.
        """
        ...


class Matrix:
    """A mixing with the `views` of it that blocks and feedback need. Subclasses know short cuts."""

    def total(self, values: Float[Array, " individuals"]) -> Float[Array, " individuals"]:
        raise NotImplementedError

    def _check_size(self, size: int) -> None:
        """Raise unless the matrix suits a population of this size."""

    def _on(self, grid: tuple[int, int]) -> "Matrix":
        """The matrix, checked and made ready for a model with these rows and individuals."""
        self._check_size(grid[1])
        return self

    def _at(self, t: Int[Array, ""]) -> "Matrix":
        """The matrix of the step from row t."""
        return self

    def _cells(self, size: int) -> Int[np.ndarray, " individuals"] | None:
        return None

    def _links(self) -> tuple[Index, Index] | None:
        return None

    def _columns(self, senders: Int[Array, " senders"], size: int) -> Float[Array, "senders size"]:
        return jax.vmap(self.total)(jax.nn.one_hot(senders, size))

    def _entries(self, receivers: Index, senders: Index, size: int) -> Float[AnyArray, " pairs"]:
        if (cells := self._cells(size)) is not None:
            together = (cells[receivers] == cells[senders]) & (receivers != senders)
            return together.astype(jnp.result_type(float))
        return jax.lax.map(
            lambda pair: self.total(jax.nn.one_hot(pair[1], size))[pair[0]],
            (receivers, senders),
            batch_size=64,
        )


@record
class _UserMixing(Matrix):
    function: Staged

    def total(self, values: Float[Array, " individuals"]) -> Float[Array, " individuals"]:
        return self.function(values)


def sum_listed(
    keys: Index, weights: Float[AnyArray, " pairs"], wanted: np.ndarray
) -> Float[AnyArray, "..."]:
    """For each wanted key, the sum of the weights listed under it."""
    if np.array_equal(keys, wanted) and (np.diff(keys) > 0).all():
        return weights
    distinct, number = np.unique(keys, return_inverse=True)
    position = np.where(np.isin(wanted, distinct), np.searchsorted(distinct, wanted), len(distinct))
    if is_traced(weights):
        return jax.ops.segment_sum(weights, number, len(distinct) + 1)[position]
    return np.bincount(number, weights, len(distinct) + 1).astype(weights.dtype)[position]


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
    return _UserMixing(function)
