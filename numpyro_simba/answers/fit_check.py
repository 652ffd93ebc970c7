"""Does the model fit, and can simulations follow the way in which the study was run?"""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from numpyro_simba._limits import require_room
from numpyro_simba._reporting import warn_of
from numpyro_simba.answers.fitted_factor import Estimate, FittedFactor, fitted_factor_at
from numpyro_simba.answers.states import Grouping, band
from numpyro_simba.factor.interception import Evaluation
from numpyro_simba.hmm.arguments import GroupLabels
from numpyro_simba.hmm.checks import checked_level, positive_int
from numpyro_simba.hmm.mixing.contacts import cells_of, rows_of
from numpyro_simba.hmm.observation.emissions import Channel, DistributionChannel
from numpyro_simba.hmm.observation.families import is_binary
from numpyro_simba.likelihood.likelihood import each_alone
from numpyro_simba.program.parallel import interruptibly

# So many simulated data sets show whether the real one was collected by a rule that they lack.
_NUM_COMPARED = 10
Cells = Bool[np.ndarray, "times individuals channels"]

# A rule shows where at least so many tests were to be expected, and at most this share were taken.
_FEWEST_EXPECTED, _MOST_EXCEPTIONS = 10, 0.05
# Groups have a clock of their own if this share of them have their first positive on one row.
_ALIGNED = 0.9
# One outbreak has, if it begins with at most so many cases, and few simulations begin as early.
_MOST_FIRST_CASES, _FEW_AS_EARLY = 3, 0.05


@dataclass(frozen=True, eq=False)
class FitCheck:
    """The data beside data sets simulated from the fit, with the same tests taken.

    Attributes:
        positives: By channel and time: the number `tested`, the `observed` positives, and the
            `mean`, `low` and `high` of the simulated ones. Times with no test are left out. For
            counts and measurements the `statistic` is the "mean" result in place of "positives".
            With `by`, the groups come first in the index.
        individuals: The tested individuals, worst first: their `num_tests`, mean-field
            `log_likelihood`, its `expected` value, the gap in standard deviations `z`, and the
            share of simulations that fit no better, `p_value`.
    """

    positives: pd.DataFrame
    individuals: pd.DataFrame
    # The same check for other groups. It holds the model, and so is left out of a pickle.
    _again: Callable[[GroupLabels], "FitCheck"] | None = field(default=None, repr=False)

    def __reduce__(self) -> tuple[type, tuple[pd.DataFrame, ...]]:
        return FitCheck, (self.positives, self.individuals)


def positives_by(check: FitCheck, by: GroupLabels | None) -> pd.DataFrame:
    """The check's `positives`, for these groups if any are given."""
    if by is None:
        return check.positives
    if check._again is None:
        raise ValueError("This check is a copy without its model: make it anew with check(by=...).")
    return check._again(by).positives


def above_zero(values: Array) -> Array:
    return values > 0


def check_fit(
    rng_key: PRNGKeyArray,
    model: Callable[..., object],
    params: Estimate,
    *,
    model_args: tuple[object, ...] = (),
    model_kwargs: Mapping[str, object] | None = None,
    positive: Callable[[Array], Array] = above_zero,
    level: float = 0.95,
    num_draws: int = 200,
    site: str | None = None,
    by: GroupLabels | None = None,
) -> FitCheck:
    """Compare the data with data sets simulated from the start of the series.

    Args:
        rng_key: The source of the simulations.
        model: A NumPyro model that holds a `SimBaCLFactor`.
        params: The result of `godambe_laplace`, to carry the parameters' uncertainty, or values.
        model_args: The model's positional arguments.
        model_kwargs: Its keyword arguments.
        positive: Says which entries of a (T, N, C) array of observations count as positive. By
            default those above 0 do, and counts and measurements are compared by their mean.
        level: Of the band around the simulated counts.
        num_draws: The number of simulated data sets.
        site: The factor's name, if the model has several.
        by: A label for each individual, to count the positives within each group.

    Warns:
        InferenceWarning: If the results seem to have decided which tests were taken, or when
            the rows begin. The simulated data sets cannot follow such a design.
    """
    arguments = rng_key, model, params, model_args, model_kwargs, site
    return check_fitted_factor(lambda: fitted_factor_at(*arguments), positive, level, num_draws, by)


