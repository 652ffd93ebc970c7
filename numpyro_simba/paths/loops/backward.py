"""The backward filter of one individual, as a hidden semi-Markov model, in logarithms.

    rest(t, k) = no rate fires * emission * here * rest(t + 1, k)
               + sum over the moves k -> j of: it fires * emission * here * rest(t + 1, j)

In a stay the same sum runs over the rows on which it may end, so there is no axis of ages.
"""

import math

from numpyro_simba.paths.loops.arithmetic import (
    IMPOSSIBLE,
    NEGLIGIBLE,
    at,
    below,
    chance_per_hazard,
    exponentiate,
    log_escape,
    total,
)
from numpyro_simba.paths.loops.compiler import loop
from numpyro_simba.paths.loops.feedback import entry_weight
from numpyro_simba.paths.loops.records import Data, Filter, Model, Visit, Work
from numpyro_simba.paths.tables import NONE

NO_MOVE, NO_ROW = -1, -1


@loop
def mark_possible(model: Model, data: Data, span: int, first: int, work: Work) -> int:
    """Mark the states that the moves and the data leave open on each row from `first`.

    Returns:
        The row by which only one is left, for good, or else the span's end. NO_ROW if none is.
    """
    who, num_states, is_possible = model.spans[span], len(model.states), work.is_possible
    emissions, on_entry = data.emissions[:, who.column], len(data.emissions) - num_states
    for state in range(num_states):
        can_start = at(model.values, model.states[state].arrival, span, 0) > 0
        can_start = can_start if first == who.first else state == 0
        is_possible[first, state] = can_start and emissions[state, first] > IMPOSSIBLE
    for t in range(first, who.end - 1):
        count, num_moves = 0, 0
        for state in range(num_states):
            is_seen = emissions[state, t + 1] > IMPOSSIBLE
            is_possible[t + 1, state] = is_possible[t, state] & is_seen
        for state in range(num_states):
            if is_possible[t, state]:
                count += 1
                for m in range(model.states[state].first_move, model.states[state].end_move):
                    move, num_moves = model.moves[m], num_moves + 1
                    if emissions[move.target + on_entry * move.is_entry, t + 1] > IMPOSSIBLE:
                        is_possible[t + 1, move.target] = True
        if count <= 1 and num_moves == 0:
            return t + 1 if count else NO_ROW
    return who.end


@loop
def clocks_weight(
    model: Model, data: Data, found: Filter, span: int, state: int, target: int, row: int
) -> float:
    """Of the clocks that start on entering `target` on this row, from `state` or from none."""
    weight = 0.0
    for clock in range(len(model.clocks)):
        if model.in_clock[clock, target] and not (state >= 0 and model.in_clock[clock, state]):
            weight += entry_weight(model, data, found, span, clock, row)
    return weight


@loop
def filter_backwards(
    model: Model, data: Data, visit: Visit, last_weight: float, found: Filter, work: Work
) -> None:
    """From `here` and the hazards. Steps on which the first state is held are filled already."""
    span, first, stop, held_until = visit
    messages, column, num_states = found.messages, model.spans[span].column, len(model.states)
    emissions, on_entry = data.emissions[:, column], len(data.emissions) - num_states
    for state in range(num_states):
        now = messages[stop - 1, state]
        now.rest = now.bound = last_weight if work.is_possible[stop - 1, state] else IMPOSSIBLE
    for t in range(stop - 2, first - 1, -1):
        for state in range(num_states):
            now, exits = messages[t, state], model.states[state]
            if not work.is_possible[t, state]:
                now.rest = now.bound = IMPOSSIBLE
                continue
            if state > 0 or t > held_until:
                hazard, per_hazard = 0.0, -1.0
                for m in range(exits.first_move, exits.end_move):
                    hazard += work.hazards[m, t]
                now.escape = log_escape(hazard)
                for m in range(exits.first_move, exits.end_move):
                    move, exit = model.moves[m], found.exits[t, m]
                    exit.fires, exit.onward = 0.0, IMPOSSIBLE
                    onward = emissions[move.target + on_entry * move.is_entry, t + 1]
                    onward += found.here[move.target, t + 1] + messages[t + 1, move.target].rest
                    if onward > IMPOSSIBLE and (work.hazards[m, t] > 0 or move.ends != NONE):
                        if move.starts_clock:
                            onward += clocks_weight(
                                model, data, found, span, state, move.target, t + 1
                            )
                        per_hazard = chance_per_hazard(hazard) if per_hazard < 0 else per_hazard
                        exit.fires, exit.onward = work.hazards[m, t] * per_hazard, onward
            now.stays = now.escape + emissions[state, t + 1] + found.here[state, t + 1]
            staying = now.stays + messages[t + 1, state].rest
            leaving = _best_exit(model, found, state, t)
            if exits.goes_on != NONE:
                _link_exits(model, found, state, t, stop)
                now.rest = IMPOSSIBLE
                if emissions[state + on_entry, t] > IMPOSSIBLE:
                    now.rest = _stay_weight(model, found, visit, state, t, False)
            elif leaving == IMPOSSIBLE:
                now.rest = staying
            else:
                high = max(staying, leaving)
                weight = below(staying, high)
                for m in range(exits.first_move, exits.end_move):
                    weight += found.exits[t, m].fires * below(found.exits[t, m].onward, high)
                now.rest = high + math.log(weight)


