"""Where a fit starts, and where it starts again."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import PRNGKeyArray

from numpyro_simba.fitting.ascent import Outcome
from numpyro_simba.program.keys import generator_of
from numpyro_simba.program.objective import Objective, Point
from numpyro_simba.program.space import MILDER, Vector

# An unconstrained standard error this large spans practically the whole support.
EDGE_ERROR = 5.0
_NUM_RESCUES = 3


class Starts:
    """Points with a finite density and gradient. `first` is z, or somewhere milder if need be."""

    def __init__(self, objective: Objective, z: Vector, rng_key: PRNGKeyArray) -> None:
        self._objective, self.key, self._generator = objective, rng_key, generator_of(rng_key)
        milder = [z * share - drop for share, drop in MILDER]
        for candidate in (*milder, *self._generator.uniform(-2, 2, (5, len(z)))):
            self.first = objective(candidate, rng_key)
            if self.first.is_finite:
                return
        raise ValueError(f"The fit cannot start. {objective.diagnose(z, rng_key)}")

    def several(self, count: int) -> list[Point]:
        return [self.first, *(self.scattered() for _ in range(count - 1))]

    def scattered(self) -> Point:
        offset = self._generator.uniform(-3, 3, len(self.first.z))
        trials = (self._objective(self.first.z + offset / 2**i, self.key) for i in range(12))
        return next((point for point in trials if point.is_finite), self.first)

    def rescues(self) -> Iterator[Point]:
        """The best of long moves along each axis in turn, then random points."""
        best = self.first
        for axis in np.eye(len(best.z)):
            moves = [self._objective(best.z + move * axis, self.key) for move in (-3, 3)]
            best = max([best, *(p for p in moves if p.is_finite)], key=lambda point: point.value)
        yield best
        for _ in range(_NUM_RESCUES):
            yield self.scattered()

    def is_stranded(self, outcome: Outcome) -> bool:
        """Whether a fit ran off to an edge.

        That is the mark of a common local maximum, where states change so fast that successive
        tests look independent.
        """
        errors = np.linalg.norm(outcome.spread, axis=1)
        return bool(((errors > EDGE_ERROR) & (abs(outcome.point.z - self.first.z) > 4)).any())
