"""Does the model fit?"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

from numpyro_simba.answers.fitted_factor import Estimate, FittedFactor, fitted_factor_at
from numpyro_simba.answers.state_counts import band
from numpyro_simba.hmm.checks import positive_int
from numpyro_simba.hmm.observation.emissions import Channel, DistributionChannel
from numpyro_simba.hmm.observation.families import is_binary
from numpyro_simba.likelihood.likelihood import each_alone


@dataclass(frozen=True, eq=False)
class FitCheck:
    """The data beside data sets simulated from the fit, with the same tests taken.

    Attributes:
        positives: By channel and time: the number `tested`, the `observed` positives, and the
            `mean`, `low` and `high` of the simulated ones. Times with no test are left out. For
            counts and measurements the `statistic` is the "mean" result in place of "positives".
        individuals: The tested individuals, worst first: their `num_tests`, mean-field
            `log_likelihood`, its `expected` value, the gap in standard deviations `z`, and the
            share of simulations that fit no better, `p_value`.
    """

    positives: pd.DataFrame
    individuals: pd.DataFrame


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
    """
    fitted_factor = fitted_factor_at(rng_key, model, params, model_args, model_kwargs, site)
    return check_fitted_factor(fitted_factor, positive, level, num_draws)


def check_fitted_factor(
    fitted_factor: FittedFactor, positive: Callable[[Array], Array], level: float, num_draws: int
) -> FitCheck:
    _, likelihood, obs, key, labels, _ = fitted_factor.evaluation
    tested = ~np.isnan(obs)
    judge = each_alone(likelihood)

    channels = likelihood.process.channels
    averaged = np.array([positive is above_zero and _is_quantitative(each) for each in channels])

    def statistics(values: Array) -> tuple[Array, Array]:
        summary = (jnp.asarray(positive(values)) & tested).sum(axis=1)
        if averaged.any():
            means = jnp.where(tested, values, 0).sum(axis=1) / np.maximum(tested.sum(axis=1), 1)
            summary = jnp.where(averaged, means, summary)
        return summary.T.ravel(), judge.block_log_prob(values, key)

    def replicate(z: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
        return statistics(fitted_factor.at(z, key).replicate(key))

    counts, terms = fitted_factor.over(
        replicate, fitted_factor.draws(positive_int("num_draws", num_draws, minimum=2))
    )
    if np.isnan(terms).any():
        raise ValueError("Some parameter draws make a rate invalid: bound it, or pass fit.params.")
    real_counts, real_terms = jax.device_get(statistics(obs))
    index = pd.MultiIndex.from_product([labels.channels, labels.times], names=["channel", "time"])
    real = pd.DataFrame({"tested": tested.sum(axis=1).T.ravel(), "observed": real_counts}, index)
    positives = real.join(band(counts, index, level))
    if averaged.any():
        positives["statistic"] = np.repeat(
            np.where(averaged, "mean", "positives"), len(labels.times)
        )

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
    )


def _is_quantitative(channel: Channel) -> bool:
    """Whether the results say how much, so that being above 0 tells little."""
    return isinstance(channel, DistributionChannel) and not all(
        map(is_binary, channel.distributions)
    )
