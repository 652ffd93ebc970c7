"""What a built model amounts to, for the rooms that compute with it."""

from typing import NamedTuple

from numpyro_simba.hmm.dynamics import KernelDynamics, Occupancy, RateDynamics
from numpyro_simba.hmm.emissions import Channel


class Process(NamedTuple):
    """Kept apart from `IndividualHMM`, whose public members stay for good.

    Attributes:
        grid: The numbers of rows and of individuals.
    """

    initial: Occupancy
    dynamics: RateDynamics | KernelDynamics
    channels: tuple[Channel, ...]
    grid: tuple[int, int]
