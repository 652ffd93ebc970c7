"""The neighbours' weight, for the likelihood's feedback and for the exact sampler alike.

    w(k) = prod_m p(m's step | the pressures if n were in state k) / p(m's step | the actual ones)

States that exert the same pressures share a role, and so a weight. Callers differ only in how they
find the neighbours m and sum over them.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from numpyro_simba.likelihood.population_state import remainder

# The simulated state has weight 1, and a possible state beats it by e^40 with chance e^-40.
LOG_CAP = 40.0


class LogProduct(NamedTuple):
    """A product as the log of its non-zero factors and a count of zeros, so it can be divided."""

    log: Float[Array, "..."]
    zeros: Float[Array, "..."]

    @staticmethod
    def of_ratio(new: Array, old: Array) -> "LogProduct":
        factors, zeros = split_ratio(new, old)
        return LogProduct(jnp.log(factors), zeros)

    def map(self, function: Callable[[Array], Array]) -> "LogProduct":
        return LogProduct(function(self.log), function(self.zeros))

    def times(self, other: "LogProduct") -> "LogProduct":
        return LogProduct(self.log + other.log, self.zeros + other.zeros)

    def over(self, other: "LogProduct") -> "LogProduct":
        return LogProduct(self.log - other.log, self.zeros - other.zeros)

    def collapse(self) -> Array:
        return jnp.where(self.zeros > 0.5, 0.0, jnp.exp(jnp.minimum(self.log, LOG_CAP)))

    def floored(self, floor: Array | float) -> Array:
        """The log, where `floor` stands for that of 0."""
        return self.log + jnp.where(self.zeros == 0, 0.0, self.zeros * floor)


def split_ratio(new: Array, old: Array) -> tuple[Array, Array]:
    """new / old with 1 in place of each zero, and the zeros above less the zeros below."""
    factors = jnp.where(new > 0, new, 1.0) / jnp.where(old > 0, old, 1.0)
    return factors, jnp.where(new > 0, 0.0, 1.0) - jnp.where(old > 0, 0.0, 1.0)


def shifted(pressure: ArrayLike, more: Array | np.ndarray | float) -> Array:
    """The pressure if someone sent so much more."""
    return remainder(pressure, -more)


def roles_of(
    sources: Sequence[tuple[int, ...]], num_states: int
) -> tuple[Int[np.ndarray, " states"], Bool[np.ndarray, "roles pressures"]]:
    """From each pressure's source states: each state's role, and what each role sends."""
    sends = [tuple(state in each for each in sources) for state in range(num_states)]
    distinct = list(dict.fromkeys(sends))
    return np.array([distinct.index(each) for each in sends]), np.array(distinct, bool)
