"""The tables cut from an adjacency, against lists made one edge at a time."""

import numpy as np
import pytest

from numpyro_simba.hmm.mixing.neighbours import NO_EDGE, Adjacency, filled


@pytest.mark.parametrize("seed", range(20))
def test_a_table_lists_each_owners_edges_in_their_given_order(seed):
    generator = np.random.default_rng(seed)
    size, width = generator.integers(1, 9, 2)
    owners = generator.integers(size, size=seed**2 // 8)
    chosen = generator.integers(size, size=6)
    adjacency = Adjacency.of(owners, size)
    table = adjacency.table(width, chosen)
    values = filled(10 * np.arange(len(owners)), table, 7)
    for row, owner in enumerate(chosen):
        edges = [edge for edge, each in enumerate(owners) if each == owner]
        assert adjacency.degrees[owner] == len(edges)
        listed = edges[:width]
        assert list(table[row]) == listed + [NO_EDGE] * (width - len(listed))
        assert list(values[row]) == [10 * edge for edge in listed] + [7] * (width - len(listed))
