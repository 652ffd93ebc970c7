"""Find every mode that matters of a model's mean-field version.

Where rates are so fast or so slow that the data ignore them, the gradient vanishes or the priors
alone make a mode, and an ascent believes that it has arrived. So the search always looks elsewhere.
"""

import itertools
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
from jaxtyping import PRNGKeyArray

from numpyro_simba._reporting import Progress
from numpyro_simba.fitting.applicability import Hierarchy, find_hierarchy
from numpyro_simba.fitting.ascent import Outcome, Report, climb, maximise, rough_spread
from numpyro_simba.fitting.surface import BUMP, HOPELESS, Surface
from numpyro_simba.likelihood.likelihood import Likelihood
from numpyro_simba.program.keys import split_keys
from numpyro_simba.program.objective import Objective, Point
from numpyro_simba.program.space import ParameterSpace, Vector

# For an ascent that only starts a sampler, or checks an optimiser.
ROUGH_STEPS = 60
# Leaving one parameter's plateau can reveal another's.
_MOST_ROUNDS = 5
# A mode with less of the posterior than this would only trap a chain.
_NEGLIGIBLE = 1e-3
_WIDEST = 10.0
# A step in the unconstrained parameters that crosses a limit at which an ascent has stopped.
_JUST_UPHILL = 0.1


class Search:
    """One model's objectives, with the record of the steps taken.

    Attributes:
        objective: The model as written.
        smooth: Its mean-field version.
        steps: For each, its start's number, whether it was simulated, and the log density.
        reached: The highest point so far, for a caller whose time runs out.
    """

    def __init__(
        self, rng_key: PRNGKeyArray, space: ParameterSpace, progress: Progress, max_steps: int
    ) -> None:
        self.next_key, self.progress, self.max_steps = split_keys(rng_key), progress, max_steps
        if not space.names:
            raise ValueError("The model has no numpyro.sample or numpyro.param site to fit.")
        self.space, self.reached = space, space.visited
        self.objective = self.smooth = Objective(space)
        if self.objective.is_simulated:
            self.smooth = Objective(space, Likelihood.mean_field)
        self.steps: list[tuple[int, bool, float]] = []

    @cached_property
    def surface(self) -> Surface:
        return Surface(self.smooth, self.next_key())

    @cached_property
    def hierarchy(self) -> Hierarchy | None:
        return find_hierarchy(self.smooth, self.surface.first.z, self.surface.key)

    def modes(self, num_starts: int) -> list[Outcome]:
        """The distinct maxima, highest first."""
        if self.hierarchy is not None:
            return [self._with_scales_held(self.hierarchy)]
        self.progress.expect((num_starts + 2) * (10 + 3 * len(self.space.point)))
        starts = self.surface.starts(num_starts)
        best, *others = find_modes(self.surface, starts, self.max_steps, self.reporter)
        return [self.explained(best), *others]

    def explained(self, outcome: Outcome) -> Outcome:
        """With the cause, if an ascent stopped short because the density is NaN just uphill."""
        z, _, gradient = outcome.point
        if outcome.converged or not (steepest := abs(gradient).max()) > 0:
            return outcome
        (uphill,) = self.surface.evaluate([z + _JUST_UPHILL * gradient / steepest])
        if not np.isnan(uphill.value):
            return outcome
        fault = self.smooth.diagnose(uphill.z, self.surface.key)
        return outcome._replace(message=f"The model is invalid just beyond this point. {fault}")

    def shares(self, modes: Sequence[Outcome]) -> list[tuple[Outcome, float]]:
        """The modes that hold some of the posterior, with their shares by Laplace's method."""
        modes = [mode for mode in modes if mode is modes[0] or mode.converged]
        logs = np.array([self.surface.height(mode.point) for mode in modes])
        for i, mode in enumerate(modes):
            widths = np.linalg.svd(mode.spread, compute_uv=False)
            logs[i] += np.log(np.clip(widths, 1e-300, _WIDEST)).sum()
        shares = np.exp(logs - np.logaddexp.reduce(logs))
        return [(modes[i], shares[i]) for i in np.argsort(-shares) if shares[i] > _NEGLIGIBLE]

    def hand_over(self, objective: Objective, mode: Outcome) -> Outcome:
        """Where simulated steps begin. Mean field can mislead, and must not spoil a good start."""
        if not objective.is_simulated:
            return mode
        start, end = objective.with_key(self.surface.key)([self.surface.first.z, mode.point.z])
        if start.is_finite and start.value > end.value:
            spread = rough_spread(self.surface.evaluate, start.z)
            return mode._replace(point=start, spread=mode.spread if spread is None else spread)
        return mode

    def reporter(self, start: int, is_simulated: bool = False) -> Report:
        def report(point: Point) -> None:
            if all(point.value > value for _, _, value in self.steps):
                self.reached = point.z
            self.steps.append((start, is_simulated, point.value))
            self.progress.advance(note=f"log density {point.value:.2f}")

        return report

    def _with_scales_held(self, hierarchy: Hierarchy) -> Outcome:
        def evaluate(points: Sequence[Vector]) -> list[Point]:
            return [
                point._replace(gradient=np.where(hierarchy.scales, 0, point.gradient))
                for point in self.surface.evaluate(points)
            ]

        self.progress.expect(steps := min(self.max_steps, ROUGH_STEPS))
        end, _, _ = climb(evaluate, evaluate([self.surface.first.z])[0], steps, self.reporter(0))
        message = f"{hierarchy.describe(self.space)} Here the scale was held at its start."
        return Outcome(end, np.eye(len(end.z)), False, message)


