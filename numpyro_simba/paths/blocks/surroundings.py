"""What the others mean for a block's members: the pressure on them, and their effect in return.

Members of a block share no listed contact, and their effect through those is exact. Through a
mixing too wide to list it is taken to first order, around a reference that does not depend on the
block's own paths.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from numpyro_simba.hmm.transitions.dynamics import Law
from numpyro_simba.likelihood.feedback.neighbours_weight import roles_of
from numpyro_simba.paths.inputs import Input
from numpyro_simba.paths.steps import Codes, Series, log_steps

# No slope is believed beyond this.
_STEEPEST = 5.0


class Block(NamedTuple):
    """Some individuals of one colour.

    Attributes:
        members: The whole colour. Its padding repeats someone.
        places: The same, with N for those who are not in the block.
        owner: For everyone, the place in `members` of the one who reaches them through a listed
            contact, or the width if there is none.
    """

    members: Int[Array, " width"]
    places: Int[Array, " width"]
    inside: Bool[Array, "individuals 1"]
    owner: Int[Array, " individuals"]


class Effects(NamedTuple):
    """For each member and step. A role is the set of listed inputs that a state sends.

    Attributes:
        law: Their own.
        by_role: For each set of `Surroundings` steps, the neighbours' log likelihood in each role.
        slopes: For each unlisted input, the others' log likelihood per unit sent.
    """

    law: Law
    by_role: list[list[Series]]
    slopes: dict[int, Series]


class Surroundings(NamedTuple):
    """`reference` is what each usually sends by each input, and `peaks` the most possible."""

    inputs: list[Input]
    is_listed: tuple[bool, ...]
    law: Callable[[list[Series]], Law]
    reference: Float[Array, "inputs individuals steps"]
    peaks: list[Any]
    floor: Array | float

    def roles(
        self, num_states: int
    ) -> tuple[Int[np.ndarray, " states"], Bool[np.ndarray, "roles inputs"]]:
        pairs = zip(self.inputs, self.is_listed, strict=True)
        return roles_of([each.sources if kept else () for each, kept in pairs], num_states)

    def effects(
        self,
        block: Block,
        sending: list[Series],
        steps: list[Codes],
        roles: Bool[np.ndarray, "roles inputs"],
        role_of: np.ndarray,
    ) -> Effects:
        """From what everyone sends and the steps that they take. The block's are not read."""
        usual = [
            jnp.where(block.inside, *pair) for pair in zip(self.reference, sending, strict=True)
        ]
        laws = [self._law_in_role(block, usual, role) for role in roles]
        own = [
            {j: prob[block.members] if len(prob) > 1 else prob for j, prob in laws[role][i].items()}
            for i, role in enumerate(role_of)
        ]
        by_role = [self._neighbours_log_likelihood(block, codes, laws) for codes in steps]
        return Effects(own, by_role, self._wide_slopes(block, steps[-1], usual))

    def _law_in_role(self, block: Block, usual: list[Series], role: np.ndarray) -> Law:
        """Everyone's law if the whole block sent just these of the listed inputs."""
        every = zip(usual, role.tolist(), self.peaks, self.is_listed, strict=True)
        sendings = [
            jnp.where(block.inside, peak * float(sends), sending) if kept else sending
            for sending, sends, peak, kept in every
        ]
        return self.law(list(map(Input.of, self.inputs, sendings)))

    def _neighbours_log_likelihood(
        self, block: Block, codes: Codes, laws: list[Law]
    ) -> list[Series]:
        """For member m in each role, the sum of log law(n's step) over those n whom m reaches."""
        width = len(block.members)
        if len(laws) == 1:
            return [jnp.zeros((width, codes.shape[1]))]
        owner = jnp.where(block.inside[:, 0], width, block.owner)
        return [jax.ops.segment_sum(log_steps(x, codes, self.floor), owner, width) for x in laws]

    def _wide_slopes(self, block: Block, codes: Codes, usual: list[Series]) -> dict[int, Series]:
        """d log p(the others' steps) / d(what each sends), with the block at its reference."""

        def outsiders(wide: dict[int, Series]) -> Array:
            sendings = [wide.get(r, sending) for r, sending in enumerate(usual)]
            law = self.law(list(map(Input.of, self.inputs, sendings)))
            return jnp.where(block.inside, 0.0, log_steps(law, codes, self.floor)).sum()

        slopes = jax.grad(outsiders)({r: x for r, x in enumerate(usual) if not self.is_listed[r]})
        return {
            r: jnp.clip(jnp.nan_to_num(slope[block.members]), -_STEEPEST, _STEEPEST)
            for r, slope in slopes.items()
        }
