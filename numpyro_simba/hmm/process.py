"""What a built model amounts to, for the rooms that compute with it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from numpyro_simba._tracing.records import AnyArray
from numpyro_simba.hmm.draws import Occupancy
from numpyro_simba.hmm.observation.emissions import Channel
from numpyro_simba.hmm.presence import Mask
from numpyro_simba.hmm.transitions.dynamics import Dynamics

Clock = tuple[int, ...]
"""A set of declared states, in order, in which an age is counted."""

# Where a profile or an emission reads the age in a stay, the range of the ages kept for row 0.
_LEAST_FIRST_AGES, _MOST_FIRST_AGES = 128, 8192


class Process(NamedTuple):
    """Kept apart from `IndividualHMM`, whose public members stay for good.

    Attributes:
        initial: One array for each hidden state: a stage of a declared state.
        channels: They speak of declared states.
        grid: The numbers of rows and of individuals.
    """

    initial: Occupancy
    dynamics: Dynamics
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

    @property
    def has_entries(self) -> bool:
        """Whether some state is reported on entry."""
        return any(channel.on_entry for channel in self.channels)

    @property
    def has_memory(self) -> bool:
        """Whether there are ages, entries or introductions."""
        by_age = any(channel.aged for channel in self.channels)
        return self.dynamics.has_memory or self.has_entries or by_age

    @property
    def watched(self) -> set[Clock]:
        """The sets whose age a profile or an emission reads."""
        found = {emission.states for channel in self.channels for emission in channel.aged}
        read = {name for move in self.dynamics.transitions for name in move.reads}
        return found | {p.sources for p in self.dynamics.declared if p.profile and p.name in read}

    @property
    def clocks(self) -> tuple[Clock, ...]:
        """The sets whose age anything reads."""
        return tuple(sorted(self.watched | {(state,) for state in self.dynamics.stay_states}))

    @property
    def read_under_way(self) -> set[int]:
        """The states whose stay can be under way at row 0 or on arrival, with its age read."""
        dynamics, presence = self.dynamics, self.dynamics.presence
        fresh = {*dynamics.starts, *(() if presence is None else presence.arrive or ())}
        return {k for k in dynamics.stay_states if k in fresh and (k,) in self.watched}

    @property
    def num_ages(self) -> int:
        """For simulation and exact sampling. Only a stay that began before row 0 meets the cap."""
        is_read = any((state,) in self.watched for state in self.dynamics.stay_states)
        lengths = [x.longest for x in self.dynamics.stays if x.source in self.read_under_way]
        longest = min(max(filter(None, lengths), default=0), _MOST_FIRST_AGES)
        return self.grid[0] + max(self.grid[0], _LEAST_FIRST_AGES * is_read, longest)

    def declared_shares(
        self, shares: Float[AnyArray, "... times individuals hidden"]
    ) -> Float[np.ndarray, "... times individuals declared"]:
        """Known probabilities summed over the stages, and NaN for someone who is not there."""
        shares, declared_of = np.asarray(shares), np.array(self.declared_of)
        sums = [shares[..., declared_of == k].sum(axis=-1) for k in np.unique(declared_of)]
        there = True if self.present is None else np.asarray(self.present)[..., None]
        return np.where(there, np.stack(sums, axis=-1), np.nan)
