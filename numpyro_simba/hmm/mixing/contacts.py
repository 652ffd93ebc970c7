"""Any mixing as one table of cells: senders add to cells, and each receiver feels one at a time.

A group is one cell, however large. A network has a cell for each receiver and a link for each edge.
Other rooms read a mixing's structure only here: as its members, the views would be kept for good.
"""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int
from scipy.sparse.csgraph import connected_components

from numpyro_simba._tracing.records import AnyArray, is_traced
from numpyro_simba.hmm.mixing.matrix import Cells, Edges, Matrix
from numpyro_simba.hmm.mixing.network import Weighted
from numpyro_simba.hmm.mixing.spatial import Spatial

# A user's mixing is listed by applying it to each individual alone. Above the first size that takes
# too much memory, and above the second too long if it must be done at each value of the parameters.
_LARGEST_PROBED, _LARGEST_PROBED_AFRESH = 4000, 300

PerLink = Int[np.ndarray, " links"]


class Links(NamedTuple):
    """Each joins an individual to a cell, on the rows from `first` up to `end`.

    Attributes:
        weight: Its place among the `weights` of its contacts, or 0 if it has none.
    """

    who: PerLink
    cell: PerLink
    first: PerLink
    end: PerLink
    weight: PerLink


class Contacts(NamedTuple):
    """No two links join the same individual and cell on one row.

    Attributes:
        weights: Of `sends`. They are None for groups, in which all have the weight 1, and each
            feels their cell less what they send themselves. Otherwise cell n is individual n's.
    """

    sends: Links
    feels: Links
    num_cells: int
    weights: Float[AnyArray, " links"] | None


def rows_of(mixing: Matrix) -> int | None:
    """The number of rows, if it changes from one to the next."""
    return mixing._num_times()


def cells_of(mixing: Matrix, size: int) -> Cells | None:
    """Cell numbers, or `NO_GROUP`, if the matrix is 1 within a cell and 0 between cells."""
    return mixing._cells(size)


def edges_of(mixing: Matrix) -> Edges | None:
    """The pairs that have a weight, if they are known and few. They may repeat."""
    return mixing._listed()


def entries_of(mixing: Matrix, pairs: Edges, size: int) -> Float[AnyArray, "*edges"]:
    """The weight of each pair, which needs a row if the mixing changes."""
    return mixing._entries(pairs, size)


def columns_of(mixing: Matrix, senders: Array, size: int) -> Float[Array, "senders size"]:
    """Each sender's weight on everyone, in a mixing that does not change."""
    return mixing._columns(senders, size)


def contacts_of(mixing: Matrix, grid: tuple[int, int]) -> Contacts | None:
    """None if who meets whom is not known, and cannot be found out cheaply."""
    num_times, size = grid
    if (cells := cells_of(mixing, size)) is not None:
        members = (
            _runs(cells) if cells.ndim == 2 else _throughout(np.arange(size), cells, num_times)
        )
        return Contacts(members, members, max(int(cells.max()) + 1, 1), None)
    feels = _throughout(np.arange(size), np.arange(size), num_times)
    if isinstance(mixing, Spatial) and mixing._pairs and (edges := edges_of(mixing)):
        # It is symmetric. Read this way round, half of each sender's weights lie side by side.
        sends = _throughout(edges.receivers, edges.senders, num_times, np.asarray(mixing._pairs[1]))
        return Contacts(sends, feels, size, mixing._pairs[0])
    if (edges := edges_of(mixing)) is not None:
        rows, receivers, senders = edges = edges.distinct(size)
        weights = entries_of(mixing, edges, size)
        if rows is not None:
            sends = Links(senders, receivers, rows, rows + 1, np.arange(len(rows)))
            return Contacts(sends, feels, size, weights)
    elif (matrix := _whole_matrix(mixing, size)) is None:
        return None
    elif is_traced(matrix):
        receivers, senders = np.divmod(np.arange(size * size), size)
        weights = matrix.ravel()
    else:
        receivers, senders = np.nonzero(np.asarray(matrix))
        weights = np.asarray(matrix)[receivers, senders]
    sends = _throughout(senders, receivers, num_times, np.arange(len(senders)))
    return Contacts(sends, feels, size, weights)


def components(every: Iterable[Contacts], size: int) -> Int[np.ndarray, " individuals"]:
    """A label for each set of individuals whom the contacts join, at whatever rows."""
    people, cells, count = [np.zeros(0, int)], [np.zeros(0, int)], size
    for contacts in every:
        for links in (contacts.sends, contacts.feels):
            people.append(links.who)
            cells.append(count + links.cell)
        count += contacts.num_cells
    ends = np.concatenate(people), np.concatenate(cells)
    graph = scipy.sparse.coo_array((np.ones(len(ends[0]), bool), ends), shape=(count, count))
    labels = connected_components(graph, directed=False)[1]
    return np.unique(labels[:size], return_inverse=True)[1]


def _throughout(who: PerLink, cell: PerLink, num_times: int, weight: PerLink | int = 0) -> Links:
    zeros = np.zeros_like(who)
    return Links(who, cell, zeros, zeros + num_times, zeros + weight)


def _runs(table: Int[np.ndarray, "times individuals"]) -> Links:
    """A link for each unbroken time in a group."""
    who, first = np.nonzero(np.diff(table.T, prepend=table.min() - 1))
    end = np.append(first[1:], 0)
    end[end == 0] = len(table)
    cell = table[first, who]
    return Links(*(each[cell >= 0] for each in (who, cell, first, end, 0 * who)))


def _whole_matrix(mixing: Matrix, size: int) -> Float[AnyArray, "receivers senders"] | None:
    if isinstance(mixing, Weighted) and mixing._edges is None:
        return mixing._weights
    largest = _LARGEST_PROBED_AFRESH if is_traced(mixing) else _LARGEST_PROBED
    if rows_of(mixing) is not None or size > largest:
        return None
    with jax.ensure_compile_time_eval():
        columns = columns_of(mixing, jnp.arange(size), size)
        return jnp.where(jnp.eye(size, dtype=bool), 0.0, columns.T)
