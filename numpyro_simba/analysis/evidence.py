"""The evidence for a fitted model, and each group's likelihood at each of its draws."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float

from numpyro_simba._limits import require_room
from numpyro_simba._reporting import Progress
from numpyro_simba._tracing.staging import call_staged, hoist
from numpyro_simba.analysis.estimates import Estimates
from numpyro_simba.analysis.fitted_model import FittedModel, require_draws
from numpyro_simba.analysis.weighted_draws import weighted_draws
from numpyro_simba.evidence.annealing import LogRatio
from numpyro_simba.evidence.interaction import sum_out_paths
from numpyro_simba.evidence.parameters import sum_out_parameters
from numpyro_simba.evidence.reweighting import Points, relative_terms
from numpyro_simba.fitting.applicability import has_exact_mean_field
from numpyro_simba.likelihood.likelihood import Likelihood
from numpyro_simba.paths.callbacks import Paths
from numpyro_simba.paths.chain import Chain
from numpyro_simba.paths.diagnostics import evenly
from numpyro_simba.paths.driver import Driver
from numpyro_simba.paths.starts import chain_at, chains_apart
from numpyro_simba.paths.target import Position, Target, assess
from numpyro_simba.program.keys import generator_of, split_keys
from numpyro_simba.program.matrices import covariance_of
from numpyro_simba.program.objective import Objective, Square
from numpyro_simba.program.parallel import on_threads, time_limit
from numpyro_simba.program.space import ParameterSpace, Vector

Doubts = tuple[str, ...]
GroupTerms = dict[str, Float[np.ndarray, "chains draws groups"]]

# So many of the drawn paths are reweighted, or all of them if that leaves more noise than this.
_NUM_REWEIGHTED, _MOST_NOISE = 100, 0.5
_MIN_ESS = 100


class LogEvidence(NamedTuple):
    """The log marginal likelihood, and its Monte Carlo standard error."""

    value: float
    error: float


def log_evidence(
    fitted: FittedModel, estimates: Estimates, deadline: float
) -> tuple[LogEvidence, Doubts]:
    space = fitted.space
    _require_proper(space)
    require_draws(estimates)
    draws = np.concatenate(estimates.z)
    if np.linalg.matrix_rank(draws - draws[0]) < draws.shape[1]:
        raise ValueError(
            "The draws do not vary in every direction, so they cannot guide the sum over the "
            "parameters. Fit the model with infer, or give more draws."
        )
    root, found = np.linalg.cholesky(covariance_of(draws)), list[LogRatio]()
    with Progress("evidence", fitted.progress_bar, " steps") as progress:
        with time_limit(deadline):
            evidence = _by_weights(fitted, draws.mean(axis=0), root, progress)
        if evidence is None:
            driver, chain, found = _over_paths(fitted, estimates, deadline, progress)
            found.append(sum_out_parameters(driver, fitted.target, chain, root))
            value = float(call_staged(fitted.target.terms, chain.position)[0])
            value += float(sum(each.value.sum() for each in found))
            evidence = LogEvidence(value, math.hypot(*(each.error for each in found)))
    # A value that the user fixed is part of the model, and its prior is not.
    fixed = [name for name in space.fixed if space.sites[name]["type"] == "sample"]
    prior = float(space.run(estimates.centre, jax.random.key(0)).total(fixed)) if fixed else 0.0
    doubts = _doubts("log evidence", found, estimates)
    return evidence._replace(value=evidence.value - prior), doubts


def _by_weights(
    fitted: FittedModel, centre: Vector, root: Square, progress: Progress
) -> LogEvidence | None:
    """Importance sampling, if mean field is the exact likelihood and the weights pass their checks.

    Such data pin the paths, so that a bridge would be slow. The error is that of independent draws,
    which is more than that of these.
    """
    evaluations, key = fitted.space.evaluations, fitted.key("evidence")
    if any(x.likelihood.slot_schedule.refusal or not has_exact_mean_field(x) for x in evaluations):
        return None
    objective = Objective(fitted.space.with_jacobian(), Likelihood.mean_field)
    density = functools.partial(objective.values, key, progress)
    _, weights, value, fault = weighted_draws(density, centre, root, _MIN_ESS, generator_of(key))
    return None if fault else LogEvidence(float(value), float(weights.std() * len(weights) ** 0.5))


def group_terms(fitted: FittedModel, estimates: Estimates) -> tuple[GroupTerms | None, Doubts]:
    """None if the blocks' own terms are exact, or if some factor does not fall into groups."""
    if any(grid.occupant is not None for grid in fitted.target.grids):
        # A column for each individual, as members of different groups may share a slot.
        stored = fitted.to_store(estimates)
        fitted = FittedModel(fitted.space, fitted.seed, fitted.progress_bar)
        fitted.target, fitted.stored = Target.of(fitted.space, may_pack=False), stored
    evaluations, sweepers = fitted.space.evaluations, fitted.target.sweepers
    is_whole = any((np.bincount(each.parts) > 1).sum() < 2 for each in sweepers)
    if is_whole or all(each.likelihood.layout.independent for each in evaluations):
        return None, ()
    terms, noise = {}, 0.0
    with Progress("groups", fitted.progress_bar, " sweeps") as progress:
        try:
            _, chain, found = _over_paths(fitted, estimates, math.inf, progress)
        except NotImplementedError as refusal:
            return None, (f"{refusal} So these terms are the composite likelihood's.",)
        points = np.vstack([chain.position, *estimates.z])
        populations = call_staged(fitted.target.terms, chain.position)[1]
        for index, evaluation in enumerate(evaluations):
            relative, added = _reweighted(fitted, estimates, index, points, progress)
            shared = np.bincount(sweepers[index].parts, populations[index].likelihood.shared)
            rows = relative[1:] - relative[0] + found[index].value + shared
            terms[str(evaluation.name)] = rows.reshape(*estimates.z.shape[:2], -1)
            noise += added
    doubts = _doubts("log likelihood of the groups", found, estimates)
    if not noise < 2 * _MOST_NOISE:
        doubts += (
            "The drawn paths say too little about each group's likelihood at other parameters, so "
            f"loo may be too low by {noise:.1f} or more. Compare the models by log_evidence.",
        )
    return terms, doubts


