"""Where the infections came from."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Int

from numpyro_simba.answers.fitted_factor import FittedFactor
from numpyro_simba.answers.infections import NOBODY, Infections, InfectionSampler
from numpyro_simba.answers.routes import find_routes
from numpyro_simba.answers.states import Grouping, band
from numpyro_simba.export.labels import storable
from numpyro_simba.factor.interception import Evaluation
from numpyro_simba.hmm.arguments import GroupLabels
from numpyro_simba.hmm.transitions.dynamics import KernelDynamics, RateDynamics
from numpyro_simba.paths.target import Position, Target
from numpyro_simba.program.keys import generator_of

# A time is cut short if its cases have more than this share of their chance to infect still ahead.
_MOST_UNSPENT = 0.05


@dataclass(frozen=True, eq=False)
class Sources:
    """Infections by route, over draws of the parameters and the paths. Made by `Analysis.sources`.

    An infection is a move whose rate rises with a pressure from the infected, or any other move
    from an uninfected state to an infected one. The routes are those pressures, by name;
    `"background"`, the rate that would be left without them; `"initial"`, for those infected at
    row 0; `"arrival"`, if people come and go; and `"introduction"`, for the index cases of
    `.introduce`. A pressure that counts the susceptible too, or that only lowers rates, is no
    route, and the end of a stay is no infection.

    Infections that come after the end of an individual's follow-up could not have been seen. They
    are counted apart, in `summary`, and enter nothing else but `reproduction_number`.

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
    # Every infection of every draw: the fields of `Infections`, and two more.
    _infections: pd.DataFrame = field(repr=False)

    def summary(self, level: float = 0.95, *, by: GroupLabels | None = None) -> pd.DataFrame:
        """By route: the `mean`, `low` and `high` number of infections, and the same as shares.

        If some follow-up ended early, `after_follow_up` is the mean number that came later.

        `by` has a label for each individual. Infections then count in the group of the infected,
        the shares are within each group, and the labels are the first level of the index.
        """
        grouping = Grouping.of(by, self.individuals.index)
        index = grouping.index_over(self.counts.indexes["route"])
        seen, unseen = (_by_group(self, grouping, "draw", kind) for kind in (True, False))
        shares = seen / np.maximum(seen.sum(axis=2, keepdims=True), 1)
        table = band(seen.reshape(len(seen), -1), index, level)
        table[["share", "share_low", "share_high"]] = band(
            shares.reshape(len(seen), -1), index, level
        )
        return table.assign(after_follow_up=unseen.mean(axis=0).ravel()) if unseen.any() else table

    def reproduction_number(self, level: float = 0.95) -> pd.DataFrame:
        """By time of infection: the `mean`, `low` and `high` of the offspring per case.

        They are over the draws with a case at that time, and NaN if none has one. `cases` is the
        expected number of cases. `cut_short` marks the times whose cases had over 5% of their
        chance to infect still ahead when the data ended, so that the number is too low. Those
        infected at row 0 or on arrival count where they first show.
        """
        events, times = self._infections, self.counts.indexes["time"]
        shape = self.counts.sizes["draw"], len(times)
        cases = _cross_table(events, ["draw", "rows"], shape)
        offspring = _cross_table(_infectors_infections(events), ["draw", "rows"], shape)
        seen = cases.any(axis=0)
        ratios = np.where(seen, offspring / np.where(cases > 0, cases, np.nan), 0.0)
        table = band(ratios, times, level)
        table[~seen] = np.nan
        unspent = np.bincount(events["rows"], events["unspent"], len(times))
        cut_short = unspent > _MOST_UNSPENT * cases.sum(axis=0)
        return table.assign(cases=cases.mean(axis=0), cut_short=cut_short)


def _infectors_infections(events: pd.DataFrame) -> pd.DataFrame:
    """For each infection that has an infector, the `draw` and `rows` of their latest before it."""
    events = events.sort_values("rows")
    links = pd.merge_asof(
        events[["draw", "infectors"]].assign(shown=events["rows"]),
        events[["draw", "infected", "rows"]].rename(columns={"infected": "infectors"}),
        left_on="shown",
        right_on="rows",
        by=["draw", "infectors"],
        allow_exact_matches=False,
    )
    # NOBODY was never a case, nor was someone whom the end of a stay made infectious.
    return links.dropna().astype(int)


def _cross_table(events: pd.DataFrame, columns: list[str], shape: tuple[int, ...]) -> np.ndarray:
    """The number of events with each combination of some columns."""
    counts = np.zeros(shape, int)
    np.add.at(counts, tuple(events[columns].to_numpy().T), 1)
    return counts


def first_infections(sources: Sources) -> pd.Series:
    """The median row of the first infection, by the position of each individual who has one."""
    firsts = sources._infections.groupby(["infected", "draw"])["rows"].min()
    return firsts.groupby("infected").quantile(0.5, interpolation="lower").astype(int)