@loop
def weigh_beginnings(model: Model, data: Data, visit: Visit, found: Filter, work: Work) -> None:
    span, first, who = visit.span, visit.first, model.spans[visit.span]
    for state, exits in enumerate(model.states):
        weight = IMPOSSIBLE
        if work.is_possible[first, state]:
            weight = found.here[state, first] + data.emissions[state, who.column, first]
            if first == who.first:
                weight += math.log(at(model.values, exits.arrival, span, 0))
                weight += clocks_weight(model, data, found, span, -1, state, first)
            if exits.goes_on == NONE:
                weight += found.messages[first, state].rest
            else:
                weight += _stay_weight(model, found, visit, state, first, True)
        found.begins[state] = weight


@loop
def _best_exit(model: Model, found: Filter, state: int, t: int) -> float:
    best = IMPOSSIBLE
    for m in range(model.states[state].first_move, model.states[state].end_move):
        best = max(best, found.exits[t, m].onward)
    return best


@loop
def _link_exits(model: Model, found: Filter, state: int, t: int, stop: int) -> None:
    """Data often allow a stay few ends. Point from this row to the next of them."""
    now, then = found.messages[t, state], found.messages[t + 1, state]
    now.bound = max(_best_exit(model, found, state, t), now.stays + then.bound)
    if now.stays + then.bound == IMPOSSIBLE:
        now.later = NO_ROW
    elif t + 2 == stop or _best_exit(model, found, state, t + 1) > IMPOSSIBLE:
        now.later, now.gap = t + 1, now.stays
    else:
        now.later, now.gap = then.later, now.stays + then.gap


@loop
def list_endings(
    model: Model, found: Filter, visit: Visit, state: int, entered: int, is_first: bool
) -> int:
    """List the ways for a stay to end, with their log weights, and give their number."""
    values, exits, column = model.values, model.states[state], model.spans[visit.span].column
    survival = exits.first_survival if is_first else exits.survival
    t, kept, best, count = entered, 0.0, IMPOSSIBLE, 0
    while t != NO_ROW:
        now, age = found.messages[t, state], t - entered
        lasts = kept + at(values, survival, column, age)
        if not lasts + now.bound > best - NEGLIGIBLE:
            break
        if t == visit.stop - 1:
            return _offer(found, count, lasts + now.bound, t, NO_MOVE, False)
        for m in range(exits.first_move, exits.end_move):
            move, exit = model.moves[m], found.exits[t, m]
            if exit.fires > 0:
                weight = lasts + math.log(exit.fires) + exit.onward
                count, best = _offer(found, count, weight, t, m, False), max(best, weight)
            if move.ends != NONE:
                ending = at(values, move.first_ending if is_first else move.ending, column, age)
                weight = kept + now.escape + ending + exit.onward
                count, best = _offer(found, count, weight, t, m, True), max(best, weight)
        t, kept = now.later, kept + now.gap
    return count


@loop
def _offer(found: Filter, count: int, weight: float, t: int, m: int, by_stay: bool) -> int:
    if not weight > IMPOSSIBLE:
        return count
    option, found.weights[count] = found.options[count], weight
    option.row, option.move, option.by_stay = t, m, by_stay
    return count + 1


@loop
def _stay_weight(
    model: Model, found: Filter, visit: Visit, state: int, entered: int, is_first: bool
) -> float:
    count = list_endings(model, found, visit, state, entered, is_first)
    if count <= 1:
        return found.weights[0] if count else IMPOSSIBLE
    return exponentiate(found.weights[:count]) + math.log(total(found.weights[:count]))
