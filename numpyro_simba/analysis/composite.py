"""The composite route: an estimate, its intervals, and whether they can be trusted.

Weighted draws give the shape of the mean-field posterior. Where mean field is the exact likelihood,
they are the answer. Elsewhere simulated data sets say how far to move them, and to stretch them.
"""

import functools
import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from numpyro_simba._reporting import Progress
from numpyro_simba.analysis.estimates import Estimates, from_normal, from_weighted, unbounded
from numpyro_simba.analysis.weighted_draws import WeightedDraws, weighted_draws
from numpyro_simba.fitting.applicability import has_exact_mean_field, latent_pull, lost_cause
from numpyro_simba.fitting.ascent import Outcome
from numpyro_simba.fitting.roots import UnbiasedScore, cheapest
from numpyro_simba.fitting.search import ROUGH_STEPS, Search
from numpyro_simba.godambe.assessment import NOISY, NOT_IDENTIFIED, Assessment
from numpyro_simba.godambe.bootstrap import ParametricBootstrap
from numpyro_simba.program.keys import generator_of
from numpyro_simba.program.matrices import inverse_root, matrix_power
from numpyro_simba.program.objective import Objective
from numpyro_simba.program.parallel import OutOfTimeError, time_limit
from numpyro_simba.program.replicates import Replicates, is_exact
from numpyro_simba.program.space import ParameterSpace, Vector

_MAX_STEPS = 1000
# A bootstrap starts with this many data sets, and so many for each parameter.
_FEWEST_DATASETS, _PER_PARAMETER = 128, 16
# They leave the estimate a Monte Carlo error under a twentieth of its standard error.
_LAST_DATASETS = 512
# A second mode with this share of the posterior would hold an end of an interval.
_RIVAL = 0.025

_RECOVERS = (
    "On data simulated at the estimate, the composite likelihood recovers its parameters. The "
    "exact route can give narrower intervals."
)
_IS_EXACT = "The likelihood by mean field is exact here, and weighted draws gave its posterior."
_BY_MEAN_FIELD = "Mean field was used in place of the factor's simulations."
_NO_TIME_FOR_SHAPE = (
    "max_seconds ran out before the posterior's shape was found, so the intervals are those of a "
    "normal curve. Raise it."
)


class Starts(NamedTuple):
    """Where chains can start.

    Attributes:
        modes: A point for each distinct mode, the best first.
        errors: Standard errors by the curvature at the best one, if that was measured.
    """

    modes: tuple[Vector, ...]
    errors: Vector | None = None


class Composite(NamedTuple):
    """`failure` is the first doubt that sampling could remove, and comes with `starts`."""

    estimates: Estimates
    failure: str | None = None
    starts: Starts | None = None


def composite_route(
    rng_key: PRNGKeyArray,
    space: ParameterSpace,
    *,
    progress_bar: bool = True,
    max_datasets: int = 1600,
    min_ess: int = 400,
    can_sample: bool = True,
    deadline: float = math.inf,
) -> Composite:
    """Approximate the posterior, and check the answer by simulation. It gives no warning.

    On Ctrl-C, as at the deadline, it returns the best point so far with no intervals. The other
    arguments, and the errors, are those of `infer`.

    Args:
        can_sample: Whether chains would follow a failure. The route then uses mean field whatever
            the factor says, and stops with no intervals once it is clearly lost.
        deadline: The `time.monotonic` at which to stop.
    """
    with Progress("composite", progress_bar) as progress:
        search = Search(rng_key, space.with_jacobian(), progress, _MAX_STEPS)
        try:
            with time_limit(deadline):
                return _Approximation(search, max_datasets, min_ess, can_sample).run()
        except OutOfTimeError:
            failure = "The composite fit had not ended when max_seconds ran out. Raise it."
            found = unbounded(space, search.reached, failure)
        except KeyboardInterrupt:
            failure = "The composite fit was interrupted before it ended."
            found = unbounded(space, search.reached, failure)._replace(is_interrupted=True)
    return Composite(found, failure, Starts((search.reached,)))


def composite_start(
    rng_key: PRNGKeyArray, space: ParameterSpace, progress_bar: bool, deadline: float = math.inf
) -> Starts:
    """From a rough mean-field fit, unless that would know no more than the priors."""
    # Its table of ages grows with the rows to the power of the clocks.
    is_dear = any(len(each.likelihood.process.clocks) > 1 for each in space.evaluations)
    if is_dear or lost_cause(space.evaluations) is not None:
        return Starts((space.visited,))
    with Progress("start", progress_bar) as progress:
        search = Search(rng_key, space.with_jacobian(), progress, ROUGH_STEPS)
        # After a ValueError the sampler finds its own paths, or says why there are none.
        with suppress(OutOfTimeError, ValueError), time_limit(deadline):
            return _starts(search, search.modes(1))
    return Starts((search.reached,))


def _starts(search: Search, modes: Sequence[Outcome]) -> Starts:
    """The modes that matter, or the middle of the priors if mean field is lost at the best."""
    kept = [mode for mode, _ in search.shares(modes)]
    if lost_cause(search.space.run(kept[0].point.z, jax.random.key(0)).evaluations):
        return Starts((search.space.visited,))
    errors = None if search.hierarchy else np.linalg.norm(kept[0].spread, axis=1)
    return Starts(tuple(mode.point.z for mode in kept), errors)


