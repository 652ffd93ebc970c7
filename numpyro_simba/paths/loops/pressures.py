"""What each individual sends to the cells, and the hazards that they take from them."""

import numpy as np
from jaxtyping import Bool, Float

from numpyro_simba.paths.loops.arithmetic import (
    accumulate,
    add_product,
    add_scaled,
    at,
    dot,
    fill,
    multiply,
    place_of,
    read,
    weigh,
)
from numpyro_simba.paths.loops.compiler import entry, loop
from numpyro_simba.paths.loops.records import Model, Paths, Received, Record, Values, Work
from numpyro_simba.paths.loops.segments import find_segments, first_active
from numpyro_simba.paths.tables import NONE

Felt = Float[np.ndarray, "pressures columns times"]

# What is left of a sum when its last term is taken out again, at most, as a share of that sum.
_ROUNDING = 1e-12


@loop
def mark_rows(
    model: Model, paths: Paths, is_needed: Bool[np.ndarray, " spans"], rows: np.ndarray
) -> None:
    """Those of each cell that the paths read, and all of them where a span `is_needed`."""
    num_times = paths.states.shape[1]
    fill(rows[:, 0], num_times)
    fill(rows[:, 1], 0)
    for span, who in enumerate(model.spans):
        if is_needed[span]:
            _keep(model, model.feels[span, 0], model.feels[span, -1], 0, num_times, rows)
        t = who.end if is_needed[span] else who.first
        while t < who.end:
            exits, end = model.states[paths.states[who.column, t]], paths.ends[who.column, t]
            for j in range(exits.first_term, exits.end_term):
                r, slope = model.terms[j].pressure, model.values.places[model.terms[j].slope]
                is_alone = who.group < 0 and not model.pressures[r].is_grouped
                first = end - 1 if t == 0 and is_alone and slope.length == 1 else t
                _keep(model, model.feels[span, r], model.feels[span, r + 1], first, end, rows)
            t = end


@loop
def _keep(model: Model, link: int, end_link: int, first: int, end: int, rows: np.ndarray) -> None:
    for i in range(link, end_link if len(rows) else 0):
        cell = model.links[i].cell
        rows[cell, 0], rows[cell, 1] = min(rows[cell, 0], first), max(rows[cell, 1], end)


@loop
def is_quiet(cells: Received, cell: int) -> bool:
    """In a sweep, all of a cell's steps are kept by row, or none."""
    return cells.rows[cell, 0] > 0


@loop
def clear(cells: Received, level: float) -> None:
    fill(cells.sums, 0.0)
    for cell in range(len(cells.sums)):
        fill(cells.by_row[cell, cells.rows[cell, 0] : cells.rows[cell, 1]], level)


@loop
def _fill_sent(model: Model, paths: Paths, span: int, r: int, work: Work) -> tuple[int, int]:
    """Fill in `sent` and `so_far` from the first step in a source state to the last: that range."""
    who, pressure = model.spans[span], model.pressures[r]
    t, last = who.first, min(who.end, paths.states.shape[1] - 1)
    first, end, entered = last, -1, 0
    while t < last and pressure.send != NONE:
        stop = min(paths.ends[who.column, t], last)
        if model.is_source[r, paths.states[who.column, t]]:
            if t != end:
                fill(work.sent[max(end, first) : t], 0.0)
                first, entered = min(first, t), _entry_row(model, paths, span, r, t)
            read(work.sent[t:stop], model.values, pressure.send, who.column, t)
            if pressure.profile != NONE:
                multiply(work.sent[t:stop], model.values, pressure.profile, 0, t - entered)
            end = stop
        t = stop
    if first < end:
        work.so_far[first] = 0.0
        accumulate(work.so_far[first + 1 : end + 1], work.sent[first:end])
    return first, max(end, first)


@loop
def _entry_row(model: Model, paths: Paths, span: int, r: int, t: int) -> int:
    """From which a profile counts, for someone who is first seen to send it on row t."""
    clock = model.pressures[r].clock
    has_aged = t == model.spans[span].first and clock >= 0 and model.clocks[clock].is_stay
    return t - paths.first_ages[span] if has_aged else t


