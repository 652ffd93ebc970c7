"""The jumps of a Markov chain in continuous time, given its state at both ends of a step.

By uniformisation: the chain moves at the ticks of a Poisson clock, and may stay put at a tick.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from numpyro_simba.hmm.transitions.laws import Jump

Cells = Int[np.ndarray, " cells"]

# A state left this fast lasts no time. Slowing its exits alike bounds the number of ticks, keeps
# where they lead, and delays them by 1 / 500 of a step.
_FASTEST = 500.0
_MOST_VALUES = 2**23


def draw_jumps(
    generator: np.random.Generator,
    jumps: Sequence[Jump],
    hazards: Float[np.ndarray, "jumps cells"],
    starts: Cells,
    ends: Cells,
) -> tuple[Int[np.ndarray, " made"], Int[np.ndarray, " made"]]:
    """The cell of each jump made, and its place in `jumps`. Hazards are rates times the step.

    A cell whose end cannot be reached from its start gets the one jump -1.
    """
    sources, targets = np.array([(jump.source, jump.target) for jump in jumps]).T
    num_states = 1 + max(sources.max(), targets.max(), starts.max(initial=0), ends.max(initial=0))
    leaves = 1.0 * (np.arange(num_states)[:, None] == sources)
    hazards = hazards / np.maximum(leaves @ hazards / _FASTEST, 1)[sources]
    exits = leaves @ hazards
    clock = np.maximum(exits.max(axis=0), 1e-30)
    moving, staying = hazards / clock, np.maximum(1 - exits / clock, 0)
    at_end = 1.0 * (np.arange(num_states)[:, None] == ends)

    longest = clock.max(initial=0)
    counts = np.arange(int(longest + 7 * np.sqrt(longest)) + num_states + 4)[:, None]
    num_chunks, made = 1 + counts.size * at_end.size // _MOST_VALUES, []
    for cells in np.array_split(np.arange(len(starts)), num_chunks):
        moves, stays, states = moving[:, cells], staying[:, cells], starts[cells]
        # The chance of being at the end after each number of ticks, from each state.
        reach = [at_end[:, cells]]
        for _ in counts[1:]:
            reach.append(stays * reach[-1] + leaves @ (moves * reach[-1][targets]))
        chances = np.exp(counts * np.log(clock[cells]) - clock[cells] - special.gammaln(counts + 1))
        weights = chances * np.array([each[states, np.arange(len(cells))] for each in reach])
        ticks, impossible = draw_index(generator, weights.T), cells[~weights.any(axis=0)]
        made.append((impossible, np.full(len(impossible), -1)))
        for left in reversed(range(ticks.max(initial=0))):
            busy = np.flatnonzero(ticks > left)
            now, ahead = states[busy], reach[left][:, busy]
            onward = (sources[:, None] == now) * moves[:, busy] * ahead[targets]
            still = stays[now, busy] * reach[left][now, busy]
            chosen = draw_index(generator, np.vstack([onward, still]).T)
            moved, chosen = busy[chosen < len(jumps)], chosen[chosen < len(jumps)]
            states[moved] = targets[chosen]
            made.append((cells[moved], chosen))
    where, which = map(np.concatenate, zip(*made, strict=True))
    return where, which


def draw_index(
    generator: np.random.Generator, weights: Float[np.ndarray, "cells choices"]
) -> Cells:
    """One choice for each cell, in proportion to its weights."""
    return (weights / generator.exponential(size=weights.shape)).argmax(axis=1)
