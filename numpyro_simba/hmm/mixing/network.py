"""Mixing by an explicit matrix, dense or sparse."""

import functools
import warnings
from collections.abc import Sequence
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.sparse
from jaxtyping import Array, Float, Int

from numpyro_simba._tracing.records import AnyArray, is_traced, known, numpy_for, record, static
from numpyro_simba._tracing.subsets import add_at, take
from numpyro_simba.data.assembly.contact_edges import timed_edges
from numpyro_simba.data.files.loading import DateOrder, Name, Names, Source
from numpyro_simba.data.panel import Panel
from numpyro_simba.hmm.arguments import GroupLabels, Numbers
from numpyro_simba.hmm.checks import as_floats, check_shape, in_range, words_of
from numpyro_simba.hmm.labelled import axes_of, remember
from numpyro_simba.hmm.mixing.matrix import Index, Matrix, sum_listed
from numpyro_simba.hmm.mixing.neighbours import Neighbours, Slopes
from numpyro_simba.hmm.mixing.timed import DatedEdges, as_rows, check_ends

# A known dense matrix with a smaller share of non-zero entries is stored by its edges.
_SPARSE_SHARE = 0.1
# With more individuals than this for each edge, tables of neighbours would not pay.
_MOST_PER_EDGE = 16
_SENDER = {"from", "source", "src", "sender", "origin", "seller", "infector", "departure"}
_RECEIVER = {
    "to",
    "target",
    "dst",
    "dest",
    "destination",
    "receiver",
    "recipient",
    "buyer",
    "infectee",
    "arrival",
}


@record
class Weighted(Matrix):
    """Weights for every pair, or for the listed edges only."""

    _weights: Float[AnyArray, "size size"] | Float[AnyArray, " edges"]
    _edges: tuple[Int[AnyArray, " edges"], Int[AnyArray, " edges"]] | None
    _neighbours: Neighbours | None
    _size: int | None = static()

    def _store_dense(self, name: str, weights: AnyArray) -> None:
        size = len(weights)
        arrays = numpy_for(weights)
        weights = arrays.where(arrays.eye(size, dtype=bool), 0, weights)
        vars(self).update(
            _weights=_checked(name, weights), _edges=None, _neighbours=None, _size=size
        )

    def _store_edges(
        self,
        name: str,
        receivers: AnyArray,
        senders: AnyArray,
        weights: AnyArray,
        size: int | None,
        slopes: Slopes = (),
        coords: AnyArray | None = None,
    ) -> None:
        if is_traced((receivers, senders)):
            edges, tables = (receivers, senders), None
            weights = _checked(name, jnp.where(receivers == senders, 0, weights))
        else:
            ends = np.array([receivers, senders], np.int64).tobytes()
            places = None if coords is None else (coords.tobytes(), len(coords))
            order, edges, tables = _arranged(ends, places)
            if not np.array_equal(order, np.arange(len(weights))):
                weights, slopes = weights[order], [(x, slope[order]) for x, slope in slopes]
            weights = _checked(name, weights)
        neighbours = None if tables is None else tables.weighted(weights, slopes)
        vars(self).update(_weights=weights, _edges=edges, _neighbours=neighbours, _size=size)

    def total(self, values: Float[Array, " individuals"]) -> Float[Array, " individuals"]:
        if self._edges is None:
            return jnp.dot(self._weights, values, precision="highest")
        if self._neighbours is not None and (listed := self._neighbours.size) <= len(values):
            return jnp.pad(self._neighbours.times(values[:listed]), (0, len(values) - listed))
        receivers, senders = self._edges
        sent = self._weights * take(values, senders)
        # Traced edges escape `_check_size`. One that is out of range gives NaN.
        ends = jnp.concatenate(self._edges)
        start = jnp.where(jnp.all((ends >= 0) & (ends < len(values))), 0.0, jnp.nan)
        return add_at(jnp.full(len(values), start, sent.dtype), receivers, sent)

    def _check_size(self, size: int) -> None:
        if self._size not in (None, size):
            raise ValueError(
                f"{type(self).__name__} describes {self._size} individuals, but the model has "
                f"{size}. Give one row per individual, in the order of the observations."
            )
        if (links := self._links()) is not None:
            check_ends(*links, size)

    def _links(self) -> tuple[Index, Index] | None:
        if self._edges is None or is_traced(self._edges):
            return None
        return np.asarray(self._edges[0]), np.asarray(self._edges[1])

    def _columns(self, senders: Int[Array, " senders"], size: int) -> Float[Array, "senders size"]:
        if self._edges is None:
            return jnp.asarray(self._weights)[:, senders].T
        return super()._columns(senders, size)

    def _entries(self, receivers: Index, senders: Index, size: int) -> Float[AnyArray, " pairs"]:
        if self._edges is None:
            return self._weights[receivers, senders]
        if (links := self._links()) is None:
            return super()._entries(receivers, senders, size)
        keys = links[0].astype(np.int64) * size + links[1]
        return sum_listed(keys, self._weights, receivers.astype(np.int64) * size + senders)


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


def _checked(name: str, weights: Numbers) -> AnyArray:
    return in_range(name, weights, "Mixing weights must be finite and at least 0.")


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

    _dated: DatedEdges | None

    def __init__(
        self,
        adjacency: Any,
        weights: Numbers | None = None,
        *,
        symmetric: bool = False,
        individuals: GroupLabels | None = None,
        times: Numbers | None = None,
    ) -> None:
        vars(self).update(_dated=None)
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
        return Weighted.total(self, values) if self._dated is None else self._dated.total(values)

    def _on(self, grid: tuple[int, int]) -> Matrix:
        return super()._on(grid) if self._dated is None else self._dated._on(grid)

    def _store_list(
        self,
        receivers: Any,
        senders: Any,
        weights: Numbers | None,
        symmetric: bool,
        times: Numbers | None,
    ) -> None:
        arrays = numpy_for(receivers, senders)
        check_shape("The edge list", senders.shape, {"(edges,)": (receivers.size,)})
        weights = as_floats("weights", 1.0 if weights is None else weights)
        check_shape("weights", weights.shape, {"a scalar": (), "(edges,)": senders.shape})
        weights = weights * np.ones(senders.shape, weights.dtype)
        rows = None if times is None else as_rows(times, len(senders))
        if symmetric:
            twice = np.tile(np.arange(len(senders)), 2)
            weights, rows = weights[twice], None if rows is None else rows[twice]
            receivers, senders = (
                arrays.append(receivers, senders),
                arrays.append(senders, receivers),
            )
        if rows is None:
            self._store_edges("An edge weight", receivers, senders, weights, None)
            return
        dated = DatedEdges(rows, receivers, senders, _checked("An edge weight", weights))
        vars(self).update(_weights=None, _edges=None, _neighbours=None, _size=None, _dated=dated)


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
        warnings.warn(
            f"Network is given {names[0]!r} and then {names[1]!r}, but reads the first as the one "
            f"who is put at risk, so pressure would run from {names[1]!r} to {names[0]!r}. Swap "
            "the columns, or transpose a matrix. If that is the way meant, pass .to_numpy().",
            stacklevel=3,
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
    edges = timed_edges(
        source,
        panel,
        between=between,
        time=time,
        until=until,
        weight=weight,
        symmetric=symmetric,
        date_order=date_order,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        max_cells=max_cells,
    )
    return Network(
        edges[["receiver", "sender"]].to_numpy(),
        edges["weight"].to_numpy(),
        symmetric=symmetric,
        times=edges["row"].to_numpy(),
    )