def infections_so_far(sources: Sources, by: GroupLabels | None) -> np.ndarray:
    """The expected numbers up to each row, by group, route and row."""
    by_row = _by_group(sources, Grouping.of(by, sources.individuals.index), "rows", True)
    return by_row.cumsum(axis=0).transpose(1, 2, 0) / sources.counts.sizes["draw"]


def _by_group(sources: Sources, grouping: Grouping, first: str, is_followed: bool) -> np.ndarray:
    """The numbers of infections by `first`, which is "draw" or "rows", by group and by route."""
    events = sources._infections[sources._infections["is_followed"] == is_followed]
    num_draws, num_times, num_routes = sources.counts.shape
    shape = num_draws if first == "draw" else num_times, grouping.codes.max() + 1, num_routes
    events = events.assign(group=grouping.codes[events["infected"]])
    return _cross_table(events, [first, "group", "routes"], shape)


def trace_sources(fitted_factor: FittedFactor, target: Target) -> Sources:
    evaluation, index = fitted_factor.evaluation, fitted_factor.index
    dynamics = _dynamics_at(target, jnp.asarray(fitted_factor.space.point, float), index)
    z, paths, grid = fitted_factor.drawn_paths()
    routes = None
    if isinstance(dynamics, RateDynamics) and dynamics.pressures:
        routes = find_routes(dynamics, paths[0].T.shape)
    if routes is None or not routes.pressures:
        raise ValueError(
            f"No transition of {evaluation.name!r} reads a pressure from the infected that raises "
            "its rate, so its infections have no sources to tell apart. Write the model with "
            ".pressure and .transition."
        )
    generator = generator_of(fitted_factor.next_key())
    sampler = InfectionSampler(generator, dynamics, routes, grid, evaluation.likelihood.hmm.states)
    pairs = fitted_factor.with_progress("sources", zip(z, paths, strict=True), len(z))
    draws = [
        sampler.draw(_dynamics_at(target, jnp.asarray(point, float), index), path.T)
        for point, path in pairs
    ]
    times, people, _ = evaluation.labels
    return tabulate(draws, times, people, sampler.route_names, last_rows_followed(evaluation))


@functools.partial(jax.jit, static_argnames="index")
def _dynamics_at(target: Target, z: Position, index: int) -> RateDynamics | KernelDynamics:
    return target.populations(z)[index].dynamics


def last_rows_followed(evaluation: Evaluation) -> Int[np.ndarray, " individuals"]:
    """The row of each one's last test (-1 for none) if their follow-up ended, and else the last.

    It has ended for someone who then stays untested for longer than anyone does between two tests.
    """
    tested, present = ~np.isnan(evaluation.obs).all(axis=2), evaluation.likelihood.process.present
    # Only the rows on which someone is present count as time untested.
    clock = np.broadcast_to(True if present is None else present, tested.shape).cumsum(axis=0)
    who, rows = np.nonzero(tested.T)
    longest_gap = np.diff(clock[rows, who])[np.diff(who) == 0].max(initial=1) - 1
    last = np.full(tested.shape[1], -1)
    np.maximum.at(last, who, rows)
    untested = clock[-1] - np.where(last < 0, 0, clock[last, np.arange(len(last))])
    return np.where(untested > longest_gap, last, len(tested) - 1)


def tabulate(
    draws: Sequence[Infections],
    times: pd.Index,
    people: pd.Index,
    names: list[str],
    last_rows: Int[np.ndarray, " individuals"],
) -> Sources:
    """`last_rows` says where each individual's follow-up ends."""
    every = Infections(*map(np.concatenate, zip(*draws, strict=True)))
    events = pd.DataFrame(every._asdict()).assign(
        draw=np.repeat(np.arange(len(draws)), [len(each.rows) for each in draws]),
        is_followed=every.rows <= last_rows[every.infected],
        infected=every.infected.astype(int),
    )
    seen, people = events[events["is_followed"]], people.rename("individual")
    counts = _cross_table(seen, ["draw", "rows", "routes"], (len(draws), len(times), len(names)))
    by_individual = _cross_table(seen, ["infected", "routes"], (len(people), len(names)))
    links = seen[seen["infectors"] != NOBODY]
    pairs = links.groupby(["infected", "infectors"], as_index=False).size()
    table = {
        "infected": people[pairs["infected"]],
        "infector": people[pairs["infectors"]],
        "probability": pairs["size"].to_numpy() / len(draws),
    }
    coords = {"time": storable(times), "route": names}
    offspring = np.bincount(links["infectors"], minlength=len(people)) / len(draws)
    return Sources(
        xr.DataArray(counts, coords, ("draw", *coords)),
        pd.DataFrame(by_individual / len(draws), people, pd.Index(names, name="route")),
        pd.DataFrame(table).sort_values("probability", ascending=False, ignore_index=True),
        pd.Series(offspring, people, name="offspring"),
        events,
    )
