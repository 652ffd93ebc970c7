"""The parts of a population that never meet. A move is accepted or rejected in each on its own."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from numpyro_simba._tracing.records import AnyArray, record, static


@record
class Parts:
    labels: Int[AnyArray, " individuals"]
    count: int = static()

    @staticmethod
    def of(labels: Int[np.ndarray, " individuals"]) -> "Parts":
        return Parts(labels.astype(np.int32), int(labels.max()) + 1)

    def totals(self, values: Float[Array, "individuals ..."]) -> Float[Array, "parts ..."]:
        if self.count == 1:
            return values.sum(axis=0, keepdims=True)
        return jax.ops.segment_sum(values, self.labels, self.count)

    def accept(
        self,
        gains: Float[Array, " individuals"],
        chances: Float[Array, " individuals_and_one"],
        moving: Int[Array, " some"],
    ) -> Bool[Array, " individuals"]:
        """The Metropolis-Hastings test of each individual's part.

        Args:
            gains: Everyone's share of the log acceptance ratio.
            chances: Logs of uniforms. A part uses that of its first mover, who moves only once.
            moving: Those whose paths are proposed, padded with N.
        """
        size = len(gains)
        first = jax.ops.segment_min(moving, self.labels[jnp.minimum(moving, size - 1)], self.count)
        return (chances[jnp.minimum(first, size)] < self.totals(gains))[self.labels]
