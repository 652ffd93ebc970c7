"""Who was in which state and when, for everyone or by group, with bands."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Int, PRNGKeyArray, PyTree
from scipy import stats

from numpyro_simba.answers.fitted_factor import Estimate, FittedFactor, fitted_factor_at
from numpyro_simba.export.labels import storable
from numpyro_simba.factor.interception import Evaluation
from numpyro_simba.hmm.arguments import GroupLabels
from numpyro_simba.hmm.checks import check_shape, checked_level, factorize, state_index
from numpyro_simba.hmm.labelled import Axis, axes_of, check_order
from numpyro_simba.hmm.presence import ABSENT
from numpyro_simba.likelihood import filtered_states


class Grouping(NamedTuple):
    """What `by=` asks for. Without it everyone is in group 0, and `names` is None."""

    codes: Int[np.ndarray, " individuals"]
    names: pd.Index | None

    @staticmethod
    def of(by: GroupLabels | None, individuals: pd.Index) -> "Grouping":
        if by is None:
            return Grouping(np.zeros(len(individuals), int), None)
        codes, names = factorize("by", by)
        check_shape("by", codes.shape, {"(individuals,)": (len(individuals),)})
        check_order(Axis("the observations", "individuals", individuals), *axes_of("by", by))
        name = getattr(by, "name", None)
        is_usable = isinstance(name, str) and name not in ("time", "route", "channel")
        return Grouping(codes.astype(int), pd.Index(names, name=name if is_usable else "group"))

    def index_over(self, *levels: pd.Index) -> pd.Index:
        """All combinations of the levels, within each group."""
        every = list(levels) if self.names is None else [self.names, *levels]
        return every[0] if len(every) == 1 else pd.MultiIndex.from_product(every)


class Histories(NamedTuple):
    """Declared states, which are negative where nobody is present.

    Attributes:
        occupant: The individual in each column.
    """

    states: Int[np.ndarray, "draws times columns"]
    occupant: Int[np.ndarray, "#times columns"]
    times: pd.Index
    individuals: pd.Index
    names: tuple[str, ...]

    def prevalence(self, state: str, level: float, by: GroupLabels | None) -> pd.DataFrame:
        wanted, grouping = state_index(self.names, state), Grouping.of(by, self.individuals)
        index = grouping.index_over(self.times)
        places = self._places(grouping, self.occupant, len(self.times))
        present = np.bincount(places[self.states[0] >= 0], minlength=len(index))
        counts = [np.bincount(places[each == wanted], minlength=len(index)) for each in self.states]
        table = band(np.array(counts) / np.maximum(present, 1), index, level)
        table[present == 0] = np.nan
        return table

    def incidence(self, state: str, level: float, by: GroupLabels | None) -> pd.DataFrame:
        wanted, grouping = state_index(self.names, state), Grouping.of(by, self.individuals)
        index = grouping.index_over(self.times[1:])
        occupant = np.broadcast_to(self.occupant, self.states.shape[1:])
        places = self._places(grouping, occupant[1:], len(self.times) - 1)
        was_there = (self.states[0, :-1] >= 0) & (occupant[1:] == occupant[:-1])

        def entries(history: Int[np.ndarray, "times columns"]) -> Bool[np.ndarray, "steps columns"]:
            return was_there & (history[:-1] != wanted) & (history[1:] == wanted)

        counts = [np.bincount(places[entries(each)], minlength=len(index)) for each in self.states]
        return band(np.array(counts), index, level)

    @staticmethod
    def _places(grouping: Grouping, occupant: np.ndarray, num_rows: int) -> np.ndarray:
        """Each cell's place in a table by group and row."""
        return grouping.codes[occupant] * num_rows + np.arange(num_rows)[:, None]


def band(draws: np.ndarray, index: pd.Index, level: float) -> pd.DataFrame:
    """The mean and central interval of draws along the first axis. A NaN is no draw."""
    tail = (1 - checked_level(level)) / 2
    quantile = np.nanquantile if np.isnan(draws).any() else np.quantile  # the first is far slower
    # By this rule one more draw falls inside as often as `level` says, however few there are.
    low, high = quantile(draws, [tail, 1 - tail], axis=0, method="weibull")
    return pd.DataFrame({"mean": np.nanmean(draws, axis=0), "low": low, "high": high}, index=index)


