"""Draw one individual's path from their backward messages, a segment in one state at a time.

Where a segment of the old path was shorter than the median of its law, the new path's is mostly
drawn from the longer half, and the other way round. Such antithetic draws are reversible, and save
up to half of the iterations. Mirroring the whole quantile would keep an extreme length extreme.
"""

import math
from random import random

from numpyro_simba.paths.loops.arithmetic import IMPOSSIBLE, at, copy, exponentiate, fill, pick
from numpyro_simba.paths.loops.backward import NO_MOVE, list_endings
from numpyro_simba.paths.loops.compiler import loop
from numpyro_simba.paths.loops.records import Filter, Model, Paths, Record, Visit, Work
from numpyro_simba.paths.loops.segments import find_segments
from numpyro_simba.paths.tables import NONE

NO_PATH = -1
# Ends a list of quantiles.
_NO_MORE = -1.0
# Were it 1, every second draw of a slow state would fall in the same half.
_OPPOSED = 0.92


@loop
def draw_path(
    model: Model,
    paths: Paths,
    visit: Visit,
    blank_weight: float,
    waiting: Filter,
    released: Filter,
    work: Work,
) -> int:
    """Follow `waiting`, and `released` after leaving the first state while it is held.

    Args:
        blank_weight: Multiplies the weight of the path that never leaves the first state.

    Returns:
        The first row drawn from `released`, or else the span's end. With NO_PATH nothing changed.
    """
    span, t, stop, held_until = visit
    who, found = model.spans[span], waiting
    path, switch = paths.states[who.column], who.end
    weights, spared = found.weights[: len(model.states)], 0.0
    copy(weights, found.begins)
    if blank_weight < 1 and weights[0] > IMPOSSIBLE:
        spared = (1 - blank_weight) * _chance_of_lasting(found, 0, t, stop - 1)
        weights[0] += math.log1p(-spared)
    exponentiate(weights)
    state = pick(weights)
    if state < 0:
        return NO_PATH
    _oppose_quantiles(model, paths, visit, spared, waiting, released, work)
    paths.first_ages[span] = 0
    while True:
        exits, is_first = model.states[state], t == visit.first
        if exits.goes_on == NONE:
            least = spared if is_first and state == 0 else 0.0
            share = least + (1 - least) * _next_quantile(work, state)
            last, m = _draw_exit(model, found, state, t, stop, share)
        else:
            count = list_endings(model, found, visit, state, t, is_first)
            exponentiate(found.weights[:count])
            option = found.options[pick(found.weights[:count])]
            last, m = option.row, option.move
            if is_first:
                paths.first_ages[span] = _draw_first_age(model, span, state, option, found)
        if m == NO_MOVE:
            fill(path[t : who.end], state)
            find_segments(model, paths, span)
            return switch
        fill(path[t : last + 1], state)
        if state == 0 and last <= held_until and switch == who.end:
            found, switch = released, last + 1
        t, state = last + 1, model.moves[m].target


@loop
def _chance_of_lasting(found: Filter, state: int, entered: int, row: int) -> float:
    """That someone who entered a state without a stay is still in it on a later row."""
    log = found.messages[row, state].rest - found.messages[entered, state].rest
    for t in range(entered, row):
        log += found.messages[t, state].stays if log > IMPOSSIBLE else 0.0
    return math.exp(min(log, 0.0))


@loop
def _oppose_quantiles(
    model: Model,
    paths: Paths,
    visit: Visit,
    spared: float,
    waiting: Filter,
    released: Filter,
    work: Work,
) -> None:
    """List, for each state, a quantile opposite to that of each segment that the path has in it."""
    span, t, stop, held_until = visit
    who, found, counts = model.spans[span], waiting, work.places
    end = paths.ends[who.column, who.first]
    fill(counts, 0)
    while t < stop:
        state = paths.states[who.column, t]
        least = spared if t == visit.first and state == 0 else 0.0
        if model.states[state].goes_on == NONE:
            high = _chance_of_lasting(found, state, t, min(end, stop) - 1)
            low = high * _chance_of_lasting(found, state, end - 1, end) if end < stop else least
            if low < high:
                was_long = low + (high - low) * random() < (1 + least) / 2
                is_long = was_long != (random() < _OPPOSED)
                work.quantiles[state, counts[state]] = (2 - is_long - random()) / 2
                counts[state] += 1
        if state == 0 and end - 1 <= held_until:
            found = released
        t, end = end, paths.ends[who.column, min(end, who.end - 1)]
    for state in range(len(counts)):
        work.quantiles[state, counts[state]], counts[state] = _NO_MORE, 0


@loop
def _next_quantile(work: Work, state: int) -> float:
    quantile = work.quantiles[state, work.places[state]]
    if quantile == _NO_MORE:
        return 1 - random()
    work.places[state] += 1
    return quantile


@loop
def _draw_exit(
    model: Model, found: Filter, state: int, entered: int, stop: int, share: float
) -> tuple[int, int]:
    """The last row in a state without a stay, which this `share` outlast, and the move."""
    exits = model.states[state]
    level = math.log(share) + found.messages[entered, state].rest
    for t in range(entered, stop - 1):
        level -= found.messages[t, state].stays
        if found.messages[t + 1, state].rest < level:
            weights = found.weights[: exits.end_move - exits.first_move]
            for i in range(len(weights)):
                exit = found.exits[t, exits.first_move + i]
                weights[i] = exit.onward + math.log(exit.fires)
            exponentiate(weights)
            i = pick(weights)
            if i >= 0:
                return t, exits.first_move + i
    return stop - 1, NO_MOVE


@loop
def _draw_first_age(model: Model, span: int, state: int, option: Record, found: Filter) -> int:
    """Given how the stay ended. The first age is stationary, which gives the later ones."""
    who, values, exits = model.spans[span], model.values, model.states[state]
    column, lasted = who.column, option.row - who.first
    oldest = values.places[exits.first_age].length - 1
    weights = found.weights[: oldest + 1]
    for age in range(oldest + 1):
        # The oldest age stands for all later ones, and so is followed step by step.
        plain = max(min(age + lasted, oldest - 1), age)
        weights[age] = at(values, exits.first_age, column, plain)
        beyond = age + lasted - plain
        if beyond > 0:
            weights[age] += at(values, exits.goes_on, column, plain)
        if beyond > 1:
            weights[age] += (beyond - 1) * at(values, exits.goes_on, column, oldest)
        if option.by_stay:
            weights[age] += at(values, model.moves[option.move].ends, column, age + lasted)
    exponentiate(weights)
    return max(pick(weights), 0)
