"""The log probability of the paths, and its derivatives in the tables. The data are left to JAX."""

import math

import numpy as np
from jaxtyping import Bool, Float

from numpyro_simba.paths.loops import pressures
from numpyro_simba.paths.loops.arithmetic import (
    IMPOSSIBLE,
    add_table,
    below,
    chance_per_hazard,
    fill,
    log_escape,
    place_of,
    weigh,
)
from numpyro_simba.paths.loops.compiler import entry, loop
from numpyro_simba.paths.loops.pressures import Felt
from numpyro_simba.paths.loops.records import Model, Paths, Received, Values, Work
from numpyro_simba.paths.loops.segments import count_held, find_segments, first_exit
from numpyro_simba.paths.tables import NONE

# For each column: the sum of the finite terms, and the number of impossible ones.
Terms = Float[np.ndarray, "columns 2"]


@entry
def log_density(
    model: Model,
    paths: Paths,
    cells: Received,
    by_cell: Received,
    terms: Terms,
    gradient: Values,
    through_cells: bool,
    is_needed: Bool[np.ndarray, " spans"],
    nothing: Felt,
    work: Work,
) -> None:
    """Add to `terms` and `gradient`. The derivatives in what is sent need `through_cells`."""
    values, group, release, may_be_negative = model.values, -1, 0, False
    for move in model.moves:
        may_be_negative |= _has_negative(values, move.base)
    for term in model.terms:
        may_be_negative |= _has_negative(values, term.slope)
    for span in range(len(model.spans)):
        find_segments(model, paths, span)
    fill(is_needed, may_be_negative)
    pressures.mark_rows(model, paths, is_needed, cells.rows)
    pressures.send_all(model, paths, cells, 0.0, work)
    pressures.clear(by_cell, 0.0)
    for i in range(len(model.spans)):
        span = model.members[i] if len(model.members) else i
        who = model.spans[span]
        if who.group != group:
            group, release = who.group, _introduce(model, paths, who.group, terms, gradient, work)
        path, own = paths.states[who.column], terms[who.column]
        t, age = who.first, paths.first_ages[span]
        start = model.states[path[t]]
        _add_chance(own, values, gradient, place_of(values, start.arrival, span, 0))
        if start.goes_on != NONE:
            _add_log(own, values, gradient, place_of(values, start.first_age, who.column, age))
        while t < who.end:
            state, last = path[t], paths.ends[who.column, t] - 1
            first, goes_on = max(t, release if state == 0 else 0), model.states[state].goes_on
            for _ in range(t, last if goes_on != NONE else 0):
                _add_log(own, values, gradient, place_of(values, goes_on, who.column, age))
                age += 1
            if first < last and model.states[state].first_move < model.states[state].end_move:
                hazard = _escaped(model, cells, by_cell, span, state, first, last, gradient, work)
                if may_be_negative and _is_negative(model, cells, span, state, first, last, work):
                    hazard = np.inf
                _add(own, log_escape(hazard))
            if first <= last < who.end - 1:
                m = pressures.move_between(model, state, path[last + 1])
                log = _log_move(model, cells, by_cell, span, state, m, last, age, gradient, work)
                _add(own, log)
            t, age = last + 1, 0
    if through_cells:
        pressures.transpose_sending(model, paths, by_cell, nothing, gradient, work)


@loop
def _add(terms: np.ndarray, log: float) -> None:
    if log == IMPOSSIBLE:
        terms[1] += 1
    else:
        terms[0] += log


@loop
def _add_log(terms: np.ndarray, values: Values, gradient: Values, place: int) -> None:
    _add(terms, values.flat[place])
    gradient.flat[place] += 1


@loop
def _add_chance(terms: np.ndarray, values: Values, gradient: Values, place: int) -> None:
    _add(terms, math.log(values.flat[place]))
    gradient.flat[place] += 1 / values.flat[place]


