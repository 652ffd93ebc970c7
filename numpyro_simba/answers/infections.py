"""Every infection in a drawn history, with a route and an infector drawn for each."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import special

from numpyro_simba.answers.routes import Forces, Routes, forces_along
from numpyro_simba.data.assembly.time_axis import expand
from numpyro_simba.hmm.mixing.contacts import cells_of, columns_of, contacts_of
from numpyro_simba.hmm.mixing.matrix import Cells, Matrix
from numpyro_simba.hmm.presence import ABSENT
from numpyro_simba.hmm.transitions.dynamics import RateDynamics
from numpyro_simba.hmm.transitions.laws import Jump
from numpyro_simba.paths.population import Grid
from numpyro_simba.program.parallel import interruptibly

Events = Int[np.ndarray, " infections"]
Amounts = Float[np.ndarray, "individuals steps"]
History = Int[np.ndarray, "times columns"]
# The step, column and transition of each infection.
Moves = tuple[Events, Events, Events]

NOBODY = -1
# With links between a larger share of all pairs, the whole matrix is quicker than their list.
_DENSE = 0.5
# A state left this fast lasts no time. Slowing its exits alike bounds the number of ticks, keeps
# where they lead, and delays them by 1 / 500 of a step.
_FASTEST = 500.0
_MOST_VALUES = 2**23


class Infectors:
    """Draws them by what they add to one pressure, whose weights may change from draw to draw."""

    def __init__(self, mixing: Matrix, grid: tuple[int, int]) -> None:
        self._grid, contacts = grid, contacts_of(mixing, grid)
        durations = np.zeros(0) if contacts is None else contacts.sends.end - contacts.sends.first
        self._is_dense = contacts is None or (durations == grid[0]).sum() > _DENSE * grid[1] ** 2

    def draw(
        self,
        generator: np.random.Generator,
        mixing: Matrix,
        amounts: Amounts,
        rows: Events,
        receivers: Events,
    ) -> Events:
        """`amounts` is the weight of each individual while they are a source, and else 0."""
        if (cells := cells_of(mixing, len(amounts))) is not None:
            return _within_cells(generator, cells, amounts, rows, receivers)
        if self._is_dense or (contacts := contacts_of(mixing, self._grid)) is None:
            at, sources = np.nonzero(amounts.T)
            event, places = _matches(at, rows)
            senders, matrix = sources[places], np.asarray(_whole(mixing, len(amounts)))
            weights = matrix[senders, receivers[event]] * (senders != receivers[event])
        else:
            order = np.argsort(contacts.sends.cell, kind="stable")
            event, places = _matches(contacts.sends.cell[order], receivers)
            senders, _, first, end, place = (each[order[places]] for each in contacts.sends)
            is_open = (first <= rows[event]) & (rows[event] < end)
            weights = np.asarray(contacts.weights)[place] * is_open
        # The first of independent exponential clocks rings in proportion to its rate.
        speeds = weights * amounts[senders, rows[event]] / generator.exponential(size=len(event))
        order = np.lexsort((-speeds, event))
        return senders[order][np.searchsorted(event, np.arange(len(rows)))]


@functools.partial(jax.jit, static_argnames="size")
def _whole(mixing: Matrix, size: int) -> Float[Array, "senders receivers"]:
    return columns_of(mixing, jnp.arange(size), size)


def _matches(keys: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a place in `wanted` and a place in the sorted `keys` that hold the same number."""
    return expand(np.searchsorted(keys, wanted, "left"), np.searchsorted(keys, wanted, "right") - 1)


def _within_cells(
    generator: np.random.Generator, cells: Cells, amounts: Amounts, rows: Events, receivers: Events
) -> Events:
    """Lay the senders of each cell end to end, and pick a point outside the receiver's stretch."""
    (size, num_steps), num_cells = amounts.shape, np.int64(cells.max() + 2)
    cells = np.broadcast_to(np.atleast_2d(cells)[:num_steps], (num_steps, size))
    senders, at = np.nonzero(amounts)
    keys = (at * num_cells + cells[at, senders]) * size + senders
    cell = (rows * num_cells + cells[rows, receivers]) * size
    order = np.argsort(keys)
    keys, before = keys[order], np.append(0, np.cumsum(amounts[senders, at][order], dtype=float))
    first, own, end = np.searchsorted(keys, [cell, cell + receivers, cell + size])
    sent = amounts[receivers, rows]
    points = before[first] + generator.random(len(rows)) * (before[end] - before[first] - sent)
    points += sent * (points >= before[own])
    return senders[order][np.clip(np.searchsorted(before, points, "right") - 1, first, end - 1)]


