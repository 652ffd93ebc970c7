"""Questions about the likelihood itself: its Monte Carlo noise, and its shape."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import PRNGKeyArray
from scipy.special import softmax

from numpyro_simba.answers.fitted_factor import Estimate, fitted_factor_at, values_of
from numpyro_simba.godambe.hypotheses import Quantities
from numpyro_simba.hmm.arguments import ParameterValues
from numpyro_simba.hmm.checks import positive_int
from numpyro_simba.likelihood import filtered_states
from numpyro_simba.program.keys import split_keys
from numpyro_simba.program.objective import Objective
from numpyro_simba.program.space import ParameterSpace, Vector, space_at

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


def likelihood_surface(
    rng_key: PRNGKeyArray,
    model: Callable[..., object],
    params: Estimate,
    grid: ParameterValues,
    *,
    model_args: tuple[object, ...] = (),
    model_kwargs: Mapping[str, object] | None = None,
) -> xr.DataArray:
    """The factors' log likelihood, without the priors, with the other parameters held at `params`.

    Every point uses the same random numbers, so that the surface is as smooth as it can be.

    Args:
        rng_key: The source of those random numbers.
        model: A NumPyro model that holds a `SimBaCLFactor`.
        params: Constrained values, or the result of `godambe_laplace`.
        grid: One or two labels, such as `"gamma"` or `"beta[0]"`, each with constrained values.
        model_args: The model's positional arguments.
        model_kwargs: Its keyword arguments.
    """
    axes = {label: np.asarray(values, float) for label, values in grid.items()}
    if len(axes) not in (1, 2) or any(axis.ndim != 1 or not axis.size for axis in axes.values()):
        raise ValueError(f"grid must map one or two parameters to lists of values, got {grid}.")
    space = space_at(model, values_of(params), model_args, model_kwargs)
    mesh = np.meshgrid(*axes.values(), indexing="ij")
    quantities = Quantities(space, axes)
    if len(quantities.slopes) > len(axes):
        raise ValueError(f"grid names a vector site: pick one element, out of {space.names}.")
    if quantities.own.sum() != len(axes):
        raise ValueError(
            f"{list(axes)} cannot be set while all else is held, as each would need one coordinate "
            f"of its own. Choose out of {space.names}, or make it a parameter of the model."
        )
    points = quantities.assigned(np.stack([each.ravel() for each in mesh], axis=1))
    if not np.isfinite(points).all():
        raise ValueError(f"Some values of {list(axes)} are not strictly inside the support.")
    objective, key = Objective(space), split_keys(rng_key)()
    values = np.array(objective.map(lambda z: _total(space, z, objective.terms(z, key)[1]), points))
    if np.isnan(values).any():
        raise ValueError(objective.diagnose(points[np.isnan(values).argmax()], key))
    return xr.DataArray(values.reshape(mesh[0].shape), axes, tuple(axes), name="log_likelihood")


def _total(space: ParameterSpace, z: Vector, terms: list[np.ndarray]) -> float:
    """What the factors' terms add to the log density."""
    if space.weighting.is_sum:
        pairs = zip(space.weighting.weights, terms, strict=True)
        return sum(weights[weights != 0] @ each[weights != 0] for weights, each in pairs)
    logs, total = space.wiring.at(z, terms), 0.0
    for name in filter(space.wiring.reads_terms, space.wiring.holders):
        scale = space.sites[name]["scale"]
        total += np.sum(np.asarray(logs[name], float) * (1 if scale is None else np.asarray(scale)))
    return total
