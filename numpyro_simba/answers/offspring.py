"""How many each case infected, by the time of the case's own infection."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from numpyro_simba.answers.infections import NOBODY, Infections
from numpyro_simba.answers.state_counts import band

# A time is cut short if its cases have more than this share of their chance to infect still ahead.
_MOST_UNSPENT = 0.05


class Cohorts(NamedTuple):
    """The cases infected at each time.

    Attributes:
        unspent: The sum of their shares of the chance to infect that lie after the last row.
        first_rows: The median row of each individual's first infection, where they have one.
    """

    cases: Int[np.ndarray, "draws times"]
    offspring: Int[np.ndarray, "draws times"]
    unspent: Float[np.ndarray, "draws times"]
    first_rows: pd.Series

    @staticmethod
    def of(draws: Sequence[Infections], num_times: int) -> "Cohorts":
        def by_row(rows: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
            return np.bincount(rows, weights, num_times)

        firsts = pd.concat([pd.Series(x.rows).groupby(x.infected).min() for x in draws])
        return Cohorts(
            np.array([by_row(each.rows) for each in draws]),
            np.array([by_row(_infectors_rows(each, num_times)) for each in draws]),
            np.array([by_row(each.rows, each.unspent) for each in draws]),
            firsts.groupby(level=0).quantile(0.5, interpolation="lower").astype(int),
        )

    def reproduction_number(self, times: pd.Index, level: float) -> pd.DataFrame:
        seen = self.cases.any(axis=0)
        ratios = (self.offspring / np.where(self.cases > 0, self.cases, np.nan))[:, seen]
        table = band(ratios, pd.Index(np.flatnonzero(seen)), level).reindex(range(len(times)))
        cases = self.cases.mean(axis=0)
        cut_short = self.unspent.mean(axis=0) > _MOST_UNSPENT * cases
        return table.set_axis(times).assign(cases=cases, cut_short=cut_short)


def _infectors_rows(infections: Infections, num_times: int) -> Int[np.ndarray, " links"]:
    """For each infection that has an infector, the row of the infector's latest before it."""
    rows, _, infected, infectors, _ = infections
    cases = np.sort(infected.astype(np.int64) * num_times + rows)
    wanted = (infectors.astype(np.int64) * num_times + rows - 1)[infectors != NOBODY]
    latest = np.append(-1, cases)[np.searchsorted(cases, wanted, "right")]
    # Someone whom the end of a stay made infectious was never a case.
    return latest[latest // num_times == wanted // num_times] % num_times
