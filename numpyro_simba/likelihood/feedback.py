"""How likely the others' moves would have been, had a block been in each of its joint states.

This is the weight of the paper's Algorithm 1, up to a factor that cancels. It is a sum over the
others of log ratios, taken by the cheapest route that `plan_feedback` finds for the mixing.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree
from scipy.sparse import csr_array

from numpyro_simba._tracing.elementwise import Subset
from numpyro_simba._tracing.records import AnyArray, evolve, record, static
from numpyro_simba.hmm.draws import Law, Occupancy
from numpyro_simba.hmm.mixing.contacts import cells_of, columns_of, edges_of, rows_of
from numpyro_simba.hmm.mixing.counts import population_sum
from numpyro_simba.hmm.mixing.matrix import NO_GROUP, Cells, Edges
from numpyro_simba.hmm.mixing.neighbours import Adjacency, filled
from numpyro_simba.hmm.observation.families import safe_log
from numpyro_simba.hmm.transitions.dynamics import (
    Dynamics,
    KernelDynamics,
    Pressure,
    Pressures,
    as_law,
)
from numpyro_simba.likelihood.beliefs import Masses
from numpyro_simba.likelihood.blocks import Bucket, representatives
from numpyro_simba.likelihood.options import Partition, joint_states
from numpyro_simba.likelihood.population_state import (
    Influence,
    PopulationState,
    bounded_map,
    probe,
    remainder,
)

# Past these, a loop over the blocks is the better route: it needs no table.
_MOST_SHIFTS, _MOST_PAIRS_EACH = 200, 256
# The simulated state has weight 1, and a possible state beats it by e^40 with chance e^-40.
_LOG_CAP = 40.0


@record
class NestedCounts:
    """Unweighted pressures whose cells nest inside each other and hold whole blocks.

    Attributes:
        cells: Each individual's cell at each level, from the coarsest level to the finest.
            Cells that change have a leading axis of rows.
        sources: The distinct sets of source states.
        place_of: Pairs (pressure number, (level, source set number)).
        reach: The most by which one block can move a count.
    """

    cells: tuple[Int[AnyArray, "*times individuals"], ...]
    num_cells: tuple[int, ...] = static()
    sources: tuple[tuple[int, ...], ...] = static()
    place_of: tuple[tuple[int, tuple[int, int]], ...] = static()
    reach: int = static()

    @property
    def shifts(self) -> Int[np.ndarray, "shifts sources"]:
        steps = range(-self.reach, self.reach + 1)
        return np.array([s for s in itertools.product(steps, repeat=len(self.sources)) if any(s)])

    @property
    def radix(self) -> Int[np.ndarray, " sources"]:
        """Place values that give each shift a distinct number."""
        return (2 * self.reach + 1) ** np.arange(len(self.sources))

    @property
    def unrolled(self) -> bool:
        return len(self.shifts) <= 4


@record
class ReachedPairs:
    """One entry for each block of a bucket and each outsider that it reaches.

    Under timed mixing every array has a leading axis of rows, and padding is in no block.
    """

    block: Int[AnyArray, "*times pairs"]
    influence: Influence


@record
class FeedbackPlan:
    """Shared counts plus listed neighbours or, if `neighbours` is None, a loop over the blocks.

    Attributes:
        scope: Feedback passes between individuals with the same number.
    """

    scope: Int[AnyArray, " individuals"]
    counts: NestedCounts | None
    neighbours: tuple[ReachedPairs | None, ...] | None

    def at(self, t: Int[Array, ""]) -> "FeedbackPlan":
        """The plan of the step from row t."""

        def row(tree: PyTree, is_timed: bool) -> PyTree:
            return jax.tree.map(lambda x: jnp.asarray(x)[t], tree) if is_timed else tree

        counts, listed = self.counts, self.neighbours
        counts = counts and evolve(counts, cells=tuple(row(x, x.ndim == 2) for x in counts.cells))
        listed = listed and tuple(x and row(x, x.block.ndim == 2) for x in listed)
        return FeedbackPlan(self.scope, counts, listed)

    @property
    def is_one_count(self) -> bool:
        """Whether individuals meet through a single count over the whole population."""
        if (counts := self.counts) is None or any(self.neighbours or ()):
            return False
        return counts.num_cells == (1,) and len(counts.sources) == 1


def plan_feedback(
    dynamics: Dynamics, partition: Partition, confined: Sequence[bool], local: bool
) -> FeedbackPlan:
    size = len(partition.block_of)
    scope = (partition.parent_of if local else np.zeros(size)).astype(np.int32)
    general = FeedbackPlan(scope, None, None)
    if isinstance(dynamics, KernelDynamics):
        return general
    pressures = dynamics.pressures
    crossing = {r: pressure for r, pressure in enumerate(pressures) if not confined[r]}
    counts = None if local else _nested_counts(crossing, partition)
    counted = {} if counts is None else dict(counts.place_of)
    others = (_edges(pressure, size) for r, pressure in crossing.items() if r not in counted)
    listed: list[Any] = [_pairs_if_few(scope)] if local else list(others)
    if not all(listed):
        return general
    reached = (
        _reached(pressures, listed, partition.block_of, each) for each in partition.by_size()
    )
    return FeedbackPlan(scope, counts, tuple(reached))


def _reached(
    pressures: Sequence[Pressure],
    listed: Sequence[Edges],
    block_of: Int[np.ndarray, " individuals"],
    members: Int[np.ndarray, "members blocks"],
) -> ReachedPairs | None:
    size, num_blocks = len(block_of), members.shape[1]
    is_timed = any(edges.rows is not None for edges in listed)
    num_times = max(rows_of(each.mixing) or 0 for each in pressures) if is_timed else 1
    column, keys = np.full(size, -1), [np.zeros(0, int)]
    column[members] = np.arange(num_blocks)
    for rows, receivers, senders in listed:
        leaves = (column[senders] >= 0) & (block_of[receivers] != block_of[senders])
        rows = np.arange(num_times)[:, None] if rows is None else rows
        keys.append(((rows * size + column[senders]) * size + receivers)[..., leaves].ravel())
    row, block, reached = np.unravel_index(np.unique(np.concatenate(keys)), (num_times, size, size))
    if not row.size:
        return None
    if is_timed:
        by_row = Adjacency.of(row, num_times)
        pairs = by_row.table(by_row.degrees.max())
        block = filled(block, pairs, num_blocks)
        reached = filled(reached, pairs, np.arange(pairs.shape[1]) % size)
    # Nobody acts on themselves, so padding that repeats the receiver sends nothing.
    senders = np.where(block < num_blocks, members[:, block % num_blocks], reached)
    incomplete = [False] * len(pressures)
    influence = Influence.of(pressures, reached, np.moveaxis(senders, 0, -2), size, incomplete)
    return ReachedPairs(block.astype(np.int32), influence)


def confinement(dynamics: Dynamics, block_of: Int[np.ndarray, " individuals"]) -> list[bool]:
    """Whether each pressure, or else the kernel, is known never to cross between blocks."""

    def is_confined(pressure: Pressure) -> bool:
        if (cells := _cells(pressure, len(block_of))) is not None:
            return _refines(cells, block_of)
        if (edges := edges_of(pressure.mixing)) is not None:
            return bool((block_of[edges.receivers] == block_of[edges.senders]).all())
        return not block_of.any()

    if isinstance(dynamics, KernelDynamics):
        return [not block_of.any()]
    return list(map(is_confined, dynamics.pressures))


def _refines(fine: np.ndarray, coarse: np.ndarray) -> bool:
    """Whether individuals who share a fine label always share the coarse one, at every row."""
    if fine.ndim == 2 or coarse.ndim == 2:
        return all(map(_refines, *np.broadcast_arrays(fine, coarse)))
    example = np.zeros(fine.max(initial=0) + 1, coarse.dtype)
    example[fine] = coarse
    return bool((example[fine] == coarse).all())


def _nested_counts(pressures: dict[int, Pressure], partition: Partition) -> NestedCounts | None:
    size, reach = len(partition.block_of), int(partition.sizes.max())
    candidates = [
        (int(cells.max()) + 1, r, cells)
        for r, pressure in pressures.items()
        if pressure.is_uniform
        and (cells := _cells(pressure, size)) is not None
        and _refines(partition.block_of, cells)
    ]
    levels: list[np.ndarray] = []
    sources: list[tuple[int, ...]] = []
    place_of = []
    for _, r, cells in sorted(candidates, key=lambda candidate: candidate[:2]):
        widened = list(dict.fromkeys([*sources, pressures[r].sources]))
        if (levels and not _refines(cells, levels[-1])) or (
            (2 * reach + 1) ** len(widened) > _MOST_SHIFTS
        ):
            continue
        if not levels or not _refines(levels[-1], cells):
            levels.append(cells)
        sources = widened
        place_of.append((r, (len(levels) - 1, sources.index(pressures[r].sources))))
    if not levels:
        return None
    num_cells = tuple(int(cells.max()) + 1 for cells in levels)
    return NestedCounts(tuple(levels), num_cells, tuple(sources), tuple(place_of), reach)


def _cells(pressure: Pressure, size: int) -> Cells | None:
    """With a cell of their own for each who is in no group."""
    if (cells := cells_of(pressure.mixing, size)) is None:
        return None
    return np.where(cells == NO_GROUP, cells.max() + 1 + np.arange(size, dtype=np.int32), cells)


def _edges(pressure: Pressure, size: int) -> Edges | None:
    cells = _cells(pressure, size)
    return edges_of(pressure.mixing) if cells is None else _pairs_if_few(cells)


def _pairs_if_few(cells: Cells) -> Edges | None:
    """All ordered pairs of individuals who share a cell."""
    size, by_row = cells.shape[-1], np.atleast_2d(cells)
    apart = (by_row + np.arange(len(by_row))[:, None] * (cells.max() + 1)).ravel()
    if (np.bincount(apart) ** 2).sum() > _MOST_PAIRS_EACH * len(apart):
        return None
    members = csr_array((np.ones(len(apart), bool), (np.arange(len(apart)), apart)))
    one, other = (each.astype(int) for each in (members @ members.T).nonzero())
    return Edges(one // size if cells.ndim == 2 else None, one % size, other % size)


class LogProduct(NamedTuple):
    """A product as the log of its non-zero factors and a count of zeros, so it can be divided."""

    log: Float[Array, "..."]
    zeros: Float[Array, "..."]

    def map(self, function: Callable[[Array], Array]) -> "LogProduct":
        return LogProduct(function(self.log), function(self.zeros))

    def times(self, other: "LogProduct") -> "LogProduct":
        return LogProduct(self.log + other.log, self.zeros + other.zeros)

    def over(self, other: "LogProduct") -> "LogProduct":
        return LogProduct(self.log - other.log, self.zeros - other.zeros)

    def collapse(self) -> Array:
        return jnp.where(self.zeros > 0.5, 0.0, jnp.exp(jnp.minimum(self.log, _LOG_CAP)))


class Moves:
    """What everyone did in one step. Under conditional simulation `before` is their filter."""

    def __init__(self, population: PopulationState, before: Occupancy, after: Occupancy) -> None:
        self.population, self.before, self.after = population, before, after
        self._actual = self._probability(population.law, lambda everyone: everyone)

    def factors(self, law: Law, subset: Subset | None = None) -> tuple[Array, Array]:
        """Each move's probability under `law` over its actual one, and a count of their zeros.

        A zero counts as 1 in the ratio. A move that cannot be says nothing.
        """
        take = (lambda x: x) if subset is None else subset.take
        old = take(self._actual)
        new = jnp.where(old > 0, self._probability(law, take), 0.0)
        factors = jnp.where(new > 0, new, 1.0) / jnp.where(old > 0, old, 1.0)
        return factors, jnp.where(new > 0, 0.0, 1.0) - jnp.where(old > 0, 0.0, 1.0)

    def ratio(self, law: Law, subset: Subset | None = None) -> LogProduct:
        factors, zeros = self.factors(law, subset)
        return LogProduct(jnp.log(factors), zeros)

    def ratio_under(self, pressures: Pressures, subset: Subset | None = None) -> LogProduct:
        return self.ratio(self.population.law_under(pressures, subset), subset)

    def _probability(self, law: Law, take: Callable[[Array], Array]) -> Array:
        terms = (
            take(self.before[i]) * take(self.after[j]) * prob
            for i, row in enumerate(law)
            for j, prob in row.items()
        )
        return functools.reduce(jnp.add, terms)


def feedback_weights(plan: FeedbackPlan, buckets: Sequence[Bucket], moves: Moves) -> list[Masses]:
    """For each bucket, the weight of each joint state of each block."""
    dynamics, plan = moves.population.dynamics, plan.at(moves.population.t)
    if plan.is_one_count and len(buckets) == 1 and len(buckets[0].members) == 1:
        return [_by_one_count(plan.counts, moves)]
    tables = _shift_tables(plan.counts, moves) if plan.counts is not None else []
    results = []
    for b, bucket in enumerate(buckets):
        joint = joint_states(bucket.num_states, len(bucket.members))
        if isinstance(dynamics, KernelDynamics):
            each = _by_kernel(plan, bucket, moves).collapse()
            results.append(bucket.arrange(each, np.arange(len(joint))))
            continue
        # Joint states that exert the same pressures share a weight.
        cases, case_of = np.unique(representatives(dynamics)[joint], axis=0, return_inverse=True)
        if plan.neighbours is None:
            weights = _by_columns(plan, bucket, cases, moves)
        else:
            weights = LogProduct(*jnp.zeros((2, len(cases), bucket.members.shape[1])))
            if plan.counts is not None:
                weights = _by_counts(plan.counts, tables, bucket, cases, moves)
            if (neighbours := plan.neighbours[b]) is not None:
                weights = weights.times(_by_pairs(plan.counts, neighbours, bucket, cases, moves))
        results.append(bucket.arrange(weights.collapse(), case_of))
    return results


def _under_shift(
    counts: NestedCounts, population: PopulationState, shift: PyTree, depth: int
) -> Pressures:
    """The pressures if the counts down to level `depth` were shifted."""
    pressures = list(population.pressures)
    for r, (level, source) in counts.place_of:
        if level <= depth:
            weight = population.rates.pressures[r].common_weight(population.t)
            pressures[r] = remainder(pressures[r], -shift[source] * weight)
    return pressures


def _by_one_count(counts: Any, moves: Moves) -> Masses:
    """`_by_counts` for single individuals under homogeneous mixing, 1.5 times as fast."""
    population, (sources,) = moves.population, counts.sources

    def weight(shift: float) -> Array:
        law = population.law_under(_under_shift(counts, population, [shift], 0))
        factors, zeros = moves.factors(law)
        whole = len(factors) // 4 * 4
        products = functools.reduce(jnp.multiply, jnp.split(factors[:whole], 4))
        log = population_sum(safe_log(products)) + jnp.log(factors[whole:]).sum()
        others = jnp.exp(jnp.minimum(log, _LOG_CAP)) / factors
        return jnp.where(
            population_sum(zeros) - zeros > 0.5, 0.0, jnp.minimum(others, np.exp(_LOG_CAP))
        )

    sending = sum(population.occupancy[state] for state in sources) > 0
    joining, leaving = jnp.where(sending, 1.0, weight(1.0)), jnp.where(sending, weight(-1.0), 1.0)
    return tuple(joining if state in sources else leaving for state in range(len(moves.after)))


def _shift_tables(counts: NestedCounts, moves: Moves) -> list[list[LogProduct]]:
    """For each level and shift, everyone's ratio if the counts down to that level were shifted."""

    def ratio(shift: PyTree, depth: int) -> LogProduct:
        return moves.ratio_under(_under_shift(counts, moves.population, shift, depth))

    shifts = counts.shifts.astype(jnp.result_type(float))
    batches = list(shifts) if counts.unrolled else [shifts]
    each = ratio if counts.unrolled else jax.vmap(ratio, (0, None))
    return [[each(batch, depth) for batch in batches] for depth in range(len(counts.cells))]