@loop
def _escaped(
    model: Model,
    cells: Received,
    by_cell: Received,
    span: int,
    state: int,
    first: int,
    end: int,
    gradient: Values,
    work: Work,
) -> float:
    """The total hazard of some steps on which no rate fired. Its derivatives are subtracted."""
    values, column, log = model.values, model.spans[span].column, 0.0
    for m in range(model.states[state].first_move, model.states[state].end_move):
        move = model.moves[m]
        place = place_of(values, move.base, column, first)
        count = 1 if values.places[move.base].length == 1 else end - first
        bases, by_base = values.flat[place : place + count], gradient.flat[place : place + count]
        steps_each = 1.0 if count > 1 else end - first
        for i in range(count):
            log -= steps_each * bases[i]
            by_base[i] -= steps_each
        for j in range(move.first_term, move.end_term):
            r, slope = model.terms[j].pressure, model.terms[j].slope
            for i in range(model.feels[span, r], model.feels[span, r + 1]):
                link = model.links[i]
                cell, start, stop = link.cell, max(first, link.first), min(end, link.end)
                if start < cells.rows[cell, 0]:
                    felt, by_felt = cells.sums[cell : cell + 1], by_cell.sums[cell : cell + 1]
                else:
                    felt, by_felt = cells.by_row[cell, start:stop], by_cell.by_row[cell, start:stop]
                if start < stop:
                    log += weigh(felt, -1.0, values, gradient, slope, column, start)
                    add_table(by_felt, -1.0, values, slope, column, start)
    return -log


@loop
def _has_negative(values: Values, table: int) -> bool:
    numbers, count = values.flat[values.places[table].start : values.places[table].end], 0
    for i in range(len(numbers)):
        count += numbers[i] < 0
    return count > 0


@loop
def _is_negative(
    model: Model, cells: Received, span: int, state: int, first: int, end: int, work: Work
) -> bool:
    pressures.fill_hazards(model, cells, span, state, first, end, work)
    for m in range(model.states[state].first_move, model.states[state].end_move):
        for t in range(first, end):
            if work.hazards[m, t] < 0:
                return True
    return False


@loop
def _log_move(
    model: Model,
    cells: Received,
    by_cell: Received,
    span: int,
    state: int,
    m: int,
    t: int,
    age: int,
    gradient: Values,
    work: Work,
) -> float:
    """The log chance that the move's rate fires, or that none does and the stay ends with it."""
    values, column = model.values, model.spans[span].column
    hazard = pressures.hazard_at(model, cells, span, state, t, work)
    if m < 0 or not hazard >= 0:
        return IMPOSSIBLE
    own, per_hazard = work.hazards[m, t], chance_per_hazard(hazard)
    log, by_rate = math.log(own * per_hazard), 1.0
    if model.moves[m].ends != NONE:
        place = place_of(values, model.moves[m].ends, column, age)
        ends = log_escape(hazard) + values.flat[place]
        high = max(log, ends)
        fires, either = below(log, high), below(log, high) + below(ends, high)
        log, by_rate = high + math.log(either), fires / either
        gradient.flat[place] += 1 - by_rate
    for other in range(model.states[state].first_move, model.states[state].end_move):
        move, change = model.moves[other], by_rate - 1
        if own > 0:
            change += by_rate * ((1 / per_hazard - 1) / hazard - 1 + (other == m) / own)
        gradient.flat[place_of(values, move.base, column, t)] += change
        for j in range(move.first_term, move.end_term):
            cell = pressures.cell_at(model, span, model.terms[j].pressure, t)
            if cell >= 0:
                place = place_of(values, model.terms[j].slope, column, t)
                gradient.flat[place] += change * cells.by_row[cell, t]
                by_cell.by_row[cell, t] += change * values.flat[place]
    return log


@loop
def chance_of_waiting(held: np.ndarray, first: int, end: int) -> float:
    """That some steps bring no introduction, which needs somebody who is `held`."""
    chance, num_steps = 1.0, len(held) - 1
    for t in range(first, end):
        chance *= 1 - (held[t] > 0) / (num_steps - t)
    return chance


@loop
def _introduce(
    model: Model, paths: Paths, group: int, terms: Terms, gradient: Values, work: Work
) -> int:
    """Add the terms of a group's wait and of its index case, and give the step after that."""
    members = model.members[model.member_starts[group] : model.member_starts[group + 1]]
    num_steps, held = paths.states.shape[1] - 1, work.ages
    step = num_steps
    fill(held, 0)
    for span in members:
        step = min(step, first_exit(model, paths, span))
        count_held(model, paths, span, 1, held)
    chance, num_cases = chance_of_waiting(held, 0, step), 0
    for span in members:
        column = model.spans[span].column
        if step < num_steps and first_exit(model, paths, span) == step:
            num_cases += 1
            chance *= (num_cases == 1) / (num_steps - step) / held[step]
            m = pressures.move_between(model, 0, paths.states[column, step + 1])
            table = model.moves[m].index_case if m >= 0 else NONE
            _add_chance(terms[column], model.values, gradient, place_of(gradient, table, column, 0))
    _add(terms[model.spans[members[0]].column], math.log(chance))
    return step + 1
