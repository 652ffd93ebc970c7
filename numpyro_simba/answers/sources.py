"""Where the infections came from."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr

from numpyro_simba.answers.drawn_paths import DrawnPaths
from numpyro_simba.answers.fitted_factor import FittedFactor
from numpyro_simba.answers.infections import NOBODY, Infections, InfectionSampler
from numpyro_simba.answers.offspring import Cohorts
from numpyro_simba.answers.routes import find_routes
from numpyro_simba.answers.state_counts import band
from numpyro_simba.export.labels import storable
from numpyro_simba.hmm.transitions.dynamics import KernelDynamics, RateDynamics
from numpyro_simba.paths.target import Position, Target, grids_of
from numpyro_simba.program.keys import generator_of


@dataclass(frozen=True, eq=False)
class Sources:
    """Infections by route, over draws of the parameters and the paths. Made by `Analysis.sources`.

    An infection is a move whose rate rises with a pressure from the infected, or any other move
    from an uninfected state to an infected one. The routes are those pressures, by name;
    `"background"`, the rate that would be left without them; `"initial"`, for those infected at
    row 0; `"arrival"`, if people come and go; and `"introduction"`, for the index cases of
    `.introduce`. A pressure that counts the susceptible too, or that only lowers rates, is no
    route, and the end of a stay is no infection.

    Attributes:
        counts: New infections with dimensions (draw, time, route), where they first show.
        individuals: Each individual's expected number of infections by each route.
        infectors: Pairs, likeliest first: the `infected`, the `infector`, and the `probability`.
            For someone who can be infected again it is the expected number of times.
        offspring: The expected number that each individual infected, up to the last row.
    """

    counts: xr.DataArray
    individuals: pd.DataFrame
    infectors: pd.DataFrame
    offspring: pd.Series
    _cohorts: Cohorts = field(repr=False)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """By route: the `mean`, `low` and `high` number of infections, and the same as shares."""
        totals, routes = self.counts.sum("time").to_numpy(), self.counts.indexes["route"]
        shares = band(totals / np.maximum(totals.sum(axis=1, keepdims=True), 1), routes, level)
        shares.columns = ["share", "share_low", "share_high"]
        return band(totals, routes, level).join(shares)

    def reproduction_number(self, level: float = 0.95) -> pd.DataFrame:
        """By time of infection: the `mean`, `low` and `high` of the offspring per case.

        They are over the draws with a case at that time, and NaN if none has one. `cases` is the
        expected number of cases. `cut_short` marks the times whose cases had over 5% of their
        chance to infect still ahead when the data ended, so that the number is too low. Those
        infected at row 0 or on arrival count where they first show.
        """
        return self._cohorts.reproduction_number(self.counts.indexes["time"], level)


def first_infections(sources: Sources) -> pd.Series:
    """The median row of the first infection, by the position of each individual who has one."""
    return sources._cohorts.first_rows


def trace_sources(fitted_factor: FittedFactor, target: Target, drawn: DrawnPaths) -> Sources:
    evaluation, index = fitted_factor.evaluation, fitted_factor.index
    centre = jnp.asarray(fitted_factor.space.point, float)
    dynamics, paths = _dynamics_at(target, centre, index), drawn.paths[index]
    routes = None
    if isinstance(dynamics, RateDynamics) and dynamics.pressures:
        routes = find_routes(dynamics, paths[0].T.shape)
    if routes is None or not routes.pressures:
        raise ValueError(
            f"No transition of {evaluation.name!r} reads a pressure from the infected that raises "
            "its rate, so its infections have no sources to tell apart. Write the model with "
            ".pressure and .transition."
        )
    grid = jax.device_get(grids_of(target, centre)[index])
    sampler = InfectionSampler(dynamics, routes, grid, evaluation.likelihood.hmm.states)
    generator = generator_of(fitted_factor.next_key())
    draws = [
        sampler.draw(generator, _dynamics_at(target, jnp.asarray(z, float), index), hidden)
        for z, hidden in zip(drawn.z, paths.swapaxes(1, 2), strict=True)
    ]
    labels = evaluation.labels
    return tabulate(draws, labels.times, labels.individuals, sampler.route_names)


@functools.partial(jax.jit, static_argnames="index")
def _dynamics_at(target: Target, z: Position, index: int) -> RateDynamics | KernelDynamics:
    return target.populations(z)[index].dynamics


def tabulate(
    draws: Sequence[Infections], times: pd.Index, people: pd.Index, names: list[str]
) -> Sources:
    rows, routes, infected, infectors, _ = map(np.concatenate, zip(*draws, strict=True))
    numbers = np.repeat(np.arange(len(draws)), [len(each.rows) for each in draws])
    people, size = people.rename("individual"), np.int64(len(people))
    counts = np.zeros((len(draws), len(times), len(names)), int)
    np.add.at(counts, (numbers, rows, routes), 1)
    by_individual = np.zeros((size, len(names)))
    np.add.at(by_individual, (infected, routes), 1)
    named = infectors != NOBODY
    pairs, repeats = np.unique(infected[named] * size + infectors[named], return_counts=True)
    table = {
        "infected": people[pairs // size],
        "infector": people[pairs % size],
        "probability": repeats / len(draws),
    }
    coords = {"time": storable(times), "route": names}
    offspring = np.bincount(infectors[named], minlength=size) / len(draws)
    return Sources(
        xr.DataArray(counts, coords, ("draw", *coords)),
        pd.DataFrame(by_individual / len(draws), people, pd.Index(names, name="route")),
        pd.DataFrame(table).sort_values("probability", ascending=False, ignore_index=True),
        pd.Series(offspring, people, name="offspring"),
        Cohorts.of(draws, len(times)),
    )
