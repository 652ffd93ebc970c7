"""Who was in which state, and when."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import PRNGKeyArray
from scipy import stats

from numpyro_simba.answers.subject import Estimate, Subject
from numpyro_simba.export.labels import labelled, storable
from numpyro_simba.hmm.checks import checked_level, state_index
from numpyro_simba.likelihood import histories


@dataclass(frozen=True, eq=False)
class StateEstimates:
    """State probabilities with dimensions (time, individual, state).

    Attributes:
        filtered: Given the data of the individual's block up to each time.
        smoothed: Given all of that block's data.
        observations: The data, with the same labels.
    """

    filtered: xr.DataArray
    smoothed: xr.DataArray
    observations: xr.DataArray

    def prevalence(self, state: str, *, level: float = 0.95, smoothed: bool = True) -> pd.DataFrame:
        """The share of the population in a state, by time: `mean`, `low` and `high`.

        The band treats individuals as independent and the parameters as known.
        """
        probabilities: Any = select_state(
            self.smoothed if smoothed else self.filtered, state
        ).to_pandas()
        variance = (probabilities * (1 - probabilities)).clip(lower=0).sum(axis=1)
        half_width = stats.norm.isf((1 - checked_level(level)) / 2) * np.sqrt(variance)
        mean, half_width = probabilities.mean(axis=1), half_width / probabilities.shape[1]
        return pd.DataFrame(
            {"mean": mean, "low": mean - half_width, "high": mean + half_width}
        ).clip(0, 1)


def estimate_states(
    rng_key: PRNGKeyArray,
    model: Callable[..., Any],
    params: Estimate,
    *,
    model_args: tuple[Any, ...] = (),
    model_kwargs: Mapping[str, Any] | None = None,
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
    subject = Subject(rng_key, model, params, model_args, model_kwargs, site)
    subject.require_possible()
    _, likelihood, obs, key, labels, _ = subject.evaluation
    coords = {
        "time": storable(labels.times),
        "individual": storable(labels.individuals),
        "state": list(likelihood.hmm.states),
    }
    both = histories.filtered(likelihood, obs, key)[0], histories.smoothed(likelihood, obs, key)
    filtered, smoothed = (xr.DataArray(np.asarray(each), coords, tuple(coords)) for each in both)
    return StateEstimates(filtered, smoothed, labelled(subject.evaluation, obs))


def select_state(probabilities: xr.DataArray, state: str) -> xr.DataArray:
    states = tuple(probabilities["state"].to_numpy().tolist())
    return probabilities.isel(state=state_index(states, state), drop=True)


def band(draws: np.ndarray, index: pd.Index, level: float) -> pd.DataFrame:
    """The mean and central interval of draws along the first axis."""
    tail = (1 - checked_level(level)) / 2
    low, high = np.quantile(draws, [tail, 1 - tail], axis=0)
    return pd.DataFrame({"mean": draws.mean(axis=0), "low": low, "high": high}, index=index)
