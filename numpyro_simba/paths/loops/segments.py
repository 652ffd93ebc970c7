"""A path as segments in one state each, and the ages along it."""

import numpy as np
from jaxtyping import Int

from numpyro_simba.paths.loops.compiler import entry, loop
from numpyro_simba.paths.loops.records import Model, Paths
from numpyro_simba.paths.tables import NONE

# So many rows are compared in one instruction.
_BLOCK = 16


@loop
def find_segments(model: Model, paths: Paths, span: int) -> None:
    """Fill in `paths.ends`, after the span's states have changed."""
    who = model.spans[span]
    path, start, t = paths.states[who.column], who.first, who.first + 1
    while t < who.end:
        if t + _BLOCK <= who.end and _is_level(path[t : t + _BLOCK], path[start]):
            t += _BLOCK
            continue
        for row in range(t, min(t + _BLOCK, who.end)):
            if path[row] != path[start]:
                paths.ends[who.column, start], start = row, row
        t += _BLOCK
    paths.ends[who.column, start] = who.end


@loop
def _is_level(block: np.ndarray, state: int) -> bool:
    differences = np.int8(0)
    for i in range(_BLOCK):
        differences = np.int8(differences | (block[i] ^ state))
    return differences == 0


@loop
def first_active(model: Model, paths: Paths, span: int) -> int:
    """The first row outside the first state. For a *blank* path it is the span's end."""
    who = model.spans[span]
    return (
        paths.ends[who.column, who.first] if paths.states[who.column, who.first] == 0 else who.first
    )


@loop
def first_exit(model: Model, paths: Paths, span: int) -> int:
    """The first step on which a span leaves the first state, or the number of steps."""
    who = model.spans[span]
    t = who.first
    while t < who.end and paths.states[who.column, t] != 0:
        t = paths.ends[who.column, t]
    if t < who.end and paths.ends[who.column, t] < who.end:
        return paths.ends[who.column, t] - 1
    return paths.states.shape[1] - 1


@loop
def count_held(model: Model, paths: Paths, span: int, sign: int, held: np.ndarray) -> None:
    """Add the span at the steps on which it is in the first state, or take it out."""
    who = model.spans[span]
    path, counts = paths.states[who.column, who.first : who.end - 1], held[who.first : who.end - 1]
    for i in range(len(path)):
        counts[i] += sign * (path[i] == 0)


@loop
def count_ages(model: Model, paths: Paths, span: int, clock: int, ages: np.ndarray) -> None:
    """The age on each row, and -1 outside the clock."""
    who = model.spans[span]
    age = paths.first_ages[span] - 1 if model.clocks[clock].is_stay else -1
    for t in range(who.first, who.end):
        age = age + 1 if model.in_clock[clock, paths.states[who.column, t]] else -1
        ages[t] = age


@entry
def encode(
    model: Model, paths: Paths, oldest: int, codes: Int[np.ndarray, "columns times"]
) -> None:
    """Add the ages in stays to `codes`, which hold the states, as in `hmm/ages/history.py`."""
    for span, who in enumerate(model.spans):
        t, age = who.first, paths.first_ages[span]
        while t < who.end:
            end = paths.ends[who.column, t]
            if model.states[paths.states[who.column, t]].goes_on != NONE:
                for row in range(t, end):
                    codes[who.column, row] += len(model.states) * min(age + row - t, oldest)
            t, age = end, 0
