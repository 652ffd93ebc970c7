"""A sweep: visit each individual in turn, and redraw their path given everyone else's.

Someone who never leaves the first state is visited only with some chance. That path's weight is
multiplied by the same chance, which keeps the law as it is: so an unseen case comes and goes as
often as if all were visited. In a large group, the question who its index case is gets the same
treatment. Most visits skip the early rows on which the warm-up never saw the individual leave that
state. The order is random, which makes a sweep reversible.
"""

import math
from random import random, seed

import numpy as np
from jaxtyping import Bool, Float, Int

from numpyro_simba.paths.loops import backward, index_case
from numpyro_simba.paths.loops.arithmetic import IMPOSSIBLE, copy
from numpyro_simba.paths.loops.augmentation import fill_cells, restore, withdraw
from numpyro_simba.paths.loops.backward import NO_ROW
from numpyro_simba.paths.loops.compiler import entry, loop
from numpyro_simba.paths.loops.feedback import mismatch, weigh_rows
from numpyro_simba.paths.loops.forward import NO_PATH, draw_path
from numpyro_simba.paths.loops.pressures import fill_hazards
from numpyro_simba.paths.loops.records import Cells, Data, Filter, Model, Paths, Visit, Work
from numpyro_simba.paths.loops.segments import find_segments, first_active, first_exit

# In each sweep at most this share of a group, and about so many, may become its index case.
_SHARE_OF_CANDIDATES, _MOST_CANDIDATES = 0.5, 64
# The proposals that a visit makes where some clock can be left.
_NUM_TRIES = 3


@entry
def begin(
    model: Model,
    paths: Paths,
    cells: Cells,
    chances: Float[np.ndarray, " spans"],
    is_visited: Bool[np.ndarray, " spans"],
    is_needed: Bool[np.ndarray, " spans"],
    stream: int,
    work: Work,
) -> None:
    """Spare most of the blank spans their visit, and fill in the cells for the others."""
    seed(stream)  # Numba has a stream of random numbers for each thread
    for span, who in enumerate(model.spans):
        find_segments(model, paths, span)
        is_blank = first_active(model, paths, span) == who.end
        is_visited[span] &= not is_blank or random() < chances[span]
        is_idle = is_blank and who.end - who.first == paths.states.shape[1]
        is_needed[span] |= is_visited[span] or not is_idle
    fill_cells(model, paths, cells, is_needed, work)


@entry
def visit_all(
    model: Model,
    data: Data,
    paths: Paths,
    cells: Cells,
    order: Int[np.ndarray, " some"],
    chances: Float[np.ndarray, " spans"],
    firsts: Int[np.ndarray, " spans"],
    waiting: Filter,
    released: Filter,
    old_path: Int[np.ndarray, " times"],
    work: Work,
) -> None:
    """A span is redrawn from the row in `firsts`, unless it has left the first state by then."""
    for i, span in enumerate(order):
        who, first = model.spans[span], firsts[span]
        if first > who.first and first_active(model, paths, span) <= first:
            continue
        stop = backward.mark_possible(model, data, span, first, work)
        if stop != NO_ROW:
            withdraw(model, paths, cells, span, work)
            visit, chance = Visit(span, first, stop, -1), chances[span]
            _redraw(model, data, paths, cells, visit, chance, waiting, released, old_path, work)
            restore(model, paths, cells, order[i : i + 1], work)


