"""Mixing by an explicit matrix, dense or sparse."""

import functools
from collections.abc import Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.sparse
from jaxtyping import Array, Float, Int

from numpyro_simba._reporting import warn
from numpyro_simba._tracing.elementwise import add_at, take
from numpyro_simba._tracing.records import AnyArray, is_traced, known, numpy_for, record, static
from numpyro_simba.data.assembly.contact_edges import timed_edges
from numpyro_simba.data.files.loading import DateOrder, ReadOptions, Source
from numpyro_simba.data.files.table import Name, Names
from numpyro_simba.data.panel import Panel
from numpyro_simba.hmm.arguments import GroupLabels, Numbers
from numpyro_simba.hmm.checks import as_floats, check_shape, in_range, words_of
from numpyro_simba.hmm.labelled import axes_of, remember
from numpyro_simba.hmm.mixing.matrix import NO_TOTAL, Action, Edges, Index, Matrix
from numpyro_simba.hmm.mixing.neighbours import Adjacency, Neighbours, Slopes

# A known dense matrix with a smaller share of non-zero entries is stored by its edges.
_SPARSE_SHARE = 0.1
# With more individuals than this for each edge, tables of neighbours would not pay.
_MOST_PER_EDGE = 16
# A row's edges are read in the narrowest of a few widths, each this many times the next.
_WIDTH_RATIO = 4
_SENDER = {"from", "source", "src", "sender", "origin", "seller", "infector", "departure"}
_RECEIVER = {"to", "target", "dst", "dest", "destination", "arrival"}
_RECEIVER |= {"receiver", "recipient", "buyer", "infectee"}


@record
class Weighted(Matrix):
    """Weights for every pair, or for the listed edges only."""

    _weights: Float[AnyArray, "size size"] | Float[AnyArray, " edges"]
    _edges: tuple[Int[AnyArray, " edges"], Int[AnyArray, " edges"]] | None = None
    _neighbours: Neighbours | None = None
    _size: int | None = static(default=None)

    def _store_dense(self, name: str, weights: AnyArray) -> None:
        size, arrays = len(weights), numpy_for(weights)
        weights = arrays.where(arrays.eye(size, dtype=bool), 0, weights)
        vars(self).update(_weights=checked_weights(name, weights), _size=size)

    def _store_edges(
        self,
        name: str,
        receivers: AnyArray,
        senders: AnyArray,
        weights: AnyArray,
        size: int | None,
        slopes: Slopes = (),
        coords: AnyArray | None = None,
    ) -> Index:
        """Gives each stored edge's place among the weights, which repeat if there are fewer."""
        if is_traced((receivers, senders)):
            order, edges, tables = np.arange(len(weights)), (receivers, senders), None
            weights = checked_weights(name, jnp.where(receivers == senders, 0, weights))
        else:
            ends = np.array([receivers, senders], np.int64).tobytes()
            places = None if coords is None else (coords.tobytes(), len(coords))
            order, edges, tables = _arranged(ends, places)
            order = (order % max(len(weights), 1)).astype(np.int32)
            if not np.array_equal(order, np.arange(len(weights))):
                weights, slopes = weights[order], [(x, slope[order]) for x, slope in slopes]
            weights = checked_weights(name, weights)
        neighbours = None if tables is None else tables.weighted(weights, slopes)
        vars(self).update(_weights=weights, _edges=edges, _neighbours=neighbours, _size=size)
        return order

    def total(self, values: Float[Array, " individuals"]) -> Float[Array, " individuals"]:
        if self._edges is None:
            return jnp.dot(self._weights, values, precision="highest")
        if self._neighbours is not None and (listed := self._neighbours.size) <= len(values):
            return jnp.pad(self._neighbours.times(values[:listed]), (0, len(values) - listed))
        receivers, senders = self._edges
        sent = self._weights * take(values, senders)
        # Traced edges escape the check of `_on`. One that is out of range gives NaN.
        ends = jnp.concatenate(self._edges)
        start = jnp.where(jnp.all((ends >= 0) & (ends < len(values))), 0.0, jnp.nan)
        return add_at(jnp.full(len(values), start, sent.dtype), receivers, sent)

    def _on(self, grid: tuple[int, int]) -> Matrix:
        if self._size not in (None, grid[1]):
            raise ValueError(
                f"{type(self).__name__} describes {self._size} individuals, but the model has "
                f"{grid[1]}. Give one row per individual, in the order of the observations."
            )
        if (edges := self._listed()) is not None:
            ends = np.append(edges.receivers, edges.senders)
            for end in ends[(ends < 0) | (ends >= grid[1])][:1]:
                raise ValueError(
                    f"An edge names individual {end}: number them from 0 to {grid[1] - 1}."
                )
        return self

    def _listed(self) -> Edges | None:
        if self._edges is None or is_traced(self._edges):
            return None
        return Edges(None, *map(np.asarray, self._edges))

    def _columns(self, senders: Int[Array, " senders"], size: int) -> Float[Array, "senders size"]:
        if self._edges is None:
            return jnp.asarray(self._weights)[:, senders].T
        return super()._columns(senders, size)

    def _entries(self, pairs: Edges, size: int) -> Float[AnyArray, "*edges"]:
        if self._edges is None:
            return self._weights[pairs.receivers, pairs.senders]
        if (edges := self._listed()) is None:
            return super()._entries(pairs, size)
        return edges.weights_of(pairs, self._weights, size)


