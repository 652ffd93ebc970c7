"""Mixing that changes from row to row."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from numpyro_simba._tracing.records import AnyArray, is_traced, known, numpy_for, record, static
from numpyro_simba._tracing.subsets import add_at, take
from numpyro_simba.hmm.checks import check_shape
from numpyro_simba.hmm.mixing.adjacency import Adjacency
from numpyro_simba.hmm.mixing.matrix import Index, Matrix, sum_listed

NO_GROUP = -1
CellsByRow = Int[np.ndarray, "times individuals"]

# A row's edges are read in the narrowest of a few widths, each this many times the next.
_WIDTH_RATIO = 4


class Timed(Matrix):
    """A matrix for each row."""

    def total(self, values: Float[Array, " individuals"]) -> Float[Array, " individuals"]:
        raise ValueError(
            "This mixing changes with time, so it has no single total. Pass it to .pressure."
        )

    @property
    def num_times(self) -> int:
        raise NotImplementedError

    def _timed_cells(self) -> CellsByRow | None:
        return None

    def _timed_links(self) -> tuple[Index, Index, Index] | None:
        return None

    def _timed_entries(
        self, rows: AnyArray, receivers: Index, senders: Index, size: int
    ) -> AnyArray:
        raise NotImplementedError


@record
class TimedGroups(Timed):
    codes: Int[AnyArray, "times individuals"]
    num_groups: int = static()

    @staticmethod
    def of(labels: AnyArray) -> "TimedGroups":
        if is_traced(labels):
            size = labels.shape[1]
            codes = jax.vmap(lambda x: jnp.unique(x, size=size, return_inverse=True)[1])(labels)
            return TimedGroups(jnp.where(jnp.isnan(labels), NO_GROUP, codes), size)
        values = np.ma.getdata(labels).ravel()
        numbers, names = pd.factorize(values)
        table = numbers.astype(np.int32).reshape(labels.shape)
        table[np.ma.getmask(labels)] = NO_GROUP
        if len(names) <= labels.shape[1]:
            return TimedGroups(table, max(len(names), 1))
        # With new labels every day, a step should pay for that day's only.
        ranks = [np.unique(np.append(row, NO_GROUP), return_inverse=True)[1][:-1] for row in table]
        table = np.array(ranks, np.int32) + NO_GROUP
        return TimedGroups(table, max(int(table.max()) + 1, 1))

    def _on(self, grid: tuple[int, int]) -> Matrix:
        check_shape("The Groups labels", self.codes.shape, {"(times, individuals)": grid})
        return self

    @property
    def num_times(self) -> int:
        return len(self.codes)

    def _at(self, t: Int[Array, ""]) -> Matrix:
        return _GroupsOfRow(jnp.asarray(self.codes)[t], self.num_groups)

    def _timed_cells(self) -> CellsByRow | None:
        return known(self.codes)

    def _timed_entries(
        self, rows: AnyArray, receivers: Index, senders: Index, size: int
    ) -> AnyArray:
        own, other = self.codes[rows, receivers], self.codes[rows, senders]
        together = (own == other) & (own != NO_GROUP) & (receivers != senders)
        return together.astype(jnp.result_type(float))


@record
class _GroupsOfRow(Matrix):
    codes: Int[Array, " individuals"]
    num_groups: int = static()

    def total(self, values: Float[Array, " individuals"]) -> Float[Array, " individuals"]:
        cells = self.codes - NO_GROUP
        sums = jax.ops.segment_sum(values, cells, self.num_groups + 1, mode="promise_in_bounds")
        others = sums.at[cells].get(mode="promise_in_bounds") - values
        return jnp.where(self.codes == NO_GROUP, 0.0, others)


@record
class TimedEdges(Timed):
    """Edges sorted by row, and then padded so that the widest slice fits anywhere.

    Attributes:
        starts: Where each row's edges start, and where the last row's end.
        widths: The lengths in which a row's edges can be read, in ascending order.
    """

    receivers: Int[AnyArray, " padded"]
    senders: Int[AnyArray, " padded"]
    weights: Float[AnyArray, " padded"]
    starts: Int[AnyArray, " times_and_one"]
    widths: tuple[int, ...] = static()

    @staticmethod
    def of(
        rows: Index, receivers: Index, senders: Index, weights: AnyArray, num_times: int
    ) -> "TimedEdges":
        order = np.lexsort((senders, receivers, rows))
        order = order[receivers[order] != senders[order]]
        by_row = Adjacency.of(rows[order], num_times)
        counts = by_row.degrees
        widths = [max(int(counts.max()), 1)]
        while widths[0] // _WIDTH_RATIO >= max(counts.mean(), 1):
            widths.insert(0, widths[0] // _WIDTH_RATIO)
        padding = 0, widths[-1]
        return TimedEdges(
            np.pad(receivers[order].astype(np.int32), padding),
            np.pad(senders[order].astype(np.int32), padding),
            numpy_for(weights).pad(weights[order], padding),
            by_row.starts.astype(np.int32),
            tuple(widths),
        )

    @property
    def num_times(self) -> int:
        return len(self.starts) - 1

    def _at(self, t: Int[Array, ""]) -> Matrix:
        starts = jnp.asarray(self.starts)
        return _EdgesOfRow(self, starts[t], starts[t + 1] - starts[t])

    def _timed_links(self) -> tuple[Index, Index, Index] | None:
        if is_traced((self.receivers, self.senders, self.starts)):
            return None
        counts = np.diff(self.starts)
        rows = np.repeat(np.arange(len(counts)), counts)
        return rows, np.asarray(self.receivers)[: len(rows)], np.asarray(self.senders)[: len(rows)]

    def _timed_entries(
        self, rows: AnyArray, receivers: Index, senders: Index, size: int
    ) -> AnyArray:
        if (links := self._timed_links()) is None:
            raise ValueError(
                "With blocks or feedback, a Network with times= decides the shapes of the "
                "computation. Build the model inside the jitted function, from NumPy edges."
            )
        shape = len(self.starts), size, size
        keys = np.ravel_multi_index(links, shape)
        wanted = np.ravel_multi_index((rows, receivers, senders), shape)
        return sum_listed(keys, self.weights[: len(keys)], wanted)


@record
class _EdgesOfRow(Matrix):
    edges: TimedEdges
    start: Int[Array, ""]
    count: Int[Array, ""]

    def total(self, values: Float[Array, " individuals"]) -> Float[Array, " individuals"]:
        widths = self.edges.widths
        branches = [functools.partial(_total, width) for width in widths]
        if len(branches) == 1:
            return branches[0](self, values)
        # Without the checkpoint, reverse mode would fill in every branch's intermediate arrays.
        narrowest = (self.count > jnp.array(widths[:-1])).sum()
        return jax.lax.switch(narrowest, [*map(jax.checkpoint, branches)], self, values)


def _total(width: int, row: _EdgesOfRow, values: Array) -> Array:
    edges = row.edges
    receivers, senders, weights = (
        jax.lax.dynamic_slice_in_dim(each, row.start, width)
        for each in (edges.receivers, edges.senders, edges.weights)
    )
    active = jnp.arange(width) < row.count
    sent = jnp.where(active, take(values, senders), 0.0)
    sent *= jnp.where(active, weights, 0.0)
    return add_at(jnp.zeros(len(values), sent.dtype), receivers, sent)


@record
class DatedEdges(Timed):
    """An edge list with times, as the user gave it: the number of rows is not known yet."""

    rows: Index
    receivers: Index
    senders: Index
    weights: Float[AnyArray, " edges"]

    def _on(self, grid: tuple[int, int]) -> Matrix:
        if is_traced((self.rows, self.receivers, self.senders)):
            raise ValueError(
                "With times=, the edges and their times decide the shapes of the computation, so "
                "they cannot be traced. Close over NumPy arrays; do not pass them through jit."
            )
        rows, receivers, senders = map(np.asarray, (self.rows, self.receivers, self.senders))
        for edge in np.flatnonzero((rows < 0) | (rows >= grid[0]))[:1]:
            raise ValueError(
                f"An edge has the time {rows[edge]}, but times are rows of the observations, from "
                f"0 to {grid[0] - 1}. Count them from the first row, or drop that edge."
            )
        check_ends(receivers, senders, grid[1])
        return TimedEdges.of(rows, receivers, senders, self.weights, grid[0])


def check_ends(receivers: Index, senders: Index, size: int) -> None:
    ends = np.append(receivers, senders)
    if (outside := ends[(ends < 0) | (ends >= size)]).size:
        raise ValueError(
            f"An edge names individual {outside[0]}: number them from 0 to {size - 1}."
        )


def as_rows(times: Any, num_edges: int) -> Int[np.ndarray, " edges"]:
    times = jnp.asarray(times) if is_traced(times) else np.asarray(times)
    check_shape("times", times.shape, {"(edges,)": (num_edges,)})
    if is_traced(times):
        return times
    is_number = times.dtype.kind in "iuf"
    whole = (
        np.isfinite(times) & (times == times.round()) if is_number else np.zeros(num_edges, bool)
    )
    for edge in np.flatnonzero(~whole)[:1]:
        raise ValueError(
            f"The time of edge {edge} is {times[edge]}, but times must be row numbers. For dates, "
            "use panel.times.get_indexer(dates)."
        )
    return times.astype(np.int64)
