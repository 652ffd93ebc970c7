"""Who acts on whom in a population, as far as that is known before the parameters are."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Int
from scipy.sparse.csgraph import connected_components

from numpyro_simba._tracing.proofs import is_separable
from numpyro_simba.hmm.mixing.matrix import Matrix
from numpyro_simba.hmm.mixing.views import cells_of, links_of, timed_cells_of, timed_links_of
from numpyro_simba.hmm.transitions.dynamics import KernelDynamics
from numpyro_simba.paths.inputs import Cells
from numpyro_simba.paths.parts import Parts
from numpyro_simba.paths.population import Population

# Receivers and senders, after their rows if the mixing changes with time.
Edges = tuple[np.ndarray, ...]


class Structure(NamedTuple):
    """For each input of the law, its groups if it mixes by groups, and pairs that span its reach.

    Attributes:
        ties: Pairs that span the groups which share an introduction.
        is_separable: Whether individuals act on one another through the inputs alone.
    """

    size: int
    cells: tuple[Cells | None, ...]
    spans: list[Edges]
    ties: list[Edges]
    is_separable: bool

    @staticmethod
    def of(population: Population) -> "Structure":
        dynamics, (num_states, size) = population.dynamics, population.initial.shape
        if isinstance(dynamics, KernelDynamics):
            everyone = _star(np.arange(size), np.zeros(size, int))
            return Structure(size, (None,) * num_states, [everyone] * num_states, [], False)
        mixings = [pressure.mixing for pressure in dynamics.pressures]
        labels = [cells_of(mixing, size) for mixing in mixings]
        introduction = dynamics.introduction
        return Structure(
            size,
            tuple(None if each is None else Cells(each, int(each.max()) + 1) for each in labels),
            [_span(mixing, size) for mixing in mixings],
            []
            if introduction is None
            else [_star(np.arange(size), np.asarray(introduction.groups))],
            all(is_separable(move.function, len(move.reads)) for move in dynamics.transitions),
        )

    def components(self, inputs: list[int]) -> Int[np.ndarray, " individuals"]:
        """Labels of those whom these inputs, or an introduction, connect."""
        reached = graph([self.spans[r] for r in inputs] + self.ties, self.size)
        return connected_components(reached, directed=False)[1]

    @property
    def parts(self) -> Parts:
        if not self.is_separable:
            return Parts.of(np.zeros(self.size, int))
        return Parts.of(self.components(list(range(len(self.spans)))))


def graph(pairs: list[Edges], size: int) -> scipy.sparse.csr_array:
    """Row m lists those on whom m acts."""
    receivers, senders = np.concatenate([np.empty((2, 0), int), *pairs], axis=1)
    real = receivers != senders
    entries = np.ones(real.sum(), bool), (senders[real], receivers[real])
    return scipy.sparse.csr_array(entries, shape=(size, size))


def _span(mixing: Matrix, size: int) -> Edges:
    if (table := timed_cells_of(mixing)) is not None:
        rows, members = np.nonzero(table >= 0)
        return _star(members, rows * (table.max() + 1) + table[rows, members])
    if (cells := cells_of(mixing, size)) is not None:
        return _star(np.arange(size), cells)
    links = timed_links_of(mixing) or links_of(mixing)
    return _star(np.arange(size), np.zeros(size, int)) if links is None else links[-2:]


def _star(members: Int[np.ndarray, " members"], cells: Int[np.ndarray, " members"]) -> Edges:
    """Just enough pairs to connect each cell."""
    _, first, inverse = np.unique(cells, return_index=True, return_inverse=True)
    return members, members[first[inverse]]
