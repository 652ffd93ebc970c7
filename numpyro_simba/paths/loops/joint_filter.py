"""Redraw all the paths of a small group at once, by the filter over its joint states.

Where infection within a group is nearly certain, no member can change alone. Models with ages have
too many joint states for this. Messages are scaled, not in logarithms, so a path can be too
unlikely to be drawn; such a path is not left either.
"""

import math

import numpy as np
from jaxtyping import Int

from numpyro_simba.paths.loops.arithmetic import IMPOSSIBLE, at, chance_per_hazard, copy, fill, pick
from numpyro_simba.paths.loops.augmentation import restore, withdraw
from numpyro_simba.paths.loops.compiler import entry, loop
from numpyro_simba.paths.loops.pressures import cell_at, hazard_at, is_quiet
from numpyro_simba.paths.loops.records import Cells, Data, Joint, Model, Paths, Work
from numpyro_simba.paths.loops.segments import find_segments
from numpyro_simba.paths.tables import NONE

Members = Int[np.ndarray, " members"]


@entry
def redraw_groups(
    model: Model,
    data: Data,
    paths: Paths,
    cells: Cells,
    groups: Int[np.ndarray, "groups members"],
    joint: Joint,
    work: Work,
) -> None:
    """Each row of `groups` lists spans, and then -1."""
    for row in range(len(groups)):
        size, first, end = 0, paths.states.shape[1], 0
        for span in groups[row]:
            if span >= 0:
                size += 1
                first, end = min(first, model.spans[span].first), max(end, model.spans[span].end)
                withdraw(model, paths, cells, span, work)
        members, count = groups[row, :size], len(model.states) ** size
        for x in range(count):
            for i in range(size):
                joint.digits[x, i] = x // len(model.states) ** (size - 1 - i) % len(model.states)
        _filter(model, data, cells, members, first, end, joint, work)
        if _follow(model, data, paths, cells, members, first, end, False, joint, work):
            _follow(model, data, paths, cells, members, first, end, True, joint, work)
        for span in members:
            find_segments(model, paths, span)
        restore(model, paths, cells, members, work)


@loop
def _filter(
    model: Model,
    data: Data,
    cells: Cells,
    members: Members,
    first: int,
    end: int,
    joint: Joint,
    work: Work,
) -> None:
    """message(t, x) = weight(t, x) * sum over y of P(x -> y) message(t + 1, y)."""
    count = len(model.states) ** len(members)
    for t in range(end - 1, first - 1, -1):
        message, high = joint.messages[t, :count], IMPOSSIBLE
        num_contacts = _weigh_row(model, data, cells, members, t, joint)
        for x in range(count):
            log = 0.0
            for i in range(len(members)):
                log += joint.own[i, joint.digits[x, i]]
            if log > IMPOSSIBLE:
                log += _fill_laws(model, cells, members, t, x, num_contacts, joint, work)
                if t + 1 < end:
                    later = joint.messages[t + 1, :count]
                    log += math.log(_expectation(joint, len(members), later))
            message[x], high = log, max(high, log)
        for x in range(count):
            message[x] = math.exp(message[x] - high) if message[x] > IMPOSSIBLE else 0.0


@loop
def _weigh_row(
    model: Model, data: Data, cells: Cells, members: Members, t: int, joint: Joint
) -> int:
    """Fill in `own`, and list the links whose cells have hits or are felt by a member."""
    count = 0
    for i, span in enumerate(members):
        who = model.spans[span]
        for state in range(len(model.states)):
            joint.own[i, state] = 0.0 if state == 0 else IMPOSSIBLE
            if who.first <= t < who.end:
                joint.own[i, state] = data.emissions[state, who.column, t]
    for r, pressure in enumerate(model.pressures):
        if pressure.send == NONE:
            continue
        for i, span in enumerate(members):
            joint.felt[i] = cell_at(model, span, r, t)
        for i, span in enumerate(members):
            exposure, sent = 0.0, at(model.values, pressure.send, model.spans[span].column, t)
            for link in model.links[model.sends[span, r] : model.sends[span, r + 1]]:
                if not link.first <= t < link.end:
                    continue
                weight = sent * at(model.values, pressure.weights, 0, link.weight)
                if is_quiet(cells.exposure, link.cell):
                    exposure += weight * cells.exposure.sums[link.cell]
                    continue
                exposure += weight * cells.exposure.by_row[link.cell, t]
                hits = cells.hits[link.cell, t]
                is_read = hits > 0
                for cell in joint.felt[: len(members)]:
                    is_read |= cell == link.cell
                if is_read:
                    for earlier in joint.contacts[:count]:
                        hits *= earlier.cell != link.cell
                    contact, count = joint.contacts[count], count + 1
                    contact.cell, contact.member, contact.pressure = link.cell, i, r
                    contact.weight, contact.count = weight, hits
                    contact.others = cells.pressure.by_row[link.cell, t]
            for state in range(len(model.states)):
                joint.own[i, state] -= exposure * model.is_source[r, state]
    return count


