"""One factor at one value of the parameters."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from numpyro_simba.hmm.ages import history
from numpyro_simba.hmm.ages.history import Memory
from numpyro_simba.hmm.transitions.dynamics import Dynamics, Occupancy
from numpyro_simba.likelihood.observations import PathEvidence
from numpyro_simba.paths.callbacks import Paths
from numpyro_simba.paths.grid import Grid
from numpyro_simba.paths.tables import Evidence, Numbers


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
