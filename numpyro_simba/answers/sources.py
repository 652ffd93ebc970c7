"""Where the infections came from."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr

from numpyro_simba.answers.attribution import NO_INFECTION, attribute, infected_states
from numpyro_simba.answers.drawn_paths import DrawnPaths
from numpyro_simba.answers.infectors import Infectors
from numpyro_simba.answers.subject import Subject
from numpyro_simba.answers.tallies import band
from numpyro_simba.export.labels import storable
from numpyro_simba.hmm.dynamics import RateDynamics
from numpyro_simba.paths.target import Target, grids_of
from numpyro_simba.program.keys import generator_of

_NOBODY = -1


@dataclass(frozen=True, eq=False)
class Sources:
    """Infections by route, over draws of the parameters and the paths. Made by `Analysis.sources`.

    An infection is a move whose rate reads a pressure. The routes are the pressures, by name;
    `"background"`, the rate that would be left without them; `"initial"`, for those infected at
    row 0; and, if people come and go, `"arrival"`. The last two count those in a state that an
    infection leads to or that exerts a pressure.

    Attributes:
        counts: New infections with dimensions (draw, time, route), where they first show.
        individuals: Each individual's expected number of infections by each route.
        infectors: Pairs, likeliest first: the `infected`, the `infector`, and the `probability`.
            For someone who can be infected again it is the expected number of times.
    """

    counts: xr.DataArray
    individuals: pd.DataFrame
    infectors: pd.DataFrame

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """By route: the `mean`, `low` and `high` number of infections, and the same as shares."""
        totals, routes = self.counts.sum("time").to_numpy(), self.counts.indexes["route"]
        shares = band(totals / np.maximum(totals.sum(axis=1, keepdims=True), 1), routes, level)
        shares.columns = ["share", "share_low", "share_high"]
        return band(totals, routes, level).join(shares)


def trace_sources(subject: Subject, target: Target, drawn: DrawnPaths) -> Sources:
    likelihood, labels, index = (
        subject.evaluation.likelihood,
        subject.evaluation.labels,
        subject.index,
    )
    dynamics = likelihood.process.dynamics
    if not isinstance(dynamics, RateDynamics) or not dynamics.pressures:
        raise ValueError(
            f"No transition of {subject.evaluation.name!r} reads a pressure, so its infections "
            "have no sources to tell apart. Write the model with .pressure and .transition."
        )
    grid = jax.device_get(grids_of(target, jnp.asarray(subject.space.point, float))[index])
    names = _route_names(dynamics)
    generator, infected = generator_of(subject.next_key()), infected_states(dynamics)
    finders: list[Infectors] = []
    events = []
    for number, (z, paths) in enumerate(zip(drawn.z, drawn.paths[index], strict=True)):
        found = attribute(subject.next_key(), target, jnp.asarray(z, float), paths, index)
        steps, amounts, mixings = jax.device_get(found)
        finders = finders or [Infectors(mixing, paths.T.shape) for mixing in mixings]
        # Someone who comes infected brings a case with them.
        routes = np.where(np.isin(grid.declare(paths), infected), len(finders) + 2, NO_INFECTION)
        routes[0, routes[0] != NO_INFECTION] -= 1
        routes[1:] = np.where(grid.staying, steps, routes[1:])
        rows, columns = np.nonzero(routes != NO_INFECTION)
        routes, infectors = routes[rows, columns], np.full(len(rows), _NOBODY)
        for r, finder in enumerate(finders):
            if (own := routes == r).any():
                senders = finder.draw(
                    generator, mixings[r], amounts[r], rows[own] - 1, columns[own]
                )
                infectors[own] = grid.individuals(rows[own] - 1, senders)
        who = grid.individuals(rows, columns)
        events.append(np.stack([np.full(len(rows), number), rows, routes, who, infectors]))
    return _tabulate(np.concatenate(events, axis=1), len(drawn.z), labels, names)


def _route_names(dynamics: RateDynamics) -> list[str]:
    names = [pressure.name for pressure in dynamics.pressures]
    for name in ("background", "initial", "arrival")[: 2 + (dynamics.presence is not None)]:
        while name in names:
            name += "_"
        names.append(name)
    return names


def _tabulate(events: np.ndarray, num_draws: int, labels: Any, names: list[str]) -> Sources:
    draws, rows, routes, infected, infectors = events
    people = labels.individuals.rename("individual")
    counts = np.zeros((num_draws, len(labels.times), len(names)), int)
    np.add.at(counts, (draws, rows, routes), 1)
    by_individual = np.zeros((len(people), len(names)))
    np.add.at(by_individual, (infected, routes), 1)
    named = infectors != _NOBODY
    pairs, times = np.unique(infected[named] * len(people) + infectors[named], return_counts=True)
    table = {
        "infected": people[pairs // len(people)],
        "infector": people[pairs % len(people)],
        "probability": times / num_draws,
    }
    coords = {"time": storable(labels.times), "route": names}
    return Sources(
        xr.DataArray(counts, coords, ("draw", *coords)),
        pd.DataFrame(by_individual / num_draws, people, pd.Index(names, name="route")),
        pd.DataFrame(table).sort_values("probability", ascending=False, ignore_index=True),
    )
