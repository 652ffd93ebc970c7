"""What happens next."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax.experimental import checkify
from jaxtyping import Array, Float, Int, PRNGKeyArray

from numpyro_simba._tracing.records import evolve, known
from numpyro_simba.answers.fitted_factor import Estimate, FittedFactor, fitted_factor_at
from numpyro_simba.answers.future_times import future_times
from numpyro_simba.answers.state_counts import StateCounts, frequencies
from numpyro_simba.export.labels import storable
from numpyro_simba.hmm.ages import history
from numpyro_simba.hmm.ages.memory import Memory, Snapshot
from numpyro_simba.hmm.checks import positive_int
from numpyro_simba.hmm.draws import one_hot
from numpyro_simba.hmm.model import IndividualHMM, process_of
from numpyro_simba.hmm.process import Process
from numpyro_simba.hmm.simulation import INVALID, simulate
from numpyro_simba.hmm.uniforms import derived_key
from numpyro_simba.likelihood import filtered_states
from numpyro_simba.paths.grid import Grid


@dataclass(frozen=True, eq=False)
class Forecast:
    """Simulated futures. The first time is the last row of the data.

    Attributes:
        states: State indices with dimensions (draw, time, individual); -1 for someone absent.
        probabilities: Their frequencies, with dimensions (time, individual, state).
    """

    states: xr.DataArray
    probabilities: xr.DataArray

    def prevalence(self, state: str, *, level: float = 0.95) -> pd.DataFrame:
        """The share of those present who are in a state, by time: `mean`, `low` and `high`."""
        return self._tally().prevalence(state, level)

    def incidence(self, state: str, *, level: float = 0.95) -> pd.DataFrame:
        """The number in a state who were in another a row earlier: `mean`, `low` and `high`."""
        return self._tally().incidence(state, level)

    def _tally(self) -> StateCounts:
        states, names = self.states.to_numpy(), self.probabilities["state"].to_numpy().tolist()
        there = states[0] >= 0
        return StateCounts.of(
            states, there[1:] & there[:-1], self.states.indexes["time"], (*names,)
        )


class Ends(NamedTuple):
    """Drawn parameters, with the hidden paths and their layout if those were drawn too."""

    z: Float[np.ndarray, "draws parameters"]
    paths: Int[np.ndarray, "draws columns times"] | None = None
    grid: Grid | None = None


def forecast(
    rng_key: PRNGKeyArray,
    model: Callable[..., object],
    params: Estimate,
    *,
    num_steps: int,
    model_args: tuple[object, ...] = (),
    model_kwargs: Mapping[str, object] | None = None,
    future: Callable[[dict[str, Array]], IndividualHMM] | None = None,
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
        num_draws: The number of futures.
        site: The factor's name, if the model has several.
    """
    fitted_factor = fitted_factor_at(rng_key, model, params, model_args, model_kwargs, site)
    fitted_factor.require_possible()
    return run_on(fitted_factor, num_steps, future, lambda: Ends(fitted_factor.draws(num_draws)))


def run_on(
    fitted_factor: FittedFactor,
    num_steps: int,
    future: Callable[[dict[str, Array]], IndividualHMM] | None,
    ends: Callable[[], Ends],
) -> Forecast:
    """`ends` may be slow, so it waits until the rest has been checked."""
    _, likelihood, _, _, labels, _ = fitted_factor.evaluation
    fitted, values = likelihood.hmm, fitted_factor.space.values
    rows = (
        np.arange(positive_int("num_steps", num_steps) + 1, dtype=np.int32) + fitted.num_times - 1
    )
    example = (
        fitted if future is None else future(values(jnp.asarray(fitted_factor.space.point, float)))
    )
    _check_future(example, fitted, rows[-2])
    remembers = any(process_of(hmm).dynamics.has_memory for hmm in (fitted, example))

    z, paths, grid = ends()
    if paths is None and not set(process_of(example).clocks) <= set(process_of(fitted).clocks):
        raise ValueError(
            "future reads an age that the fitted model does not follow, so the filter cannot tell "
            "it. Use Analysis.forecast, which starts from whole histories."
        )

    def one_future(z: Array, key: PRNGKeyArray, past: Array | None = None) -> Array:
        filter_key, path_key = jax.random.split(key)
        _, likelihood, obs, filter_key, _, _ = fitted_factor.at(z, filter_key)
        process, start = likelihood.process, None
        ruling = process if future is None else process_of(future(values(z)))
        if past is None and process.has_memory and remembers:
            last = filtered_states.last_snapshot(likelihood, obs, filter_key, derived_key(key, 0))
            now, start = process.initial, _for_future(last, ruling)
        elif past is None:
            now = tuple(
                filtered_states.filtered(likelihood, obs, filter_key, last_only=True)[0][0].T
            )
        elif grid is not None and remembers:
            now, start = process.initial, _last_snapshot(process, ruling, grid.spread(past.T, 0))
        else:
            now = one_hot(past.astype(float), len(process.initial))
        drawn = simulate(path_key, now, ruling.dynamics, (), rows, start=start)
        return drawn.states.astype(jnp.int16)

    if paths is None or grid is None:
        states = fitted_factor.over(one_future, z)
    else:
        states = fitted_factor.over(one_future, z, paths if remembers else grid.last_row(paths))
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


def _last_snapshot(fitted: Process, future: Process, paths: history.Paths) -> Snapshot:
    """Where a path ends, with the ages that either model reads and the introductions made."""
    clocks = tuple(sorted({*fitted.clocks, *future.clocks}))
    rows = history.snapshots(evolve(Memory.of(fitted), clocks=clocks), paths)
    return _for_future(jax.tree.map(lambda each: each[-1], rows), future)


def _for_future(last: Snapshot, future: Process) -> Snapshot:
    if future.dynamics.introduction is None:
        return evolve(last, waiting=None)
    return evolve(last, waiting=jnp.ones(len(last.states), bool)) if last.waiting is None else last


def _check_future(hmm: IndividualHMM, fitted: IndividualHMM, last_row: int) -> None:
    if not isinstance(hmm, IndividualHMM) or (hmm.states, hmm.num_individuals) != (
        fitted.states,
        fitted.num_individuals,
    ):
        raise ValueError(
            f"future returned {hmm!r}, but must keep the states and size of {fitted!r}."
        )
    if process_of(hmm).declared_of != process_of(fitted).declared_of:
        raise ValueError("future must keep the stages of each stay, since people are in them.")
    new, old = (known(process_of(each).dynamics.dt) for each in (hmm, fitted))
    has_ages = bool(process_of(hmm).clocks)
    if has_ages and new is not None and old is not None and not np.allclose(new, old):
        raise ValueError(
            f"future has dt={new.flat[-1]:g}, but the ages that it inherits are counted in steps "
            f"of {old.flat[-1]:g}. Keep the fitted dt, and raise num_steps."
        )
    # JAX would silently reuse the last row of an array that is too short.
    law = checkify.checkify(
        lambda t: process_of(hmm).dynamics.law(t, process_of(hmm).initial, False),
        checkify.index_checks,
    )
    if jax.jit(law)(jnp.int32(last_row))[0].get() is not None:
        raise ValueError(
            f"The forecast needs row {last_row}, but a dt, weight, rate, mask or contact list of "
            f"the model ends before it. Pass future=, building the model with "
            f"num_times={last_row + 2} and longer arrays."
        )
