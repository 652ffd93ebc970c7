"""The composite route: an estimate, its intervals, and whether they can be trusted."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from numpyro_simba.analysis.laplace import conclude
from numpyro_simba.export.laplace import GodambeLaplace
from numpyro_simba.fitting.ascent import Outcome, describe_shifts
from numpyro_simba.fitting.bias import rough_count, solved, unsolved
from numpyro_simba.fitting.hierarchy import spread_out
from numpyro_simba.fitting.plateau import ignored
from numpyro_simba.fitting.search import Search
from numpyro_simba.fitting.starts import EDGE_ERROR
from numpyro_simba.godambe import doubts
from numpyro_simba.godambe.doubts import Doubt
from numpyro_simba.godambe.laplace import doubts_of
from numpyro_simba.godambe.precision import refine
from numpyro_simba.godambe.resemblance import appearance, resemblance
from numpyro_simba.godambe.sandwich import sandwich
from numpyro_simba.godambe.study import Sizes, Study
from numpyro_simba.program.deadline import OutOfTimeError, time_limit
from numpyro_simba.program.differences import bounded
from numpyro_simba.program.keys import generator_of
from numpyro_simba.program.objective import Objective
from numpyro_simba.program.progress import Progress
from numpyro_simba.program.replicates import Replicates, is_exact
from numpyro_simba.program.space import ParameterSpace, Vector

_MAX_STEPS, _STARTING_STEPS = 1000, 25
# A study starts with this many data sets, and so many for each parameter.
_FEWEST_DATASETS, _PER_PARAMETER = 128, 16
# A study speaks for points within this many standard errors. Further off, another is made.
_NEAR, _MOST_STUDIES = 0.75, 3
# A rough measure must pass its limit by this factor to end the route early.
_MARGIN = 1.5
# Doubts that a sampler would share, or that averaging over keys has dealt with.
_NOTES = (doubts.NOT_IDENTIFIED, doubts.NOISY)
_RECOVERS = "On data simulated at the estimate, the composite likelihood recovers its parameters."


class Composite(NamedTuple):
    """What the composite route found.

    Attributes:
        centre: The unconstrained estimate, with its bias removed if that could be done.
        laplace: Its intervals, or None if none could be built.
        doubts: Sentences that say why the answer cannot be trusted. Empty if it can.
        starts: Points from which chains can start: one for each distinct mode, the best first.
        reason: Why the answer can be trusted, and which likelihood gave it. Empty with doubts.
        caveats: Doubts that hold on either route, so that sampling would not remove them.
    """

    centre: Vector
    laplace: GodambeLaplace | None
    doubts: tuple[str, ...]
    starts: tuple[Vector, ...]
    reason: str = ""
    caveats: tuple[Doubt, ...] = ()

    @property
    def start(self) -> Vector:
        return self.starts[0]


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during the composite route. `found` is what there was."""

    def __init__(self, found: Composite) -> None:
        super().__init__()
        self.found = found


def composite_route(
    rng_key: PRNGKeyArray,
    space: ParameterSpace,
    *,
    progress_bar: bool = True,
    max_datasets: int = 1600,
    give_up_early: bool = True,
    deadline: float = math.inf,
) -> Composite:
    """Fit the factor as written, and check the answer by simulation. It gives no warning.

    Args:
        rng_key: The source of all simulations.
        space: The model with its arguments.
        progress_bar: Whether to show progress.
        max_datasets: The most simulated data sets behind the standard errors.
        give_up_early: Whether to stop, with no intervals, once the answer is clearly lost.
        deadline: The `time.monotonic` at which to stop with what there is, and a doubt.

    Raises:
        ValueError: If the model is invalid, or cannot have produced the data.
        Interrupted: On Ctrl-C.
    """

    def fit() -> Composite:
        mode = search.mode(1)
        if search.hierarchy is not None:
            return _without_intervals(search, mode)
        if (count := _PER_PARAMETER * len(space.point)) > max_datasets:
            message = (
                f"Checking {len(space.point)} parameters would take {count} simulated data sets, "
                f"and the budget is {max_datasets}."
            )
            return _without_intervals(search, mode, message)
        route = _Route(search, max(count, _FEWEST_DATASETS), max_datasets)
        return route.run(mode, give_up_early)

    with Progress("composite", progress_bar) as progress:
        search = Search(rng_key, space, progress, _MAX_STEPS)
        return _until(deadline, search, fit)


def composite_start(
    rng_key: PRNGKeyArray, space: ParameterSpace, progress_bar: bool, deadline: float = math.inf
) -> Composite:
    """The `starts` and `caveats` for a sampler, from a rough mean-field fit with no intervals."""

    def fit() -> Composite:
        try:
            start = _start(search, search.rough_mode())
        except ValueError:  # the sampler finds its own paths, or says why there are none
            start = space.visited
        return Composite(start, None, ("Only a start for the chains was sought.",), (start,))

    with Progress("start", progress_bar) as progress:
        search = Search(rng_key, space, progress, _STARTING_STEPS)
        return _until(deadline, search, fit)


def _until(deadline: float, search: Search, fit: Callable[[], Composite]) -> Composite:
    def so_far(doubt: str) -> Composite:
        return Composite(search.reached, None, (doubt,), (search.reached,))

    try:
        with time_limit(deadline):
            return fit()
    except OutOfTimeError:
        return so_far("The composite fit had not ended when max_seconds ran out. Raise it.")
    except KeyboardInterrupt:
        raise Interrupted(so_far("The composite fit was interrupted before it ended.")) from None


