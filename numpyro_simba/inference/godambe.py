"""Godambe-adjusted uncertainty around a point estimate."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, get_args

import numpy as np
from jaxtyping import PRNGKeyArray
from tqdm.auto import tqdm

from numpyro_simba.hmm.checks import positive_int, unknown_name
from numpyro_simba.inference.fit import InferenceWarning
from numpyro_simba.inference.laplace import GodambeLaplace
from numpyro_simba.inference.objective import Objective, generator_of, split_keys
from numpyro_simba.inference.sandwich import sandwich, without_information
from numpyro_simba.inference.sensitivity import (
    Draws,
    Method,
    Simulator,
    observed_draws,
    simulated_draws,
)
from numpyro_simba.inference.sites import BoundModel
from numpyro_simba.inference.space import ParameterSpace, Vector
from numpyro_simba.inference.starts import EDGE_ERROR
from numpyro_simba.inference.tails import widened
from numpyro_simba.likelihood.likelihood import Likelihood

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
            or there were too few simulations or data sets.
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
    shifts = scores @ result.bread.T
    laplace = GodambeLaplace(
        objective,
        draws,
        result,
        (prior_curvature, other_curvature),
        estimate_mc_error=shifts.std(axis=0, ddof=1) if len(shifts) > 1 else np.zeros(len(z)),
        standard_error_mc_error=_error_of_errors(draws, curvature, next_key()),
    )
    for doubt in _doubts(laplace, draws, shifts):
        warnings.warn(doubt, InferenceWarning, stacklevel=2)
    return laplace


def space_at(
    model: Callable[..., Any], params: Any, model_args: Any, model_kwargs: Mapping[str, Any] | None
) -> ParameterSpace:
    if not isinstance(params, Mapping):
        raise TypeError(f"params is a {type(params).__name__}, but must be a dict like fit.params.")
    return ParameterSpace(BoundModel.of(model, model_args, model_kwargs), params, complete=True)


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


def _diagnose(objective: Objective, keys: list[PRNGKeyArray]) -> str:
    z = objective.space.point
    return objective.diagnose(z, next(key for key in keys if not objective(z, key).is_finite))


def _error_of_errors(draws: Draws, curvature: np.ndarray, rng_key: PRNGKeyArray) -> Vector:
    generator = generator_of(rng_key)
    resampled = (draws.resampled(generator) for _ in range(_NUM_RESAMPLES))
    results = (sandwich(each.sensitivity, each.variability, curvature) for each in resampled)
    return np.std([np.sqrt(abs(np.diag(each.plain))) for each in results], axis=0)


def _doubts(laplace: GodambeLaplace, draws: Draws, shifts: np.ndarray) -> Iterator[str]:
    space, errors = laplace._space, laplace.standard_error

    def named(which: np.ndarray) -> str:
        return ", ".join(np.array(space.names)[which])

    flat = without_information(draws.variability)
    if draws.method == "observed" and len(draws.scores) <= len(errors):
        yield f"method='observed' needs more blocks than parameters, but has {len(draws.scores)}."
    if flat.any():
        yield (
            f"The data cannot tell apart some values of {named(flat)}: not identified. Their "
            "intervals come from the priors alone, and are unbounded if those are flat. Fix one "
            "of them, or reparameterise."
        )
    if (edge := space.is_constrained & ~flat & (errors > EDGE_ERROR)).any():
        yield (
            f"{named(edge)}: at the edge of the support or barely identified, so the interval "
            "spans almost all of it. Use a prior that keeps away from the edge, or fix the value."
        )
    allowance = 0.5 * errors + 3 * laplace.estimate_mc_error / np.sqrt(len(shifts))
    if (off := abs(shifts.mean(axis=0)) > allowance).any():
        most = (abs(shifts.mean(axis=0)) / errors).max()
        yield (
            f"params is not a root of the score: {named(off)} would move by up to {most:.2g} "
            "standard errors. Pass the result of a converged fit of this model."
        )
    if draws.num_zero:
        yield (
            f"Too few simulations: {draws.num_zero} simulated data sets had zero likelihood and "
            "were left out. Raise num_simulations, or use simulation='mean_field'."
        )
    if (noisy := laplace.estimate_mc_error > 0.5 * errors).any():
        yield (
            f"Too few simulations: the Monte Carlo error of {named(noisy)} is over half a standard "
            "error. Raise the factor's num_simulations."
        )
    rough = (laplace.standard_error_mc_error > errors / 4) | (len(draws.scores) < 10)
    if draws.method != "observed" and rough.any():
        yield (
            f"Too few simulated data sets: the standard error of {named(rough)} is itself "
            "uncertain by over 25%. Raise num_datasets."
        )
