"""The numbers in each state, and entering it, in each of some drawn histories."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from numpyro_simba._tracing.records import AnyArray
from numpyro_simba.hmm.checks import checked_level, state_index


class StateCounts(NamedTuple):
    """`entries` counts those in a state who were in another one at the row before."""

    counts: Int[np.ndarray, "draws times states"]
    entries: Int[np.ndarray, "draws steps states"]
    times: pd.Index
    states: tuple[str, ...]

    @staticmethod
    def of(
        histories: Int[np.ndarray, "draws times columns"],
        staying: AnyArray,
        times: pd.Index,
        states: tuple[str, ...],
    ) -> "StateCounts":
        """`staying` says for which steps and columns both ends are the same individual's."""
        counts, entries = [], []
        for history in histories:
            inside = history == np.arange(len(states))[:, None, None]
            counts.append(inside.sum(axis=2).T)
            entries.append(((inside[:, 1:] > inside[:, :-1]) & staying).sum(axis=2).T)
        return StateCounts(np.array(counts), np.array(entries), times, states)

    def prevalence(self, state: str, level: float) -> pd.DataFrame:
        present = self.counts.sum(axis=2)
        shares = self.counts[..., state_index(self.states, state)] / np.maximum(present, 1)
        return band(shares, self.times, level).where(pd.Series(present[0] > 0, self.times), axis=0)

    def incidence(self, state: str, level: float) -> pd.DataFrame:
        return band(self.entries[..., state_index(self.states, state)], self.times[1:], level)


def band(draws: np.ndarray, index: pd.Index, level: float) -> pd.DataFrame:
    """The mean and central interval of draws along the first axis. A NaN is no draw."""
    tail = (1 - checked_level(level)) / 2
    # By this rule one more draw falls inside as often as `level` says, however few there are.
    low, high = np.nanquantile(draws, [tail, 1 - tail], axis=0, method="weibull")
    return pd.DataFrame({"mean": np.nanmean(draws, axis=0), "low": low, "high": high}, index=index)


def frequencies(histories: Int[np.ndarray, "draws times columns"], num_states: int) -> np.ndarray:
    """Of each state, along a last axis. They are NaN for someone absent."""
    shares = np.stack([(histories == k).mean(axis=0) for k in range(num_states)], axis=-1)
    return np.where(histories[0, ..., None] >= 0, shares, np.nan)
