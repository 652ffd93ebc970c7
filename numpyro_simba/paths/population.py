"""One factor at one value of the parameters, and what a way of sweeping its paths must offer."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from numpyro_simba.hmm.dynamics import KernelDynamics, Law, RateDynamics
from numpyro_simba.paths.grid import Grid
from numpyro_simba.paths.redraw import Weights
from numpyro_simba.paths.steps import LOG_ZERO, Codes, Paths, along, encode, log_probability


class Population(NamedTuple):
    """All that the paths' density needs from the parameters.

    Attributes:
        initial: The log probability of each state at row 0.
        emissions: The log likelihood of each cell's data in each state, up to a shared term.
        extras: Whatever the sweeper asked for in `Sweeper.extras`.
    """

    dynamics: RateDynamics | KernelDynamics
    initial: Float[Array, "states individuals"]
    emissions: tuple[Float[Array, "individuals times"], ...]
    grid: Grid
    extras: Any

    @property
    def num_states(self) -> int:
        return len(self.emissions)

    @property
    def num_times(self) -> int:
        return self.emissions[0].shape[1]

    def own_weights(self, members: Any) -> Weights:
        """The log weights of the members' states that do not involve anyone else."""
        is_first = jnp.arange(self.num_times) == 0
        return [
            jnp.maximum(emission[members] + jnp.where(is_first, first[members, None], 0), LOG_ZERO)
            for emission, first in zip(self.emissions, self.initial, strict=True)
        ]


class Leniency(NamedTuple):
    """How far a sweep may depart from the model, which it does only to find the first paths.

    Attributes:
        floor: Stands for the log of a step's probability of 0.
        forced: Accept every proposal.
    """

    floor: Any = LOG_ZERO
    forced: Any = False


class Sweeper(Protocol):
    """A Markov kernel on one factor's paths that leaves their conditional law unchanged."""

    def extras(self, population: Population) -> Any:
        """Arrays that depend on the parameters and must be computed while the mixing is known."""

    def law(self, population: Population, codes: Codes) -> Law:
        """Everyone's law at every step, under the pressures of these paths."""

    def start(self, paths: Paths, num_states: int) -> Any:
        """The settings that `sweep` tunes."""

    def sweep(
        self,
        rng_key: PRNGKeyArray,
        population: Population,
        paths: Paths,
        tuning: Any,
        leniency: Leniency,
    ) -> tuple[Paths, Any, Float[Array, ""]]:
        """New paths, better settings, and the share of proposals accepted."""


def cell_terms(
    sweeper: Sweeper, population: Population, paths: Paths
) -> tuple[Float[Array, " individuals"], Float[Array, "individuals times"], Float[Array, "..."]]:
    """The log density of the paths and the data: its first states, its emissions and its steps."""
    codes = encode(paths, population.num_states)
    return (
        along(list(population.initial), paths[:, 0]),
        along(population.emissions, paths),
        log_probability(sweeper.law(population, codes), codes),
    )
