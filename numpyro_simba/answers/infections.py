"""Every infection in a drawn history, with a route and an infector drawn for each."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from numpyro_simba.answers.bridges import draw_index, draw_jumps
from numpyro_simba.answers.infectors import Events, Infectors
from numpyro_simba.answers.routes import Forces, Routes, forces_along
from numpyro_simba.hmm.presence import ABSENT
from numpyro_simba.hmm.transitions.dynamics import RateDynamics
from numpyro_simba.hmm.transitions.laws import jumps
from numpyro_simba.paths.grid import Grid
from numpyro_simba.program.parallel import interruptibly

History = Int[np.ndarray, "times columns"]

NOBODY = -1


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
        self, dynamics: RateDynamics, routes: Routes, grid: Grid, states: tuple[str, ...]
    ) -> None:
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

    def draw(
        self, generator: np.random.Generator, dynamics: RateDynamics, hidden: History
    ) -> Infections:
        grid, states = self._grid, self._grid.states_of(hidden)
        if grid.present is not None:
            states = np.where(grid.present, states, ABSENT)
        staying = np.broadcast_to(grid.staying, states[1:].shape)
        forces = jax.device_get(interruptibly(forces_along, dynamics, hidden, self._routes))
        free = staying & ~np.asarray(forces.held)
        if dynamics.continuous:
            steps, columns, moves = self._within_steps(generator, dynamics, forces, hidden, free)
        else:
            steps, columns, moves = self._whole_steps(generator, dynamics, forces, states, free)
        routes = np.zeros(len(steps), int)
        for m, parts in forces.parts.items():
            own = moves == m
            weights = np.asarray(parts)[steps[own], columns[own]]
            for k in np.flatnonzero(~(np.isfinite(weights).all(axis=1) & weights.any(axis=1)))[:1]:
                raise self._unexplained(dynamics, m, steps[own][k], columns[own][k])
            routes[own] = draw_index(generator, weights)

        # As NumPy's arrays, or each new number of pairs would compile the look-up of their weights.
        mixings = jax.device_get([dynamics.pressures[r].mixing for r in self._routes.pressures])
        self._finders = self._finders or [Infectors(each, states.shape) for each in mixings]
        infectors = np.full(len(steps), NOBODY)
        for r, (finder, mixing) in enumerate(zip(self._finders, mixings, strict=True)):
            if (own := routes == r).any():
                sent = np.asarray(forces.sent[r]).T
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
        unspent = self._unspent(np.asarray(forces.unspent), rows, infected)
        return Infections(rows, routes, infected, infectors, unspent)

    def _whole_steps(
        self,
        generator: np.random.Generator,
        dynamics: RateDynamics,
        forces: Forces,
        states: History,
        staying: np.ndarray,
    ) -> tuple[Events, Events, Events]:
        """The step, column and transition of each infection, where a step holds one move."""
        between = np.full((len(self._states),) * 2, -1)
        for m, move in enumerate(dynamics.transitions):
            if self._routes.infections[m] is not None:
                between[move.source, move.target] = m
        steps, columns = np.nonzero((states[:-1] != states[1:]) & staying)
        moves = between[states[steps, columns], states[steps + 1, columns]]
        for m, chances in forces.by_rate.items():
            stay_ended = generator.random(len(moves)) >= np.asarray(chances)[steps, columns]
            moves[(moves == m) & stay_ended] = -1
        return steps[moves >= 0], columns[moves >= 0], moves[moves >= 0]

    def _within_steps(
        self,
        generator: np.random.Generator,
        dynamics: RateDynamics,
        forces: Forces,
        hidden: History,
        staying: np.ndarray,
    ) -> tuple[Events, Events, Events]:
        """The same where it holds any number, so that its ends do not tell what happened."""
        arrows = jumps(dynamics.declared_of, dynamics.transitions)
        steps, columns = np.nonzero(staying)
        lengths = np.broadcast_to(dynamics.dt, len(staying)).astype(float)[steps]
        rates = [np.asarray(each)[staying] * lengths for each in forces.rates]
        hazards = np.stack([arrow.speed * rates[arrow.number] for arrow in arrows])
        for j, k in np.argwhere(~np.isfinite(hazards))[:1]:
            raise self._unexplained(dynamics, arrows[j].number, steps[k], columns[k])
        cells, made = draw_jumps(
            generator, arrows, hazards, hidden[:-1][staying], hidden[1:][staying]
        )
        for k in cells[made < 0][:1]:
            raise ValueError(
                f"A drawn path makes a move from row {steps[k]} that its rates rule out, for "
                f"individual {self._grid.individuals(steps[k], columns[k])}. Run infer again."
            )
        # A stage passed is no infection until it is the last.
        is_infection = np.array(
            [
                self._routes.infections[arrow.number] is not None
                and arrow.target == dynamics.transitions[arrow.number].target
                for arrow in arrows
            ]
        )
        cells, made = cells[is_infection[made]], made[is_infection[made]]
        return steps[cells], columns[cells], np.array([arrow.number for arrow in arrows])[made]

    def _unspent(self, by_column: np.ndarray, rows: Events, infected: Events) -> np.ndarray:
        """What is left at the last row belongs to each individual's latest infection."""
        columns = np.flatnonzero(by_column)
        by_individual, latest = np.zeros(self._grid.size), np.zeros(self._grid.size, int)
        by_individual[self._grid.individuals(-1, columns)] = by_column[columns]
        np.maximum.at(latest, infected, rows)
        return by_individual[infected] * (rows == latest[infected])

    def _unexplained(self, dynamics: RateDynamics, m: int, step: int, column: int) -> ValueError:
        move = dynamics.transitions[m]
        return ValueError(
            f"The rate of {self._states[move.source]} -> {self._states[move.target]} is not a "
            f"positive number for individual {self._grid.individuals(step, column)} at row {step}, "
            "as it stands or with some pressures set to 0, so the infection there has no route. "
            "Write the rate so that it is finite for any pressures from 0 up, for example with "
            "jnp.where(p > 0, ..., 0)."
        )
