"""Pressures that can be updated one sender at a time, even for a rate with a threshold.

Adding and removing weights leaves a rounding residue, which would make `pressure > 0` true. Whole
numbers leave none. So a common weight is kept outside the sum, as the model keeps it, and beside a
sum that is not whole goes the number of its senders.
"""

import jax.numpy as jnp
import numpy as np

from numpyro_simba._tracing.records import evolve, record, static
from numpyro_simba._tracing.subsets import Subset
from numpyro_simba.hmm.transitions.dynamics import (
    Law,
    Pressure,
    Pressures,
    RateDynamics,
    Row,
    Transition,
)


@record
class PressureUpdates:
    """Stands in for `dynamics`. Its pressures are the sums, and then the counts.

    Attributes:
        counted: The numbers of the pressures that need a count.
    """

    dynamics: RateDynamics
    counted: tuple[int, ...] = static()

    @property
    def transitions(self) -> tuple[Transition, ...]:
        return self.dynamics.transitions

    @property
    def pressures(self) -> list[Pressure]:
        sums = [
            evolve(each, weight=np.ones((1, 1))) if each.has_common_weight else each
            for each in self.dynamics.pressures
        ]
        counts = [evolve(sums[r], weight=1.0 * (sums[r].weight > 0)) for r in self.counted]
        return sums + counts

    def law_under(self, t: Row, values: Pressures, subset: Subset | None = None) -> Law:
        pressures = self.dynamics.pressures
        sums = list(values[: len(pressures)])
        for r, count in zip(self.counted, values[len(pressures) :], strict=True):
            least = jnp.finfo(count.dtype).tiny ** 0.5
            sums[r] = jnp.where(count > 0, jnp.maximum(sums[r], least), 0.0)
        scaled = [
            each.common_weight(t) * total if each.has_common_weight else total
            for each, total in zip(pressures, sums, strict=True)
        ]
        return self.dynamics.law_under(t, scaled, subset)
