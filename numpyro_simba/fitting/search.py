"""Find every mode that matters of a model's mean-field version.

Where rates are so fast or so slow that the data ignore them, the gradient vanishes or the priors
alone make a mode, and an ascent believes that it has arrived. So the search always looks elsewhere.
Rates are sought on a logarithmic scale, which the data set whatever the priors' middle.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from numpyro_simba._reporting import Progress
from numpyro_simba._tracing.records import is_traced
from numpyro_simba._tracing.staging import inputs_read, stage
from numpyro_simba.fitting.applicability import Hierarchy, find_hierarchy
from numpyro_simba.fitting.ascent import Outcome, Report, climb, maximise, rough_spread
from numpyro_simba.likelihood.likelihood import Likelihood
from numpyro_simba.program.keys import generator_of, split_keys
from numpyro_simba.program.objective import Objective, Point
from numpyro_simba.program.sites import support_of
from numpyro_simba.program.space import MILDER, Mask, ParameterSpace, Params, Vector, constraining

# In log density: a bump that is more than rounding, and a peak too low to lead anywhere.
BUMP, HOPELESS = 0.5, 15.0
# A step multiplies a rate by 4.5. It is twice as long among rates that the data cannot measure.
_STEP = 1.5
# A walk ends this far below its origin, or this far from it.
_DEEPEST, _LONGEST = 40.0, 45.0
# A site with more coordinates than this is walked as a whole.
_MOST_WALKED = 8
# How far an unconstrained value is followed. A sigmoid rounds to 1 soon after the second.
_FARTHEST, _FARTHEST_LOGIT = 30.0, 15.0
_LEVEL = 1e-4
# For an ascent that only starts a sampler, or checks an optimiser.
ROUGH_STEPS = 60
# Leaving one parameter's plateau can reveal another's.
_MOST_ROUNDS = 5
# A mode with less of the posterior than this would only trap a chain.
_NEGLIGIBLE = 1e-3
_WIDEST = 10.0
# A step in the unconstrained parameters that crosses a limit at which an ascent has stopped.
_JUST_UPHILL = 0.1


class Surface:
    """An objective under one key, cut off where a prior's density grows without bound.

    Attributes:
        is_unbounded: The coordinates that have such a prior.
    """

    def __init__(self, objective: Objective, rng_key: PRNGKeyArray) -> None:
        self.objective, self.key, space = objective, rng_key, objective.space
        self._slowest, self._fastest = measurable(space)
        self._is_read, self._is_rate = _roles(space)
        widths, constrained = support_widths(space), space.is_constrained
        # What is added to the log of a small value to give the coordinate.
        self._offsets = -np.log(np.where(np.isfinite(widths), widths, 1))
        # The arrays below have a row for the lower edge of the support, and one for the upper.
        sides, reach = np.array([[-1], [1]]), np.where(constrained, _FARTHEST, np.inf)
        self._limits = np.array([-reach, np.where(np.isfinite(widths), _FARTHEST_LOGIT, reach)])
        edges = np.where(constrained, self._limits, space.visited)
        slopes = np.array([objective.outside(edge).gradient for edge in edges])
        is_growing = constrained & np.isfinite(slopes) & (sides * slopes > _LEVEL)
        self._spikes = np.where(is_growing, slopes, 0)
        self._stops = np.where(is_growing, self._limits, sides * np.inf)
        self.is_unbounded: Mask = is_growing[0] | is_growing[1]

    def held(self, z: Vector) -> Vector:
        """Stopped at the limits towards which the density grows."""
        return np.clip(z, *self._stops)

    def on_spike(self, z: Vector) -> Mask:
        """The coordinates that have followed an unbounded prior density as far as they can."""
        return (z < self._stops[0] + 1) | (z > self._stops[1] - 1)

    def evaluate(self, points: Sequence[Vector]) -> list[Point]:
        """Level beyond those limits."""

        def at(z: Vector) -> Point:
            held, value, gradient = self.objective(self.held(z), self.key)
            return Point(z, value, np.where(held == z, gradient, 0))

        return self.objective.map(at, points)

    def height(self, point: Point) -> float:
        """What modes are compared by: the log density, less what unbounded priors add to it."""
        if not point.is_finite:
            return -np.inf
        z, (falling, rising) = self.held(point.z), self._spikes
        return point.value - float(falling @ np.minimum(z, 0) + rising @ np.maximum(z, 0))

    @cached_property
    def first(self) -> Point:
        """The space's point if the density and its gradient are finite there, or a milder one."""
        z = self.objective.space.point
        milder = [z * share - drop for share, drop in MILDER]
        for candidate in (*milder, *generator_of(self.key).uniform(-2, 2, (5, len(z)))):
            if (point := self.evaluate([candidate])[0]).is_finite:
                return point
        if not (others := self.common_rates(z)):
            raise ValueError(f"The fit cannot start. {self.objective.diagnose(z, self.key)}")
        return max(others, key=self.height)

    def starts(self, count: int) -> list[Point]:
        """`first`, and finite points scattered around it."""
        found = [self.first]
        for offset in generator_of(self.key).uniform(-3, 3, (count - 1, len(self.first.z))):
            trials = (self.evaluate([self.first.z + offset / 2**i])[0] for i in range(12))
            found.append(next((point for point in trials if point.is_finite), self.first))
        return found

    def common_rates(self, z: Vector) -> list[Point]:
        """The best slow and the best fast point at which all the rates are equal.

        A real number may be the log of a rate or a slope, so it is tried both moved and not.
        """
        space = self.objective.space
        is_scalar = np.array([name in space.shapes for name in space.names])
        positive = self._is_rate & space.is_constrained
        moved = {
            tuple(mask) for mask in (positive, positive | self._is_rate & is_scalar) if any(mask)
        }
        count = max(2, int(np.ceil((self._fastest - self._slowest) / _STEP)))
        best = []
        for half in np.array_split(np.linspace(self._slowest, self._fastest - 1, count), 2):
            tried = [np.where(m, log + self._offsets, z) for m in sorted(moved) for log in half]
            finite = [point for point in self.evaluate(tried) if point.is_finite]
            best += [max(finite, key=self.height)] if finite else []
        return best

    def other_peaks(self, origin: Point) -> Iterator[Point]:
        """Each way along each coordinate that a factor reads: the highest point after a rise."""
        index = np.arange(len(origin.z))
        for place in self.objective.space.slices.values():
            own = index[place][self._is_read[place]]
            for moving in [own] if len(own) > _MOST_WALKED else own:
                for points in self._walk(origin, np.isin(index, moving)):
                    heights = np.array(list(map(self.height, points)))
                    is_peak = heights > np.minimum.accumulate(heights) + BUMP
                    if (is_peak := is_peak & (heights > heights[0] - HOPELESS)).any():
                        yield points[np.where(is_peak, heights, -np.inf).argmax()]

    def _walk(self, origin: Point, along: Mask) -> list[list[Point]]:
        """Both ways, until the density has fallen out of sight or the parameter is at its limit."""
        walks = {side: self._stations(origin.z, along, side) for side in (-1, 1)}
        found = {side: [origin] for side in walks}
        while ahead := {side: z for side in walks if (z := next(walks[side], None)) is not None}:
            for side, point in zip(ahead, self.evaluate(list(ahead.values())), strict=True):
                found[side].append(point)
                if not self.height(point) > self.height(origin) - _DEEPEST:
                    del walks[side]
        return list(found.values())

    def _stations(self, z: Vector, along: Mask, side: int) -> Iterator[Vector]:
        room, distance = (side * (self._limits[int(side > 0)] - z))[along].min(), _STEP
        while distance <= min(room, _LONGEST):
            yield z + side * distance * along
            log = (z - self._offsets)[along].mean() + side * distance
            is_measurable = self._slowest - 2 * _STEP < log < self._fastest + 3 * _STEP
            distance += _STEP if is_measurable else 2 * _STEP


