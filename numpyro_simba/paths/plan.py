"""Choose how to sweep a factor's paths, from the structure of its mixing."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from numpyro_simba._tracing.proofs import is_affine
from numpyro_simba._tracing.records import evolve
from numpyro_simba.hmm.ages.classes import Chart, age_classes
from numpyro_simba.hmm.mixing.matrix import Matrix
from numpyro_simba.hmm.mixing.views import (
    cells_of,
    links_of,
    rows_of,
    timed_cells_of,
    timed_links_of,
)
from numpyro_simba.hmm.process import Process
from numpyro_simba.hmm.transitions.dynamics import KernelDynamics, Pressure, RateDynamics
from numpyro_simba.likelihood.partition import pairs_within
from numpyro_simba.paths.blocks.sweeper import BlockProposals
from numpyro_simba.paths.colouring import colour_table
from numpyro_simba.paths.gibbs.static_network import StaticNetwork
from numpyro_simba.paths.gibbs.sweeper import GibbsSweeper
from numpyro_simba.paths.gibbs.temporal_network import TemporalNetwork
from numpyro_simba.paths.laws import is_by_individual
from numpyro_simba.paths.population import Population, Sweeper
from numpyro_simba.paths.structure import Edges, Structure, graph

# Groups are listed pair by pair if the average individual's group is no larger than this.
MOST_MATES = 32
# Up to these populations, a dense matrix is listed in full, and individuals who may all act on one
# another in unknown ways are probed one by one.
LARGEST_DENSE, LARGEST_PROBED = 2000, 64
FEWEST_BLOCKS = 4
# Beside mixing that changes, up to so many other contacts are listed row by row as well.
MOST_TIMED_EDGES = 2**24
# A block proposal costs the whole population. It is preferred to tallies up to so many colours.
MOST_COLOURS = 16


def plan_sweeps(population: Population) -> Sweeper:
    """Gibbs where updating the pressures is provably harmless, and otherwise block proposals."""
    dynamics, structure = population.dynamics, Structure.of(population)
    if not population.has_memory:
        return _plan(population, structure)
    process = Process(
        tuple(population.initial), dynamics, (), (population.num_times, structure.size)
    )
    chart = Chart.of(process, population.memory.num_ages)._replace(clocks=population.memory.clocks)
    return evolve(_plan(population, structure), classes=age_classes(chart), is_defensive=True)


def _plan(population: Population, structure: Structure) -> Sweeper:
    dynamics, size, unlisted = population.dynamics, structure.size, [None] * len(structure.cells)
    if not structure.is_separable and size <= LARGEST_PROBED:
        alone, owners = np.arange(size, dtype=np.int32)[:, None], np.zeros((size, size), np.int32)
        every = (True,) * len(unlisted)
        return BlockProposals(alone, owners, structure.cells, structure.parts, every, False)
    if isinstance(dynamics, KernelDynamics):
        return _block_proposals(structure, unlisted, is_linear=False)
    grid = population.num_times, size
    edges = [_listed_edges(pressure.mixing, grid) for pressure in dynamics.pressures]
    is_linear = all(is_affine(move.function, len(move.reads)) for move in dynamics.transitions)
    if population.has_memory and _fewest_colours(edges, size) > LARGEST_PROBED:
        return _block_proposals(structure, unlisted, is_linear)
    is_few = None not in edges and _fewest_colours(edges, size) <= MOST_COLOURS
    if population.has_memory or (is_few and not is_linear):
        return _block_proposals(structure, edges, is_linear)
    if is_by_individual(dynamics):
        pairs = enumerate(dynamics.pressures)
        counted = None if is_linear else tuple(r for r, p in pairs if not _is_whole(p, size))
        if (gibbs := _gibbs(dynamics, edges, grid, counted)) is not None:
            return gibbs
    elif _fewest_colours(edges, size) > LARGEST_PROBED:
        return _block_proposals(structure, unlisted, is_linear)
    return _block_proposals(structure, edges, is_linear)


def _gibbs(
    dynamics: RateDynamics,
    edges: list[Edges | None],
    grid: tuple[int, int],
    counted: tuple[int, ...] | None,
) -> GibbsSweeper | None:
    """None if there are too many contacts to list."""
    size, mixings = grid[1], [pressure.mixing for pressure in dynamics.pressures]
    if any(rows_of(mixing) is not None for mixing in mixings):
        if (timed := _at_rows(edges, grid)) is None:
            return None
        rows, receivers, senders = timed
        network = TemporalNetwork.of(rows, receivers, senders, grid)
        return GibbsSweeper.of(network, graph([(receivers, senders)], size), counted)
    wide = [mixing for mixing, each in zip(mixings, edges, strict=True) if each is None]
    if wide and (size > LARGEST_DENSE or all(cells_of(each, size) is not None for each in wide)):
        return None
    reached = _listed([pairs_within(np.zeros(size, np.int32))] if wide else edges, size)
    return GibbsSweeper.of(StaticNetwork.of(reached), reached, counted)


def _is_whole(pressure: Pressure, size: int) -> bool:
    """Whether the pressure is a common weight times a count."""
    mixing = pressure.mixing
    is_grouped = timed_cells_of(mixing) is not None or cells_of(mixing, size) is not None
    return pressure.has_common_weight and is_grouped


def _listed_edges(mixing: Matrix, grid: tuple[int, int]) -> Edges | None:
    """None if there are too many, or if they are not known."""
    if (table := timed_cells_of(mixing)) is not None:
        rows, members = np.nonzero(table >= 0)
        cells = rows * (table.max() + 1) + table[rows, members]
        if (np.bincount(cells) ** 2).sum() > max(MOST_MATES * len(cells), MOST_TIMED_EDGES):
            return None
        receivers, senders = pairs_within(cells)
        return rows[senders], members[receivers], members[senders]
    if (fixed := cells_of(mixing, grid[1])) is None:
        return timed_links_of(mixing) or links_of(mixing)
    return pairs_within(fixed) if (np.bincount(fixed) ** 2).sum() <= MOST_MATES * grid[1] else None


def _at_rows(edges: list[Edges | None], grid: tuple[int, int]) -> Any:
    """The rows, receivers and senders of them all, or None if the constant ones are too many."""
    num_times, size = grid
    constant = (size**2 if e is None else len(e[0]) for e in edges if e is None or len(e) == 2)
    if sum(constant) * num_times > MOST_TIMED_EDGES:
        return None
    found = []
    for each in edges:
        each = each or pairs_within(np.zeros(size, int))
        if len(each) == 2:
            each = np.repeat(np.arange(num_times), len(each[0])), *np.tile(each, num_times)
        found.append(each)
    return np.concatenate(found, axis=1)


def _listed(edges: Sequence[Edges | None], size: int) -> scipy.sparse.csr_array:
    return graph([each[-2:] for each in edges if each is not None], size)


def _fewest_colours(edges: Sequence[Edges | None], size: int) -> int:
    """An individual and all who reach them need a colour each."""
    return int(np.bincount(_listed(edges, size).indices, minlength=1).max()) + 1


def _block_proposals(
    structure: Structure, edges: Sequence[Edges | None], is_linear: bool
) -> BlockProposals:
    size, is_listed = structure.size, tuple(each is not None for each in edges)
    is_exact, reached = structure.is_separable and all(is_listed), _listed(edges, size)
    colours = colour_table(reached, 1 if is_exact else FEWEST_BLOCKS)
    owners = np.full((len(colours), size), colours.shape[1], np.int32)
    for members, owner in zip(colours, owners, strict=True):
        places, receivers = reached[members[members < size]].nonzero()
        owner[receivers] = places
    is_defensive = not (is_exact or is_linear)
    return BlockProposals(
        colours, owners, structure.cells, structure.parts, is_listed, is_defensive
    )
