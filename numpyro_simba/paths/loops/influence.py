"""Which individuals must pass a Metropolis test together."""

import numpy as np
from jaxtyping import Int

from numpyro_simba.paths.loops.compiler import entry, loop
from numpyro_simba.paths.loops.records import Model


@entry
def join_affected(
    model: Model, is_open: np.ndarray, roots: Int[np.ndarray, " columns_and_cells"]
) -> None:
    """Give one root to each open column and to all whose steps its path bears on."""
    size = len(is_open)
    for span, who in enumerate(model.spans):
        if is_open[who.column]:
            for link in model.links[model.sends[span, 0] : model.sends[span, -1]]:
                _join(roots, who.column, size + link.cell)
        if who.group >= 0:
            leader = model.members[model.member_starts[who.group]]
            _join(roots, who.column, model.spans[leader].column)
    for span, who in enumerate(model.spans):
        for link in model.links[model.feels[span, 0] : model.feels[span, -1]]:
            if roots[size + link.cell] < size:
                _join(roots, who.column, size + link.cell)
    for node in range(size):
        roots[node] = roots[roots[node]]


@loop
def _join(roots: np.ndarray, one: int, other: int) -> None:
    """A node always points to a lower one, so a set's root is a column if it has any."""
    while roots[one] != roots[other]:
        if roots[one] < roots[other]:
            one, other = other, one
        above, roots[one] = roots[one], roots[other]
        if above == one:
            return
        one = above
