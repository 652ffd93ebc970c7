"""What happens next, and what would have happened."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Array, Float, PRNGKeyArray

from numpyro_simba._limits import require_room
from numpyro_simba._tracing.records import evolve
from numpyro_simba.answers.fitted_factor import (
    Estimate,
    FactorDraws,
    FittedFactor,
    fitted_factor_at,
)
from numpyro_simba.answers.future_times import future_times, row_of
from numpyro_simba.answers.scenarios import Future, built, check_reach, checked_example, joined
from numpyro_simba.answers.state_counts import Histories, frequencies
from numpyro_simba.export.labels import storable
from numpyro_simba.hmm.ages import history
from numpyro_simba.hmm.ages.history import Memory, Snapshot
from numpyro_simba.hmm.arguments import GroupLabels
from numpyro_simba.hmm.checks import positive_int
from numpyro_simba.hmm.draws import derived_key, one_hot
from numpyro_simba.hmm.model import process_of
from numpyro_simba.hmm.process import Process
from numpyro_simba.hmm.simulation import INVALID, simulate
from numpyro_simba.likelihood import filtered_states
from numpyro_simba.program.space import call_staged

# No analysis keeps fewer histories, so a forecast too large for these need not wait for them.
_FEWEST_DRAWS = 20


@dataclass(frozen=True, eq=False)
class Forecast:
    """Simulated futures. The first time is the row of the data from which they start.

    Attributes:
        states: State indices with dimensions (draw, time, individual); -1 for someone absent.
        probabilities: Their frequencies, with dimensions (time, individual, state).
    """

    states: xr.DataArray
    probabilities: xr.DataArray

    def prevalence(
        self, state: str, *, level: float = 0.95, by: GroupLabels | None = None
    ) -> pd.DataFrame:
        """The share of those present who are in a state, as in `StateEstimates.prevalence`."""
        return self._histories().prevalence(state, level, by)

    def incidence(
        self, state: str, *, level: float = 0.95, by: GroupLabels | None = None
    ) -> pd.DataFrame:
        """The number who enter a state at each row, as in `StateEstimates.incidence`."""
        return self._histories().incidence(state, level, by)

    def _histories(self) -> Histories:
        times, individuals = self.states.indexes["time"], self.states.indexes["individual"]
        everyone, names = np.arange(len(individuals))[None], self.probabilities.indexes["state"]
        return Histories(self.states.to_numpy(), everyone, times, individuals, (*names,))


def forecast(
    rng_key: PRNGKeyArray,
    model: Callable[..., object],
    params: Estimate,
    *,
    num_steps: int,
    model_args: tuple[object, ...] = (),
    model_kwargs: Mapping[str, object] | None = None,
    future: Future | None = None,
    num_draws: int = 200,
    site: str | None = None,
) -> Forecast:
    """Run the model on from the filtered state at the last row.

    Each draw takes its own parameters, filters the data with them, and starts each individual from
    their own probabilities, independently. `Analysis.forecast` starts from whole drawn histories.

    Args:
        rng_key: The source of the draws.
        model: A NumPyro model that holds a `SimBaCLFactor`.
        params: The result of `godambe_laplace`, to carry the parameters' uncertainty, or values.
        num_steps: How far to go. The row `t` that rates see goes on counting from the data.
        model_args: The model's positional arguments.
        model_kwargs: Its keyword arguments.
        future: Maps the sites' values to the `IndividualHMM` that rules after the data end: an
            intervention, or the same model with longer time series. By default the fitted one.
            A `numpyro.sample` in it is drawn anew for each future. If it has no `.present`, the
            fitted one carries on: those absent at the last row stay away, and the rest stay.
        num_draws: The number of futures.
        site: The factor's name, if the model has several.
    """
    fitted_factor = fitted_factor_at(rng_key, model, params, model_args, model_kwargs, site)
    _require_room(num_steps, positive_int("num_draws", num_draws), fitted_factor)
    fitted_factor.require_possible()
    return run_on(
        fitted_factor, num_steps, future, lambda: (fitted_factor.draws(num_draws), None, None)
    )


def run_on(
    fitted_factor: FittedFactor,
    num_steps: int,
    future: Future | None,
    draws: Callable[[], FactorDraws | tuple[Float[np.ndarray, "draws parameters"], None, None]],
    start: Hashable | None = None,
) -> Forecast:
    """`draws` may be slow, so it waits until the rest has been checked. `start` needs paths."""
    _, likelihood, _, _, labels, _ = fitted_factor.evaluation
    space, fitted = fitted_factor.space, likelihood.hmm
    _require_room(num_steps, _FEWEST_DRAWS, fitted_factor)
    first = row_of(start, labels.times)
    rows = np.arange(first, first + num_steps + 1, dtype=np.int32)
    example = fitted
    if future is not None:
        estimate = call_staged(space.values, jnp.asarray(space.point, float))
        example = checked_example(future, space.modules | estimate, fitted)
    ahead = process_of(example)
    if future is not None:
        ahead = joined(ahead, likelihood.process, rows)
    check_reach(ahead, likelihood.process, rows, labels)
    remembers = likelihood.process.dynamics.has_memory or ahead.dynamics.has_memory

    z, paths, grid = draws()
    _require_room(num_steps, len(z), fitted_factor)
    if paths is None and not set(ahead.clocks) <= set(likelihood.process.clocks):
        raise ValueError(
            "future reads an age that the fitted model does not follow, so the filter cannot tell "
            "it. Use Analysis.forecast, which starts from whole histories."
        )
    pasts = []
    if paths is not None and grid is not None:
        grid, paths = jax.tree.map(lambda each: each[: first + 1], grid), paths[..., : first + 1]
        pasts = [paths if remembers else grid.last_row(paths)]

    def one_future(z: Array, key: PRNGKeyArray, past: Array | None = None) -> Array:
        _, likelihood, obs, filter_key, _, _ = fitted_factor.at(z, derived_key(key, 1))
        process = ruling = likelihood.process
        if future is not None:
            scenario = built(future, space.modules | space.values(z), derived_key(key, 2))
            ruling = joined(process_of(scenario), process, rows)
        now, snapshot = process.initial, None
        if past is None and process.has_memory and remembers:
            last = filtered_states.last_snapshot(likelihood, obs, filter_key, derived_key(key, 0))
            snapshot = _for_future(last, ruling)
        elif past is None:
            shares = filtered_states.filtered(likelihood, obs, filter_key, last_only=True)[0]
            now = tuple(shares[0].T)
        elif grid is not None and remembers:
            snapshot = _last_snapshot(process, ruling, grid.spread(past.T, 0))
        else:
            now = one_hot(past.astype(float), len(process.initial))
        return simulate(key, now, ruling.dynamics, (), rows, start=snapshot).states

    states = np.empty((len(z), len(rows), fitted.num_individuals), np.int16)
    for number, drawn in enumerate(fitted_factor.over("forecast", one_future, z, *pasts)):
        states[number] = drawn
    if failed := (states == INVALID).any(axis=(1, 2)).sum():
        raise ValueError(
            f"In {failed} of {len(states)} draws the data had zero likelihood or a future rate was "
            "invalid. Check the rates past the last row, or raise num_simulations."
        )
    times = future_times(labels.times, fitted, example, rows)
    coords = {"time": times, "individual": storable(labels.individuals)}
    shares = frequencies(states, len(fitted.states))
    return Forecast(
        xr.DataArray(states, coords, ("draw", *coords)),
        xr.DataArray(shares, coords | {"state": list(fitted.states)}, (*coords, "state")),
    )


def _require_room(num_steps: int, num_draws: int, fitted_factor: FittedFactor) -> None:
    hmm = fitted_factor.evaluation.likelihood.hmm
    cells = (positive_int("num_steps", num_steps) + 1) * hmm.num_individuals
    # Each draw's state and a flag, and then the frequencies with their copies.
    num_bytes = cells * (3 * num_draws + 24 * len(hmm.states))
    remedy = (
        f"That is for {num_draws} draws of {hmm.num_individuals} individuals. num_steps counts "
        "rows and is no date: ask for fewer steps, or for fewer draws."
    )
    require_room("num_steps", num_steps, num_bytes, remedy)


def _last_snapshot(fitted: Process, future: Process, paths: history.Paths) -> Snapshot:
    """Where a path ends, with the ages that either model reads and the introductions made."""
    clocks = tuple(sorted({*fitted.clocks, *future.clocks}))
    rows = history.snapshots(evolve(Memory.of(fitted), clocks=clocks), paths)
    return _for_future(jax.tree.map(lambda each: each[-1], rows), future)


def _for_future(last: Snapshot, future: Process) -> Snapshot:
    if future.dynamics.introduction is None:
        return evolve(last, waiting=None)
    return evolve(last, waiting=jnp.ones(len(last.states), bool)) if last.waiting is None else last
