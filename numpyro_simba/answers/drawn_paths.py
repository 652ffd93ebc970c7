"""Joint draws of the parameters and of everyone's hidden paths."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from numpyro_simba.paths.agreement import evenly
from numpyro_simba.paths.traces import Draw

_MOST_BYTES, _FEWEST_PER_CHAIN = 2**28, 20


class DrawnPaths(NamedTuple):
    """`paths` has an array for each factor, laid out as the sampler's."""

    z: Float[np.ndarray, "draws parameters"]
    paths: tuple[Int[np.ndarray, "draws columns times"], ...]

    @staticmethod
    def of(chains: Sequence[Sequence[Draw]], most: int) -> "DrawnPaths":
        """Equally many from each chain in turn, and at most so many."""
        count = min(most, *map(len, chains))
        z, paths = zip(*(c[i] for c in chains for i in evenly(len(c), count)), strict=True)
        return DrawnPaths(np.array(z), tuple(map(np.stack, zip(*paths, strict=True))))

    def by_chain(self, num_chains: int) -> list[list[Draw]]:
        places = np.arange(len(self.z)).reshape(num_chains, -1)
        return [[Draw(self.z[i], tuple(x[i] for x in self.paths)) for i in own] for own in places]


def most_draws(paths: Sequence[Array], wanted: int, num_chains: int) -> int:
    """How many draws of such paths each chain should keep, if `wanted` are wanted in all."""
    affordable = _MOST_BYTES // sum(each.nbytes for each in paths)
    return max(min(wanted, affordable) // num_chains, _FEWEST_PER_CHAIN)
