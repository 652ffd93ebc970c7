"""The jumps of a Markov chain in continuous time, given its state at both ends of a step.

By uniformisation: the chain moves at the ticks of a Poisson clock, and may stay put at a tick.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from numpyro_simba.hmm.transitions.laws import Jump

Cells = Int[np.ndarray, " cells"]
Weights = Float[np.ndarray, "states cells"]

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

    def one_tick_earlier(reach: Weights, cells: Cells | slice) -> Weights:
        return staying[:, cells] * reach + leaves @ (moving[:, cells] * reach[targets])

    # Each count of ticks takes the place of the one before with its share of the weight so far.
    ticks, seen, reach = np.full(len(starts), -1), np.zeros(len(starts)), at_end
    longest = clock.max(initial=0)
    for count in range(int(longest + 7 * np.sqrt(longest)) + num_states + 4):
        chance = np.exp(count * np.log(clock) - clock - special.gammaln(count + 1))
        weight = chance * reach[starts, np.arange(len(starts))]
        seen += weight
        ticks[generator.random(len(starts)) * seen < weight] = count
        reach = one_tick_earlier(reach, slice(None))

    impossible = np.flatnonzero(ticks < 0)
    made = [(impossible, ticks[impossible])]
    busy = np.flatnonzero(ticks > 0)
    size = len(busy) * num_states * ticks.max(initial=0)
    for cells in np.array_split(busy, 1 + size // _MOST_VALUES):
        tables, states = [at_end[:, cells]], starts[cells]
        for _ in range(ticks[cells].max(initial=0) - 1):
            tables.append(one_tick_earlier(tables[-1], cells))
        for left, reach in reversed(list(enumerate(tables))):
            onward = (sources[:, None] == states) * moving[:, cells] * reach[targets]
            still = staying[states, cells] * reach[states, np.arange(len(cells))]
            chosen = draw_index(generator, np.vstack([onward, still]).T)
            moved = (ticks[cells] > left) & (chosen < len(jumps))
            states[moved] = targets[chosen[moved]]
            made.append((cells[moved], chosen[moved]))
    where, which = map(np.concatenate, zip(*made, strict=True))
    return where, which


def draw_index(
    generator: np.random.Generator, weights: Float[np.ndarray, "cells choices"]
) -> Cells:
    """One choice for each cell, in proportion to its weights."""
    return (weights / generator.exponential(size=weights.shape)).argmax(axis=1)
