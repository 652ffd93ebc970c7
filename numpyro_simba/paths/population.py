"""One factor at one value of the parameters, and the layout of its paths."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from numpyro_simba._tracing.records import AnyArray, record, static
from numpyro_simba.hmm.ages import history
from numpyro_simba.hmm.ages.history import Memory
from numpyro_simba.hmm.presence import ABSENT
from numpyro_simba.hmm.transitions.dynamics import Dynamics, Occupancy
from numpyro_simba.likelihood.observations import PathEvidence
from numpyro_simba.paths.callbacks import Paths
from numpyro_simba.paths.tables import Evidence, Numbers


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
        states = jnp.asarray(self.declared_of, jnp.int8)[paths.T % len(self.declared_of)]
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


class Population(NamedTuple):
    """All that the paths' density needs from the parameters.

    Attributes:
        initial: The probability of each state at row 0.
        memory: The dynamics, with their tables by age. Those are empty in a model without ages.
        likelihood: Of the data, given the paths.
        observed: The cells that have data.
        tables: The numbers that the loops read, but for those that depend on the paths.
        evidence: The `likelihood` as the loops read it.
    """

    initial: Occupancy
    memory: Memory
    likelihood: PathEvidence
    observed: Bool[Array, "times columns"]
    grid: Grid
    tables: Numbers | None = None
    evidence: Evidence = Evidence(None, None, None)

    @property
    def dynamics(self) -> Dynamics:
        return self.memory.dynamics

    @property
    def num_states(self) -> int:
        return self.memory.num_states

    @property
    def shape(self) -> tuple[int, int]:
        """That of the paths."""
        return self.observed.shape[1], self.observed.shape[0]

    @property
    def path_dtype(self) -> np.dtype:
        """The smallest that holds a state, and the age in it if it has a stay."""
        num_ages = self.memory.num_ages if self.memory.stays else 1
        return np.min_scalar_type(-self.num_states * num_ages)

    def log_emissions(self, paths: Paths) -> Float[Array, "times columns"]:
        return self.likelihood.log_terms(self.dynamics, paths.T)

    def cell_terms(self, paths: Paths) -> Float[Array, "times columns"]:
        """The log density of the paths and the data by the model's definition, which is slow."""
        steps = history.log_probabilities(self.memory, self.initial, paths.T)
        return steps + self.log_emissions(paths)

    def stacked_emissions(self) -> Float[Array, "states columns times"]:
        every = [*self.likelihood.ordinary, *(self.likelihood.on_entry or ())]
        return jnp.stack([each.T for each in every]).astype(jnp.float32)