def check_fitted_factor(
    make_factor: Callable[[], FittedFactor],
    positive: Callable[[Array], Array],
    level: float,
    num_draws: int,
    by: GroupLabels | None,
) -> FitCheck:
    fitted_factor = make_factor()
    _, likelihood, obs, key, labels, _ = fitted_factor.evaluation
    checked_level(level)
    tested, grouping = ~np.isnan(obs), Grouping.of(by, labels.individuals)
    index = grouping.index_over(labels.channels.rename("channel"), labels.times.rename("time"))
    per_draw = 32 * (len(index) + len(labels.individuals))
    num_bytes = per_draw * positive_int("num_draws", num_draws, minimum=2)
    require_room("num_draws", num_draws, num_bytes, "A few hundred give a steady band.")
    judge = each_alone(likelihood)

    rows, who, channels = np.nonzero(tested)
    places = (grouping.codes[who] * tested.shape[2] + channels) * len(tested) + rows
    num_tested = np.bincount(places, minlength=len(index))
    by_mean = [positive is above_zero and _is_quantitative(x) for x in likelihood.process.channels]
    is_averaged = np.resize(np.repeat(by_mean, len(tested)), len(index))
    patterns: list[np.ndarray] = []
    by_row: list[np.ndarray] = []

    def statistics(data: Array) -> tuple[np.ndarray, np.ndarray]:
        values = np.asarray(data)  # of one type, so that one compilation serves real and simulated
        is_positive = np.logical_and(np.asarray(positive(data)), tested)
        by_row.append(is_positive.sum(axis=(1, 2)))
        if len(patterns) <= _NUM_COMPARED:
            patterns.append(is_positive)
        summary = np.bincount(places[is_positive[tested]], minlength=len(index))
        if any(by_mean):
            totals = np.bincount(places, values[tested], len(index))
            summary = np.where(is_averaged, totals / np.maximum(num_tested, 1), summary)
        return summary, np.asarray(interruptibly(judge.block_log_prob, values, key))

    def replicate(z: Array, key: PRNGKeyArray) -> Array:
        return fitted_factor.at(z, key).replicate(key)

    real_counts, real_terms = statistics(jnp.asarray(obs))
    replicates = fitted_factor.over("check", replicate, fitted_factor.draws(num_draws))
    counts, terms = map(np.array, zip(*map(statistics, replicates), strict=True))
    if np.isnan(terms).any():
        raise ValueError("Some parameter draws make a rate invalid: bound it, or pass fit.params.")
    warn_of(_unfollowed_design(fitted_factor.evaluation, patterns[0], patterns[1:], by_row))
    positives = band(counts, index, level)
    positives.insert(0, "tested", num_tested)
    positives.insert(1, "observed", real_counts)
    if any(by_mean):
        positives["statistic"] = np.where(is_averaged, "mean", "positives")

    finite = pd.DataFrame(terms).replace(-np.inf, np.nan)
    expected, spread = finite.mean().to_numpy(), np.maximum(finite.std().to_numpy(), 1e-3)
    individuals = pd.DataFrame(
        {
            "num_tests": tested.sum(axis=(0, 2)),
            "log_likelihood": real_terms,
            "expected": expected,
            "z": (real_terms - expected) / spread,
            "p_value": (1 + (terms <= real_terms + 1e-4).sum(axis=0)) / (1 + num_draws),
        },
        labels.individuals.rename("individual"),
    )
    # In single precision, a rounded table prints as -17.530001.
    individuals = individuals.astype(dict.fromkeys(["log_likelihood", "expected", "z"], float))
    return FitCheck(
        positives[positives["tested"] > 0],
        individuals[individuals["num_tests"] > 0].sort_values("z"),
        functools.partial(check_fitted_factor, make_factor, positive, level, num_draws),
    )


def _is_quantitative(channel: Channel) -> bool:
    """Whether the results say how much, so that being above 0 tells little."""
    return isinstance(channel, DistributionChannel) and not all(
        map(is_binary, channel.distributions)
    )


def _unfollowed_design(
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
    partitions = [cells_of(p.mixing, size) for p in dynamics.pressures if not rows_of(p.mixing)]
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
