"""The weights with which one member of a group waits for its introduction, or brings it.

The others' paths say when the first of them, the *rival*, leaves the first state. Until then this
member is held there, unless they leave as the index case. The others then follow the rates from
that step on, and the rival's move is an ordinary one. So the member is filtered twice: *released*,
with the others exposed throughout, and *waiting*, with a way out into the first filter.

While the rival is the index case, their move has no wait and no cause. These are then drawn from a
law of our choosing, which enters the weights (Carlin and Chib, 1995).
"""

import math
from random import random

from numpyro_simba.paths.loops.arithmetic import IMPOSSIBLE, add_scaled, at, fill, total
from numpyro_simba.paths.loops.augmentation import NO_TERM, expose
from numpyro_simba.paths.loops.backward import clocks_weight
from numpyro_simba.paths.loops.compiler import loop
from numpyro_simba.paths.loops.density import chance_of_waiting
from numpyro_simba.paths.loops.pressures import cell_at, fill_hazards, move_between
from numpyro_simba.paths.loops.records import Cells, Data, Filter, Model, Paths, Row, Visit, Work
from numpyro_simba.paths.loops.segments import first_exit


@loop
def find_rival(model: Model, paths: Paths, span: int) -> tuple[int, int]:
    """The step on which another member first leaves the first state, and who, if just one."""
    group, step, rival = model.spans[span].group, paths.states.shape[1] - 1, -1
    for other in model.members[model.member_starts[group] : model.member_starts[group + 1]]:
        own = first_exit(model, paths, other)
        if other != span and own <= step:
            step, rival = own, other if own < step else -1
    return step, rival


@loop
def expose_others(
    model: Model, paths: Paths, cells: Cells, span: int, first: int, end: int, sign: int
) -> None:
    """Add the other members' steps from the first state to the cells, or take them out."""
    group = model.spans[span].group
    for other in model.members[model.member_starts[group] : model.member_starts[group + 1]]:
        if other != span and first < end:
            expose(model, paths, cells, other, first, end, False, sign)


@loop
def weigh_rival(
    model: Model, data: Data, paths: Paths, cells: Cells, visit: Visit, rival: int
) -> float:
    """The log weight of the group's history if the rival is its index case, over that if not.

    The hazards that the others escape are left out, and what `span` adds to the rival's.
    """
    span, step, num_steps = visit.span, visit.held_until, paths.states.shape[1] - 1
    group = model.spans[span].group
    weight = math.log(chance_of_waiting(cells.held[group], visit.first, step))
    if step == num_steps:
        return weight
    column = model.spans[rival].column
    m = move_between(model, 0, paths.states[column, step + 1]) if rival >= 0 else -1
    if m < 0:
        return IMPOSSIBLE
    move, is_index = model.moves[m], cells.release[group] == step + 1
    if is_index:
        cells.waited[column, step] = (1 - random()) ** 2
        cells.cause[column, step] = NO_TERM
    count = int(at(model.values, move.base, column, step) > 0)
    for term in range(move.first_term, move.end_term):
        is_felt = cell_at(model, rival, model.terms[term].pressure, step) >= 0
        if is_felt and at(model.values, model.terms[term].slope, column, step) > 0:
            count += 1
            if is_index and random() * count < 1:
                cells.cause[column, step] = term
    share = at(model.values, move.index_case, column, 0)
    chance = share / (num_steps - step) / cells.held[group, step]
    if chance == 0:
        return IMPOSSIBLE
    chance /= max(count, 1) * 2 * math.sqrt(max(cells.waited[column, step], 1e-30))
    hazard = at(model.values, move.base, column, step)
    if cells.cause[column, step] != NO_TERM:
        term = model.terms[cells.cause[column, step]]
        cell = cell_at(model, rival, term.pressure, step)
        felt = cells.pressure.by_row[cell, step]
        if felt == 0 and _sends_to(model, span, term.pressure, cell, step):
            felt = 1.0 * (data.highest[term.pressure] > 0)  # `weigh_rows` has all of it
        hazard = at(model.values, term.slope, column, step) * felt
    return weight + math.log(chance) - math.log(hazard)


