"""Does the model fit, and are there enough simulations?"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray
from scipy.special import softmax

from numpyro_simba.answers.states import band
from numpyro_simba.answers.subject import Estimate, Subject
from numpyro_simba.hmm.checks import positive_int
from numpyro_simba.likelihood import histories
from numpyro_simba.likelihood.likelihood import Likelihood
from numpyro_simba.likelihood.partition import make_partition

# Enough simulations: the value is known to 1, and 95% of blocks rest on at least 10 of them.
_ENOUGH_ERROR, _ENOUGH_EFFECTIVE = 1.0, 10.0


@dataclass(frozen=True, eq=False)
class FitCheck:
    """The data beside data sets simulated from the fit, with the same tests taken.

    Attributes:
        positives: By channel and time: the number `tested`, the `observed` positives, and the
            `mean`, `low` and `high` of the simulated ones. Times with no test are left out.
        individuals: The tested individuals, worst first: their `num_tests`, mean-field
            `log_likelihood`, its `expected` value, the gap in standard deviations `z`, and the
            share of simulations that fit no better, `p_value`.
    """

    positives: pd.DataFrame
    individuals: pd.DataFrame


@dataclass(frozen=True, eq=False)
class SimulationCheck:
    """The Monte Carlo noise of a factor.

    Attributes:
        log_likelihood: The mean over several keys.
        mc_error: The standard deviation over those keys.
        effective_simulations: By block, 1 / sum(w^2) for the simulations' weights w.
        suggested_simulations: A value for `num_simulations`, never below the present one.
        advice: The same in words.
    """

    log_likelihood: float
    mc_error: float
    effective_simulations: pd.Series
    suggested_simulations: int
    advice: str


def check_fit(
    rng_key: PRNGKeyArray,
    model: Callable[..., Any],
    params: Estimate,
    *,
    model_args: tuple[Any, ...] = (),
    model_kwargs: Mapping[str, Any] | None = None,
    positive: Callable[[Array], Array] = lambda values: values > 0,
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
        positive: Says which entries of a (T, N, C) array of observations count as positive.
        level: Of the band around the simulated counts.
        num_draws: The number of simulated data sets.
        site: The factor's name, if the model has several.
    """
    subject = Subject(rng_key, model, params, model_args, model_kwargs, site)
    _, likelihood, obs, key, labels, _ = subject.evaluation
    tested = ~np.isnan(obs)
    alone = make_partition(None, None, likelihood.hmm.num_individuals)
    judge = Likelihood.of(likelihood.hmm, alone, likelihood.mean_field().options)

    def statistics(values: Any) -> tuple[Array, Array]:
        counts = (jnp.asarray(positive(values)) & tested).sum(axis=1)
        return counts.T.ravel(), judge.block_log_prob(values, key)

    def replicate(z: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
        return statistics(subject.at(z, key).replicate(key))

    counts, terms = subject.over_draws(replicate, positive_int("num_draws", num_draws, minimum=2))
    if np.isnan(terms).any():
        raise ValueError("Some parameter draws make a rate invalid: bound it, or pass fit.params.")
    real_counts, real_terms = jax.device_get(statistics(obs))
    index = pd.MultiIndex.from_product([labels.channels, labels.times], names=["channel", "time"])
    real = pd.DataFrame({"tested": tested.sum(axis=1).T.ravel(), "observed": real_counts}, index)
    positives = real.join(band(counts, index, level))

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
    return FitCheck(
        positives[positives["tested"] > 0],
        individuals[individuals["num_tests"] > 0].sort_values("z"),
    )


def check_simulations(
    rng_key: PRNGKeyArray,
    model: Callable[..., Any],
    params: Estimate,
    *,
    model_args: tuple[Any, ...] = (),
    model_kwargs: Mapping[str, Any] | None = None,
    num_keys: int = 10,
    site: str | None = None,
) -> SimulationCheck:
    """Evaluate the factor with `num_keys` keys. The other arguments are as in `check_fit`."""
    subject = Subject(rng_key, model, params, model_args, model_kwargs, site)
    subject.require_possible()
    _, likelihood, obs, key, labels, blocks = subject.evaluation
    keys = [subject.next_key() for _ in range(positive_int("num_keys", num_keys, minimum=2))]
    values = np.array([np.asarray(likelihood.block_log_prob(obs, k), float).sum() for k in keys])
    weights = softmax(np.asarray(histories.by_simulation(likelihood, obs, key), float), axis=0)
    index = labels.individuals if blocks is None else blocks
    effective = pd.Series(1 / (weights**2).sum(axis=0), index, name="effective_simulations")
    count = likelihood.options.num_simulations
    if not likelihood.is_simulated:
        return SimulationCheck(float(values[0]), 0.0, effective, count, "Nothing is simulated.")
    if np.isinf(values).any():
        advice = f"Some keys give zero likelihood: try num_simulations={8 * count}, or mean field."
        return SimulationCheck(-np.inf, np.inf, effective, 8 * count, advice)
    error, few = float(values.std(ddof=1)), effective.quantile(0.05)
    shortfall = max((error / _ENOUGH_ERROR) ** 2, _ENOUGH_EFFECTIVE / few, 1)
    suggested = count * 2 ** int(np.ceil(np.log2(shortfall)))
    advice = (
        f"The log likelihood has a Monte Carlo error of {error:.2g}, and 95% of the blocks rest on "
        f"{few:.0f} or more of the {count} simulations. "
    )
    if suggested == count:
        advice += "That is enough."
    else:
        advice += (
            f"To compare likelihood values use num_simulations={suggested}. Estimates usually need "
            "fewer: godambe_laplace warns if they do not."
        )
    return SimulationCheck(float(values.mean()), error, effective, suggested, advice)