def _over_paths(
    fitted: FittedModel, estimates: Estimates, deadline: float, progress: Progress
) -> tuple[Driver, Chain, list[LogRatio]]:
    """Each factor's log likelihood at the position of a chain, which is the estimate."""
    next_key, target, chain = split_keys(fitted.key("evidence")), fitted.target, None
    if estimates.method == "exact":
        drawn = fitted.paths(estimates)
        nearest = (((drawn.z - estimates.centre) / drawn.z.std(axis=0)) ** 2).sum(axis=1).argmin()
        chain = chain_at(target, estimates.centre, [each[nearest] for each in drawn.paths])
    if chain is None or not np.isfinite(assess(target, chain.position, chain.paths)[0]):
        chain = chains_apart(next_key(), fitted.space, target, [estimates.centre])[0]
    driver = Driver(next_key(), 2, deadline, progress)
    populations = call_staged(target.terms, chain.position)[1]
    factors = zip(target.sweepers, populations, chain.paths, strict=True)
    return driver, chain, [sum_out_paths(driver, *each) for each in factors]


def _reweighted(
    fitted: FittedModel, estimates: Estimates, index: int, wanted: Points, progress: Progress
) -> tuple[Float[np.ndarray, "points groups"], float]:
    drawn, size = fitted.paths(estimates), int(np.max(fitted.target.sweepers[index].parts)) + 1

    def densities(paths: Array, points: Points) -> Float[np.ndarray, "points paths groups"]:
        def at(z: np.ndarray) -> np.ndarray:
            logs = np.asarray(_densities(index, size, fitted.target, z, paths), float)
            progress.advance()
            return logs

        progress.expect(len(points))
        return np.array(on_threads(at, list(points)))

    for count in sorted({min(_NUM_REWEIGHTED, len(drawn.z)), len(drawn.z)}):
        require_room("The number of groups", size, 32.0 * count**2 * size, "Use log_evidence.")
        chosen = evenly(len(drawn.z), count)
        of_chosen = functools.partial(densities, jnp.asarray(drawn.paths[index][chosen]))
        terms, noise = relative_terms(of_chosen, drawn.z[chosen], wanted)
        if noise < _MOST_NOISE:
            break
    return terms, noise


@functools.partial(jax.jit, static_argnums=(0, 1))
def _densities(
    index: int, size: int, target: Target, z: Position, paths: Array
) -> Float[Array, "paths groups"]:
    population, sweeper = target.populations(z)[index], target.sweepers[index]

    def by_group(paths: Paths) -> Array:
        finite, faults = sweeper.tabulation.log_terms(population, paths)
        seen = population.log_emissions(paths).sum(axis=0) + population.likelihood.shared
        terms = jnp.where(faults > 0, -jnp.inf, finite) + seen
        return jax.ops.segment_sum(terms, sweeper.parts, size)

    paths = paths.astype(population.path_dtype)
    return jax.lax.map(hoist(by_group, paths[0]), paths)


def _require_proper(space: ParameterSpace) -> None:
    for name in space.shapes:
        site = space.sites[name]
        layers = [site["fn"]]
        while hasattr(layers[-1], "base_dist"):
            layers.append(layers[-1].base_dist)
        is_flat = any(isinstance(x, dist.ImproperUniform | dist.MaskedDistribution) for x in layers)
        if site["type"] != "sample" or site["scale"] is not None or is_flat:
            raise ValueError(
                f"The evidence is the likelihood averaged over the prior, and {name!r} has no "
                "proper prior: it is flat, masked or scaled. Declare it by numpyro.sample with a "
                "distribution that integrates to 1."
            )
    if not space.counts_data_once:
        raise ValueError(
            "Some data are scaled, so the model gives them no probability. Remove the scale."
        )


def _doubts(what: str, found: Sequence[LogRatio], estimates: Estimates) -> Doubts:
    doubts: Doubts = ()
    if any(each.has_failed for each in found):
        doubts += (
            f"The {what} cannot be trusted: its bridge failed, as the passes in the two directions "
            f"disagree, by about {math.hypot(*(each.error for each in found)):.1f}. The paths or "
            "the parameters mix too slowly. Give firmer priors, or fix what the data barely tell.",
        )
    if estimates.method == "exact" and estimates.doubts:
        doubts += (f"The {what} may be wrong, as the fit has a doubt: {estimates.doubts[0]}",)
    return doubts