def support_widths(space: ParameterSpace) -> Vector:
    """Of each coordinate's support, if that is an interval; else infinite."""
    widths = []
    for name, shape in space.shapes.items():
        support = support_of(space.sites[name])
        width = getattr(support, "upper_bound", np.inf) - getattr(support, "lower_bound", -np.inf)
        widths.append(np.broadcast_to(np.asarray(width, float), shape).ravel())
    return np.concatenate(widths)


def measurable(space: ParameterSpace) -> tuple[float, float]:
    """The logs of the rates that give one event in all the data, and one a step to everyone."""
    exposure, shortest = 0.0, np.inf
    for evaluation in space.evaluations:
        process = evaluation.likelihood.process
        dynamics, (num_times, size) = process.dynamics, process.grid
        steps = np.asarray(dynamics.dt, float)
        exposure += size * num_times * steps.mean()
        shortest = min(shortest, steps[steps > 0].min(initial=np.inf))
    return -float(np.log(exposure)), -float(np.log(shortest))


def _roles(space: ParameterSpace) -> tuple[Mask, Mask]:
    """The coordinates that some factor depends on, and those that its moves do. It only traces."""

    def parts(free: Params) -> list[list[Array]]:
        run = space.model.run(constraining(free), jax.random.key(0))
        processes = [each.likelihood.process for each in run.evaluations]
        whole = [(each.initial, each.dynamics, each.channels) for each in processes]
        moves = [each.dynamics for each in processes]
        return [list(filter(is_traced, jax.tree.leaves(tree))) for tree in (whole, moves)]

    dtype = jnp.result_type(float)
    free = {name: jax.ShapeDtypeStruct(shape, dtype) for name, shape in space.shapes.items()}
    names, masks = sorted(free), np.zeros((2, len(space.point)), bool)
    for mask, leaves in zip(masks, inputs_read(stage(parts, free)), strict=True):
        for position in frozenset().union(*leaves):
            mask[space.slices[names[position]]] = True
    return masks[0], masks[1]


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