class _Route:
    def __init__(self, search: Search, num_datasets: int, max_datasets: int) -> None:
        self.search, self.sizes, self.max_datasets = search, Sizes.of(num_datasets), max_datasets
        self.has_bias = not is_exact(search.objective)

    def run(self, mode: Outcome, give_up_early: bool) -> Composite:
        search, outcome = self.search, mode
        try:
            replicates = search.replicates(mode.point.z)
            if give_up_early:
                looks = appearance(replicates, mode.point.z, rough_count(mode.point.z))
                # The bias that is still to be removed can cause a misfit, or too much clustering.
                real, simulated = looks.clustering
                looks = looks._replace(misfit=0, clustering=(real, min(real, simulated)))
                for doubt in doubts.about_appearance(search.space, looks, _MARGIN):
                    return _without_intervals(search, mode, doubt.sentence)
            # A simulated score may have a root although mean field has no maximum.
            if self.has_bias and (mode.converged or search.objective.is_simulated):
                outcome = search.approach(replicates, mode)
            if give_up_early and not outcome.converged:
                return _without_intervals(search, outcome)
            study, outcome = self._settle(replicates, outcome)
            laplace = self._intervals(study, outcome)
        except ValueError as error:
            reason = str(error) if outcome.converged else f"{outcome.message} {error}"
            return _without_intervals(search, outcome, reason)
        found = doubts_of(laplace)
        against = tuple(each.sentence for each in found if each.label not in _NOTES)
        z = outcome.point.z
        if against:
            return Composite(z, laplace, against, (_start(search, outcome),))
        return Composite(z, laplace, (), (z,), _RECOVERS)

    def _settle(self, replicates: Replicates, outcome: Outcome) -> tuple[Study, Outcome]:
        """A precise study, and the estimate that one Newton step from its point gives."""
        z, names = outcome.point.z, self.search.space.names
        for _ in range(_MOST_STUDIES):
            curvature = replicates.objective.outside_curvatures(z).sum(axis=0)
            study = Study("total", replicates, z, curvature, self.sizes)
            if not outcome.converged:
                return study, outcome
            step, shifts = self._step(study)
            if abs(shifts).max() < _NEAR and not self._is_lost(study):
                refine(study, self.max_datasets, generator_of(self.search.next_key()))
                step, shifts = self._step(study)
            if abs(shifts).max() < _NEAR or self._is_lost(study):
                end = solved(outcome, z + step, study.sizes.scores) if self.has_bias else outcome
                return study, end
            z = z + step
        stopped = outcome._replace(point=outcome.point._replace(z=study.z))
        return study, unsolved(stopped, describe_shifts(names, shifts))

    def _step(self, study: Study) -> tuple[Vector, Vector]:
        """Towards the root without bias: as it is taken, and in standard errors."""
        if not self.has_bias:
            return np.zeros_like(study.z), np.zeros_like(study.z)
        draws, real = study.draws(), study.real_gradients()
        if not len(real):
            raise ValueError("Too few simulations: the data had zero likelihood under every key.")
        result = sandwich(draws.sensitivity, draws.variability, study.curvature)
        step = result.bread @ (real.mean(axis=0) - draws.scores.mean(axis=0))
        return bounded(step[:, None], study.z)[:, 0], step / result.errors

    def _is_lost(self, study: Study) -> bool:
        """Whether more data sets would be wasted."""
        draws = study.draws()
        result = sandwich(draws.sensitivity, draws.variability, study.curvature)
        likeness = resemblance(study, draws, result)
        return any(doubts.about_resemblance(self.search.space, likeness, _MARGIN))

    def _intervals(self, study: Study, outcome: Outcome) -> GodambeLaplace:
        space = self.search.space.at(outcome.point.z)
        own, known = None, []
        if not outcome.converged:
            own, known = (
                study.real_gradients(),
                [Doubt.of_all("no estimate", outcome.message, space)],
            )
        return conclude(self.search.next_key(), Objective(space), study.draws(), study, own, known)


def _without_intervals(search: Search, outcome: Outcome, reason: str | None = None) -> Composite:
    starts = (_start(search, outcome),)
    return Composite(outcome.point.z, None, (reason or outcome.message,), starts)


def _start(search: Search, outcome: Outcome) -> Vector:
    if search.hierarchy is None:
        return _cautious(search, outcome)
    return spread_out(search.space, search.hierarchy, outcome.point.z, search.next_key())


def _cautious(search: Search, outcome: Outcome) -> Vector:
    """A doubted estimate, kept within a standard deviation of the priors and away from edges."""
    first = search.starts.first.z
    precisions = np.nan_to_num(np.diag(search.smooth.outside_curvatures(first)[0]))
    reach = 1 / np.sqrt(np.maximum(precisions, 1e-12))
    at_edge = np.linalg.norm(outcome.spread, axis=1) > EDGE_ERROR
    reach = np.where(at_edge, np.minimum(reach, 3), reach)
    z = first + np.clip(outcome.point.z - first, -reach, reach)
    # The priors' middle may lie on a plateau, which a sampler would be slow to leave.
    key = search.starts.key
    if search.smooth(z, key).is_finite and not ignored(search.smooth, z, key)[~at_edge].any():
        return z
    return np.where(at_edge, z, outcome.point.z)