@functools.lru_cache(maxsize=4)
def _arranged(
    ends: bytes, places: tuple[bytes, int] | None
) -> tuple[Index, tuple[Index, Index], Neighbours | None]:
    """The edges' order without loops, their ends, and their tables. Models are rebuilt often."""
    receivers, senders = np.frombuffer(ends, np.int64).reshape(2, -1)
    order = np.lexsort((senders, receivers))
    order = order[receivers[order] != senders[order]]
    edges = receivers[order].astype(np.int32), senders[order].astype(np.int32)
    if not order.size or np.min(edges) < 0 or np.max(edges) >= _MOST_PER_EDGE * order.size:
        return order, edges, None
    size = int(np.max(edges)) + 1
    coords = None if places is None else np.frombuffer(places[0]).reshape(places[1], -1)[:size]
    return order, edges, Neighbours.of(*edges, size, coords)


def checked_weights(name: str, weights: Numbers) -> AnyArray:
    return in_range(name, weights, "Mixing weights must be finite and at least 0.")


@record
class TimedEdges(Matrix):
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
        widths = [max(int(by_row.degrees.max()), 1)]
        while widths[0] // _WIDTH_RATIO >= max(by_row.degrees.mean(), 1):
            widths.insert(0, widths[0] // _WIDTH_RATIO)
        padding = 0, widths[-1]
        return TimedEdges(
            np.pad(receivers[order].astype(np.int32), padding),
            np.pad(senders[order].astype(np.int32), padding),
            numpy_for(weights).pad(weights[order], padding),
            by_row.starts.astype(np.int32),
            tuple(widths),
        )

    def _at(self, t: Int[Array, ""]) -> Matrix:
        starts = jnp.asarray(self.starts)
        start, count = starts[t], starts[t + 1] - starts[t]

        def total(width: int, values: Array) -> Array:
            receivers, senders, weights = (
                jax.lax.dynamic_slice_in_dim(each, start, width)
                for each in (self.receivers, self.senders, self.weights)
            )
            active = jnp.arange(width) < count
            sent = jnp.where(active, take(values, senders), 0.0) * jnp.where(active, weights, 0.0)
            return add_at(jnp.zeros(len(values), sent.dtype), receivers, sent)

        branches = [functools.partial(total, width) for width in self.widths]
        if len(branches) == 1:
            return Action(branches[0])
        # Without the checkpoint, reverse mode would fill in every branch's intermediate arrays.
        narrowest = (count > jnp.array(self.widths[:-1])).sum()
        return Action(
            functools.partial(jax.lax.switch, narrowest, [*map(jax.checkpoint, branches)])
        )

    def _num_times(self) -> int:
        return len(self.starts) - 1

    def _listed(self) -> Edges | None:
        if is_traced((self.receivers, self.senders, self.starts)):
            return None
        rows = np.repeat(np.arange(self._num_times()), np.diff(self.starts))
        return Edges(rows, *(np.asarray(x)[: len(rows)] for x in (self.receivers, self.senders)))

    def _entries(self, pairs: Edges, size: int) -> Float[AnyArray, "*edges"]:
        if (edges := self._listed()) is None:
            raise ValueError(
                "With blocks or feedback, a Network with times= decides the shapes of the "
                "computation. Build the model inside the jitted function, from NumPy edges."
            )
        return edges.weights_of(pairs, self.weights[: len(edges.senders)], size)


@record
class Network(Weighted):
    """Mixing along the edges of a graph. `adjacency[n, m]` is the weight of m's pressure on n.

    The diagonal has no effect, since a pressure comes from the others. Repeated edges add up.

    Args:
        adjacency: A SciPy sparse matrix, a dense (N, N) array, or an edge list: an (edges, 2)
            array of pairs (n, m), or a tuple of two index arrays. A (2, 2) array is read as an
            edge list only if another argument is given.
        weights: For an edge list, a scalar or one weight per edge. It may depend on parameters.
        symmetric: For an edge list, whether each pair acts in both directions.
        individuals: For an edge list of ids in place of positions, all the ids in the order of
            the observations, such as `panel.individuals`.
        times: For an edge list, a row for each edge. It then acts only on the step from that row.
    """

    _rows: Int[AnyArray, " edges"] | None = None

    def __init__(
        self,
        adjacency: Any,
        weights: Numbers | None = None,
        *,
        symmetric: bool = False,
        individuals: GroupLabels | None = None,
        times: Numbers | None = None,
    ) -> None:
        is_list = symmetric or any(each is not None for each in (weights, individuals, times))
        ends = adjacency if isinstance(adjacency, tuple) and len(adjacency) == 2 else None
        given = adjacency
        if not symmetric:
            _warn_if_backwards(given)
        if ends is None and not scipy.sparse.issparse(adjacency):
            adjacency = jnp.asarray(adjacency) if is_traced(adjacency) else np.asarray(adjacency)
            if adjacency.shape[1:] == (2,) and (len(adjacency) != 2 or is_list):
                ends = adjacency[:, 0], adjacency[:, 1]
        if ends is not None:
            receivers, senders = (_positions(each, individuals) for each in ends)
            self._store_list(receivers, senders, weights, symmetric, times)
            return
        if adjacency.ndim != 2 or adjacency.shape[0] != adjacency.shape[1]:
            raise ValueError(
                f"adjacency has shape {adjacency.shape}, but must be (individuals, individuals), "
                "or (edges, 2) for an edge list."
            )
        remember(self, *axes_of("Network", given, "individuals"))
        if is_list:
            raise ValueError(
                "weights, symmetric, individuals and times describe an edge list, but adjacency is "
                "a matrix. Put the weights in the matrix, or pass the edges as an (edges, 2) array."
            )
        if not scipy.sparse.issparse(adjacency):
            dense = known(adjacency)
            if dense is None or np.count_nonzero(dense) > _SPARSE_SHARE * dense.size:
                self._store_dense("The adjacency", as_floats("adjacency", adjacency))
                return
            adjacency = dense
        sparse = scipy.sparse.coo_array(adjacency)
        values = as_floats("adjacency", sparse.data)
        self._store_edges("An edge weight", sparse.row, sparse.col, values, sparse.shape[0])

    def total(self, values: Float[Array, " individuals"]) -> Float[Array, " individuals"]:
        if self._rows is not None:
            raise ValueError(NO_TOTAL)
        return super().total(values)

    def _on(self, grid: tuple[int, int]) -> Matrix:
        if self._rows is None:
            return super()._on(grid)
        if (edges := self._listed()) is None or (rows := known(self._rows)) is None:
            raise ValueError(
                "With times=, the edges and their times decide the shapes of the computation, so "
                "they cannot be traced. Close over NumPy arrays; do not pass them through jit."
            )
        for row in rows[(rows < 0) | (rows >= grid[0])][:1]:
            raise ValueError(
                f"An edge has the time {row}, but times are rows of the observations, from "
                f"0 to {grid[0] - 1}. Count them from the first row, or drop that edge."
            )
        super()._on(grid)
        return TimedEdges.of(rows, edges.receivers, edges.senders, self._weights, grid[0])

    def _store_list(
        self,
        receivers: Any,
        senders: Any,
        weights: Numbers | None,
        symmetric: bool,
        times: Numbers | None,
    ) -> None:
        check_shape("The edge list", senders.shape, {"(edges,)": (receivers.size,)})
        weights = as_floats("weights", 1.0 if weights is None else weights)
        check_shape("weights", weights.shape, {"a scalar": (), "(edges,)": senders.shape})
        weights = weights * np.ones(senders.shape, weights.dtype)
        rows = None if times is None else _as_rows(times, len(senders))
        if symmetric:
            twice = np.tile(np.arange(len(senders)), 2)
            weights, rows = weights[twice], None if rows is None else rows[twice]
            join = numpy_for(receivers, senders).append
            receivers, senders = join(receivers, senders), join(senders, receivers)
        if rows is None:
            self._store_edges("An edge weight", receivers, senders, weights, None)
        else:
            weights = checked_weights("An edge weight", weights)
            vars(self).update(_weights=weights, _edges=(receivers, senders), _rows=rows)


def _as_rows(times: Any, num_edges: int) -> Int[np.ndarray, " edges"]:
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


def _warn_if_backwards(adjacency: Any) -> None:
    """The receiver comes first, but a table of moves usually has the sender first."""
    if isinstance(adjacency, pd.DataFrame):
        is_list = adjacency.shape[1] == 2 and adjacency.columns.name is None
        names = list(adjacency.columns) if is_list else [x.name for x in adjacency.axes]
    elif isinstance(adjacency, tuple) and len(adjacency) == 2:
        names = [getattr(each, "name", None) for each in adjacency]
    else:
        return
    if words_of(names[0]) & _SENDER and words_of(names[1]) & _RECEIVER:
        warn(
            f"Network is given {names[0]!r} and then {names[1]!r}, but reads the first as the one "
            f"who is put at risk, so pressure would run from {names[1]!r} to {names[0]!r}. Swap "
            "the columns, or transpose a matrix. If that is the way meant, pass .to_numpy()."
        )


def _positions(ends: GroupLabels, individuals: GroupLabels | None) -> Int[AnyArray, " edges"]:
    """One column of an edge list, as positions in the population."""
    ends = jnp.asarray(ends) if is_traced(ends) else np.asarray(ends)
    if individuals is None:
        if ends.size and not np.issubdtype(ends.dtype, np.integer):
            raise TypeError(
                f"The edge list holds {ends.dtype} values, but must hold the integer positions of "
                "individuals. For ids, add individuals=panel.individuals. Pass any weights as the "
                "second argument."
            )
        return ends
    ids = pd.Index(individuals)
    if ids.has_duplicates:
        repeated = ids[ids.duplicated()].tolist()[0]
        raise ValueError(f"individuals lists {repeated!r} twice: give each id once.")
    positions = ids.get_indexer(ends)
    if unknown := ends[positions < 0].tolist():
        raise ValueError(
            f"The edge list names {unknown[0]!r}, which is not in individuals (such as "
            f"{ids[:1].tolist()[0]!r}). Correct the id or its type, or drop that edge."
        )
    return positions


def read_contacts(
    source: Source,
    panel: Panel,
    *,
    between: Sequence[Names],
    time: Name,
    until: Name | None = None,
    weight: Name | None = None,
    symmetric: bool = True,
    date_order: DateOrder | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    max_cells: int = 100_000_000,
) -> Network:
    """Read a table with one row per contact as a timed `Network` on the panel's steps.

    A contact acts, with its whole weight, on every step that it touches. The contacts of a pair
    within one step add up, but spells that meet end to start are one contact.

    Args:
        source: A file or data frame, as for `read_panel`.
        panel: The panel that the model observes; in a hospital, the one from `read_stays`.
        between: The two columns of ids. Each may be a list, for an id in several columns.
        time: The column of times at which the contacts happen or begin.
        until: The column of times at which they end. An empty cell means never.
        weight: The column of weights, such as durations. Without it each contact has weight 1.
        symmetric: Whether a contact acts both ways. One that both sides recorded at the same time
            then counts once. If False, the first of `between` exerts pressure on the second.
        date_order: As for `read_panel`, as are `decimal`, `encoding` and `sheet`.
        max_cells: The most steps that all the contacts together may cover.

    Raises:
        ValueError: For an id that is not in the panel, an end before its start, and a weight that
            is missing or negative, naming the rows.
    """
    options = ReadOptions(date_order, decimal, encoding, sheet, max_cells)
    edges = timed_edges(source, panel, between, time, until, weight, symmetric, options)
    ends = edges[["receiver", "sender"]].to_numpy()
    return Network(ends, edges["weight"].to_numpy(), symmetric=symmetric, times=edges["row"])
