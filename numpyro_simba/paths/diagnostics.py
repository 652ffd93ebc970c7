"""How well chains have mixed: ArviZ's R-hat and effective sample sizes."""

import functools
import importlib
import importlib.util
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

Draws = Float[np.ndarray, "chains draws quantities"]
PerQuantity = Float[np.ndarray, " quantities"]

FEWEST_DRAWS = 4
_NUM_BATCHES = 8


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


@functools.cache
def estimators() -> Any:
    """What has `ess` and `rhat` for arrays. All of ArviZ takes seconds to import."""
    if importlib.util.find_spec("arviz_stats") is not None:
        return importlib.import_module("arviz_stats.base").array_stats
    # ArviZ 0.23 announces its successor, which is no news to someone who did not import it.
    warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
    return importlib.import_module("arviz")


def _ess(draws: Draws, **options: object) -> PerQuantity:
    found = _each(functools.partial(estimators().ess, **options), draws)
    return np.where(np.ptp(draws, axis=(0, 1)) > 0, np.nan_to_num(found), 0.0)


def _each(estimator: Callable[[np.ndarray], float], draws: Draws) -> PerQuantity:
    with np.errstate(all="ignore"):
        return np.array([estimator(each) for each in np.moveaxis(draws, 2, 0)], float)
