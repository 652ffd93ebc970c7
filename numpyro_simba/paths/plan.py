"""Choose how to sweep a factor's paths, from the structure of its mixing."""

import numpy as np
import scipy.sparse
from jaxtyping import Int
from scipy.sparse.csgraph import connected_components

from numpyro_simba.hmm.dynamics import KernelDynamics, Pressure, RateDynamics
from numpyro_simba.hmm.mixing.views import cells_of, links_of, rows_of
from numpyro_simba.likelihood.partition import pairs_within
from numpyro_simba.paths.colouring import colour_table
from numpyro_simba.paths.inputs import Cells
from numpyro_simba.paths.lots import Lots
from numpyro_simba.paths.neighbourhoods import Neighbourhoods
from numpyro_simba.paths.population import Sweeper

Pairs = tuple[np.ndarray, np.ndarray]

# Groups are listed pair by pair if the average individual's group is no larger than this.
MOST_MATES = 32
# Up to these populations, a dense matrix is listed in full and a kernel is probed one by one.
LARGEST_DENSE, LARGEST_PROBED = 2000, 64
FEWEST_LOTS = 4


def plan_sweeps(dynamics: RateDynamics | KernelDynamics, num_states: int, size: int) -> Sweeper:
    together = np.zeros(size, np.int32)
    if isinstance(dynamics, KernelDynamics):
        none = (None,) * num_states
        if size > LARGEST_PROBED:
            return _lots(_graph([], size), none, together, (False,) * num_states)
        alone = np.arange(size, dtype=np.int32)[:, None]
        return Lots(alone, np.zeros((size, size), np.int32), none, together, 1, (True,) * num_states)
    pressures = dynamics.pressures
    pairs = [_listed_pairs(pressure, size) for pressure in pressures]
    listed = [each for each in pairs if each is not None]
    if len(listed) == len(pairs):
        return Neighbourhoods.of(_graph(listed, size))
    groups = [cells_of(pressure.mixing, size) for pressure in pressures]
    wide = [cells for cells, each in zip(groups, pairs, strict=True) if each is None]
    if any(cells is None for cells in wide):
        if size <= LARGEST_DENSE and all(rows_of(p.mixing) is None for p in pressures):
            return Neighbourhoods.of(_graph([pairs_within(together)], size))
        parts = together
    else:
        chains = [_chain(cells) for cells in wide if cells is not None]
        parts = connected_components(_graph(listed + chains, size), directed=False)[1]
    grouped = tuple(None if each is None else Cells(each, int(each.max()) + 1) for each in groups)
    return _lots(_graph(listed, size), grouped, parts, tuple(each is not None for each in pairs))


def _listed_pairs(pressure: Pressure, size: int) -> Pairs | None:
    cells = cells_of(pressure.mixing, size)
    if cells is None:
        return links_of(pressure.mixing)
    return pairs_within(cells) if (np.bincount(cells) ** 2).sum() <= MOST_MATES * size else None


def _chain(cells: Int[np.ndarray, " individuals"]) -> Pairs:
    """Just enough pairs to connect each cell."""
    _, first, inverse = np.unique(cells, return_index=True, return_inverse=True)
    return np.arange(len(cells)), first[inverse]


def _graph(pairs: list[Pairs], size: int) -> scipy.sparse.csr_array:
    """Row m lists those on whom m acts."""
    receivers, senders = np.concatenate([np.empty((2, 0), int), *pairs], axis=1)
    real = receivers != senders
    entries = np.ones(real.sum(), bool), (senders[real], receivers[real])
    return scipy.sparse.csr_array(entries, shape=(size, size))


def _lots(reached: scipy.sparse.csr_array, cells: tuple[Cells | None, ...], parts: np.ndarray, is_listed: tuple[bool, ...]) -> Lots:
    size, colours = len(parts), colour_table(reached, FEWEST_LOTS)
    owners = np.full((len(colours), size), colours.shape[1], np.int32)
    for members, owner in zip(colours, owners, strict=True):
        places, receivers = reached[members[members < size]].nonzero()
        owner[receivers] = places
    return Lots(colours, owners, cells, parts.astype(np.int32), int(parts.max()) + 1, is_listed)
