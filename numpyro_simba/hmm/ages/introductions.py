"""Index cases: each group gets exactly one, on a step that is not known."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from numpyro_simba._tracing.records import is_traced, known, record, static
from numpyro_simba.hmm.arguments import GroupLabels
from numpyro_simba.hmm.checks import check_shape, factorize
from numpyro_simba.hmm.draws import Noise, draw
from numpyro_simba.hmm.observation.families import safe_log
from numpyro_simba.hmm.presence import Mask, Probabilities

Flags = Bool[Array, " individuals"]


@record
class Introduction:
    """Until a group has had its introduction, nobody else in it leaves the first state.

    Attributes:
        groups: Each individual's group, numbered from 0.
        targets: The probability of each state that the index case may enter.
        num_steps: T - 1, the steps on which it may come.
    """

    groups: Int[ArrayLike, " individuals"]
    targets: Probabilities
    num_groups: int = static()
    num_steps: int = static()

    @staticmethod
    def of(
        targets: Probabilities, labels: GroupLabels | None, grid: tuple[int, int]
    ) -> "Introduction":
        if is_traced(labels):
            raise ValueError(
                "The groups of .introduce decide the shapes of the computation, so they cannot be "
                "traced. Keep them a NumPy array, and close over it in the model."
            )
        if grid[0] < 2:
            raise ValueError(".introduce needs a step to happen on, but num_times is 1.")
        codes = np.zeros(grid[1], np.int32)
        if labels is not None:
            codes = factorize("The groups label of .introduce", labels)[0]
        check_shape("The groups of .introduce", codes.shape, {"(individuals,)": grid[1:]})
        return Introduction(codes, targets, int(codes.max()) + 1, grid[0] - 1)

    def hazard(self, t: Int[ArrayLike, "..."]) -> Float[Array, "..."]:
        """The chance that the step from row t brings it to a group that has had none."""
        return 1 / jnp.maximum(self.num_steps - t, 1)

    def in_group(self, values: Array) -> Float[Array, " individuals"]:
        """For each individual, the sum over their group, themselves included."""
        return jax.ops.segment_sum(values.astype(float), self.groups, self.num_groups)[self.groups]

    def draw(self, noise: Noise, t: Int[Array, ""], held: Flags) -> Float[Array, " individuals"]:
        """The next states of those `held` in the first state by a group that is waiting."""
        everyone = jnp.arange(len(held))

        def is_least(values: Array, among: Flags) -> Flags:
            values = jnp.where(among, values, values.max())
            least = jax.ops.segment_min(values, self.groups, self.num_groups)
            return among & (values == least[self.groups])

        chosen = is_least(everyone, is_least(noise.bits(1), held))
        state = draw(noise.bits(2), self.targets, default=min(self.targets))
        return jnp.where(chosen & (noise.uniform(3) < self.hazard(t)), state, 0.0)

    def log_terms(
        self, t: Int[Array, ""], held: Flags, after: Int[Array, " individuals"]
    ) -> Float[Array, " individuals"]:
        """For those `held`, terms whose sum over a group is the log probability of its step."""
        count = jnp.maximum(self.in_group(held), 1)
        leaving = self.in_group(held & (after != 0))
        entering = sum(prob * (after == state) for state, prob in self.targets.items())
        chance = jnp.where(leaving == 1, self.hazard(t) / count * entering, 0.0)
        waiting = jnp.where(leaving == 0, jnp.log1p(-self.hazard(t)) / count, 0.0)
        return jnp.where(after != 0, safe_log(chance), waiting)

    def check_attendance(self, present: Mask) -> None:
        """Every step is as likely as any other, so each needs someone to whom it could happen."""
        if (mask := known(present)) is None or (groups := known(self.groups)) is None:
            return
        attended = np.zeros((self.num_groups, self.num_steps), bool)
        np.logical_or.at(attended, groups, (mask[:-1] & mask[1:]).T)
        for group, row in np.argwhere(~attended)[:1]:
            raise ValueError(
                f"Nobody in the group of individual {np.argmax(groups == group)} is present for "
                f"the step from row {row}, on which .introduce may bring its case. Keep a member "
                "of each group present throughout, with NaN for the rows on which nobody looked."
            )
