"""Are there enough simulations?"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray
from scipy.special import softmax

from numpyro_simba.answers.fitted_factor import Estimate, fitted_factor_at
from numpyro_simba.hmm.checks import positive_int
from numpyro_simba.likelihood import filtered_states

# Enough simulations: the value is known to 1, and 95% of blocks rest on at least 10 of them.
_ENOUGH_ERROR, _ENOUGH_EFFECTIVE = 1.0, 10.0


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


def check_simulations(
    rng_key: PRNGKeyArray,
    model: Callable[..., object],
    params: Estimate,
    *,
    model_args: tuple[object, ...] = (),
    model_kwargs: Mapping[str, object] | None = None,
    num_keys: int = 10,
    site: str | None = None,
) -> SimulationCheck:
    """Evaluate the factor with `num_keys` keys. The other arguments are as in `check_fit`."""
    fitted_factor = fitted_factor_at(rng_key, model, params, model_args, model_kwargs, site)
    fitted_factor.require_possible()
    _, likelihood, obs, key, labels, blocks = fitted_factor.evaluation
    keys = [fitted_factor.next_key() for _ in range(positive_int("num_keys", num_keys, minimum=2))]
    values = np.array([np.asarray(likelihood.block_log_prob(obs, k), float).sum() for k in keys])
    weights = softmax(
        np.asarray(filtered_states.by_simulation(likelihood, obs, key), float), axis=0
    )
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
