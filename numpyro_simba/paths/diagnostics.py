"""How well chains have mixed: in their parameters by ArviZ's measures, and in their paths."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from numpyro_simba.export.arviz_data import estimators
from numpyro_simba.factor.interception import Evaluation
from numpyro_simba.paths.population import Grid

Draws = Float[np.ndarray, "chains draws quantities"]
PerQuantity = Float[np.ndarray, " quantities"]

FEWEST_DRAWS = 4
_NUM_BATCHES = 8
# For each chain, for each draw, each factor's paths.
Histories = Sequence[Sequence[tuple[Int[np.ndarray, "columns times"], ...]]]

# A count is blurred by this many individuals, so that one rare excursion is not a disagreement.
BLUR = 0.5
_MOST_DRAWS, _NUM_WATCHED = 100, 8
# Chains are apart in a cell if their frequencies of a state differ by this much. Among half a
# million cells a few always are, so those must also hold this share of all the paths' variance.
_APART, _LEAST_SHARE = 0.75, 0.01


class ChainDiagnostics(NamedTuple):
    """`ess` is that of the bulk. A quantity that never moves has no effective draws."""

    ess: PerQuantity
    ess_tail: PerQuantity
    r_hat: PerQuantity

    @staticmethod
    def of(draws: Draws) -> "ChainDiagnostics":
        return ChainDiagnostics(
            bulk_ess(draws), _ess(draws, method="tail", prob=(0.05, 0.95)), r_hat(draws)
        )

    @property
    def least_ess(self) -> PerQuantity:
        return np.minimum(self.ess, self.ess_tail)


def bulk_ess(draws: Draws) -> PerQuantity:
    return _ess(draws, method="bulk")


def r_hat(draws: Draws) -> PerQuantity:
    """The larger of the split R-hats of the ranks and of the folded ranks."""
    found = _each(estimators().rhat, draws)
    return np.where(np.isnan(found), np.inf, found)


def slowest(draws: Draws, count: int) -> Int[np.ndarray, " count"]:
    """The quantities whose batch means vary most. ArviZ takes milliseconds for each."""
    batches = np.array_split(draws, min(_NUM_BATCHES, draws.shape[1]), axis=1)
    between = np.var([batch.mean(axis=1) for batch in batches], axis=(0, 1))
    total = draws.var(axis=(0, 1))
    shares = np.divide(between, total, out=np.ones_like(total), where=total > 0)
    return np.argsort(-shares, kind="stable")[:count]


def _ess(draws: Draws, **options: object) -> PerQuantity:
    found = _each(functools.partial(estimators().ess, **options), draws)
    return np.where(np.ptp(draws, axis=(0, 1)) > 0, np.nan_to_num(found), 0.0)


def _each(estimator: Callable[[np.ndarray], float], draws: Draws) -> PerQuantity:
    with np.errstate(all="ignore"):
        return np.array([estimator(each) for each in np.moveaxis(draws, 2, 0)], float)


def disagreement(
    histories: Histories,
    grids: Sequence[Grid],
    evaluations: Sequence[Evaluation],
    most_r_hat: float,
) -> str | None:
    """What the chains disagree about, as a clause, or None. `most_r_hat` is for the counts."""
    count = min(_MOST_DRAWS, *map(len, histories))
    thinned = [[chain[i] for i in evenly(len(chain), count)] for chain in histories]
    for index, (grid, evaluation) in enumerate(zip(grids, evaluations, strict=True)):
        paths = [[draw[index] for draw in chain] for chain in thinned]
        if found := _Comparison(paths, grid, evaluation).disagreement(most_r_hat):
            return f"in {evaluation.name!r}, {found}"
    return None


def evenly(length: int, count: int) -> Int[np.ndarray, " count"]:
    """So many places in a sequence, the last among them."""
    return np.linspace(length - 1, 0, count).round().astype(int)[::-1]


class _Comparison:
    """Of one factor's paths, in the cells in which some draws differ. Those go in order of time."""

    def __init__(self, paths: list[list[np.ndarray]], grid: Grid, evaluation: Evaluation) -> None:
        self._grid, self._labels = grid, evaluation.labels
        self._names, first = evaluation.likelihood.hmm.states, paths[0][0]
        varies = np.zeros(first.shape, bool)
        for draw in itertools.chain(*paths):
            varies |= draw != first
        varies = varies.T if grid.present is None else varies.T & grid.present
        self._rows, self._columns = np.nonzero(varies)
        places = self._columns * first.shape[1] + self._rows
        self._states = np.array([[grid.states_of(x.take(places)) for x in own] for own in paths])

    def disagreement(self, most_r_hat: float) -> str | None:
        return (self._in_cells() or self._in_counts(most_r_hat)) if len(self._rows) else None

    def _by_state(self) -> Iterator[Bool[np.ndarray, "chains draws cells"]]:
        return (self._states == state for state in range(len(self._names)))

    def _in_cells(self) -> str | None:
        shares = np.array([inside.mean(axis=1, dtype=np.float32) for inside in self._by_state()])
        gaps, pooled = np.ptp(shares, axis=1), shares.mean(axis=1)
        is_apart = gaps.max(axis=0) >= _APART
        if shares[..., is_apart].var(axis=1).sum() <= _LEAST_SHARE * (pooled * (1 - pooled)).sum():
            return None
        state, cell = np.unravel_index(gaps.argmax(), gaps.shape)
        who, by_chain = self._grid.individuals(self._rows, self._columns), shares[state, :, cell]
        return (
            f"{self._labels.place(self._rows[cell], who[cell])} is {self._names[state]!r} in "
            f"{by_chain.max():.0%} of one chain's draws and {by_chain.min():.0%} of another's, and "
            f"the chains are as far apart on {len(np.unique(who[is_apart]))} individuals in all"
        )

    def _in_counts(self, most_r_hat: float) -> str | None:
        rows, firsts = np.unique(self._rows, return_index=True)
        counts = np.dstack([np.add.reduceat(x, firsts, 2, np.int32) for x in self._by_state()])
        blurred = counts + np.random.default_rng(0).normal(0, BLUR, counts.shape)
        watched = slowest(blurred, _NUM_WATCHED)
        found = r_hat(blurred[..., watched])
        # Few draws give a large R-hat by chance.
        if found.max() <= max(most_r_hat, 1 + 8 / counts.shape[1]):
            return None
        state, place = divmod(watched[found.argmax()], len(rows))
        return (
            f"the number who are {self._names[state]!r} at time "
            f"{self._labels.times[rows[place]]} has an R-hat of {found.max():.2f}"
        )