@loop
def _redraw(
    model: Model,
    data: Data,
    paths: Paths,
    cells: Cells,
    visit: Visit,
    blank_weight: float,
    waiting: Filter,
    released: Filter,
    old_path: Int[np.ndarray, " times"],
    work: Work,
) -> None:
    span, first, stop, step = free = visit
    who, num_steps = model.spans[span], paths.states.shape[1] - 1
    group, switch, may_lead, last_weight, bonus = who.group, who.end, False, 0.0, 0.0
    if group >= 0:
        step = cells.release[group] - 1
        size = model.member_starts[group + 1] - model.member_starts[group]
        if step < num_steps and first_exit(model, paths, span) == step:
            switch = step + 1
        chance = min(_MOST_CANDIDATES / size, _SHARE_OF_CANDIDATES)
        lacks_case = cells.leak > 0 and step == num_steps
        may_lead = first <= step and (switch < who.end or lacks_case or random() < chance)
        bonus, visit = -math.log(chance), Visit(span, first, stop, step)
    if may_lead:
        step, rival = index_case.find_rival(model, paths, span)
        visit = Visit(span, first, stop, step)
        # Weights count only in proportion, so the smaller of the two is scaled down.
        odds = index_case.weigh_rival(model, data, paths, cells, visit, rival)
        last_weight, bonus = min(odds, 0.0), bonus - max(odds, 0.0)
        index_case.expose_others(model, paths, cells, span, first, cells.release[group], 1)
        index_case.sum_escapes(model, paths, cells, visit, waiting.escaped, work)
        weigh_rows(model, data, cells, visit, released, work)
        index_case.expose_others(model, paths, cells, span, first, step + 1, -1)
    weigh_rows(model, data, cells, visit, waiting, work)
    for state in range(len(model.states)):
        fill_hazards(model, cells.pressure, span, state, first, stop - 1, work)
    if may_lead:
        _filter_released(model, data, free, released, work)
    if group >= 0:
        index_case.hold(model, cells, visit, waiting, work)
    if may_lead:
        index_case.offer_introduction(model, data, cells, visit, bonus, waiting, released)
    backward.filter_backwards(model, data, visit, last_weight, waiting, work)
    backward.weigh_beginnings(model, data, visit, waiting, work)

    is_exact = True
    for clock in model.clocks:
        is_exact &= not clock.is_left
    path, kept = paths.states[who.column, first : who.end], old_path[first : who.end]
    error = IMPOSSIBLE
    if not (is_exact or cells.leak > 0):
        error = _error(model, data, paths, visit, switch, waiting, released, work)
    for _ in range(1 if is_exact else _NUM_TRIES):
        copy(kept, path)
        age = paths.first_ages[span]
        drawn = draw_path(model, paths, visit, blank_weight, waiting, released, work)
        if drawn == NO_PATH:
            break
        new = 0.0
        if not is_exact:
            new = _error(model, data, paths, visit, drawn, waiting, released, work)
        if error == IMPOSSIBLE or random() < math.exp(new - error):
            error, switch = new, drawn
        else:
            copy(path, kept)
            paths.first_ages[span] = age
            find_segments(model, paths, span)
    if may_lead:
        cells.release[group] = switch if switch < who.end else step + 1
        index_case.expose_others(model, paths, cells, span, cells.release[group], step + 1, 1)


@loop
def _filter_released(model: Model, data: Data, visit: Visit, found: Filter, work: Work) -> None:
    """An index case is in the first state again only if some move leads back there."""
    can_return = False
    for move in model.moves:
        can_return |= move.target == 0
    in_first, kept = work.is_possible[visit.first : visit.stop, 0], work.ages
    for i in range(len(in_first)):
        kept[i], in_first[i] = in_first[i], in_first[i] and can_return
    backward.filter_backwards(model, data, visit, 0.0, found, work)
    copy(in_first, kept)


@loop
def _error(
    model: Model,
    data: Data,
    paths: Paths,
    visit: Visit,
    switch: int,
    waiting: Filter,
    released: Filter,
    work: Work,
) -> float:
    span, who = visit.span, model.spans[visit.span]
    error = mismatch(model, data, paths, waiting, span, visit.first, switch, work)
    if switch < who.end:
        error += mismatch(model, data, paths, released, span, switch, who.end, work)
    return error


@entry
def join_affected(
    model: Model, is_open: np.ndarray, roots: Int[np.ndarray, " columns_and_cells"]
) -> None:
    """Give one root to those who must pass a test together: an open column, and all it bears on."""
    size = len(is_open)
    for span, who in enumerate(model.spans):
        if is_open[who.column]:
            for link in model.links[model.sends[span, 0] : model.sends[span, -1]]:
                _join(roots, who.column, size + link.cell)
        if who.group >= 0:
            leader = model.members[model.member_starts[who.group]]
            _join(roots, who.column, model.spans[leader].column)
    for span, who in enumerate(model.spans):
        for link in model.links[model.feels[span, 0] : model.feels[span, -1]]:
            if roots[size + link.cell] < size:
                _join(roots, who.column, size + link.cell)
    for node in range(size):
        roots[node] = roots[roots[node]]


@loop
def _join(roots: np.ndarray, one: int, other: int) -> None:
    """A node always points to a lower one, so a set's root is a column if it has any."""
    while roots[one] != roots[other]:
        if roots[one] < roots[other]:
            one, other = other, one
        above, roots[one] = roots[one], roots[other]
        if above == one:
            return
        one = above