def _by_counts(
    counts: NestedCounts,
    tables: list[list[LogProduct]],
    bucket: Bucket,
    cases: np.ndarray,
    moves: Moves,
) -> LogProduct:
    """O(N): a block moves a count by a whole number, so all the blocks of a cell share sums.

    For 400 individuals that is 40 times as fast as a sum for each block.
    """

    def member_total(values: Any) -> Array:
        gathered = bucket.gather(values)
        return sum(gathered[1:], gathered[0]) if isinstance(gathered, list) else gathered.sum(-2)

    def cell_total(level: int, values: Array) -> Array:
        if counts.num_cells[level] == 1:
            return population_sum(values)[..., None]
        cells = jnp.asarray(counts.cells[level])
        sums = jax.ops.segment_sum(values.T, cells, counts.num_cells[level]).T
        return sums[..., cells[bucket.members[0]]]

    by_shift = []
    for ratios in zip(*tables, strict=True):
        # Each level replaces, within the block's cell, what the level above it had counted.
        net = ratios[0].map(functools.partial(cell_total, 0)).over(ratios[-1].map(member_total))
        for level in range(1, len(ratios)):
            change = ratios[level].over(ratios[level - 1])
            net = net.times(change.map(functools.partial(cell_total, level)))
        by_shift.append(net)

    code: Any = 0
    for sources, place in zip(counts.sources, counts.radix, strict=True):
        actual = member_total(sum(moves.population.occupancy[state] for state in sources))
        code += (np.isin(cases, sources).sum(axis=1)[:, None] - actual) * place
    codes = counts.shifts @ counts.radix

    def select(*values: Array) -> Array:
        if counts.unrolled:
            return jnp.select([code == each for each in codes], values)
        return jnp.where(code[:, None] == codes[:, None], values[0], 0.0).sum(axis=1)

    return jax.tree.map(select, *by_shift)


