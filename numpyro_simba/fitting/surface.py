"""A log density as a search sees it: where to start, and where else a mode may lie.

Rates are sought on a logarithmic scale. The data set it, whatever the priors' middle.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from numpyro_simba._tracing.records import is_traced
from numpyro_simba._tracing.staging import inputs_read, stage
from numpyro_simba.hmm.transitions.dynamics import RateDynamics
from numpyro_simba.program.keys import generator_of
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
        steps = np.asarray(dynamics.dt if isinstance(dynamics, RateDynamics) else 1.0, float)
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