@loop
def send(
    model: Model, paths: Paths, span: int, sign: float, cells: Received, leak: float, work: Work
) -> None:
    """Add what a span sends to the cells or, with a sign of -1, take it out."""
    for r in range(len(model.pressures)):
        first, end = _fill_sent(model, paths, span, r, work)
        if first == end:
            continue
        weights = model.values.flat[place_of(model.values, model.pressures[r].weights, 0, 0) :]
        for link in model.links[model.sends[span, r] : model.sends[span, r + 1]]:
            start, split, stop = _overlap(link, first, end, cells)
            weight = sign * weights[link.weight]
            cells.sums[link.cell] += weight * (work.so_far[split] - work.so_far[start])
            if split < stop:
                cell, sent = cells.by_row[link.cell, split:stop], work.sent[split:stop]
                for i in range(len(cell)):
                    changed = cell[i] + weight * sent[i]
                    cell[i] = leak if changed <= _ROUNDING * cell[i] else changed


@loop
def _overlap(link: Record, first: int, end: int, cells: Received) -> tuple[int, int, int]:
    """Where a link starts within some rows, where its cell's own rows start, and where both end."""
    stop = max(min(end, link.end, cells.rows[link.cell, 1]), first)
    start = min(max(first, link.first), stop)
    return start, min(max(start, cells.rows[link.cell, 0]), stop), stop


@loop
def send_all(model: Model, paths: Paths, cells: Received, leak: float, work: Work) -> None:
    clear(cells, leak)
    for span, who in enumerate(model.spans):
        if model.states[0].is_source or first_active(model, paths, span) < who.end:
            send(model, paths, span, 1.0, cells, leak, work)


@loop
def cell_at(model: Model, span: int, r: int, t: int) -> int:
    """The cell in which a span feels a pressure at a step, or -1."""
    for i in range(model.feels[span, r], model.feels[span, r + 1]):
        if model.links[i].first <= t < model.links[i].end:
            return model.links[i].cell
    return -1


@loop
def fill_hazards(
    model: Model, cells: Received, span: int, state: int, first: int, end: int, work: Work
) -> None:
    """Those of the moves out of a state. No term reads a pressure that the state itself sends."""
    column = model.spans[span].column
    for m in range(model.states[state].first_move, model.states[state].end_move):
        move = model.moves[m]
        read(work.hazards[m, first:end], model.values, move.base, column, first)
        for term in model.terms[move.first_term : move.end_term]:
            r = term.pressure
            for link in model.links[model.feels[span, r] : model.feels[span, r + 1]]:
                start, stop = max(first, link.first), min(end, link.end)
                if start < stop and start >= cells.rows[link.cell, 0]:
                    hazards, felt = work.hazards[m, start:stop], cells.by_row[link.cell, start:stop]
                    add_product(hazards, felt, model.values, term.slope, column, start)


@loop
def hazard_at(model: Model, cells: Received, span: int, state: int, t: int, work: Work) -> float:
    """`fill_hazards` for one step. Gives their total, which is NaN if one is negative."""
    column, leaving = model.spans[span].column, 0.0
    for m in range(model.states[state].first_move, model.states[state].end_move):
        hazard = at(model.values, model.moves[m].base, column, t)
        for j in range(model.moves[m].first_term, model.moves[m].end_term):
            cell = cell_at(model, span, model.terms[j].pressure, t)
            if cell >= 0:
                hazard += at(model.values, model.terms[j].slope, column, t) * cells.by_row[cell, t]
        work.hazards[m, t] = hazard
        leaving += hazard if hazard >= 0 else np.nan
    return leaving


@loop
def move_between(model: Model, state: int, target: int) -> int:
    """Its number, or -1."""
    for m in range(model.states[state].first_move, model.states[state].end_move):
        if model.moves[m].target == target:
            return m
    return -1


