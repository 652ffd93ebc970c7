"""Who meets whom: the protocol, and mixing by counts."""

from typing import Any, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from numpyro_simba._tracing.records import is_traced, known, record, static
from numpyro_simba._tracing.staging import Staged, stage
from numpyro_simba.hmm.checks import check_shape, factorize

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
    """A mixing with the views of it that blocks and feedback need. Subclasses know short cuts."""

    def total(self, values: Float[Array, " individuals"]) -> Float[Array, " individuals"]:
        raise NotImplementedError

    def _check_size(self, size: int) -> None:
        """Raise unless the matrix suits a population of this size."""

    def _cells(self, size: int) -> Int[np.ndarray, " individuals"] | None:
        """Cell numbers, if the matrix is 1 within a cell and 0 between cells."""
        return None

    def _links(self) -> tuple[Index, Index] | None:
        """The (receiver, sender) pairs, if they are known and few."""
        return None

    def _columns(self, senders: Int[Array, " senders"], size: int) -> Float[Array, "senders size"]:
        return jax.vmap(self.total)(jax.nn.one_hot(senders, size))

    def _entries(self, receivers: Index, senders: Index, size: int) -> Float[Any, " pairs"]:
        if (cells := self._cells(size)) is not None:
            together = (cells[receivers] == cells[senders]) & (receivers != senders)
            return together.astype(jnp.result_type(float))
        return jax.lax.map(
            lambda pair: self.total(jax.nn.one_hot(pair[1], size))[pair[0]],
            (receivers, senders),
            batch_size=64,
        )


def population_sum(values: Float[Array, "... individuals"]) -> Float[Array, "..."]:
    """On the CPU a dot product is faster than a sum."""
    return jnp.dot(values, jnp.ones(values.shape[-1], values.dtype), precision="highest")


@record
class Homogeneous(Matrix):
    """Everyone meets everyone else with weight 1."""

    def total(self, values: Float[Array, " individuals"]) -> Float[Array, " individuals"]:
        return population_sum(values) - values

    def _cells(self, size: int) -> Int[np.ndarray, " individuals"]:
        return np.zeros(size, np.int32)


@record
class Groups(Matrix):
    """Individuals with the same label meet with weight 1.

    Args:
        labels: One label per individual, of any type and in any order.
    """

    _codes: Int[Any, " individuals"]
    _num_groups: int = static()

    def __init__(self, labels: Any) -> None:
        if is_traced(labels):
            labels = jnp.asarray(labels)
            codes: Any = jnp.unique(labels, size=labels.size, return_inverse=True)[1]
            count = labels.size
        else:
            codes, names = factorize("The Groups label", labels)
            count = len(names)
        vars(self).update(_codes=codes, _num_groups=count)

    def total(self, values: Float[Array, " individuals"]) -> Float[Array, " individuals"]:
        sums = jax.ops.segment_sum(values, self._codes, self._num_groups, mode="promise_in_bounds")
        return sums.at[self._codes].get(mode="promise_in_bounds") - values

    def _check_size(self, size: int) -> None:
        check_shape("The Groups labels", self._codes.shape, {"(individuals,)": (size,)})

    def _cells(self, size: int) -> Int[np.ndarray, " individuals"] | None:
        return known(self._codes)


@record
class _UserMixing(Matrix):
    function: Staged

    def total(self, values: Float[Array, " individuals"]) -> Float[Array, " individuals"]:
        return self.function(values)


def as_matrix(mixing: Mixing, size: int) -> Matrix:
    if isinstance(mixing, type) or not isinstance(mixing, Mixing):
        raise TypeError(
            f"mixing is {mixing!r}, but must be Homogeneous(), Groups(labels), Network(adjacency), "
            "Spatial(coords, kernel) or an object with a method total(values)."
        )
    if isinstance(mixing, Matrix):
        mixing._check_size(size)
        return mixing
    function = stage(lambda values: mixing.total(values), jnp.zeros(size))
    check_shape("The mixing's total", function.output_shapes[0], {"(individuals,)": (size,)})
    return _UserMixing(function)