class _Approximation:
    """The steps from the modes of a search to its estimates."""

    def __init__(self, search: Search, max_datasets: int, min_ess: int, can_sample: bool) -> None:
        self._search, self._space, self._reason = search, search.space, _RECOVERS
        self._max_datasets, self._min_ess, self._can_sample = max_datasets, min_ess, can_sample
        if can_sample and search.objective.is_simulated:
            search.objective, self._reason = search.smooth, f"{_BY_MEAN_FIELD} {_RECOVERS}"
        self._modes = search.modes(1)
        self._shares = search.shares(self._modes)
        self._mode = self._shares[0][0]

    def run(self) -> Composite:
        search, space, mode = self._search, self._space, self._mode
        if search.hierarchy is not None:
            return self._failed(mode.message)
        if (known := self._known_doubts()) and self._can_sample:
            return self._failed(next(iter(known.values())))
        draws = None
        if mode.converged and not known and self._has_exact_likelihood():
            draws = self._weighted_draws()
            if draws.fault is None:
                return Composite(from_weighted(search.next_key(), space, draws, _IS_EXACT))
        try:
            assessed = self._godambe(known)
        except ValueError as error:
            return self._failed(str(error))
        # A sampler would share these two doubts, or averaging over keys has dealt with them.
        against = [x for x in assessed.doubts if x.label not in (NOT_IDENTIFIED, NOISY)]
        if against:
            return self._failed(against[0].sentence, from_normal(search.next_key(), assessed))
        if not np.isfinite(assessed.sandwich.errors).all():
            return Composite(from_normal(search.next_key(), assessed, self._reason))
        try:
            draws = draws or self._weighted_draws()
        except OutOfTimeError:  # chains would take longer still
            normal = from_normal(search.next_key(), assessed, self._reason)
            return Composite(normal.doubting("not normal", _NO_TIME_FOR_SHAPE))
        if draws.fault is not None:
            normal = from_normal(search.next_key(), assessed)
            return self._failed(draws.fault, normal.doubting("not normal", draws.fault))
        draws, count = self._calibrated(draws, assessed), len(assessed.draws.scores)
        found = from_weighted(search.next_key(), space, draws, self._reason, count)
        return Composite(found.doubting_as(assessed))

    def _failed(self, failure: str, found: Estimates | None = None) -> Composite:
        starts = _starts(self._search, self._modes)
        return Composite(
            found or unbounded(self._space, self._mode.point.z, failure), failure, starts
        )

    def _known_doubts(self) -> dict[str, str]:
        """Those that need no simulation."""
        space, z = self._space, self._mode.point.z
        faults = {}
        if self._mode.converged:
            evaluate = self._search.surface.evaluate
            faults["latent values"] = latent_pull(space, evaluate, z, self._mode.spread)
        faults["needs the exact route"] = lost_cause(space.run(z, jax.random.key(0)).evaluations)
        for second, share in self._shares[1:2]:
            name = space.names[abs(second.point.z - z).argmax()]
            if share > _RIVAL:
                faults["several modes"] = (
                    f"A second mode, at another value of {name}, holds about {share:.0%} of the "
                    "posterior. Use the exact route of `infer`, or priors that rule one out."
                )
        return {label: why for label, why in faults.items() if why}

    def _has_exact_likelihood(self) -> bool:
        is_plain = self._space.counts_data_once and not self._search.objective.is_simulated
        return is_plain and all(map(has_exact_mean_field, self._space.evaluations))

    def _weighted_draws(self) -> WeightedDraws:
        search, key, mode = self._search, self._search.next_key(), self._mode
        search.progress.expect(3 * self._min_ess)
        density = functools.partial(search.smooth.values, key, search.progress)
        return weighted_draws(density, mode.point.z, mode.spread, self._min_ess, generator_of(key))

    def _godambe(self, known: dict[str, str]) -> Assessment:
        """The normal approximation without bias. A ValueError says why there is none."""
        search, outcome, z = self._search, self._mode, self._mode.point.z
        if (count := max(_PER_PARAMETER * len(z), _FEWEST_DATASETS)) > self._max_datasets:
            raise ValueError(
                f"Checking {len(z)} parameters would take {count} simulated data sets, "
                f"and the budget is {self._max_datasets}."
            )
        replicates = cheapest(Replicates(search.objective, search.next_key, search.progress), z)
        num_scored = 0
        # A simulated score may have a root although mean field has no maximum.
        if not is_exact(search.objective) and (outcome.converged or search.objective.is_simulated):
            equation = UnbiasedScore(replicates, search.hand_over(replicates.objective, outcome))
            outcome = equation.root(count, min(_LAST_DATASETS, self._max_datasets))
            z, num_scored = equation.latest if outcome.converged else (outcome.point.z, 0)
        if self._can_sample and not outcome.converged:
            raise ValueError(outcome.message)
        bootstrap = ParametricBootstrap("total", replicates, z, count)
        bootstrap.num_scores = max(count, num_scored)
        objective = Objective(self._space.at(outcome.point.z), search.objective.vary)
        if not outcome.converged:
            known, own = {"no estimate": outcome.message} | known, bootstrap.real_gradients()
            return Assessment(search.next_key(), objective, bootstrap, own, known)
        bootstrap.refine(self._max_datasets, generator_of(search.next_key()))
        return Assessment(search.next_key(), objective, bootstrap, None, known)

    def _calibrated(self, draws: WeightedDraws, assessed: Assessment) -> WeightedDraws:
        """Moved to the estimate without bias, and stretched as the sandwich stretches a curvature.

        That curvature is the mean over the simulated data sets, so that real data which say more
        than those, or less, keep their own width. A simulated factor's is not that of mean field.
        """
        root = self._mode.spread
        if not self._search.objective.is_simulated:
            root = inverse_root(assessed.draws.mean_curvature + assessed.curvatures.sum(axis=0))
        whitening = np.linalg.inv(root)
        excess = whitening @ assessed.sandwich.plain @ whitening.T
        stretch = root @ matrix_power(excess, 0.5) @ whitening
        return draws._replace(z=assessed.space.point + (draws.z - self._mode.point.z) @ stretch.T)
