"""A sparse matrix as padded tables of neighbours, so that a product is a gather and a sum.

XLA scatters one edge at a time, and the transpose of a gather is a scatter. So the product is a
primitive of its own, whose transpose is the same product through the reversed tables.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float, Int

from numpyro_simba._tracing.elementwise import take
from numpyro_simba._tracing.records import AnyArray, evolve, numpy_for, record

PerEdge = Int[np.ndarray, " edges"]
Coords = Float[np.ndarray, "individuals dimensions"]
Seats = Int[np.ndarray, " individuals"]
# Each number on which the weights depend, with their derivative in it.
Slopes = Sequence[tuple[Float[Array, ""], Float[Array, " edges"]]]
Values = Float[Array, "individuals *batch"]

# As an index this reads the last value, so one appended to the edges' values fills the padding.
NO_EDGE = -1
# This many neighbours are added in one fused loop.
_UNROLLED = 8
# Tiles are worth their memory for so many edges, if they hold at most so many entries for each.
_TILED_EDGES, _MOST_SPARE = range(2**15, 2**22), 3.5
# One more bucket must save this many entries, and this share of the edges, to be worth compiling.
_BUCKET_ENTRIES, _BUCKET_SHARE = 4096, 0.08
_TILE = 8


class Adjacency(NamedTuple):
    """Who has which edges: an owner is a receiver, a sender, a group or a row of time.

    Attributes:
        edges: The edges' numbers, by owner and then in their given order.
        starts: Owner m has `edges[starts[m] : starts[m + 1]]`.
    """

    edges: PerEdge
    starts: Int[np.ndarray, " owners_and_one"]

    @staticmethod
    def of(owners: PerEdge, num_owners: int = 0) -> "Adjacency":
        starts = np.append(0, np.cumsum(np.bincount(owners, minlength=num_owners)))
        return Adjacency(np.argsort(owners, kind="stable").astype(np.int32), starts)

    @property
    def degrees(self) -> Int[np.ndarray, " owners"]:
        return np.diff(self.starts)

    def table(
        self, width: int, owners: Int[np.ndarray, " rows"] | slice = slice(None)
    ) -> Int[np.ndarray, "rows width"]:
        """The numbers of `width` edges of each owner, or else NO_EDGE."""
        first, end = self.starts[:-1][owners], self.starts[1:][owners]
        places = first[:, None] + np.arange(width)
        return filled(self.edges, np.where(places < end[:, None], places, NO_EDGE), NO_EDGE)


def filled(
    values: PerEdge, table: Int[np.ndarray, "*table"], filler: Int[np.ndarray, "..."] | int
) -> Int[np.ndarray, "*table"]:
    """Each edge's value in its place in the table, and `filler` in the padding."""
    return np.where(table == NO_EDGE, filler, np.append(values, 0)[table]).astype(np.int32)


