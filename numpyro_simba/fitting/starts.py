"""Where a fit starts."""

from numpyro_simba.fitting.surface import Surface
from numpyro_simba.program.keys import generator_of
from numpyro_simba.program.objective import Point
from numpyro_simba.program.space import MILDER, Vector

# An unconstrained standard error this large spans practically the whole support.
EDGE_ERROR = 5.0


class Starts:
    """Points with a finite density and gradient. `first` is z, or somewhere milder if need be."""

    def __init__(self, surface: Surface, z: Vector) -> None:
        self._surface, self._generator = surface, generator_of(surface.key)
        milder = [z * share - drop for share, drop in MILDER]
        for candidate in (*milder, *self._generator.uniform(-2, 2, (5, len(z)))):
            (self.first,) = surface.evaluate([candidate])
            if self.first.is_finite:
                return
        if not (measurable := surface.common_rates(z)):
            raise ValueError(f"The fit cannot start. {surface.objective.diagnose(z, surface.key)}")
        self.first = max(measurable, key=surface.height)

    def several(self, count: int) -> list[Point]:
        return [self.first, *(self.scattered() for _ in range(count - 1))]

    def scattered(self) -> Point:
        offset = self._generator.uniform(-3, 3, len(self.first.z))
        trials = (self._surface.evaluate([self.first.z + offset / 2**i])[0] for i in range(12))
        return next((point for point in trials if point.is_finite), self.first)