class _AbandonedError(Exception):
    """An ascent is heading for a known mode, or for none that matters."""


def find_modes(
    surface: Surface, starts: Sequence[Point], max_steps: int, reporter: Callable[[int], Report]
) -> list[Outcome]:
    """The distinct modes, highest first.

    Ascents begin at `starts`, at rates that the data could measure, and at any other peak on a
    line through the best mode. `reporter` is given the number of each.
    """
    modes: list[Outcome] = []
    numbers = itertools.count()

    def ascend_from(points: Sequence[Point]) -> None:
        for start, number in zip(points, numbers, strict=False):
            with suppress(_AbandonedError):
                mode = _ascend(surface, start, modes, max_steps, reporter(number))
                modes.append(mode._replace(start=number))
                modes.sort(key=lambda each: -surface.height(each.point))

    ascend_from([*starts, *surface.common_rates(starts[0].z)])
    for _ in range(_MOST_ROUNDS):
        best = modes[0].point
        ascend_from(sorted(surface.other_peaks(best), key=surface.height, reverse=True))
        if surface.height(modes[0].point) < surface.height(best) + BUMP:
            break
    return [x for i, x in enumerate(modes) if not any(_is_same(x, higher) for higher in modes[:i])]


def _ascend(
    surface: Surface, start: Point, known: Sequence[Outcome], max_steps: int, report: Report
) -> Outcome:
    steps, patience = itertools.count(), 30 + 3 * min(len(start.z), 20)

    def watch(point: Point) -> None:
        report(point)
        is_behind = known and surface.height(point) < surface.height(known[0].point) - HOPELESS
        if (next(steps) > patience and is_behind) or any(_leads_to(x, point) for x in known):
            raise _AbandonedError

    space = surface.objective.space
    outcome = maximise(surface.evaluate, start, space.names, max_steps, watch)
    outcome = outcome._replace(point=outcome.point._replace(z=surface.held(outcome.point.z)))
    if (on_spike := surface.on_spike(outcome.point.z)).any():
        message = (
            f"The prior density of {space.named(on_spike)} is unbounded towards an "
            "edge of its support, such as 0, and the data do not hold it back, so there is no "
            "mode. Use a prior whose density is bounded there, such as Exponential, or a Normal "
            "prior on the logarithm."
        )
        return outcome._replace(converged=False, message=message)
    return outcome


def _distance(outcome: Outcome, z: Vector) -> float:
    """In the outcome's standard errors."""
    return float(np.linalg.norm(np.linalg.lstsq(outcome.spread, z - outcome.point.z)[0]))


def _leads_to(outcome: Outcome, point: Point) -> bool:
    # On a plateau everything is within a standard error.
    is_near = abs(point.z - outcome.point.z).max() < 1 and _distance(outcome, point.z) < 1
    return outcome.converged and is_near and point.value < outcome.point.value + 0.05


def _is_same(one: Outcome, other: Outcome) -> bool:
    distances = _distance(one, other.point.z), _distance(other, one.point.z)
    is_level = abs(one.point.value - other.point.value) < BUMP
    return (min(distances) if is_level else max(distances)) < 2
