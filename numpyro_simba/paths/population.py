"""One factor at one value of the parameters, and what a way of sweeping its paths must offer."""

from typing import NamedTuple, Protocol, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from numpyro_simba.hmm.ages import history
from numpyro_simba.hmm.ages.memory import Memory
from numpyro_simba.hmm.transitions.dynamics import KernelDynamics, Law, RateDynamics
from numpyro_simba.likelihood.evidence import AgedEvidence
from numpyro_simba.paths.backward_sampling import Weights
from numpyro_simba.paths.grid import Grid
from numpyro_simba.paths.steps import LOG_ZERO, Paths, along, encode, log_probability

ByCell = Float[Array, "individuals times"]


class Population(NamedTuple):
    """All that the paths' density needs from the parameters.

    Attributes:
        initial: The log probability of each state at row 0.
        emissions: The log likelihood of each cell's data in each state, up to a shared term.
        on_entry: What replaces `emissions` on a row of entry, or None if nothing does.
        by_age: The further emissions that depend on an age, if any.
        memory: The dynamics' tables by age. They are empty in a model without ages.
        observed: The cells that have data.
        extras: Whatever the sweeper asked for in `Sweeper.extras`.
    """

    dynamics: RateDynamics | KernelDynamics
    initial: Float[Array, "states individuals"]
    emissions: tuple[ByCell, ...]
    on_entry: tuple[ByCell, ...] | None
    by_age: AgedEvidence | None
    memory: Memory
    observed: Bool[Array, "individuals times"]
    grid: Grid
    extras: PyTree = None

    @property
    def rates(self) -> RateDynamics:
        """The dynamics, for a sweeper that is planned only for models written with rates."""
        return cast(RateDynamics, self.dynamics)

    @property
    def num_states(self) -> int:
        return len(self.emissions)

    @property
    def num_times(self) -> int:
        return self.emissions[0].shape[1]

    @property
    def aged(self) -> bool:
        """Whether some emission depends on an age."""
        return self.by_age is not None

    @property
    def has_memory(self) -> bool:
        """Whether there are ages, entries or introductions."""
        return self.dynamics.has_memory or self.on_entry is not None or self.aged

    @property
    def path_dtype(self) -> np.dtype:
        """The smallest that holds a state, and the age in it if it has a stay."""
        num_ages = self.memory.num_ages if self.memory.stays else 1
        return np.min_scalar_type(-self.num_states * num_ages)

    def log_emissions(self, paths: Paths) -> ByCell:
        states = paths % self.num_states if self.memory.stays else paths
        logs = along(self.emissions, states)
        if self.on_entry is not None:
            entered = history.entries(self.dynamics, paths.T).T
            logs = jnp.where(entered, along(self.on_entry, states), logs)
        return logs if self.by_age is None else logs + self.by_age(paths.T).T

    def own_weights(self, members: Array | slice) -> Weights:
        """The log weights of the members' states that do not involve anyone else."""
        is_first = jnp.arange(self.num_times) == 0
        return [
            jnp.maximum(emission[members] + jnp.where(is_first, first[members, None], 0), LOG_ZERO)
            for emission, first in zip(self.emissions, self.initial, strict=True)
        ]


class Relaxation(NamedTuple):
    """How far a sweep may depart from the model, which it does only to find the first paths.

    Attributes:
        floor: Stands for the log of a step's probability of 0.
        forced: Accept every proposal.
    """

    floor: Array | float = LOG_ZERO
    forced: bool | Array = False


class Sweeper(Protocol):
    """A Markov kernel on one factor's paths that leaves their conditional law unchanged."""

    def extras(self, population: Population) -> PyTree:
        """Arrays that depend on the parameters and must be computed while the mixing is known."""

    def log_terms(self, population: Population, paths: Paths) -> list[Array]:
        """Arrays whose total is the log density of the paths and the data."""

    def start(self, paths: Paths, num_states: int) -> PyTree:
        """The settings that `sweep` tunes."""

    def sweep(
        self,
        rng_key: PRNGKeyArray,
        population: Population,
        paths: Paths,
        tuning: PyTree,
        relaxation: Relaxation,
    ) -> tuple[Paths, PyTree, Float[Array, ""]]:
        """New paths, better settings, and the share of proposals accepted."""


def cell_terms(population: Population, paths: Paths, law: Law | None = None) -> list[Array]:
    """The log density of the paths and the data, by individual: first state, emissions and steps.

    Args:
        population: Any.
        paths: With the ages of the stays, as in `hmm/ages/memory.py`.
        law: If there is no memory, the law of every step may be given, which is faster.
    """
    seen = population.log_emissions(paths)
    if law is not None:
        steps = log_probability(law, encode(paths, population.num_states))
        return [along(list(population.initial), paths[:, 0]), seen, steps]
    certain = (jnp.ones(()),) * population.num_states
    logs = history.log_probabilities(population.memory, certain, paths.T)
    first = along(list(population.initial), paths[:, 0] % population.num_states)
    return [first + logs[0], seen, logs[1:].T]
