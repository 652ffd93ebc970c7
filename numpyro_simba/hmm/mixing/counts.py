"""Mixing by counts: over everyone, or within groups."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from numpyro_simba._tracing.records import AnyArray, is_traced, known, record, static
from numpyro_simba.hmm.arguments import GroupLabels
from numpyro_simba.hmm.checks import check_shape, factorize
from numpyro_simba.hmm.labelled import axes_of, remember
from numpyro_simba.hmm.mixing.matrix import NO_GROUP, NO_TOTAL, Action, Cells, Edges, Matrix


def population_sum(values: Float[Array, "... individuals"]) -> Float[Array, "..."]:
    """On the CPU a dot product is faster than a sum."""
    return jnp.dot(values, jnp.ones(values.shape[-1], values.dtype), precision="highest")


@record
class Homogeneous(Matrix):
    """Everyone meets everyone else with weight 1."""

    def total(self, values: Float[Array, " individuals"]) -> Float[Array, " individuals"]:
        # XLA adds up eighths side by side, where it takes one short sum in turn.
        *eighths, rest = jnp.split(values, values.shape[-1] // 8 * np.arange(1, 9), axis=-1)
        return population_sum(sum(eighths[1:], eighths[0])) + rest.sum(axis=-1) - values

    def _cells(self, size: int) -> Cells:
        return np.zeros(size, np.int32)

    def _entries(self, pairs: Edges, size: int) -> Float[AnyArray, "*edges"]:
        return (pairs.receivers != pairs.senders).astype(jnp.result_type(float))


@record
class Groups(Matrix):
    """Individuals with the same label meet with weight 1.

    Args:
        labels: One label per individual, of any type and in any order. Or shape (T, N), for
            groups that change: row t rules the step from t, and a missing label is no group.
    """

    _codes: Int[AnyArray, "*times individuals"]
    _num_groups: int = static()

    def __init__(self, labels: GroupLabels) -> None:
        remember(self, *axes_of("Groups", labels))
        if (table := _as_table(labels)) is not None:
            codes, count = _numbered_by_row(table)
        elif is_traced(labels):
            codes, count = _ranks(jnp.asarray(labels)), jnp.asarray(labels).size
        else:
            codes, names = factorize("The Groups label", labels)
            count = len(names)
        vars(self).update(_codes=codes, _num_groups=count)

    def total(self, values: Float[Array, " individuals"]) -> Float[Array, " individuals"]:
        if self._codes.ndim == 2:
            raise ValueError(NO_TOTAL)
        return _of_others(values, self._codes, self._num_groups)

    def _on(self, grid: tuple[int, int]) -> Matrix:
        shapes = {"(individuals,)": grid[1:], "(times, individuals)": grid}
        check_shape("The Groups labels", self._codes.shape, shapes)
        return self

    def _at(self, t: Int[Array, ""]) -> Matrix:
        if self._codes.ndim == 1:
            return self
        cells, count = jnp.asarray(self._codes)[t] - NO_GROUP, self._num_groups + 1
        return Action(lambda values: jnp.where(cells == 0, 0.0, _of_others(values, cells, count)))

    def _num_times(self) -> int | None:
        return len(self._codes) if self._codes.ndim == 2 else None

    def _cells(self, size: int) -> Cells | None:
        return known(self._codes)

    def _entries(self, pairs: Edges, size: int) -> Float[AnyArray, "*edges"]:
        rows = pairs.rows if self._codes.ndim == 2 else ...
        own, other = self._codes[rows, pairs.receivers], self._codes[rows, pairs.senders]
        together = (own == other) & (own != NO_GROUP) & (pairs.receivers != pairs.senders)
        return together.astype(jnp.result_type(float))


def _of_others(values: Array, cells: AnyArray, num_cells: int) -> Float[Array, " individuals"]:
    sums = jax.ops.segment_sum(values, cells, num_cells, mode="promise_in_bounds")
    return sums.at[cells].get(mode="promise_in_bounds") - values


def _ranks(labels: AnyArray) -> Int[Array, " individuals"]:
    return jnp.unique(labels, size=labels.size, return_inverse=True)[1]


def _numbered_by_row(labels: AnyArray) -> tuple[Int[AnyArray, "times individuals"], int]:
    """With the most groups that a row can have."""
    if is_traced(labels):
        return jnp.where(jnp.isnan(labels), NO_GROUP, jax.vmap(_ranks)(labels)), labels.shape[1]
    numbers, names = pd.factorize(np.ma.getdata(labels).ravel())
    table = numbers.astype(np.int32).reshape(labels.shape)
    table[np.ma.getmask(labels)] = NO_GROUP
    # With new labels every day, a step should pay for that day's only.
    if len(names) > labels.shape[1]:
        ranks = [np.unique(np.append(row, NO_GROUP), return_inverse=True)[1][:-1] for row in table]
        table = np.array(ranks, np.int32) + NO_GROUP
    return table, max(int(table.max()) + 1, 1)


def _as_table(labels: GroupLabels) -> AnyArray | None:
    """Labels with a row for each time, as an array. A tuple in a list is one label, not a row."""
    if isinstance(labels, list | tuple) and not (labels and isinstance(labels[0], tuple)):
        if not labels or not np.ndim(labels[0]):
            return None
        return jnp.asarray(labels) if is_traced(labels) else np.array(labels, object)
    if getattr(labels, "ndim", 1) != 2:
        return None
    return cast(Array, labels) if is_traced(labels) else np.asanyarray(labels)
