"""The ratio of two normalising constants, from passes between the two laws in either direction.

A *bridge* is a family of densities with a level from 0 to 1. A chain stays at each end. Now and
then a copy of it crosses in small steps, and adds up the changes of its log density (Neal, 2001).
Bennett's (1976) estimator joins the two directions, which agree only if the steps were small.
"""

import itertools
from collections.abc import Callable, Generator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, PRNGKeyArray, PyTree
from scipy.special import expit, log_expit, logsumexp

from numpyro_simba.paths.driver import Driver

PerGroup = Float[np.ndarray, " groups"]
LogWeights = Float[np.ndarray, "passes groups"]
# `step(rng_key, state, level, onward)` makes a move that keeps the law at the level. It gives the
# new state, and what each independent group's log density then gains by going to the onward level.
Step = Callable[[PRNGKeyArray, PyTree, float, float], tuple[PyTree, PerGroup]]

# From each end: in a pilot run, and in the run that counts.
_PILOT_PASSES, _NUM_PASSES = 4, 16
_FEWEST_STEPS, _MOST_STEPS = 16, 4096
# Passes are lengthened until a group's log weights have no more than the first variance, and
# within the affordable length until the whole estimate has the second.
_GROUP_VARIANCE, _WANTED_VARIANCE = 2.0, 0.15**2
# That length sweeps so many cells, in a number of steps that lies in this range.
_CELLS_PER_PASS, _AFFORDABLE = 2e6, (48, 256)
_LEAST_OVERLAP, _ROUGH = 0.25, 0.25
_FAR = 1e9


class LogRatio(NamedTuple):
    """Of the constant at level 1 over that at level 0.

    Attributes:
        overlap: Of the two directions' weights: 1 if they are the same, and 0 if they never meet.
        gap: Between the directions' own estimates, of which one is too low and the other too high.
    """

    value: PerGroup
    variance: PerGroup
    overlap: PerGroup
    gap: PerGroup

    @staticmethod
    def of(up: LogWeights, down: LogWeights) -> "LogRatio":
        """From equally many passes each way."""
        low, high = np.full(up.shape[1], -_FAR), np.full(up.shape[1], _FAR)
        for _ in range(60):
            value = (low + high) / 2
            is_low = logsumexp(log_expit(up - value), 0) > logsumexp(log_expit(down + value), 0)
            low, high = np.where(is_low, value, low), np.where(is_low, high, value)
        shares = expit([up - value, down + value])
        overlap = shares.mean(axis=1).sum(axis=0)
        spread = shares.var(axis=1, ddof=1).sum(axis=0) / len(up)
        gap = 2 * np.log(len(up)) - logsumexp(up, 0) - logsumexp(down, 0)
        return LogRatio(value, spread / np.maximum(overlap / 2, 1e-9) ** 2, overlap, gap)

    @property
    def has_failed(self) -> bool:
        return bool((self.overlap < _LEAST_OVERLAP).any())

    @property
    def error(self) -> float:
        """Of the sum over the groups."""
        failed = self.overlap < _LEAST_OVERLAP
        return float(np.sqrt(np.where(failed, self.gap**2, self.variance).sum()))


def log_ratio(
    driver: Driver,
    step: Step,
    states: tuple[PyTree, PyTree],
    spacing: Callable[[np.ndarray], np.ndarray],
    num_cells: int,
) -> LogRatio:
    """Pilot runs choose the length of a pass, and let the two chains settle.

    Args:
        states: From which the chains at levels 0 and 1 start.
        spacing: Maps even steps from 0 to 1 to the levels.
        num_cells: Of the paths, by which the cost of a step is judged.

    Raises:
        TimeoutError: At the driver's deadline.
    """
    ends = [_End(step, state) for state in states]
    affordable = np.clip(_CELLS_PER_PASS / num_cells, *_AFFORDABLE)

    def run(num_steps: int, num_passes: int) -> tuple[LogWeights, LogWeights]:
        levels = spacing(np.linspace(0, 1, num_steps + 1)).tolist()
        tours = ends[0].tour(levels), ends[1].tour(levels[::-1])
        for tour in tours:
            next(tour)
        driver.repeat([tour.send for tour in tours], num_passes * (num_steps + num_steps // 4))
        if any(len(end.log_weights) < num_passes for end in ends):
            raise TimeoutError(
                f"Time ran out before the evidence was found, in passes of {num_steps} sweeps. "
                "Call log_evidence with a larger max_seconds."
            )
        return np.array(ends[0].log_weights), np.array(ends[1].log_weights)

    num_steps = _FEWEST_STEPS
    while True:
        # The mean loss on a round trip is about the variance of the log weights.
        losses = -np.add(*run(num_steps, _PILOT_PASSES))
        variances = np.where(losses < np.inf, losses, 2 * _GROUP_VARIANCE).mean(axis=0)
        precise = num_steps * variances.sum() / (2 * _NUM_PASSES * _WANTED_VARIANCE)
        needed = max(num_steps * variances.max() / _GROUP_VARIANCE, min(precise, affordable))
        is_far = needed > 8 * num_steps and num_steps < _MOST_STEPS
        num_steps = int(min(np.clip(needed, 2 * num_steps, 8 * num_steps), _MOST_STEPS))
        if not is_far:
            break
    while True:
        found, num_steps = LogRatio.of(*run(num_steps, _NUM_PASSES)), 4 * num_steps
        # The pilots are few, and can take a hard bridge for an easy one.
        is_rough = found.error > _ROUGH and num_steps * num_cells <= _CELLS_PER_PASS
        if num_steps > _MOST_STEPS or not (found.has_failed or is_rough):
            return found


class _End:
    """The chain at one end of a bridge, with the log weights of the latest tour's passes."""

    def __init__(self, step: Step, state: PyTree) -> None:
        self._step, self._state = step, state
        self.log_weights: list[PerGroup] = []

    def tour(self, levels: list[float]) -> Generator[None, PRNGKeyArray, None]:
        """Pass after pass. It takes one step for each key that it is sent."""
        self.log_weights, rng_key = [], (yield)
        while True:
            for _ in range((len(levels) - 1) // 4):
                moved, gain = self._step(rng_key, self._state, levels[0], levels[0])
                self._state = moved if np.isfinite(gain).all() else self._state
                rng_key = yield
            state, total = self._state, np.zeros(())
            for level, onward in itertools.pairwise(levels):
                state, gain = self._step(rng_key, state, level, onward)
                total = total + np.where(np.isfinite(gain), gain, -np.inf)
                if onward == levels[-1]:
                    self.log_weights.append(total)
                rng_key = yield
