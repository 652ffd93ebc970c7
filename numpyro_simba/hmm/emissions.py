"""Observation channels: how likely each value is in each state. A NaN has likelihood 1."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from numpyro_simba._tracing.records import is_traced, record
from numpyro_simba.hmm import families
from numpyro_simba.hmm.checks import as_floats, check_shape, grid_shapes, probability, state_index
from numpyro_simba.hmm.families import Family, Grid, safe_log

UNREPORTED = -1
"""The value, under `Reported`, of an individual whose state was not reported."""


class Reported:
    """An emission that reveals the true state with probability q, and otherwise `UNREPORTED`.

    Args:
        probabilities: Maps states to q: a scalar, (N,) or (T, N). Other states have q = 0.
    """

    def __init__(self, probabilities: Mapping[str, Any]) -> None:
        if not isinstance(probabilities, Mapping):
            raise TypeError(f"Reported takes a dict such as {{'I': 0.4}}, got {probabilities!r}.")
        self.probabilities = dict(probabilities)


@record
class ReportChannel:
    reporting: tuple[Float[Any, "#times #individuals"], ...]

    is_tabular = True

    def describe(self) -> str:
        return f"a state's index from 0 to {len(self.reporting) - 1}, or -1 for unreported"

    def supports(self, values: Any) -> Bool[Any, "times individuals"]:
        return (values >= UNREPORTED) & (values < len(self.reporting)) & (values == values.round())

    def likelihood(self, state: int, values: Grid) -> Grid:
        q = self.reporting[state]
        terms = jnp.where(values == UNREPORTED, 1 - q, q * (values == state))
        return jnp.where(jnp.isnan(values), 1.0, terms)

    def log_likelihood(self, state: int, values: Grid) -> Grid:
        return safe_log(self.likelihood(state, values))

    def sample(self, rng_key: PRNGKeyArray, states: Int[Array, "times individuals"]) -> Grid:
        q = jnp.select([states == k for k in range(len(self.reporting))], self.reporting)
        reported = jnp.where(jax.random.uniform(rng_key, states.shape) < q, states, UNREPORTED)
        return jnp.where(jnp.isnan(q), jnp.inf, reported)


@record
class DistributionChannel:
    distributions: tuple[Family, ...]

    @property
    def is_tabular(self) -> bool:
        """Whether the values are a few categories, whose probabilities cannot be extreme."""
        return all(isinstance(each, families.TABULAR) for each in self.distributions)

    @property
    def is_censored(self) -> bool:
        return any(isinstance(each, families.CENSORED) for each in self.distributions)

    def describe(self) -> str:
        return " or ".join(sorted(set(map(families.describe, self.distributions))))

    def supports(self, values: Any) -> Bool[Any, "times individuals"]:
        first, *rest = (each.support(values) for each in self.distributions)
        for supported in rest:
            first = first | supported
        return first

    def at_atoms(self, values: Grid) -> families.Cells:
        """Where some state gives exactly this value a probability, which no density can rival."""
        if not any(map(families.has_density, self.distributions)):
            return False
        found = [families.atoms(each, values) for each in self.distributions]
        found = [each for each in found if each is not False]
        return functools.reduce(jnp.logical_or, found) if found else False

    def likelihood(self, state: int, values: Grid) -> Grid:
        each = self.distributions[state]
        terms = sum(prob * (values == value) for value, prob in enumerate(families.table(each)))
        return jnp.where(jnp.isnan(values), 1.0, terms * families.spoiled(each, values))

    def log_likelihood(self, state: int, values: Grid) -> Grid:
        each = self.distributions[state]
        if isinstance(each, dist.BernoulliProbs | dist.CategoricalProbs):
            return safe_log(self.likelihood(state, values))
        logs = families.log_prob(each, values, self.at_atoms(values))
        return jnp.where(jnp.isnan(values), 0.0, logs * families.spoiled(each, values))

    def sample(self, rng_key: PRNGKeyArray, states: Int[Array, "times individuals"]) -> Grid:
        # Only one state's draw is kept for each cell, so the states can share the key.
        draws = [families.sample(each, rng_key, states.shape) for each in self.distributions]
        return jnp.select([states == k for k in range(len(draws))], draws)


Channel = ReportChannel | DistributionChannel


def make_channel(emission: Any, states: tuple[str, ...], grid: tuple[int, int]) -> Channel:
    if isinstance(emission, Reported):
        reporting = [as_floats("q", 0.0)] * len(states)
        for state, q in emission.probabilities.items():
            name = f"The reporting probability of {state!r}"
            q = as_floats(name, q)
            check_shape(name, q.shape, grid_shapes(*grid))
            reporting[state_index(states, state)] = _probability_or_gap(name, q)
        return ReportChannel(tuple(reporting))
    if not isinstance(emission, Mapping):
        raise TypeError(
            f"The emission is {emission!r}, but must be a dict from states to NumPyro "
            "distributions, or Reported({state: q})."
        )
    for state in emission:
        state_index(states, state)
    if missing := [state for state in states if state not in emission]:
        raise ValueError(f"The emission lacks {missing}: give a distribution for every state.")
    return DistributionChannel(tuple(_checked(state, emission[state], grid) for state in states))


def _probability_or_gap(name: str, q: Any) -> Any:
    """A series may have NaN where nobody looked. Under an observation that is still an error."""
    if q.ndim < 2:
        return probability(name, q)
    arrays: Any = jnp if is_traced(q) else np
    gaps = arrays.isnan(q)
    return arrays.where(gaps, np.nan, probability(name, arrays.where(gaps, 0, q)))


def _checked(state: str, distribution: Any, grid: tuple[int, int]) -> Family:
    name = f"The emission of {state!r}"
    if not isinstance(distribution, dist.Distribution):
        raise TypeError(
            f"{name} is {distribution!r}, but must be a NumPyro distribution such as "
            "dist.Bernoulli(0.8), or dist.Delta(0.0) for a value that is certain."
        )
    if distribution.event_shape:
        raise ValueError(
            f"{name} has event shape {distribution.event_shape}, but must give one number. "
            "Call .observe once for each channel."
        )
    shape = distribution.batch_shape
    if len(shape) > 2 or any(
        a not in (1, b) for a, b in zip(shape[::-1], grid[::-1], strict=False)
    ):
        check_shape(name, shape, grid_shapes(*grid))
    return families.family_of(distribution, grid)
