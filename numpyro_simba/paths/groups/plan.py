"""Choose the group moves that could help a population. Each one costs seconds to compile."""

import numpy as np
from jaxtyping import Int

from numpyro_simba._tracing.records import known
from numpyro_simba.hmm.mixing.adjacency import Adjacency, filled
from numpyro_simba.paths.groups.joint_filter import JointFilter
from numpyro_simba.paths.groups.rerun import Rerun
from numpyro_simba.paths.groups.schedule import GroupMove, WithGroupMoves
from numpyro_simba.paths.parts import Parts
from numpyro_simba.paths.population import Population, Sweeper
from numpyro_simba.paths.structure import Structure

Labels = Int[np.ndarray, " individuals"]

# Groups with up to the first number of joint states are not padded to those with up to the second.
_FEW_JOINT_STATES, _MOST_JOINT_STATES = 81, 729
# Groups of up to so many are always filtered if they fit, and larger ones only where they abound.
_SMALL_GROUP, _ABUNDANT = 6, 0.25
# A move that could reach less than this share of the population is left out.
_LEAST_REACH = 0.02
# The multiplications that a sweep may spend on filtering: for each cell, and at least.
_WORK_PER_CELL, _LEAST_WORK = 4000, 5e7
# A member's law costs about so many multiplications, and each test in turn the whole population's.
_WORK_OF_A_LAW, _MOST_TURNS = 150, 8
# A run that ignores the data is hardly ever accepted by more observations than this.
_MOST_OBSERVED = 64


def with_group_moves(sweeper: Sweeper, population: Population) -> Sweeper:
    """The sweeper itself, if no group move applies."""
    structure = Structure.of(population)
    parts = structure.parts
    filters = _joint_filters(population, structure, parts)
    moves: list[GroupMove] = [*filters, *_reruns(population, parts, filters)]
    return WithGroupMoves(sweeper, tuple(moves)) if moves else sweeper


def _joint_filters(population: Population, structure: Structure, parts: Parts) -> list[JointFilter]:
    num_states = population.num_states
    if population.has_memory or num_states < 2:
        return []
    few, most = (
        int(np.log(limit + 0.5) / np.log(num_states))
        for limit in (_FEW_JOINT_STATES, _MOST_JOINT_STATES)
    )
    local = _local_inputs(structure, most)
    labels = structure.components(local)
    sizes = np.bincount(labels)[labels]
    if ((sizes > _SMALL_GROUP) & (sizes <= most)).mean() < _ABUNDANT:
        most = min(most, _SMALL_GROUP)
    if _reach(labels, most) < _LEAST_REACH:
        return []
    buckets = (sizes > 1) & (sizes <= few), (sizes > max(few, 1)) & (sizes <= most)
    is_local = tuple(r in local for r in range(len(structure.spans)))
    filters = []
    for chosen in filter(np.any, buckets):
        members = _table(labels, chosen)
        is_coupled = len(np.unique(parts.labels[members[:, 0]])) < len(members)
        batch = min(_affordable(population, members.shape[1]), len(members))
        batch = min(batch, _MOST_TURNS, len(members) // 2) if is_coupled else batch
        units = Parts.of(np.unique(np.where(chosen, labels, -1), return_inverse=True)[1])
        filters.append(
            JointFilter(members, units, parts, structure.cells, is_local, is_coupled, batch)
        )
    return filters


def _local_inputs(structure: Structure, most: int) -> list[int]:
    """As many inputs as leave most of the small groups small."""
    every = range(len(structure.spans))
    alone = [_reach(structure.components([r]), most) for r in every]
    local: list[int] = []
    for r in sorted(every, key=lambda r: -alone[r]):
        if _reach(structure.components([*local, r]), most) > 0.9 * max(alone):
            local.append(r)
    return local


def _reach(labels: Labels, most: int) -> float:
    """The share who are in a group of two to `most`."""
    sizes = np.bincount(labels)[labels]
    return float(((sizes > 1) & (sizes <= most)).mean())


def _table(labels: Labels, chosen: np.ndarray) -> Int[np.ndarray, "groups members"]:
    who = np.flatnonzero(chosen)
    groups = Adjacency.of(np.unique(labels[who], return_inverse=True)[1])
    return filled(who, groups.table(groups.degrees.max()), len(labels))


def _affordable(population: Population, width: int) -> int:
    """The groups of this size that a sweep can filter."""
    count, (size, num_times) = population.num_states**width, population.emissions[0].shape
    work = num_times * count * (count + _WORK_OF_A_LAW * width)
    return max(int(max(_WORK_PER_CELL * size * num_times, _LEAST_WORK) / work), 1)


def _reruns(population: Population, parts: Parts, filters: list[JointFilter]) -> list[Rerun]:
    """For parts that are not filtered at every sweep, and have few data or none at the end."""
    if (observed := known(population.observed)) is None:
        observed = np.ones(population.emissions[0].shape, bool)
    num_times, labels = population.num_times, parts.labels
    num_seen = np.zeros(parts.count, np.int32)
    np.maximum.at(num_seen, labels, (observed * np.arange(1, num_times + 1)).max(axis=1))
    is_sparse = np.bincount(labels, observed.sum(axis=1)) <= _MOST_OBSERVED
    # One or two rows are within a sweep's reach.
    could_gain = ((is_sparse | (num_seen < num_times - 2)) & (np.bincount(labels) > 1))[labels]
    for each in filters:
        if each.batch == len(each.members):
            could_gain[each.members[each.members < len(labels)]] = False
    return [Rerun(parts, num_seen)] if could_gain.mean() >= _LEAST_REACH else []