@record
class Lists:
    """Receivers in buckets of similar degree, so that a hub does not pad everyone.

    Attributes:
        senders: For each bucket, its receivers' neighbours. Padding repeats the last of them.
        entries: Each neighbour's weight, with 0 for padding. Until `weighted`, its edge's number.
        place: Where each receiver is among the buckets laid end to end, or just past their end.
        tiles: The same matrix, with a tile of individuals as each receiver: senders are (tiles,
            width) and entries (tiles, _TILE, width). For one vector that gathers far fewer values.
    """

    senders: tuple[Int[AnyArray, "width receivers"], ...]
    entries: tuple[Any, ...]
    place: Int[AnyArray, " individuals"]
    tiles: "Lists | None"

    @staticmethod
    def of(receivers: PerEdge, senders: PerEdge, size: int) -> "Lists":
        adjacency = Adjacency.of(receivers, size)
        degrees, widths = adjacency.degrees, _widths(adjacency.degrees)
        place = np.full(size, np.count_nonzero(degrees), np.int32)
        neighbours, entries, placed = [], [], 0
        for narrower, width in zip([0, *widths], widths, strict=False):
            (rows,) = np.nonzero((degrees > narrower) & (degrees <= width))
            edges = adjacency.table(width, rows).T.copy()
            neighbours.append(filled(senders, edges, senders[edges.max(axis=0)]))
            entries.append(edges)
            place[rows] = placed + np.arange(len(rows))
            placed += len(rows)
        return Lists(tuple(neighbours), tuple(entries), place, None)

    @staticmethod
    def tiled(receivers: PerEdge, senders: PerEdge, seats: Seats) -> "Lists | None":
        """For edges without repeats. None if the members of a tile share too few senders."""
        size, (tile, seat) = len(seats), np.divmod(seats, _TILE)
        pairs, pair = np.unique(tile[receivers] * np.int64(size) + senders, return_inverse=True)
        if len(pairs) * _TILE > _MOST_SPARE * len(senders):
            return None
        edges = np.full((len(pairs) + 1, _TILE), NO_EDGE, np.int32)
        edges[pair, seat[receivers]] = np.arange(len(senders))
        tiles = Lists.of(pairs // size, (pairs % size).astype(np.int32), tile.max() + 1)
        past = sum(each.shape[1] for each in tiles.senders) * _TILE
        return Lists(
            tuple(each.T.copy() for each in tiles.senders),
            tuple(edges[each].transpose(1, 2, 0).copy() for each in tiles.entries),
            np.minimum(tiles.place[tile] * _TILE + seat, past).astype(np.int32),
            None,
        )

    def weighted(self, weights: Float[AnyArray, " edges"]) -> "Lists":
        arrays = numpy_for(weights)
        padded = arrays.append(weights, np.zeros(1, weights.dtype))
        tiles = self.tiles and self.tiles.weighted(weights)
        return evolve(self, entries=tuple(padded[edges] for edges in self.entries), tiles=tiles)

    def best_for(self, values: Values) -> "Lists":
        return self.tiles if self.tiles and values.ndim == 1 else self

    def times(self, values: Values) -> Values:
        # Otherwise XLA computes a value again for each edge that reads it.
        values = jax.lax.optimization_barrier(values)
        sums = [_sum(values, *bucket) for bucket in zip(self.senders, self.entries, strict=True)]
        return take(jnp.concatenate([*sums, jnp.zeros_like(values[:1])]), self.place)


@record
class Neighbours:
    """A square matrix and its transpose.

    Attributes:
        slopes: If any, all the numbers on which the entries depend, each with their derivative.
    """

    forward: Lists
    backward: Lists
    slopes: tuple[tuple[Float[Array, ""], "Neighbours"], ...]

    @staticmethod
    def of(receivers: PerEdge, senders: PerEdge, size: int, coords: Coords | None) -> "Neighbours":
        """`coords` say that the edges join everyone within some distance, once each way."""
        forward, backward = Lists.of(receivers, senders, size), Lists.of(senders, receivers, size)
        if coords is not None and len(senders) in _TILED_EDGES:
            seats = _seats(coords)
            forward = evolve(forward, tiles=Lists.tiled(receivers, senders, seats))
            backward = evolve(backward, tiles=Lists.tiled(senders, receivers, seats))
        return Neighbours(forward, backward, ())

    @property
    def size(self) -> int:
        return len(self.forward.place)

    def weighted(self, weights: Float[AnyArray, " edges"], slopes: Slopes = ()) -> "Neighbours":
        return Neighbours(
            self.forward.weighted(weights),
            self.backward.weighted(weights),
            tuple((number, self.weighted(slope)) for number, slope in slopes),
        )

    def transposed(self) -> "Neighbours":
        slopes = tuple((number, slope.transposed()) for number, slope in self.slopes)
        return Neighbours(self.backward, self.forward, slopes)

    def times(self, values: Values) -> Values:
        leaves, tree = jax.tree.flatten(self)
        values = jnp.asarray(values, jnp.result_type(values, *self.forward.entries))
        return _product.bind(values, *map(jnp.asarray, leaves), tree=tree)


def _widths(degrees: Int[np.ndarray, " individuals"]) -> list[int]:
    """The buckets' widths that cost least, counting padding and a charge for each bucket."""
    degrees = degrees[degrees > 0]
    rounded = np.where(degrees > _UNROLLED, -(-degrees // _UNROLLED) * _UNROLLED, degrees)
    widths, counts = np.unique(rounded, return_counts=True)
    below = np.append(0, np.cumsum(counts))
    charge = max(_BUCKET_ENTRIES, _BUCKET_SHARE * degrees.sum())
    costs = np.zeros(len(below))
    choices: list[list[int]] = [[]]
    for stop, width in enumerate(widths, 1):
        options = costs[:stop] + width * (below[stop] - below[:stop]) + charge
        costs[stop] = options.min()
        choices.append([*choices[options.argmin()], int(width)])
    return choices[-1]


def _sum(values: Values, senders: AnyArray, weights: Array) -> Float[Array, " receivers *batch"]:
    if weights.ndim == 3:
        return jnp.einsum("tiw,tw->ti", weights, take(values, senders), precision="highest").ravel()
    weights = weights.reshape(weights.shape + (1,) * (values.ndim - 1))
    width, count = senders.shape

    def unrolled(senders: AnyArray, weights: Array) -> Array:
        terms = (weights[k] * take(values, senders[k]) for k in range(len(senders)))
        return functools.reduce(jnp.add, terms)

    if width <= _UNROLLED:
        return unrolled(senders, weights)
    if width > count:
        return (weights * take(values, senders)).sum(axis=0)
    # XLA would store all the gathered rows of a batch before summing them, and take 7x as long.
    groups = [each.reshape(-1, _UNROLLED, *each.shape[1:]) for each in (senders, weights)]
    part = jax.checkpoint(unrolled, prevent_cse=False)
    zeros = jnp.zeros((count, *values.shape[1:]), values.dtype)
    return jax.lax.scan(lambda total, group: (total + part(*group), None), zeros, groups)[0]


def _evaluate(values: Values, *leaves: Array, tree: jax.tree_util.PyTreeDef) -> Values:
    return jax.tree.unflatten(tree, leaves).forward.best_for(values).times(values)


def _derivative(
    primals: Sequence[Array], tangents: Sequence[Array], tree: jax.tree_util.PyTreeDef
) -> tuple[Values, Values]:
    values, matrix = primals[0], jax.tree.unflatten(tree, primals[1:])
    changes = jax.tree.unflatten(tree, tangents[1:])
    terms = [] if isinstance(tangents[0], ad.Zero) else [matrix.times(tangents[0])]
    for (_, slope), (change, _) in zip(matrix.slopes, changes.slopes, strict=True):
        if not isinstance(change, ad.Zero):
            terms.append(
                change.astype(values.dtype) * checkpoint_name(slope.times(values), "neighbours")
            )
    entries = changes.forward.best_for(values).entries
    if not (matrix.slopes or all(isinstance(x, ad.Zero) for x in entries)):
        entries = tuple(map(ad.instantiate_zeros, entries))
        terms.append(evolve(matrix.forward.best_for(values), entries=entries).times(values))
    change = functools.reduce(jnp.add, terms) if terms else jnp.zeros_like(values)
    return checkpoint_name(matrix.times(values), "neighbours"), change


def _transpose(
    cotangent: Values, _: object, *leaves: Array, tree: jax.tree_util.PyTreeDef
) -> list[Values | None]:
    transposed = jax.tree.unflatten(tree, leaves).transposed()
    return [transposed.times(ad.instantiate_zeros(cotangent)), *[None] * len(leaves)]


def _batch(
    inputs: Sequence[Array], axes: Sequence[int | None], tree: jax.tree_util.PyTreeDef
) -> tuple[Values, int]:
    if axes[0] is None or any(axis is not None for axis in axes[1:]):
        return jax.vmap(functools.partial(_evaluate, tree=tree), tuple(axes))(*inputs), 0
    # With the batch last, a neighbour's values lie side by side and are read as one vector.
    values = jnp.moveaxis(inputs[0], axes[0], -1)
    return _product.bind(values, *inputs[1:], tree=tree), values.ndim - 1


_product = Primitive("neighbour_product")
_product.def_impl(jax.jit(_evaluate, static_argnames="tree"))
_product.def_abstract_eval(lambda values, *_, tree: values.update(weak_type=False))
mlir.register_lowering(_product, mlir.lower_fun(_evaluate, multiple_results=False))
ad.primitive_jvps[_product] = _derivative
ad.primitive_transposes[_product] = _transpose
batching.primitive_batchers[_product] = _batch


def _seats(coords: Coords) -> Seats:
    """An order in which each run of `_TILE` is compact, as everyone's place in it.

    A tile's members share most of their neighbours, so a spatial gradient is about 3 times as fast.
    """
    pending, tiles = [np.arange(len(coords))], []
    while pending:
        members = pending.pop()
        if len(members) <= _TILE:
            tiles.append(members)
            continue
        half = -(-len(members) // (2 * _TILE)) * _TILE
        widest = np.ptp(coords[members], axis=0).argmax()
        members = members[np.argpartition(coords[members, widest], half)]
        pending += [members[half:], members[:half]]
    return np.argsort(np.concatenate(tiles))
