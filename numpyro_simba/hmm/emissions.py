"""Observation channels: how likely each value is in each state."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from numpyro_simba._tracing.records import record
from numpyro_simba.hmm.checks import as_floats, check_shape, grid_shapes, probability, state_index

UNREPORTED = -1
"""The value, under `Reported`, of an individual whose state was not reported."""

Grid = Float[Array, "times individuals"]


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
        return jnp.where(values == UNREPORTED, 1 - q, q * (values == state))

    def log_likelihood(self, state: int, values: Grid) -> Grid:
        return safe_log(self.likelihood(state, values))

    def sample(self, rng_key: PRNGKeyArray, states: Int[Array, "times individuals"]) -> Grid:
        q = jnp.select([states == k for k in range(len(self.reporting))], self.reporting)
        reported = jnp.where(jax.random.uniform(rng_key, states.shape) < q, states, UNREPORTED)
        return jnp.where(jnp.isnan(q), jnp.inf, reported)


@record
class DistributionChannel:
    distributions: tuple[dist.Distribution, ...]

    @property
    def is_tabular(self) -> bool:
        """Whether the values are a few categories, whose probabilities cannot be extreme."""
        return all(isinstance(each, _TABULAR) for each in self.distributions)

    def describe(self) -> str:
        return " or ".join(
            sorted({f"{type(d).__name__}'s {d.support}" for d in self.distributions})
        )

    def supports(self, values: Any) -> Bool[Any, "times individuals"]:
        first, *rest = (each.support(values) for each in self.distributions)
        for supported in rest:
            first = first | supported
        return first

    def likelihood(self, state: int, values: Grid) -> Grid:
        # NumPyro's Bernoulli clamps its probability, so a perfect test would not be perfect.
        each = self.distributions[state]
        if isinstance(each, dist.BernoulliLogits):
            table = [jax.nn.sigmoid(-each.logits), jax.nn.sigmoid(each.logits)]
        elif isinstance(each, dist.BernoulliProbs):
            table = [1 - each.probs, each.probs]
        else:
            table = list(jnp.moveaxis(each.probs, -1, 0))
        return sum(prob * (values == value) for value, prob in enumerate(table)) * _validity(each)

    def log_likelihood(self, state: int, values: Grid) -> Grid:
        each = self.distributions[state]
        if isinstance(each, dist.BernoulliProbs | dist.CategoricalProbs):
            return safe_log(self.likelihood(state, values))
        supported = each.support(values)
        safe = jnp.where(supported, values, each.support.feasible_like(values))
        if isinstance(each, dist.BinomialProbs):  # clamped too
            supported &= ((each.probs > 0) | (safe == 0)) & (
                (each.probs < 1) | (safe == each.total_count)
            )
        if isinstance(each, dist.CategoricalLogits):
            safe = safe.astype(int)
        return jnp.where(supported, each.log_prob(safe), -jnp.inf) * _validity(each)

    def sample(self, rng_key: PRNGKeyArray, states: Int[Array, "times individuals"]) -> Grid:
        # Only one state's draw is kept for each cell, so the states can share the key.
        draws = [
            jnp.where(
                jnp.isnan(_validity(each)), jnp.inf, each.expand(states.shape).sample(rng_key)
            )
            for each in self.distributions
        ]
        return jnp.select([states == k for k in range(len(draws))], draws)


Channel = ReportChannel | DistributionChannel
_TABULAR = (
    dist.BernoulliProbs,
    dist.BernoulliLogits,
    dist.CategoricalProbs,
    dist.CategoricalLogits,
)


def safe_log(value: Float[Array, "..."]) -> Float[Array, "..."]:
    """The logarithm, with a zero derivative at 0 in place of NaN."""
    return jnp.where(value == 0, -jnp.inf, jnp.log(jnp.where(value == 0, 1.0, value)))


def _validity(distribution: dist.Distribution) -> Float[Array, "#times #individuals"]:
    """1, or NaN where a parameter is invalid. NumPyro cannot check traced parameters."""
    valid = jnp.ones((), bool)
    for name, constraint in distribution.arg_constraints.items():
        value = vars(distribution).get(name)
        if value is not None and not dist.constraints.is_dependent(constraint):
            valid &= constraint(value) | (value == 0 if constraint.event_dim == 0 else False)
    return jnp.where(valid, 1.0, jnp.nan)


def make_channel(emission: Any, states: tuple[str, ...], grid: tuple[int, int]) -> Channel:
    if isinstance(emission, Reported):
        reporting = [as_floats("q", 0.0)] * len(states)
        for state, q in emission.probabilities.items():
            name = f"The reporting probability of {state!r}"
            q = as_floats(name, q)
            check_shape(name, q.shape, grid_shapes(*grid))
            reporting[state_index(states, state)] = probability(name, q)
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


def _checked(state: str, distribution: Any, grid: tuple[int, int]) -> dist.Distribution:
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
    while isinstance(distribution, dist.ExpandedDistribution):
        distribution = distribution.base_dist
    return distribution
