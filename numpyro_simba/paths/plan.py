"""Choose how to sweep a factor's paths, from the structure of its mixing."""

from typing import Any

import numpy as np
import scipy.sparse
from jaxtyping import Int
from scipy.sparse.csgraph import connected_components

from numpyro_simba.hmm.dynamics import KernelDynamics
from numpyro_simba.hmm.mixing.matrix import Matrix
from numpyro_simba.hmm.mixing.views import (
    cells_of,
    links_of,
    rows_of,
    timed_cells_of,
    timed_links_of,
)
from numpyro_simba.likelihood.partition import pairs_within
from numpyro_simba.paths.colouring import colour_table
from numpyro_simba.paths.contacts import Contacts
from numpyro_simba.paths.encounters import Encounters
from numpyro_simba.paths.inputs import Cells
from numpyro_simba.paths.laws import is_by_individual
from numpyro_simba.paths.lots import Lots
from numpyro_simba.paths.neighbourhoods import Neighbourhoods
from numpyro_simba.paths.population import Population, Sweeper

# Receivers and senders, after their rows if the mixing changes with time.
Edges = tuple[np.ndarray, ...]

# Groups are listed pair by pair if the average individual's group is no larger than this.
MOST_MATES = 32
# Up to these populations, a dense matrix is listed in full and a kernel is probed one by one.
LARGEST_DENSE, LARGEST_PROBED = 2000, 64
FEWEST_LOTS = 4
# Beside mixing that changes, up to so many other contacts are listed row by row as well.
MOST_ENCOUNTERS = 2**24


def plan_sweeps(population: Population) -> Sweeper:
    dynamics, (num_states, size) = population.dynamics, population.initial.shape
    together, grid = np.zeros(size, np.int32), (population.num_times, size)
    if isinstance(dynamics, KernelDynamics):
        none = (None,) * num_states
        if size > LARGEST_PROBED:
            return _lots(_graph([], size), none, together, (False,) * num_states)
        alone, owners = np.arange(size, dtype=np.int32)[:, None], np.zeros((size, size), np.int32)
        return Lots(alone, owners, none, together, 1, (True,) * num_states)
    mixings = [pressure.mixing for pressure in dynamics.pressures]
    edges = [_listed_edges(mixing, grid) for mixing in mixings]
    listed = [each[-2:] for each in edges if each is not None]
    is_timed = any(rows_of(mixing) is not None for mixing in mixings)
    if len(listed) == len(edges) and not is_timed:
        return _neighbourhoods(_graph(listed, size))
    if is_timed and is_by_individual(dynamics) and (timed := _at_rows(edges, grid)) is not None:
        rows, receivers, senders = timed
        encounters = Encounters.of(rows, receivers, senders, grid)
        return Neighbourhoods.of(encounters, _graph([(receivers, senders)], size))
    groups = [cells_of(mixing, size) for mixing in mixings]
    wide = [cells for cells, each in zip(groups, edges, strict=True) if each is None]
    if any(cells is None for cells in wide):
        if size <= LARGEST_DENSE and not is_timed:
            return _neighbourhoods(_graph([pairs_within(together)], size))
        parts = together
    else:
        chains = [_chain(cells) for cells in wide if cells is not None]
        parts = connected_components(_graph(listed + chains, size), directed=False)[1]
    grouped = tuple(None if each is None else Cells(each, int(each.max()) + 1) for each in groups)
    return _lots(_graph(listed, size), grouped, parts, tuple(each is not None for each in edges))


def _neighbourhoods(reached: scipy.sparse.csr_array) -> Neighbourhoods:
    return Neighbourhoods.of(Contacts.of(reached), reached)


def _listed_edges(mixing: Matrix, grid: tuple[int, int]) -> Edges | None:
    """None if there are too many, or if they are not known."""
    if (table := timed_cells_of(mixing)) is not None:
        rows, members = np.nonzero(table >= 0)
        cells = rows * (table.max() + 1) + table[rows, members]
        if (np.bincount(cells) ** 2).sum() > max(MOST_MATES * len(cells), MOST_ENCOUNTERS):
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
    if sum(constant) * num_times > MOST_ENCOUNTERS:
        return None
    found = []
    for each in edges:
        each = each or pairs_within(np.zeros(size, int))
        if len(each) == 2:
            each = np.repeat(np.arange(num_times), len(each[0])), *np.tile(each, num_times)
        found.append(each)
    return np.concatenate(found, axis=1)


def _chain(cells: Int[np.ndarray, " individuals"]) -> Edges:
    """Just enough pairs to connect each cell."""
    _, first, inverse = np.unique(cells, return_index=True, return_inverse=True)
    return np.arange(len(cells)), first[inverse]


def _graph(pairs: list[Edges], size: int) -> scipy.sparse.csr_array:
    """Row m lists those on whom m acts."""
    receivers, senders = np.concatenate([np.empty((2, 0), int), *pairs], axis=1)
    real = receivers != senders
    entries = np.ones(real.sum(), bool), (senders[real], receivers[real])
    return scipy.sparse.csr_array(entries, shape=(size, size))


def _lots(
    reached: scipy.sparse.csr_array,
    cells: tuple[Cells | None, ...],
    parts: np.ndarray,
    is_listed: tuple[bool, ...],
) -> Lots:
    size, colours = len(parts), colour_table(reached, FEWEST_LOTS)
    owners = np.full((len(colours), size), colours.shape[1], np.int32)
    for members, owner in zip(colours, owners, strict=True):
        places, receivers = reached[members[members < size]].nonzero()
        owner[receivers] = places
    return Lots(colours, owners, cells, parts.astype(np.int32), int(parts.max()) + 1, is_listed)
