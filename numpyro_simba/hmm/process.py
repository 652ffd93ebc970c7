"""What a built model amounts to, for the rooms that compute with it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from numpyro_simba.hmm.dynamics import KernelDynamics, Occupancy, RateDynamics
from numpyro_simba.hmm.emissions import Channel
from numpyro_simba.hmm.presence import ABSENT, Mask


class Process(NamedTuple):
    """Kept apart from `IndividualHMM`, whose public members stay for good.

    Attributes:
        initial: One array for each hidden state: a stage of a declared state.
        channels: They speak of declared states.
        grid: The numbers of rows and of individuals.
    """

    initial: Occupancy
    dynamics: RateDynamics | KernelDynamics
    channels: tuple[Channel, ...]
    grid: tuple[int, int]

    @property
    def declared_of(self) -> tuple[int, ...]:
        """The declared state of each hidden state."""
        return self.dynamics.declared_of

    @property
    def present(self) -> Mask | None:
        """None if everyone is there throughout."""
        return None if self.dynamics.presence is None else self.dynamics.presence.mask

    def declare(
        self, paths: Int[Any, "... times individuals"]
    ) -> Int[Array, "... times individuals"]:
        """Hidden states as declared ones, and `ABSENT` for someone who is not there."""
        states = jnp.asarray(self.declared_of)[paths]
        return states if self.present is None else jnp.where(self.present, states, ABSENT)

    def declared_shares(
        self, shares: Float[Any, "... times individuals hidden"]
    ) -> Float[np.ndarray, "... times individuals declared"]:
        """Known probabilities summed over the stages, and NaN for someone who is not there."""
        shares, declared_of = np.asarray(shares), np.array(self.declared_of)
        sums = [shares[..., declared_of == k].sum(axis=-1) for k in np.unique(declared_of)]
        there = True if self.present is None else np.asarray(self.present)[..., None]
        return np.where(there, np.stack(sums, axis=-1), np.nan)