def _by_pairs(
    counts: NestedCounts | None,
    neighbours: ReachedPairs,
    bucket: Bucket,
    cases: np.ndarray,
    moves: Moves,
) -> LogProduct:
    """O(edges): the block's listed neighbours, less what the counts have already charged them."""
    receivers = neighbours.influence.receivers
    ratio = jax.vmap(lambda pressures: moves.ratio_under(pressures, receivers))
    pressures = neighbours.influence.pressures(moves.population, cases)
    ratios = ratio(pressures)
    if counts is not None:
        counted, actual = dict(counts.place_of), moves.population.pressures
        partly = [
            value if r in counted else jnp.broadcast_to(receivers.take(actual[r]), value.shape)
            for r, value in enumerate(pressures)
        ]
        ratios = ratios.over(ratio(partly))
    num_blocks = bucket.members.shape[1]
    return ratios.map(lambda x: jax.ops.segment_sum(x.T, neighbours.block, num_blocks).T)


def _by_columns(plan: FeedbackPlan, bucket: Bucket, cases: np.ndarray, moves: Moves) -> LogProduct:
    """O(N) for each block, from its columns of the mixing matrices."""
    population, size = moves.population, len(moves.after[0])
    actual = population.pressures

    def one(block: Array) -> Array:
        pressures = []
        for pressure, value in zip(population.rates.pressures, actual, strict=True):
            weight = jnp.broadcast_to(pressure.weight_at(population.t), size)[block]
            reach = columns_of(pressure.mixing_at(population.t), block, size) * weight[:, None]
            own = (pressure.sending(population.occupancy)[block, None] * reach).sum(axis=0)
            supposed = (np.isin(cases, pressure.sources)[:, :, None] * reach).sum(axis=1)
            pressures.append(remainder(value, own) + supposed)
        return _sum_outside(plan, block, jax.vmap(moves.ratio_under)(pressures))

    return LogProduct(*bounded_map(one, bucket.members.T, size * len(cases)).transpose(1, 2, 0))


def _by_kernel(plan: FeedbackPlan, bucket: Bucket, moves: Moves) -> LogProduct:
    def summarise(matrices: Array, block: Array, _: object) -> Array:
        return _sum_outside(plan, block, moves.ratio(as_law(matrices)))

    return LogProduct(*probe(moves.population, bucket.members, summarise).transpose(2, 0, 1))


def _sum_outside(plan: FeedbackPlan, block: Array, ratios: LogProduct) -> Float[Array, "2 ..."]:
    scope = jnp.asarray(plan.scope)
    outside = (scope == scope[block[0]]) & (jnp.arange(len(scope))[:, None] != block).all(axis=1)
    return jnp.stack(ratios.map(lambda x: jnp.where(outside, x, 0.0).sum(axis=-1)))