@loop
def _sends_to(model: Model, span: int, r: int, cell: int, t: int) -> bool:
    pressure, column = model.pressures[r], model.spans[span].column
    for link in model.links[model.sends[span, r] : model.sends[span, r + 1]]:
        if link.cell == cell and link.first <= t < link.end:
            weight = at(model.values, pressure.weights, 0, link.weight)
            return weight * at(model.values, pressure.send, column, t) > 0
    return False


@loop
def sum_escapes(
    model: Model, paths: Paths, cells: Cells, visit: Visit, escaped: Row, work: Work
) -> None:
    """The hazard that the others would escape in the first state on each step, to the rival's."""
    group = model.spans[visit.span].group
    fill(escaped[visit.first : visit.held_until + 1], 0.0)
    for other in model.members[model.member_starts[group] : model.member_starts[group + 1]]:
        who = model.spans[other]
        t = who.first
        while t < who.end and paths.states[who.column, t] != 0:
            t = paths.ends[who.column, t]
        first, end = max(t, visit.first), min(visit.held_until + 1, who.end - 1)
        if other == visit.span or first >= end:
            continue
        fill_hazards(model, cells.pressure, other, 0, first, end, work)
        for m in range(model.states[0].end_move):
            if paths.states[who.column, end] != 0:
                work.hazards[m, end - 1] *= cells.waited[who.column, end - 1]
            add_scaled(escaped[first:end], work.hazards[m, first:end], 1.0)


@loop
def hold(model: Model, cells: Cells, visit: Visit, waiting: Filter, work: Work) -> None:
    """Fill in the steps in the first state up to the rival's, with no way out."""
    held, num_steps = cells.held[model.spans[visit.span].group], cells.held.shape[1] - 1
    is_elsewhere = False
    for state in range(1, len(model.states)):
        is_elsewhere |= work.is_possible[visit.first, state]
    for t in range(visit.first, min(visit.held_until + 1, visit.stop - 1)):
        now = waiting.messages[t, 0]
        if t == visit.held_until:
            now.escape = math.log(held[t] / (held[t] + 1))
        else:
            now.escape = 0.0 if held[t] else math.log(1 - 1 / (num_steps - t))
        for m in range(model.states[0].end_move):
            waiting.exits[t, m].fires, waiting.exits[t, m].onward = 0.0, IMPOSSIBLE
        for state in range(1, 0 if is_elsewhere else len(model.states)):
            work.is_possible[t + 1, state] = False


@loop
def offer_introduction(
    model: Model,
    data: Data,
    cells: Cells,
    visit: Visit,
    bonus: float,
    waiting: Filter,
    released: Filter,
) -> None:
    """Open the ways out of the first state before the rival's step, with the log weight `bonus`."""
    span, first, stop, step = visit
    who, num_steps = model.spans[span], cells.held.shape[1] - 1
    held, on_entry = cells.held[who.group], len(data.emissions) - len(model.states)
    chance, weight = 1.0, bonus - total(waiting.escaped[first : step + 1])
    for t in range(first, min(step, stop - 1)):
        hazard, weight = 1 / (num_steps - t), weight + waiting.escaped[t]
        for m in range(model.states[0].end_move):
            target = model.moves[m].target
            share = at(model.values, model.moves[m].index_case, who.column, 0)
            onward = weight + data.emissions[target + on_entry, who.column, t + 1]
            onward += released.here[target, t + 1] + released.messages[t + 1, target].rest
            if share > 0 and onward > IMPOSSIBLE:
                onward += clocks_weight(model, data, released, span, 0, target, t + 1)
                exit = waiting.exits[t, m]
                exit.fires, exit.onward = chance * hazard * share / (held[t] + 1), onward
        if held[t] > 0:
            chance *= 1 - hazard
