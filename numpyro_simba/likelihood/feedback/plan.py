"""Choose how to sum the feedback, from the structure of the mixing."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from numpyro_simba._tracing.records import record, static
from numpyro_simba.hmm.dynamics import KernelDynamics, Pressure, RateDynamics
from numpyro_simba.hmm.mixing.views import cells_of, links_of
from numpyro_simba.likelihood.moment import Influence
from numpyro_simba.likelihood.partition import Partition, pairs_within

# Past these, a loop over the blocks is the better route: it needs no table.
_MOST_SHIFTS, _MOST_PAIRS_EACH = 200, 256


@record
class Counts:
    """Unweighted pressures whose cells nest inside each other and hold whole blocks.

    Attributes:
        cells: Each individual's cell at each level, from the coarsest level to the finest.
        sources: The distinct sets of source states.
        place_of: Pairs (pressure number, (level, source set number)).
        reach: The most by which one block can move a count.
    """

    cells: tuple[Int[Any, " individuals"], ...]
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
class Neighbours:
    """One entry for each block of a bucket and each outsider that it reaches."""

    block: Int[Any, " pairs"]
    influence: Influence


@record
class FeedbackPlan:
    """Shared counts plus listed neighbours or, if `neighbours` is None, a loop over the blocks.

    Attributes:
        scope: Feedback passes between individuals with the same number.
    """

    scope: Int[Any, " individuals"]
    counts: Counts | None
    neighbours: tuple[Neighbours | None, ...] | None

    @property
    def is_one_count(self) -> bool:
        """Whether individuals meet through a single count over the whole population."""
        counts, listed = self.counts, any(self.neighbours or ())
        return (
            counts is not None
            and not listed
            and (counts.num_cells, len(counts.sources)) == ((1,), 1)
        )


def plan_feedback(
    dynamics: RateDynamics | KernelDynamics,
    partition: Partition,
    tables: Sequence[Int[np.ndarray, "members blocks"]],
    confined: Sequence[bool],
    local: bool,
) -> FeedbackPlan:
    size = len(partition.block_of)
    scope = (partition.parent_of if local else np.zeros(size)).astype(np.int32)
    general = FeedbackPlan(scope, None, None)
    if isinstance(dynamics, KernelDynamics):
        return general
    pressures = dynamics.pressures
    crossing = {r: pressure for r, pressure in enumerate(pressures) if not confined[r]}
    counts = None if local else _nested_counts(crossing, partition)
    if local:
        links = [_pairs_if_few(scope)]
    else:
        counted = dict(counts.place_of) if counts is not None else {}
        links = [_links(pressure, size) for r, pressure in crossing.items() if r not in counted]
    if any(each is None for each in links):
        return general
    receivers, senders = np.concatenate([np.empty((2, 0), int), *links], axis=1)
    outside = partition.block_of[receivers] != partition.block_of[senders]
    receivers, senders = receivers[outside], senders[outside]

    def neighbours(members: np.ndarray) -> Neighbours | None:
        column = np.full(size, -1, np.int64)
        column[members] = np.arange(members.shape[1])
        keys = np.unique((column[senders] * size + receivers)[column[senders] >= 0])
        if not keys.size:
            return None
        block, reached = np.divmod(keys, size)
        influence = Influence.of(
            pressures, reached, members[:, block], size, [False] * len(confined)
        )
        return Neighbours(block.astype(np.int32), influence)

    return FeedbackPlan(scope, counts, tuple(map(neighbours, tables)))


def refines(fine: np.ndarray, coarse: np.ndarray) -> bool:
    """Whether individuals who share a fine label always share the coarse one."""
    example = np.zeros(fine.max() + 1, coarse.dtype)
    example[fine] = coarse
    return bool((example[fine] == coarse).all())


def _nested_counts(pressures: dict[int, Pressure], partition: Partition) -> Counts | None:
    size, reach = len(partition.block_of), int(partition.sizes.max())
    candidates = [
        (int(cells.max()) + 1, r, cells)
        for r, pressure in pressures.items()
        if pressure.is_uniform
        and (cells := cells_of(pressure.mixing, size)) is not None
        and refines(partition.block_of, cells)
    ]
    levels: list[np.ndarray] = []
    sources: list[tuple[int, ...]] = []
    place_of = []
    for _, r, cells in sorted(candidates, key=lambda candidate: candidate[:2]):
        widened = list(dict.fromkeys([*sources, pressures[r].sources]))
        if (levels and not refines(cells, levels[-1])) or (
            (2 * reach + 1) ** len(widened) > _MOST_SHIFTS
        ):
            continue
        if not levels or not refines(levels[-1], cells):
            levels.append(cells)
        sources = widened
        place_of.append((r, (len(levels) - 1, sources.index(pressures[r].sources))))
    if not levels:
        return None
    num_cells = tuple(int(cells.max()) + 1 for cells in levels)
    return Counts(tuple(levels), num_cells, tuple(sources), tuple(place_of), reach)


def _links(pressure: Pressure, size: int) -> tuple[np.ndarray, np.ndarray] | None:
    cells = cells_of(pressure.mixing, size)
    return links_of(pressure.mixing) if cells is None else _pairs_if_few(cells)


def _pairs_if_few(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    few = (np.bincount(cells) ** 2).sum() <= _MOST_PAIRS_EACH * len(cells)
    return pairs_within(cells) if few else None
