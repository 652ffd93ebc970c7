"""Godambe-adjusted uncertainty around a point estimate."""

import itertools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import get_args

import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from numpyro_simba.fitting.applicability import lost_cause
from numpyro_simba.fitting.hierarchy import find_hierarchy, latent_pull
from numpyro_simba.godambe import doubts
from numpyro_simba.godambe.bias_correction import bias_correction
from numpyro_simba.godambe.bootstrap import ParametricBootstrap, Sizes, observed_draws
from numpyro_simba.godambe.doubts import Doubt
from numpyro_simba.godambe.normal_approximation import GodambeLaplace
from numpyro_simba.godambe.predictive_checks import (
    information_ratios,
    predictive_check,
    with_shortfall,
)
from numpyro_simba.godambe.sensitivity import Draws, Method
from numpyro_simba.godambe.tails import widened
from numpyro_simba.hmm.arguments import ParameterValues
from numpyro_simba.hmm.checks import positive_int, unknown_name
from numpyro_simba.likelihood.likelihood import Likelihood
from numpyro_simba.program.keys import generator_of, split_keys
from numpyro_simba.program.matrices import sandwich
from numpyro_simba.program.objective import Objective
from numpyro_simba.program.parallel import outside_mesh
from numpyro_simba.program.progress import Progress
from numpyro_simba.program.replicates import (
    Replicates,
    Rows,
    cheap_variants,
    finite_scores,
)
from numpyro_simba.program.space import space_at
from numpyro_simba.program.warning import InferenceWarning

_NUM_KEYS = 6


@outside_mesh()
def godambe_laplace(
    rng_key: PRNGKeyArray,
    model: Callable[..., object],
    params: ParameterValues,
    *,
    model_args: tuple[object, ...] = (),
    model_kwargs: Mapping[str, object] | None = None,
    num_datasets: int = 200,
    method: Method = "total",
    num_simulations: int | None = None,
    accept: Callable[..., ArrayLike] | None = None,
    progress_bar: bool = True,
) -> GodambeLaplace:
    """A normal approximation on the unconstrained scale, with the sandwich covariance.

    Args:
        rng_key: The source of the simulated data sets.
        model: A NumPyro model that holds one or more `SimBaCLFactor`s, on independent populations.
        params: The constrained estimate, from `fit_map`, `guide.median` or anywhere else. Its
            bias may have been removed.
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
            the estimate is badly biased, the composite likelihood has lost the signal, the
            simulated data are unlike the real ones, or there were too few simulations or data
            sets. Also if the model has random effects or many latent values, or a form that
            defeats the composite likelihood. The result's `doubts` and `summary()` say the same.
    """
    if method not in get_args(Method):
        raise unknown_name("method", method, get_args(Method))
    if method == "observed" and (accept is not None or num_simulations is not None):
        raise ValueError(
            "method='observed' simulates no data sets: drop accept and num_simulations."
        )
    next_key = split_keys(rng_key)
    space = space_at(model, params, model_args, model_kwargs)
    space.weighting.require_replicable()
    z, objective = space.point, Objective(space)
    variants = cheap_variants(objective, num_simulations)
    first = objective if method == "observed" else next(variants)
    keys = [next_key() for _ in range(_NUM_KEYS if objective.is_simulated else 1)]

    def build(known: list[Doubt]) -> GodambeLaplace:
        if method != "observed":
            positive_int(
                f"With {len(z)} parameters, num_datasets", num_datasets, minimum=len(z) + 2
            )
        own = finite_scores(objective.map(lambda key: objective(z, key), keys))
        curvature = objective.outside_curvatures(z).sum(axis=0)
        if len(own) < len(keys) / 2 or not np.isfinite(curvature).all():
            raise ValueError(f"No interval can be built at params. {_diagnose(objective, keys)}")
        if method == "observed":
            draws = observed_draws(objective, curvature, keys[0])
            return conclude(next_key(), objective, draws, None, own, known)
        sizes = Sizes.of(num_datasets)
        with Progress("godambe_laplace", progress_bar) as progress:
            replicates = Replicates(objective, next_key, progress, accept)
            for variant in itertools.chain([first], variants):
                bootstrap = ParametricBootstrap(
                    method, replicates.scored_by(variant), z, curvature, sizes
                )
                if not bootstrap.num_zero:
                    break
            return conclude(next_key(), objective, bootstrap.draws(), bootstrap, own, known)

    # Simulation would add noise to what is asked of the scores here.
    smooth = Objective(space, Likelihood.mean_field) if objective.is_simulated else first
    hierarchy = find_hierarchy(smooth, z, keys[0])
    if hierarchy is None:
        faults = {"latent values": latent_pull(space, smooth.with_key(keys[0]), z)}
    else:
        faults = {"hierarchical": hierarchy.describe(space)}
    faults["needs the exact route"] = lost_cause(space.evaluations)
    try:
        laplace = build([Doubt.of_all(label, why, space) for label, why in faults.items() if why])
    except ValueError as error:
        if hierarchy is None:
            raise
        raise ValueError(f"No interval can be built at params. {faults['hierarchical']}") from error
    for doubt in laplace.doubts:
        warnings.warn(doubt, InferenceWarning, stacklevel=3)
    return laplace


