"""The mean-field log density as a search sees it: along lines, in steps of a large factor."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from numpyro_simba.fitting.scales import Scales
from numpyro_simba.program.objective import Objective, Point
from numpyro_simba.program.space import Mask, Vector

Series = Float[np.ndarray, " points"]

# A step multiplies a rate by 4.5. It is twice as long among rates that the data cannot measure.
STEP = 1.5
# A walk ends this far below its origin, or this far from it.
_DEEPEST, _LONGEST = 40.0, 45.0
# A site with more coordinates than this is walked as a whole.
_MOST_WALKED = 8


class Slice(NamedTuple):
    """The surface along a line through `origin`.

    Attributes:
        along: The coordinates that move.
        shifts: How far, in increasing order. One of them is 0.
    """

    origin: Vector
    along: Mask
    shifts: Series
    heights: Series

    def at(self, shift: float) -> Vector:
        return self.origin + shift * self.along

    @property
    def middle(self) -> int:
        return int(np.argmin(abs(self.shifts)))


class Surface:
    """Without `gradients` it compiles only the value, which is about three times cheaper."""

    def __init__(self, objective: Objective, rng_key: PRNGKeyArray, *, gradients: bool) -> None:
        self.objective, self.key, self.gradients = objective, rng_key, gradients

    @cached_property
    def scales(self) -> Scales:
        return Scales.of(self.objective)

    def evaluate(self, points: Sequence[Vector]) -> list[Point]:
        """Level beyond the limits at which an unbounded prior is cut off."""
        scales = self.scales

        def at(z: Vector) -> Point:
            held = scales.held(z)
            if not self.gradients:
                return Point(z, self.objective.terms(held, self.key)[0], np.zeros_like(z))
            _, value, gradient = self.objective(held, self.key)
            return Point(z, value, np.where(held == z, gradient, 0))

        return self.objective.map(at, points)

    def height(self, point: Point) -> float:
        """What modes are compared by."""
        if not point.is_finite:
            return -np.inf
        return point.value - self.scales.unearned(self.scales.held(point.z))

    def likelihood(self, z: Vector, height: float) -> float:
        """The factors' part of a height."""
        return height + self.scales.unearned(z) - self.objective.outside(z).value

    def common_rates(self, z: Vector) -> list[Point]:
        """The best slow and the best fast point at which all the rates are equal.

        A real number may be the log of a rate or a slope, so it is tried both moved and not.
        """
        scales, space = self.scales, self.objective.space
        is_scalar = np.array([name in space.shapes for name in space.names])
        positive = scales.rates & space.is_constrained
        moved = {
            tuple(mask) for mask in (positive, positive | scales.rates & is_scalar) if any(mask)
        }
        count = max(2, int(np.ceil((scales.fastest - scales.slowest) / STEP)))
        best = []
        for half in np.array_split(np.linspace(scales.slowest, scales.fastest - 1, count), 2):
            tried = [np.where(m, log + scales.offsets, z) for m in sorted(moved) for log in half]
            finite = [point for point in self.evaluate(tried) if point.is_finite]
            best += [max(finite, key=self.height)] if finite else []
        return best

    def lines(self) -> Iterator[Mask]:
        """One for each coordinate that a factor reads."""
        index = np.arange(len(self.scales.read))
        for place in self.objective.space.slices.values():
            own = index[place][self.scales.read[place]]
            for moving in [own] if len(own) > _MOST_WALKED else own:
                yield np.isin(index, moving)

    def walk(self, origin: Point, along: Mask) -> Slice:
        """Both ways, until the density has fallen out of sight or the parameter is at its limit."""
        found = {0.0: self.height(origin)}
        walks = [self._shifts(origin.z, along, side) for side in (-1, 1)]
        while steps := {walk: s for walk in walks if (s := next(walk, None)) is not None}:
            points = self.evaluate([origin.z + shift * along for shift in steps.values()])
            found.update(zip(steps.values(), map(self.height, points), strict=True))
            walks = [walk for walk, shift in steps.items() if found[shift] > found[0] - _DEEPEST]
        shifts, heights = np.array(sorted(found.items())).T
        return Slice(origin.z, along, shifts, heights)

    def _shifts(self, z: Vector, along: Mask, side: int) -> Iterator[float]:
        scales, distance = self.scales, STEP
        room = min(_LONGEST, (side * (scales.limits[side > 0] - z))[along].min())
        while distance <= room:
            yield side * distance
            log = (z - scales.offsets)[along].mean() + side * distance
            is_measurable = scales.slowest - 2 * STEP < log < scales.fastest + 3 * STEP
            distance += STEP if is_measurable else 2 * STEP