@loop
def _fill_laws(
    model: Model,
    cells: Cells,
    members: Members,
    t: int,
    x: int,
    num_contacts: int,
    joint: Joint,
    work: Work,
) -> float:
    """Each member's law from the joint state x at row t. Gives the log weight of others' hits."""
    states, contacts, log = joint.digits[x], joint.contacts[:num_contacts], 0.0
    for contact in contacts:
        if model.is_source[contact.pressure, states[contact.member]]:
            cells.pressure.by_row[contact.cell, t] += contact.weight
    for i, span in enumerate(members):
        who, law, exits = model.spans[span], joint.laws[i], model.states[states[i]]
        fill(law, 0.0)
        if t + 1 == who.first:
            for state in range(len(law)):
                law[state] = at(model.values, model.states[state].arrival, span, 0)
        elif not who.first <= t < who.end - 1:
            law[0] = 1.0
        else:
            hazard = hazard_at(model, cells.pressure, span, states[i], t, work)
            per_hazard = chance_per_hazard(hazard)
            law[states[i]] = 1 - hazard * per_hazard if hazard < 1 else math.exp(-hazard)
            for m in range(exits.first_move, exits.end_move):
                law[model.moves[m].target] = work.hazards[m, t] * per_hazard
    for contact in contacts:
        if contact.count:
            log += contact.count * math.log(cells.pressure.by_row[contact.cell, t])
    for contact in contacts:
        cells.pressure.by_row[contact.cell, t] = contact.others
    return log


@loop
def _expectation(joint: Joint, size: int, message: np.ndarray) -> float:
    """Of the message under the members' laws, summed out one member at a time."""
    partial, length = joint.partial, len(message)
    copy(partial[:length], message)
    for law in joint.laws[:size]:
        length //= len(law)
        result = partial[:length]
        for y in range(length):
            result[y] *= law[0]
        for state in range(1, len(law)):
            block = partial[state * length : (state + 1) * length]
            for y in range(length if law[state] > 0 else 0):
                result[y] += law[state] * block[y]
    return partial[0]


@loop
def _follow(
    model: Model,
    data: Data,
    paths: Paths,
    cells: Cells,
    members: Members,
    first: int,
    end: int,
    is_drawn: bool,
    joint: Joint,
    work: Work,
) -> bool:
    """Draw the paths, or else only say whether those in place could be drawn."""
    x, count = 0, len(model.states) ** len(members)
    for t in range(first, end):
        num_contacts = _weigh_row(model, data, cells, members, t - 1, joint) if t > first else 0
        _fill_laws(model, cells, members, t - 1, x, num_contacts, joint, work)
        weights, x = joint.partial[:count], 0
        for y in range(count):
            weights[y] = joint.messages[t, y]
            for i in range(len(members)):
                weights[y] *= joint.laws[i, joint.digits[y, i]]
        for span in members:
            who = model.spans[span]
            x = x * len(model.states) + paths.states[who.column, t] * (who.first <= t < who.end)
        x = pick(weights) if is_drawn else x
        if x < 0 or not weights[x] > 0:
            return False
        for i, span in enumerate(members):
            if model.spans[span].first <= t < model.spans[span].end:
                paths.states[model.spans[span].column, t] = joint.digits[x, i]
    return True