def conclude(
    rng_key: PRNGKeyArray,
    objective: Objective,
    draws: Draws,
    bootstrap: ParametricBootstrap | None,
    own: Rows | None,
    known: Sequence[Doubt] = (),
) -> GodambeLaplace:
    """The intervals around the objective's point, with all that speaks against them.

    Args:
        rng_key: For the bootstrap.
        objective: The model as written.
        draws: The estimates of the matrices.
        bootstrap: Where those came from, unless from the real data alone.
        own: The real data's gradient under a few keys. None says that the point was found as the
            root of the bootstrap's own equation without bias.
        known: Doubts found earlier.
    """
    space, z = objective.space, objective.space.point
    priors, others = objective.outside_curvatures(z)
    curvature = priors + others
    result = sandwich(draws.sensitivity, draws.variability, curvature)
    alike = np.empty((0, len(z))) if bootstrap is None else bootstrap.real_gradients()
    centre = bias_correction(result, draws, alike if own is None else own, alike)
    if own is None:
        centre = centre._replace(offset=np.zeros(len(z)), is_corrected=True)

    unlike: list[Doubt] = []
    if bootstrap is not None and draws.method == "total":
        result = widened(result, bootstrap.smooth, z, curvature)
        if not centre.is_corrected and bootstrap.replicates.accept is None:
            result = result._replace(bias=centre.bias)
    # Away from a root the real data are bound to look odd, and that is said anyway.
    if bootstrap is not None and not doubts.off_centre(result, centre).any():
        likeness = information_ratios(bootstrap, draws, result)
        looks = predictive_check(bootstrap.replicates, bootstrap.z, bootstrap.sizes.scores)
        unlike = [
            *doubts.about_information_ratios(space, likeness),
            *doubts.about_predictive_check(space, looks),
        ]
        if draws.method == "total":
            result = with_shortfall(result, likeness.shortfalls, curvature)

    roughness = draws.roughness(curvature, generator_of(rng_key))
    found = [
        *known,
        *doubts.about_information(space, draws, result, (priors, others)),
        *doubts.about_centre(space, result, centre),
        *unlike,
        *doubts.about_noise(space, draws, result, centre.key_error, roughness),
    ]
    return GodambeLaplace(
        objective,
        draws,
        result,
        (priors, others),
        centre=centre,
        doubts=found,
        standard_error_mc_error=roughness,
    )


def _diagnose(objective: Objective, keys: list[PRNGKeyArray]) -> str:
    z = objective.space.point
    if (bad := next((key for key in keys if not objective(z, key).is_finite), None)) is None:
        return "The curvature of a prior or of another term is not finite there."
    return objective.diagnose(z, bad)