class Infections(NamedTuple):
    """Of one history.

    Attributes:
        rows: Where each first shows.
        routes: Places in `route_names`.
        unspent: The share of the case's chance to infect others that lies after the last row.
    """

    rows: Events
    routes: Events
    infected: Events
    infectors: Events
    unspent: Float[np.ndarray, " infections"]


class InfectionSampler:
    """For one factor. `dynamics` gives the model's shape, which is the same in every draw."""

    def __init__(
        self,
        generator: np.random.Generator,
        dynamics: RateDynamics,
        routes: Routes,
        grid: Grid,
        states: tuple[str, ...],
    ) -> None:
        self._generator, self._moves = generator, dynamics.transitions
        self._routes, self._grid, self._states = routes, grid, states
        self._finders: list[Infectors] = []
        self.route_names = [dynamics.pressures[r].name for r in routes.pressures]
        self._other: dict[str, int] = {}
        kinds = ["background", "initial"] + ["arrival"] * (dynamics.presence is not None)
        for kind in kinds + ["introduction"] * (dynamics.introduction is not None):
            name, self._other[kind] = kind, len(self.route_names)
            while name in self.route_names:
                name += "_"
            self.route_names.append(name)

    def draw(self, dynamics: RateDynamics, hidden: History) -> Infections:
        generator, grid, states = self._generator, self._grid, self._grid.states_of(hidden)
        if grid.present is not None:
            states = np.where(grid.present, states, ABSENT)
        staying = np.broadcast_to(grid.continuing, states[1:].shape)
        forces = jax.device_get(interruptibly(forces_along, dynamics, hidden, self._routes))
        free = staying & ~forces.held
        if dynamics.continuous:
            steps, columns, moves = self._within_steps(dynamics, forces, hidden, free)
        else:
            steps, columns, moves = self._whole_steps(forces, states, free)
        routes = np.zeros(len(steps), int)
        for m, parts in forces.parts.items():
            own = moves == m
            weights = parts[steps[own], columns[own]]
            for k in np.flatnonzero(~(np.isfinite(weights).all(axis=1) & weights.any(axis=1)))[:1]:
                raise self._unexplained(m, steps[own][k], columns[own][k])
            routes[own] = choose(generator, weights)

        # As NumPy's arrays, or each new number of pairs would compile the look-up of their weights.
        mixings = jax.device_get([dynamics.pressures[r].mixing for r in self._routes.pressures])
        self._finders = self._finders or [Infectors(each, states.shape) for each in mixings]
        infectors = np.full(len(steps), NOBODY)
        for r, (finder, mixing) in enumerate(zip(self._finders, mixings, strict=True)):
            if (own := routes == r).any():
                sent = forces.sent[r].T
                senders = finder.draw(generator, mixing, sent, steps[own], columns[own])
                infectors[own] = grid.individuals(steps[own], senders)

        # Someone who comes infected brings a case with them, and so does an index case.
        outside = np.full(states.shape, -1)
        outside[0] = self._other["initial"]
        outside[1:][~staying] = self._other.get("arrival", -1)
        outside[1:][staying & ~free] = self._other.get("introduction", -1)
        rows, places = np.nonzero(np.isin(states, self._routes.infected) & (outside >= 0))
        infectors = np.append(infectors, np.full(len(rows), NOBODY))
        rows, routes = np.append(steps + 1, rows), np.append(routes, outside[rows, places])
        infected = grid.individuals(rows, np.append(columns, places))
        unspent = self._unspent(forces.unspent, rows, infected)
        return Infections(rows, routes, infected, infectors, unspent)

    def _whole_steps(self, forces: Forces, states: History, staying: np.ndarray) -> Moves:
        """Where a step holds one move."""
        between = np.full((len(self._states),) * 2, -1)
        for m, move in enumerate(self._moves):
            if self._routes.infections[m] is not None:
                between[move.source, move.target] = m
        steps, columns = np.nonzero((states[:-1] != states[1:]) & staying)
        moves = between[states[steps, columns], states[steps + 1, columns]]
        for m, chances in forces.by_rate.items():
            stay_ended = self._generator.random(len(moves)) >= chances[steps, columns]
            moves[(moves == m) & stay_ended] = -1
        return steps[moves >= 0], columns[moves >= 0], moves[moves >= 0]

    def _within_steps(
        self, dynamics: RateDynamics, forces: Forces, hidden: History, staying: np.ndarray
    ) -> Moves:
        """Where a step holds any number, so that its ends do not tell what happened."""
        arrows = dynamics.jumps
        steps, columns = np.nonzero(staying)
        lengths = np.broadcast_to(dynamics.dt, len(staying)).astype(float)[steps]
        rates = [each[staying] * lengths for each in forces.rates]
        hazards = np.stack([arrow.speed * rates[arrow.number] for arrow in arrows])
        for j, k in np.argwhere(~np.isfinite(hazards))[:1]:
            raise self._unexplained(arrows[j].number, steps[k], columns[k])
        ends = hidden[:-1][staying], hidden[1:][staying]
        cells, made = draw_jumps(self._generator, arrows, hazards, *ends)
        for k in cells[made < 0][:1]:
            raise ValueError(
                f"A drawn path makes a move from row {steps[k]} that its rates rule out, for "
                f"individual {self._grid.individuals(steps[k], columns[k])}. Run infer again."
            )
        # A stage passed is no infection until it is the last.
        numbers, targets = np.array([(arrow.number, arrow.target) for arrow in arrows])[made].T
        infecting = [
            -1 if drivers is None else move.target
            for move, drivers in zip(self._moves, self._routes.infections, strict=True)
        ]
        kept = np.array(infecting)[numbers] == targets
        return steps[cells[kept]], columns[cells[kept]], numbers[kept]

    def _unspent(self, by_column: np.ndarray, rows: Events, infected: Events) -> np.ndarray:
        """What is left at the last row belongs to each individual's latest infection."""
        columns = np.flatnonzero(by_column)
        by_individual, latest = np.zeros(self._grid.size), np.zeros(self._grid.size, int)
        by_individual[self._grid.individuals(-1, columns)] = by_column[columns]
        np.maximum.at(latest, infected, rows)
        return by_individual[infected] * (rows == latest[infected])

    def _unexplained(self, m: int, step: int, column: int) -> ValueError:
        move = self._moves[m]
        return ValueError(
            f"The rate of {self._states[move.source]} -> {self._states[move.target]} is not a "
            f"positive number for individual {self._grid.individuals(step, column)} at row {step}, "
            "as it stands or with some pressures set to 0, so the infection there has no route. "
            "Write the rate so that it is finite for any pressures from 0 up, for example with "
            "jnp.where(p > 0, ..., 0)."
        )


