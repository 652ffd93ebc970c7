"""What the pattern of tests shows about how a study was run, which the model does not say."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Bool, Int

from numpyro_simba.factor.interception import Evaluation
from numpyro_simba.hmm.mixing.views import cells_of
from numpyro_simba.hmm.transitions.dynamics import RateDynamics

Cells = Bool[np.ndarray, "times individuals channels"]

# A rule shows where at least so many tests were to be expected, and at most this share were taken.
_FEWEST_EXPECTED, _MOST_EXCEPTIONS = 10, 0.05
# Groups have a clock of their own if this share of them have their first positive on one row.
_ALIGNED = 0.9
# One outbreak has, if it begins with at most so many cases, and few simulations begin as early.
_MOST_FIRST_CASES, _FEW_AS_EARLY = 3, 0.05


def last_rows_followed(evaluation: Evaluation) -> Int[np.ndarray, " individuals"]:
    """The row of each one's last test (-1 for none) if their follow-up ended, and else the last.

    It has ended for someone who then stays untested for longer than anyone does between two tests.
    """
    tested, present = ~np.isnan(evaluation.obs).all(axis=2), evaluation.likelihood.process.present
    # Only the rows on which someone is present count as time untested.
    clock = np.broadcast_to(True if present is None else present, tested.shape).cumsum(axis=0)
    who, rows = np.nonzero(tested.T)
    longest_gap = np.diff(clock[rows, who])[np.diff(who) == 0].max(initial=1) - 1
    last = np.full(tested.shape[1], -1)
    np.maximum.at(last, who, rows)
    untested = clock[-1] - np.where(last < 0, 0, clock[last, np.arange(len(last))])
    return np.where(untested > longest_gap, last, len(tested) - 1)


def unfollowed_design(
    evaluation: Evaluation, real: Cells, simulated: Sequence[Cells], by_row: Sequence[np.ndarray]
) -> str | None:
    """A warning, if the real positives obey a rule of recruiting or testing that these do not.

    `by_row` counts the positives on each row: the real ones, and then those of every simulation.
    """
    found = (
        _own_clocks(evaluation, real, simulated)
        or _testing_rule(evaluation, real, simulated)
        or _early_start(evaluation, np.array(by_row))
    )
    return found and (
        f"{found} If the study was run that way, the simulated data sets cannot follow it, and "
        "this check may reject a model that is right. Compare the data with your own simulations "
        "from IndividualHMM.simulate, recruited and tested by the same rule."
    )


def _early_start(evaluation: Evaluation, by_row: Int[np.ndarray, "datasets times"]) -> str | None:
    first = (by_row[0] > 0).argmax()
    as_early = by_row[:, : first + 1].sum(axis=1) > 0
    if not 0 < by_row[0, first] <= _MOST_FIRST_CASES or as_early.mean() > _FEW_AS_EARLY:
        return None
    return (
        f"The first positive result is at time {evaluation.labels.times[first]}, and only "
        f"{as_early[1:].sum()} of {len(by_row) - 1} simulations have one so early, as if the "
        "study's clock started at its first case."
    )


def _own_clocks(evaluation: Evaluation, real: Cells, simulated: Sequence[Cells]) -> str | None:
    dynamics, size = evaluation.likelihood.process.dynamics, real.shape[1]
    if not isinstance(dynamics, RateDynamics):
        return None
    partitions = [cells_of(each.mixing, size) for each in dynamics.pressures]
    if dynamics.introduction is not None:
        partitions.append(np.asarray(dynamics.introduction.groups))

    def firsts_by_row(positive: np.ndarray, groups: np.ndarray) -> np.ndarray:
        rows, who = np.nonzero(positive)
        return np.bincount(rows[np.unique(groups[who], return_index=True)[1]], minlength=1)

    for groups in (each for each in partitions if each is not None):
        for c in range(real.shape[2]):
            firsts = firsts_by_row(real[..., c], groups)
            usual = np.mean([firsts_by_row(each[..., c], groups).max() for each in simulated])
            if firsts.max() >= max(_ALIGNED * firsts.sum(), 2 * usual, 3):
                return (
                    f"In {firsts.max()} of {firsts.sum()} groups the first positive result is at "
                    f"time {evaluation.labels.times[firsts.argmax()]}, as if each group was "
                    "recruited, or its clock started, at its first case."
                )
    return None


def _testing_rule(evaluation: Evaluation, real: Cells, simulated: Sequence[Cells]) -> str | None:
    tested, names = ~np.isnan(evaluation.obs), evaluation.labels.channels

    def conditions(positive: Cells, d: int) -> Iterator[tuple[str, np.ndarray]]:
        now = positive[..., d]
        so_far = np.logical_or.accumulate(now)
        yield "beside a positive result", now
        yield "beside a negative result", tested[..., d] & ~now
        yield "after a positive result", np.vstack([np.zeros_like(now[:1]), so_far[:-1]])
        yield "before the first positive result", ~so_far

    for d in range(len(names)):
        others = [conditions(each, d) for each in simulated]
        for (when, holds), *alike in zip(conditions(real, d), *others, strict=True):
            for c in range(len(names)):
                taken = tested[..., c]
                # As many as there would be by chance on each row, and as the simulations have.
                by_chance = taken.mean(axis=1) @ holds.sum(axis=1)
                expected = min(by_chance, np.mean([(taken & each).sum() for _, each in alike]))
                is_rare = (taken & holds).sum() <= _MOST_EXCEPTIONS * expected
                is_itself = c == d and when.startswith("beside")
                if expected >= _FEWEST_EXPECTED and is_rare and not is_itself:
                    return (
                        f"Channel {names[c]} is hardly ever observed {when} in channel "
                        f"{names[d]}, as if the results decided who was tested."
                    )
    return None
