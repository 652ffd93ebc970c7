"""From the sampler's paths, of hidden states and perhaps of slots, to the user's."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

from numpyro_simba._tracing.records import AnyArray, record, static
from numpyro_simba.hmm.presence import ABSENT
from numpyro_simba.paths.callbacks import Paths


@record
class Grid:
    """A column is an individual or, where stays are packed, a slot that several hold in turn.

    A cell of a path holds its hidden state, plus their number times the age in a stay.

    Attributes:
        declared_of: The declared state of each hidden state.
        size: The number of individuals.
    """

    declared_of: tuple[int, ...] = static()
    size: int = static()
    present: Bool[AnyArray, "times columns"] | None
    occupant: Int[AnyArray, "times columns"] | None

    @property
    def num_declared(self) -> int:
        return max(self.declared_of) + 1

    def declare(self, paths: Paths | np.ndarray) -> Int[Array, "times columns"]:
        states = (paths.T % len(self.declared_of)).astype(jnp.int8)
        if len(self.declared_of) > self.num_declared:
            states = jnp.asarray(self.declared_of, states.dtype)[states]
        return states if self.present is None else jnp.where(self.present, states, ABSENT)

    def states_of(self, cells: Int[np.ndarray, "*shape"]) -> Int[np.ndarray, "*shape"]:
        """The declared states of known cells, whether or not anyone is there."""
        num_ages = int(cells.max(initial=0)) // len(self.declared_of) + 1
        return np.tile(np.array(self.declared_of, np.int8), num_ages)[cells]

    def spread(self, values: Array, absent: ArrayLike) -> Array:
        """From (times, columns, ...) to (times, individuals, ...), after any axes of chains."""
        if self.present is None:
            return values
        if self.present.ndim > 2:
            return jax.vmap(lambda grid, each: grid.spread(each, absent))(self, values)
        rows, columns = jnp.indices(self.present.shape)
        who = jnp.where(self.present, self.individuals(rows, columns), self.size)
        whole = jnp.full((len(rows), self.size, *values.shape[2:]), absent, values.dtype)
        return whole.at[rows, who].set(values, mode="drop")

    def individuals(self, rows: Any, columns: Any) -> Any:
        return columns if self.occupant is None else self.occupant[rows, columns]

    @property
    def continuing(self) -> Any:
        """For each step and column, whether the same individual is there at both ends."""
        if self.present is None:
            return True
        both = self.present[1:] & self.present[:-1]
        return both if self.occupant is None else both & (self.occupant[1:] == self.occupant[:-1])