def frequencies(histories: Int[np.ndarray, "draws times columns"], num_states: int) -> np.ndarray:
    """Of each state, along a last axis. They are NaN for someone absent."""
    shares = np.stack([(histories == k).mean(axis=0) for k in range(num_states)], axis=-1)
    return np.where(histories[0, ..., None] >= 0, shares, np.nan)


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
    _histories: Histories | None = field(default=None, repr=False)

    def prevalence(
        self,
        state: str,
        *,
        level: float = 0.95,
        smoothed: bool = True,
        by: GroupLabels | None = None,
    ) -> pd.DataFrame:
        """The share of those present who are in a state, by time: `mean`, `low` and `high`.

        `by` has a label for each individual. The shares are then those within each group, and the
        labels are the first level of the index.

        From `Analysis.states` the smoothed band is that of whole drawn histories. Any other treats
        individuals as independent and the parameters as known, and is too narrow.
        """
        if smoothed and self._histories is not None:
            return self._histories.prevalence(state, level, by)
        probabilities = select_state(self.smoothed if smoothed else self.filtered, state)
        grouping = Grouping.of(by, probabilities.indexes["individual"])
        chances = pd.DataFrame(probabilities.to_numpy().T)
        groups = chances.groupby(grouping.codes)
        variance = (chances * (1 - chances)).clip(lower=0).groupby(grouping.codes).sum()
        reach = stats.norm.isf((1 - checked_level(level)) / 2) * variance**0.5 / groups.count()
        mean, half_width = groups.mean().to_numpy().ravel(), reach.to_numpy().ravel()
        table = {"mean": mean, "low": mean - half_width, "high": mean + half_width}
        return pd.DataFrame(table, grouping.index_over(probabilities.indexes["time"])).clip(0, 1)

    def incidence(
        self, state: str, *, level: float = 0.95, by: GroupLabels | None = None
    ) -> pd.DataFrame:
        """The number in a state who were in another a row earlier: `mean`, `low` and `high`.

        `by` is as in `prevalence`. The groups' means add up to that of the whole.
        """
        if self._histories is None:
            raise ValueError(
                "Incidence needs whole paths, and estimate_states gives each row by itself. Use "
                "infer(...).states(), or Analysis.from_draws(...).states()."
            )
        return self._histories.incidence(state, level, by)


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

    The arguments are as in `check_fit`.
    """
    fitted_factor = fitted_factor_at(rng_key, model, params, model_args, model_kwargs, site)
    fitted_factor.require_possible()
    _, likelihood, obs, key, _, _ = fitted_factor.evaluation
    smoothed = likelihood.process.declared_shares(filtered_states.smoothed(likelihood, obs, key))
    return _estimates(fitted_factor.evaluation, smoothed, None)


def states_from_paths(fitted_factor: FittedFactor) -> StateEstimates:
    evaluation, (_, paths, grid) = fitted_factor.evaluation, fitted_factor.drawn_paths()
    # Mean field in logarithms filters any data that the model can produce.
    likelihood = evaluation.likelihood.mean_field().with_options(log_space=True)
    names, labels = likelihood.hmm.states, evaluation.labels
    states = grid.states_of(paths).swapaxes(1, 2)
    if grid.present is not None:
        states = np.where(grid.present, states, ABSENT)
    smoothed = grid.spread(jnp.asarray(frequencies(states, len(names)), float), jnp.nan)
    rows, columns = np.arange(states.shape[1])[:, None], np.arange(states.shape[2])[None]
    occupant = grid.individuals(rows, columns)
    times = pd.Index(storable(labels.times), name="time")
    histories = Histories(states, occupant, times, labels.individuals, names)
    return _estimates(evaluation._replace(likelihood=likelihood), smoothed, histories)


def _estimates(
    evaluation: Evaluation, smoothed: PyTree, histories: Histories | None
) -> StateEstimates:
    _, likelihood, obs, key, labels, _ = evaluation
    times, people, channels = map(storable, labels)
    coords = {"time": times, "individual": people, "state": list(likelihood.hmm.states)}
    filtered = likelihood.process.declared_shares(filtered_states.filtered(likelihood, obs, key)[0])
    both = (xr.DataArray(np.asarray(each), coords, tuple(coords)) for each in (filtered, smoothed))
    data = xr.DataArray(
        np.asarray(obs), [times, people, channels], ("time", "individual", "channel")
    )
    data = data.squeeze("channel", drop=True) if len(channels) == 1 else data
    return StateEstimates(next(both), next(both), data, histories)


def select_state(probabilities: xr.DataArray, state: str) -> xr.DataArray:
    states = tuple(probabilities["state"].to_numpy().tolist())
    return probabilities.isel(state=state_index(states, state), drop=True)
