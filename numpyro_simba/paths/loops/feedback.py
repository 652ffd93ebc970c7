"""What one individual's path does to the others, and the weights that depend on an age.

A weight that depends on the age in a clock is charged on entering it. That is exact if the clock is
never left. Otherwise it rests on a guess at how long one remains, and `mismatch` gives the error.
"""

import math

from numpyro_simba.paths.loops.arithmetic import (
    IMPOSSIBLE,
    add_scaled,
    at,
    dot,
    fill,
    multiply,
    place_of,
    shift,
)
from numpyro_simba.paths.loops.compiler import loop
from numpyro_simba.paths.loops.pressures import is_quiet
from numpyro_simba.paths.loops.records import Cells, Data, Filter, Model, Paths, Visit, Work
from numpyro_simba.paths.loops.segments import count_ages
from numpyro_simba.paths.tables import NONE

# The weight that is guessed for a hit or a result after a clock was left, over its peak within it.
_AFTERWARDS = 0.1


@loop
def weigh_rows(
    model: Model, data: Data, cells: Cells, visit: Visit, found: Filter, work: Work
) -> None:
    """Fill in `here`, with each profile and each result at its peak."""
    who, first, stop = model.spans[visit.span], visit.first, visit.stop
    found.num_hits[0] = 0
    for state in range(len(model.states)):
        fill(found.here[state, first:stop], 0.0)
    for r, pressure in enumerate(model.pressures):
        if pressure.send == NONE:
            continue
        end = min(stop if pressure.profile == NONE else who.end, found.here.shape[1] - 1)
        exposure, if_sending, if_silent = found.exposure[r], work.sent, work.spare
        fill(exposure[first : stop if pressure.profile == NONE else who.end], 0.0)
        fill(if_sending[first:end], 0.0)
        fill(if_silent[first:end], 0.0)
        weights, steady = model.values.flat[place_of(model.values, pressure.weights, 0, 0) :], 0.0
        for link in model.links[model.sends[visit.span, r] : model.sends[visit.span, r + 1]]:
            cell, weight = link.cell, weights[link.weight]
            if is_quiet(cells.exposure, cell) and link.first <= first and end <= link.end:
                steady += weight * cells.exposure.sums[cell]
                continue
            start, finish = max(first, link.first), min(end, link.end)
            if is_quiet(cells.exposure, cell):
                shift(exposure[start:finish], weight * cells.exposure.sums[cell])
                continue
            add_scaled(exposure[start:finish], cells.exposure.by_row[cell, start:finish], weight)
            first_hit, end_hit = cells.hit_rows[cell, 0], cells.hit_rows[cell, 1]
            for t in range(max(start, first_hit), min(finish, end_hit)):
                if cells.hits[cell, t] == 0:
                    continue
                count, others = cells.hits[cell, t], cells.pressure.by_row[cell, t]
                own = weight * at(model.values, pressure.send, who.column, t)
                if not own * data.highest[r] > 0:
                    continue
                if others > 0:
                    if_sending[t] += count * math.log(1 + own * data.highest[r] / others)
                else:
                    if_sending[t] += count * math.log(own * data.highest[r])
                    if_silent[t] = IMPOSSIBLE
                if pressure.profile != NONE:
                    hit = found.hits[found.num_hits[0]]
                    hit.row, hit.pressure = t, r
                    hit.count, hit.others, hit.weight = count, others, own
                    found.num_hits[0] += 1
        shift(exposure[first:end], steady)
        multiply(exposure[first:end], model.values, pressure.send, who.column, first)
        if pressure.profile == NONE:
            add_scaled(if_sending[first:end], exposure[first:end], -1.0)
        for state in range(len(model.states)):
            weighed = if_sending if model.is_source[r, state] else if_silent
            add_scaled(found.here[state, first : min(end, stop)], weighed[first:end], 1.0)
    for i in range(who.first_result, who.end_result):
        result = data.results[i]
        for state in range(len(model.states) if first <= result.row < stop else 0):
            if model.in_clock[result.clock, state]:
                found.here[state, result.row] += data.peaks[i]


@loop
def entry_weight(model: Model, data: Data, found: Filter, span: int, clock: int, row: int) -> float:
    """What entering a clock on this row adds to the weights at their peaks."""
    who, remaining, weight = model.spans[span], data.remaining[clock], 0.0
    for r, pressure in enumerate(model.pressures):
        if pressure.clock == clock and pressure.send != NONE:
            rows = slice(row, min(who.end, row + data.reach[r]))
            weight -= dot(found.exposure[r, rows], data.expected[r])
    for hit in found.hits[: found.num_hits[0]]:
        pressure = model.pressures[hit.pressure]
        if pressure.clock == clock and hit.row >= row:
            age, peak = hit.row - row, hit.weight * data.highest[hit.pressure]
            own = hit.weight * at(model.values, pressure.profile, 0, age)
            gone = (1 - remaining[age]) * _AFTERWARDS * peak
            rest = hit.others + gone
            share = (rest + remaining[age] * own) / (rest + remaining[age] * peak)
            weight += hit.count * math.log(share)
    for i in range(who.first_result, who.end_result):
        result = data.results[i]
        if result.clock == clock and result.row >= row:
            log, stays = data.by_age[i, result.row - row], remaining[result.row - row]
            gone = (1 - stays) * _AFTERWARDS
            weight += math.log((stays * math.exp(log) + gone) / (stays + gone)) if gone else log
    return weight


@loop
def mismatch(
    model: Model,
    data: Data,
    paths: Paths,
    found: Filter,
    span: int,
    first: int,
    end: int,
    work: Work,
) -> float:
    """A path's true log weight on some rows, less that which the filter gave it."""
    who, ages, error = model.spans[span], work.ages, 0.0
    for clock in range(len(model.clocks)):
        if not model.clocks[clock].is_left:
            continue
        count_ages(model, paths, span, clock, ages)
        for t in range(first, end):
            if ages[t] < 0:
                continue
            if t == who.first or ages[t - 1] < 0:
                error -= entry_weight(model, data, found, span, clock, t)
            for r, pressure in enumerate(model.pressures):
                if pressure.clock == clock and pressure.send != NONE:
                    error -= found.exposure[r, t] * at(model.values, pressure.profile, 0, ages[t])
        for hit in found.hits[: found.num_hits[0]]:
            pressure = model.pressures[hit.pressure]
            if pressure.clock == clock and first <= hit.row < end and ages[hit.row] >= 0:
                own = hit.weight * at(model.values, pressure.profile, 0, ages[hit.row])
                peak = hit.weight * data.highest[hit.pressure]
                error += hit.count * math.log((hit.others + own) / (hit.others + peak))
        for i in range(who.first_result, who.end_result):
            result = data.results[i]
            if result.clock == clock and first <= result.row < end and ages[result.row] >= 0:
                error += data.by_age[i, min(ages[result.row], data.by_age.shape[1] - 1)]
    return error