def draw_jumps(
    generator: np.random.Generator,
    jumps: Sequence[Jump],
    hazards: Float[np.ndarray, "jumps cells"],
    starts: Events,
    ends: Events,
) -> tuple[Int[np.ndarray, " made"], Int[np.ndarray, " made"]]:
    """The cell of each jump made in continuous time, and its place in `jumps`, given both ends.

    By uniformisation: the chain may move at each tick of a Poisson clock. Hazards are per step.
    A cell whose end cannot be reached from its start gets the one jump -1.
    """
    sources, targets = np.array([(jump.source, jump.target) for jump in jumps]).T
    num_states = 1 + max(sources.max(), targets.max(), starts.max(initial=0), ends.max(initial=0))
    leaves = 1.0 * (np.arange(num_states)[:, None] == sources)
    hazards = hazards / np.maximum(leaves @ hazards / _FASTEST, 1)[sources]
    exits = leaves @ hazards
    clock = np.maximum(exits.max(axis=0), 1e-30)
    moving, staying = hazards / clock, np.maximum(1 - exits / clock, 0)
    at_end = 1.0 * (np.arange(num_states)[:, None] == ends)

    longest = clock.max(initial=0)
    counts = np.arange(int(longest + 7 * np.sqrt(longest)) + num_states + 4)[:, None]
    num_chunks, made = 1 + counts.size * at_end.size // _MOST_VALUES, []
    for cells in np.array_split(np.arange(len(starts)), num_chunks):
        moves, stays, states = moving[:, cells], staying[:, cells], starts[cells]
        # The chance of being at the end after each number of ticks, from each state.
        reach = [at_end[:, cells]]
        for _ in counts[1:]:
            reach.append(stays * reach[-1] + leaves @ (moves * reach[-1][targets]))
        chances = np.exp(counts * np.log(clock[cells]) - clock[cells] - special.gammaln(counts + 1))
        weights = chances * np.array([each[states, np.arange(len(cells))] for each in reach])
        ticks, impossible = choose(generator, weights.T), cells[~weights.any(axis=0)]
        made.append((impossible, np.full(len(impossible), -1)))
        for left in reversed(range(ticks.max(initial=0))):
            busy = np.flatnonzero(ticks > left)
            now, ahead = states[busy], reach[left][:, busy]
            onward = (sources[:, None] == now) * moves[:, busy] * ahead[targets]
            still = stays[now, busy] * reach[left][now, busy]
            chosen = choose(generator, np.vstack([onward, still]).T)
            moved, chosen = busy[chosen < len(jumps)], chosen[chosen < len(jumps)]
            states[moved] = targets[chosen]
            made.append((cells[moved], chosen))
    where, which = map(np.concatenate, zip(*made, strict=True))
    return where, which


def choose(generator: np.random.Generator, weights: Float[np.ndarray, "cells choices"]) -> Events:
    """One choice for each cell, in proportion to its weights."""
    return (weights / generator.exponential(size=weights.shape)).argmax(axis=1)