@loop
def transpose_sending(
    model: Model, paths: Paths, by_cell: Received, by_felt: Felt, gradient: Values, work: Work
) -> None:
    """From derivatives in the cells to those in what is sent. `by_felt` may be empty."""
    values, by_sent = model.values, work.spare
    for span, who in enumerate(model.spans):
        is_silent = not model.states[0].is_source and first_active(model, paths, span) == who.end
        for r in range(0 if is_silent else len(model.pressures)):
            first, end = _fill_sent(model, paths, span, r, work)
            if first == end:
                continue
            weights = place_of(values, model.pressures[r].weights, 0, 0)
            fill(by_sent[first:end], 0.0)
            fill(work.changes[first : end + 1], 0.0)
            for link in model.links[model.sends[span, r] : model.sends[span, r + 1]]:
                start, split, stop = _overlap(link, first, end, by_cell)
                place, level = weights + link.weight, by_cell.sums[link.cell]
                gradient.flat[place] += level * (work.so_far[split] - work.so_far[start])
                work.changes[start] += level * values.flat[place]
                work.changes[split] -= level * values.flat[place]
                if split < stop:
                    by_row = by_cell.by_row[link.cell, split:stop]
                    gradient.flat[place] += dot(work.sent[split:stop], by_row)
                    add_scaled(by_sent[split:stop], by_row, values.flat[place])
                    if model.pressures[r].is_grouped and len(by_felt):
                        add_scaled(by_sent[split:stop], by_felt[r, who.column, split:stop], -1.0)
            accumulate(work.changes[first:end], work.changes[first:end])
            add_scaled(by_sent[first:end], work.changes[first:end], 1.0)
            _transpose_sent(model, paths, span, r, first, end, gradient, work)


@loop
def _transpose_sent(
    model: Model,
    paths: Paths,
    span: int,
    r: int,
    first: int,
    end: int,
    gradient: Values,
    work: Work,
) -> None:
    """From `work.spare`, the derivatives in what a span sends, to its weight and the profile."""
    values, pressure, column = model.values, model.pressures[r], model.spans[span].column
    t, entered = first, _entry_row(model, paths, span, r, first)
    while t < end:
        stop = min(paths.ends[column, t], end)
        if model.is_source[r, paths.states[column, t]]:
            by_sent = work.spare[t:stop]
            if pressure.profile != NONE:
                by_profile = gradient.flat[place_of(values, pressure.profile, 0, t - entered) :]
                add_product(by_profile[: stop - t], by_sent, values, pressure.send, column, t)
                multiply(by_sent, values, pressure.profile, 0, t - entered)
            weigh(by_sent, 1.0, values, gradient, pressure.send, column, t)
        else:
            entered = stop
        t = stop


@entry
def feel_all(model: Model, paths: Paths, cells: Received, felt: Felt, work: Work) -> None:
    """Each pressure on each individual: that of their cell, less their own part in it."""
    for span in range(len(model.spans)):
        find_segments(model, paths, span)
    send_all(model, paths, cells, 0.0, work)
    for span, who in enumerate(model.spans):
        for r, pressure in enumerate(model.pressures):
            own, first, end = felt[r, who.column], 0, 0
            if pressure.is_grouped:
                first, end = _fill_sent(model, paths, span, r, work)
            for link in model.links[model.feels[span, r] : model.feels[span, r + 1]]:
                rows = slice(link.first, link.end)
                add_scaled(own[rows], cells.by_row[link.cell, rows], 1.0)
                rows = slice(max(first, link.first), min(end, link.end))
                with_own, sent = own[rows], work.sent[rows]
                for i in range(len(sent)):
                    others = with_own[i] - sent[i]
                    with_own[i] = 0.0 if others <= _ROUNDING * with_own[i] else others


@entry
def transpose_feeling(
    model: Model, paths: Paths, by_felt: Felt, by_cell: Received, gradient: Values, work: Work
) -> None:
    """The transpose of `feel_all`, in the tables of what is sent."""
    clear(by_cell, 0.0)
    for span, who in enumerate(model.spans):
        find_segments(model, paths, span)
        for r in range(len(model.pressures)):
            for link in model.links[model.feels[span, r] : model.feels[span, r + 1]]:
                rows = slice(link.first, link.end)
                add_scaled(by_cell.by_row[link.cell, rows], by_felt[r, who.column, rows], 1.0)
    transpose_sending(model, paths, by_cell, by_felt, gradient, work)
