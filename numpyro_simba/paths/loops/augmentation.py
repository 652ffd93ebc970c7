"""Give each move a time within its step and a cause, so that the cells sum up everyone's steps.

A move of hazard h, among hazards that total H, then has the density h exp(-H wait), and h is one
term. So a cell with pressure P weighs P^hits exp(-P exposure), however many individuals feel it.
"""

import math
from random import random

import numpy as np
from jaxtyping import Bool

from numpyro_simba.paths.loops import pressures
from numpyro_simba.paths.loops.arithmetic import add_table, at, chance_per_hazard, fill, log_escape
from numpyro_simba.paths.loops.compiler import loop
from numpyro_simba.paths.loops.records import Cells, Model, Paths, Work
from numpyro_simba.paths.loops.segments import count_held, first_exit
from numpyro_simba.paths.tables import NONE

NO_TERM = -1


@loop
def fill_cells(
    model: Model, paths: Paths, cells: Cells, is_needed: Bool[np.ndarray, " spans"], work: Work
) -> None:
    num_times = paths.states.shape[1]
    pressures.mark_rows(model, paths, is_needed, cells.pressure.rows)
    pressures.send_all(model, paths, cells.pressure, cells.leak, work)
    pressures.clear(cells.exposure, 0.0)
    for cell in range(len(cells.hits)):
        cells.hit_rows[cell, 0], cells.hit_rows[cell, 1] = num_times, 0
        if not pressures.is_quiet(cells.pressure, cell):
            fill(cells.hits[cell], 0)
    for group in range(len(cells.release)):
        fill(cells.held[group], 0)
        cells.release[group] = num_times
        for span in model.members[model.member_starts[group] : model.member_starts[group + 1]]:
            cells.release[group] = min(cells.release[group], first_exit(model, paths, span) + 1)
    for span in range(len(model.spans)):
        _draw_causes(model, paths, cells, span, work)
        _count(model, paths, cells, span, 1)


@loop
def withdraw(model: Model, paths: Paths, cells: Cells, span: int, work: Work) -> None:
    """Take a span out of the cells, which then describe the others."""
    pressures.send(model, paths, span, -1.0, cells.pressure, cells.leak, work)
    _count(model, paths, cells, span, -1)


@loop
def restore(model: Model, paths: Paths, cells: Cells, spans: np.ndarray, work: Work) -> None:
    """Put spans back, with fresh waits and causes."""
    for span in spans:
        pressures.send(model, paths, span, 1.0, cells.pressure, cells.leak, work)
    for span in spans:
        _draw_causes(model, paths, cells, span, work)
        _count(model, paths, cells, span, 1)


@loop
def _count(model: Model, paths: Paths, cells: Cells, span: int, sign: int) -> None:
    who, release = model.spans[span], 0
    if who.group >= 0:
        count_held(model, paths, span, sign, cells.held[who.group])
        release = cells.release[who.group]
    expose(model, paths, cells, span, release, who.end, True, sign)


@loop
def expose(
    model: Model,
    paths: Paths,
    cells: Cells,
    span: int,
    first: int,
    end: int,
    with_others: bool,
    sign: int,
) -> None:
    """Add steps to the cells' exposure and hits, or take them out.

    They are a span's steps from the first state between `first` and `end`, and if `with_others`
    all its steps from other states.
    """
    who, values, exposure = model.spans[span], model.values, cells.exposure
    column, t = who.column, who.first
    while t < who.end:
        state, last = paths.states[column, t], paths.ends[column, t] - 1
        start, stop = (max(t, first), end) if state == 0 else (t, who.end * with_others)
        has_move, t = start <= last < min(stop, who.end - 1), last + 1
        exits = model.states[state]
        for j in range(exits.first_term, exits.end_term):
            r, slope = model.terms[j].pressure, model.terms[j].slope
            for i in range(model.feels[span, r], model.feels[span, r + 1]):
                link = model.links[i]
                if pressures.is_quiet(exposure, link.cell):
                    exposure.sums[link.cell] += sign * at(values, slope, column, 0)
                    continue
                low, high = max(start, link.first), min(stop, last, link.end)
                if low < high:
                    waits = exposure.by_row[link.cell, low:high]
                    add_table(waits, sign, values, slope, column, low)
                if has_move and link.first <= last < link.end:
                    waited = sign * cells.waited[column, last]
                    exposure.by_row[link.cell, last] += waited * at(values, slope, column, last)
                    if cells.cause[column, last] == j:
                        rows = cells.hit_rows[link.cell]
                        cells.hits[link.cell, last] += sign
                        rows[0], rows[1] = min(rows[0], last), max(rows[1], last + 1)


@loop
def _draw_causes(model: Model, paths: Paths, cells: Cells, span: int, work: Work) -> None:
    who, values = model.spans[span], model.values
    column, first = who.column, who.first
    while paths.ends[column, first] < who.end:
        state, t = paths.states[column, first], paths.ends[column, first] - 1
        age, first = t - first + paths.first_ages[span] * (first == who.first), t + 1
        if model.states[state].first_term == model.states[state].end_term:
            continue
        cells.waited[column, t], cells.cause[column, t] = 1.0, NO_TERM
        m = pressures.move_between(model, state, paths.states[column, first])
        if m < 0 or (state == 0 and who.group >= 0 and t < cells.release[who.group]):
            continue
        hazard = pressures.hazard_at(model, cells.pressure, span, state, t, work)
        move, own, per_hazard = model.moves[m], work.hazards[m, t], chance_per_hazard(hazard)
        if not own > 0:
            continue
        if move.ends != NONE:
            ends = math.exp(log_escape(hazard) + at(values, move.ends, column, age))
            if random() * (ends + own * per_hazard) < ends:
                continue
        cells.waited[column, t] = -math.log1p(-random() * hazard * per_hazard) / hazard
        left = random() * own - at(values, move.base, column, t)
        for j in range(move.first_term, move.end_term):
            cell = pressures.cell_at(model, span, model.terms[j].pressure, t)
            if left >= 0 and cell >= 0:
                part = at(values, model.terms[j].slope, column, t) * cells.pressure.by_row[cell, t]
                if part > 0:
                    left, cells.cause[column, t] = left - part, j
