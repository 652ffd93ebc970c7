"""Godambe-adjusted uncertainty around a point estimate."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, get_args

import numpy as np
from jaxtyping import PRNGKeyArray
from tqdm.auto import tqdm

from numpyro_simba.export.laplace import GodambeLaplace
from numpyro_simba.godambe.doubts import doubts
from numpyro_simba.godambe.sandwich import sandwich, with_bias
from numpyro_simba.godambe.sensitivity import (
    Draws,
    Method,
    Simulator,
    observed_draws,
    simulated_draws,
)
from numpyro_simba.godambe.tails import widened
from numpyro_simba.hmm.checks import positive_int, unknown_name
from numpyro_simba.likelihood.likelihood import Likelihood
from numpyro_simba.program.keys import generator_of, split_keys
from numpyro_simba.program.objective import Objective
from numpyro_simba.program.space import Vector, space_at
from numpyro_simba.program.warning import InferenceWarning

# The matrices average over data sets, so each of those can do with few simulations.
_FEW_SIMULATIONS = 16
_NUM_KEYS, _NUM_RESAMPLES = 6, 100


def godambe_laplace(
    rng_key: PRNGKeyArray,
    model: Callable[..., Any],
    params: Mapping[str, Any],
    *,
    model_args: tuple[Any, ...] = (),
    model_kwargs: Mapping[str, Any] | None = None,
    num_datasets: int = 200,
    method: Method = "total",
    num_simulations: int | None = None,
    accept: Callable[..., Any] | None = None,
    progress_bar: bool = True,
) -> GodambeLaplace:
    """A normal approximation on the unconstrained scale, with the sandwich covariance.

    Args:
        rng_key: The source of the simulated data sets.
        model: A NumPyro model that holds one or more `SimBaCLFactor`s, on independent populations.
        params: The constrained estimate, from `fit_map`, `guide.median` or anywhere else.
        model_args: The model's positional arguments.
        model_kwargs: Its keyword arguments.
        num_datasets: Simulated data sets for the variability. A tenth also give the sensitivity.
        method: `"total"` lets the simulations move with the parameters. `"hessian"`, `"bartlett"`
            and `"observed"` are the paper's estimates, for comparison.
        num_simulations: Per simulated data set. By default the factor's, but at most 16 unless
            that leaves some data set with zero likelihood.
        accept: Given a simulated observation array for each factor, says whether to keep them.
        progress_bar: Whether to show progress.

    Warns:
        InferenceWarning: If the point is not a root of the score, a direction is not identified,
            the estimate is badly biased, or there were too few simulations or data sets.
    """
    if method not in get_args(Method):
        raise unknown_name("method", method, get_args(Method))
    if method == "observed" and (accept is not None or num_simulations is not None):
        raise ValueError(
            "method='observed' simulates no data sets: drop accept and num_simulations."
        )
    next_key = split_keys(rng_key)
    space = space_at(model, params, model_args, model_kwargs)
    z, objective = space.point, Objective(space)
    if method != "observed":
        positive_int(f"With {len(z)} parameters, num_datasets", num_datasets, minimum=len(z) + 2)

    keys = [next_key() for _ in range(_NUM_KEYS if objective.is_simulated else 1)]
    points = objective.map(lambda key: objective(z, key), keys)
    scores = np.array([point.gradient for point in points if point.is_finite])
    if len(scores) < len(points) / 2:
        raise ValueError(f"No interval can be built at params. {_diagnose(objective, keys)}")
    prior_curvature, other_curvature = objective.outside_curvatures(z)
    curvature = prior_curvature + other_curvature

    if method == "observed":
        draws = observed_draws(objective, curvature, keys[0])
    else:
        simulate = Simulator(objective, accept)
        datasets = [(each, next_key()) for each in simulate.accepted_keys(num_datasets, next_key)]
        with tqdm(desc="godambe_laplace", unit=" data sets", disable=not progress_bar) as bar:
            for variant in _variants(objective, num_simulations):
                draws = simulated_draws(method, variant, curvature, simulate, datasets, bar.update)
                if not draws.num_zero:
                    break
        if not len(draws.sensitivities):
            raise ValueError(
                f"Too few simulations: {draws.num_zero} of {num_datasets} simulated data sets had "
                "zero likelihood, or the rest had right next to params. Raise num_simulations, "
                "or use simulation='mean_field'."
            )

    result = sandwich(draws.sensitivity, draws.variability, curvature)
    if method == "total":
        result = widened(result, variant, curvature, keys[:3])
        # Another number of simulations, or a selection of the data sets, has another bias.
        same_simulations = _simulation_counts(variant) == _simulation_counts(objective)
        if same_simulations and accept is None and not draws.num_zero:
            result = with_bias(result, draws.scores)
    shifts = scores @ result.bread.T
    laplace = GodambeLaplace(
        objective,
        draws,
        result,
        (prior_curvature, other_curvature),
        estimate_mc_error=shifts.std(axis=0, ddof=1) if len(shifts) > 1 else np.zeros(len(z)),
        standard_error_mc_error=_error_of_errors(draws, curvature, next_key()),
    )
    for doubt in doubts(laplace, draws, shifts):
        warnings.warn(doubt, InferenceWarning, stacklevel=2)
    return laplace


def _variants(objective: Objective, num_simulations: int | None) -> Iterator[Objective]:
    """The objectives to try on the simulated data sets, which take over the factors' mesh."""
    options = [each.options for each in objective.likelihoods]
    mesh = next((each.mesh for each in options if each.mesh is not None), None)

    def with_simulations(count: Callable[[int], int]) -> Objective:
        def vary(each: Likelihood) -> Likelihood:
            wanted = count(each.options.num_simulations) if each.is_simulated else 1
            return each.with_options(num_simulations=wanted, mesh=None)

        return Objective(objective.space, vary, mesh)

    if num_simulations is not None:
        yield with_simulations(lambda own: positive_int("num_simulations", num_simulations))
        return
    if any(each.num_simulations > _FEW_SIMULATIONS for each in options):
        yield with_simulations(lambda own: min(own, _FEW_SIMULATIONS))
    yield with_simulations(lambda own: own)


def _simulation_counts(objective: Objective) -> list[int]:
    return [each.options.num_simulations for each in objective.likelihoods]


def _diagnose(objective: Objective, keys: list[PRNGKeyArray]) -> str:
    z = objective.space.point
    return objective.diagnose(z, next(key for key in keys if not objective(z, key).is_finite))


def _error_of_errors(draws: Draws, curvature: np.ndarray, rng_key: PRNGKeyArray) -> Vector:
    generator = generator_of(rng_key)
    resampled = (draws.resampled(generator) for _ in range(_NUM_RESAMPLES))
    results = (sandwich(each.sensitivity, each.variability, curvature) for each in resampled)
    return np.std([np.sqrt(abs(np.diag(each.plain))) for each in results], axis=0)
