"""Who was in which state, and when."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import PRNGKeyArray, PyTree
from scipy import stats

from numpyro_simba.answers.drawn_paths import DrawnPaths
from numpyro_simba.answers.fitted_factor import Estimate, FittedFactor, fitted_factor_at
from numpyro_simba.answers.state_counts import StateCounts, frequencies
from numpyro_simba.export.labels import labelled, storable
from numpyro_simba.factor.interception import Evaluation
from numpyro_simba.hmm.checks import checked_level, state_index
from numpyro_simba.likelihood import filtered_states
from numpyro_simba.paths.target import Target, grids_of


@dataclass(frozen=True, eq=False)
class StateEstimates:
    """State probabilities with dimensions (time, individual, state).

    They are NaN for someone absent.

    Attributes:
        filtered: Given the data of the individual's block up to each time, at the estimate.
        smoothed: From `Analysis.states`, given everyone's data and over the parameters'
            uncertainty. From `estimate_states`, given all the data of the individual's block.
        observations: The data, with the same labels.
    """

    filtered: xr.DataArray
    smoothed: xr.DataArray
    observations: xr.DataArray
    _tally: StateCounts | None = field(default=None, repr=False)

    def prevalence(self, state: str, *, level: float = 0.95, smoothed: bool = True) -> pd.DataFrame:
        """The share of those present who are in a state, by time: `mean`, `low` and `high`.

        From `Analysis.states` the smoothed band is that of whole drawn histories. Any other treats
        individuals as independent and the parameters as known, and is too narrow.
        """
        if smoothed and self._tally is not None:
            return self._tally.prevalence(state, level)
        probabilities: Any = select_state(
            self.smoothed if smoothed else self.filtered, state
        ).to_pandas()
        variance = (probabilities * (1 - probabilities)).clip(lower=0).sum(axis=1)
        half_width = stats.norm.isf((1 - checked_level(level)) / 2) * np.sqrt(variance)
        mean, half_width = probabilities.mean(axis=1), half_width / probabilities.count(axis=1)
        return pd.DataFrame(
            {"mean": mean, "low": mean - half_width, "high": mean + half_width}
        ).clip(0, 1)

    def incidence(self, state: str, *, level: float = 0.95) -> pd.DataFrame:
        """The number in a state who were in another a row earlier: `mean`, `low` and `high`."""
        if self._tally is None:
            raise ValueError(
                "Incidence needs whole paths, and estimate_states gives each row by itself. Use "
                "infer(...).states()."
            )
        return self._tally.incidence(state, level)


def estimate_states(
    rng_key: PRNGKeyArray,
    model: Callable[..., object],
    params: Estimate,
    *,
    model_args: tuple[object, ...] = (),
    model_kwargs: Mapping[str, object] | None = None,
    site: str | None = None,
) -> StateEstimates:
    """Filtered and smoothed state probabilities at the estimate, with the factor's own options.

    Args:
        rng_key: The source of the simulations.
        model: A NumPyro model that holds a `SimBaCLFactor`.
        params: Constrained values, or the result of `godambe_laplace`.
        model_args: The model's positional arguments.
        model_kwargs: Its keyword arguments.
        site: The factor's name, if the model has several.
    """
    fitted_factor = fitted_factor_at(rng_key, model, params, model_args, model_kwargs, site)
    fitted_factor.require_possible()
    _, likelihood, obs, key, _, _ = fitted_factor.evaluation
    smoothed = likelihood.process.declared_shares(filtered_states.smoothed(likelihood, obs, key))
    return _estimates(fitted_factor.evaluation, smoothed, None)


def states_from_paths(
    fitted_factor: FittedFactor, target: Target, drawn: DrawnPaths
) -> StateEstimates:
    # Mean field in logarithms filters any data that the model can produce.
    likelihood = fitted_factor.evaluation.likelihood.mean_field().with_options(log_space=True)
    states, times = likelihood.hmm.states, pd.Index(storable(fitted_factor.evaluation.labels.times))
    grid = grids_of(target, jnp.asarray(fitted_factor.space.point, float))[fitted_factor.index]
    declared = np.asarray(jax.vmap(grid.declare)(drawn.paths[fitted_factor.index]))
    smoothed = grid.spread(jnp.asarray(frequencies(declared, len(states)), float), jnp.nan)
    tally = StateCounts.of(declared, np.asarray(grid.staying), times.rename("time"), states)
    return _estimates(fitted_factor.evaluation._replace(likelihood=likelihood), smoothed, tally)


def _estimates(
    evaluation: Evaluation, smoothed: PyTree, tally: StateCounts | None
) -> StateEstimates:
    _, likelihood, obs, key, labels, _ = evaluation
    coords = {
        "time": storable(labels.times),
        "individual": storable(labels.individuals),
        "state": list(likelihood.hmm.states),
    }
    filtered = likelihood.process.declared_shares(filtered_states.filtered(likelihood, obs, key)[0])
    both = (xr.DataArray(np.asarray(each), coords, tuple(coords)) for each in (filtered, smoothed))
    return StateEstimates(next(both), next(both), labelled(evaluation, obs), tally)


def select_state(probabilities: xr.DataArray, state: str) -> xr.DataArray:
    states = tuple(probabilities["state"].to_numpy().tolist())
    return probabilities.isel(state=state_index(states, state), drop=True)
