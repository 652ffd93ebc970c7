"""Recognise the models whose paths are a few events, between which every hazard is constant."""

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Bool, Int

from numpyro_simba._tracing.proofs import is_affine, reads_row
from numpyro_simba._tracing.records import known
from numpyro_simba.hmm.mixing.matrix import Matrix
from numpyro_simba.hmm.mixing.views import cells_of, links_of, rows_of
from numpyro_simba.hmm.transitions.dynamics import RateDynamics
from numpyro_simba.likelihood.partition import pairs_within
from numpyro_simba.paths.events.courses import Courses
from numpyro_simba.paths.events.graph import Graph
from numpyro_simba.paths.events.hazards import Structure, slopes_of
from numpyro_simba.paths.events.sweeper import EventSweeper
from numpyro_simba.paths.population import Population
from numpyro_simba.paths.structure import Edges, graph

# The tables of neighbours are padded to the longest list: up to so many entries in all, and so
# many for each edge.
_MOST_ENTRIES, _MOST_PADDING = 2**23, 12
# Cell by cell a group's pressure is a count, which is cheaper than listing its pairs once the
# group has more than so many members for each row. With ages the pairs are worth more.
_MATES_PER_ROW, _MATES_WITH_MEMORY = 2, 600


def is_monotone(population: Population) -> Bool[Array, ""]:
    """Whether no pressure lowers a rate. Where one does, every step's rate must be checked."""
    dynamics, result = population.dynamics, jnp.array(True)
    assert isinstance(dynamics, RateDynamics)
    for slopes in slopes_of(dynamics):
        for slope in slopes:
            result &= ~(slope < 0).any()
    return result


def event_sweeper(population: Population) -> EventSweeper | None:
    """None unless the model has this form, and its contacts can be listed."""
    dynamics, size = population.dynamics, population.initial.shape[1]
    if not isinstance(dynamics, RateDynamics) or not _has_constant_hazards(dynamics):
        return None
    if population.aged or (structure := _structure(dynamics, population.num_times)) is None:
        return None
    most_mates = _MATES_PER_ROW * population.num_times
    most_mates = max(most_mates, _MATES_WITH_MEMORY * dynamics.has_memory)
    pairs = [_edges(pressure.mixing, size, most_mates) for pressure in dynamics.pressures]
    if dynamics.introduction is not None:
        pairs = [_mates(np.asarray(dynamics.introduction.groups), pairs, most_mates)]
    if any(each is None for each in pairs):
        return None
    meets = graph([each for each in pairs if each is not None], size)
    meets = scipy.sparse.csr_array(meets + meets.T).sorted_indices()
    entries = size * np.diff(meets.indptr).max()
    if not meets.nnz or entries > np.clip(_MOST_PADDING * meets.nnz, 2**16, _MOST_ENTRIES):
        return None
    return EventSweeper(structure, Graph.of(meets))


def _has_constant_hazards(dynamics: RateDynamics) -> bool:
    """Whether each is the same at every row, but for a sum over the senders."""
    pressures = dynamics.pressures
    return (
        bool(pressures)
        and not dynamics.continuous
        and dynamics.presence is None
        and len(dynamics.dt) == 1
        and dynamics.num_states == dynamics.num_declared
        and all(len(p.weight) == 1 and rows_of(p.mixing) is None for p in pressures)
        and not any(reads_row(move.function) for move in dynamics.transitions)
        and all(
            move.is_rate and is_affine(move.function, len(move.reads))
            for move in dynamics.transitions
            if move.reads
        )
    )


def _structure(dynamics: RateDynamics, num_times: int) -> Structure | None:
    rated = [(move.source, move.target) for move in dynamics.transitions]
    moves = rated + [(move.source, move.target) for move in dynamics.stays]
    exposed = sorted({move.source for move in dynamics.transitions if move.reads})
    if (introduction := dynamics.introduction) is not None:
        moves += [(0, target) for target in introduction.targets]
        is_source = any(0 in pressure.sources for pressure in dynamics.pressures)
        is_known = known(introduction.groups) is not None
        if is_source or not is_known or exposed[0] != 0 or tuple(dynamics.starts) != (0,):
            return None
    courses = Courses.of(dynamics.num_states, moves, dynamics.stay_states)
    if courses is None or courses.timed & set(exposed) or len(set(rated)) < len(rated):
        return None
    # Pressures from the same states are one hazard on each edge, unless a profile tells them apart.
    periods: dict[tuple[tuple[int, ...], int], list[int]] = {}
    for number, pressure in enumerate(dynamics.pressures):
        kind = tuple(pressure.sources), -1 if pressure.profile is None else number
        periods.setdefault(kind, []).append(number)
    if not all(courses.is_one_period(states) for states, _ in periods):
        return None
    return Structure(
        courses,
        num_times,
        tuple((state, tuple(j for i, j in rated if i == state)) for state in exposed),
        tuple((states, tuple(numbers)) for (states, _), numbers in periods.items()),
    )


def _edges(mixing: Matrix, size: int, most_mates: int) -> Edges | None:
    if (cells := cells_of(mixing, size)) is not None:
        return _pairs(cells, most_mates)
    return links_of(mixing) or _pairs(np.zeros(size, np.int32), size)


def _pairs(cells: Int[np.ndarray, " individuals"], most_mates: int) -> Edges | None:
    count = (np.bincount(cells) ** 2).sum()
    return pairs_within(cells) if count <= min(most_mates * len(cells), _MOST_ENTRIES) else None


def _mates(
    groups: Int[np.ndarray, " individuals"], pairs: list[Edges | None], most_mates: int
) -> Edges | None:
    """Those who share an introduction, if nobody acts on anyone else."""
    if any(each is None or (groups[each[0]] != groups[each[1]]).any() for each in pairs):
        return None
    return _pairs(groups, most_mates)
