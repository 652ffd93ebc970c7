"""Observation channels: how likely each value is in each state. A NaN has likelihood 1."""

import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from numpyro_simba._tracing.records import AnyArray, evolve, numpy_for, record, static
from numpyro_simba._tracing.staging import Staged
from numpyro_simba.hmm.ages.distributions import stage_by_age
from numpyro_simba.hmm.arguments import Numbers
from numpyro_simba.hmm.checks import as_floats, check_shape, grid_shapes, probability, state_index
from numpyro_simba.hmm.labelled import axes_of, remember
from numpyro_simba.hmm.observation import families
from numpyro_simba.hmm.observation.families import Family, PerCell, safe_log

UNREPORTED = -1
"""The value, under `Reported`, of an individual whose state was not reported."""


class Reported:
    """An emission that reveals the true state with probability q, and otherwise `UNREPORTED`.

    Args:
        probabilities: Maps states to q: a scalar, (N,) or (T, N). Other states have q = 0.
        on_entry: A state can be reported only on the row on which it is entered, as an onset is.
            That is never row 0, nor a row of arrival. Every other row is `UNREPORTED`.
    """

    def __init__(self, probabilities: Mapping[str, Numbers], *, on_entry: bool = False) -> None:
        if not isinstance(on_entry, bool | np.bool_):
            raise TypeError(f"on_entry is {on_entry!r}, but must be True or False.")
        if not isinstance(probabilities, Mapping):
            raise TypeError(f"Reported takes a dict such as {{'I': 0.4}}, got {probabilities!r}.")
        self.probabilities = dict(probabilities)
        self.on_entry = bool(on_entry)
        remember(self, *axes_of("Reported", probabilities))


@record
class ReportChannel:
    reporting: tuple[Float[AnyArray, "#times #individuals"], ...]
    on_entry: bool = static()

    is_tabular = True
    aged = ()

    def describe(self) -> str:
        return f"a state's index from 0 to {len(self.reporting) - 1}, or -1 for unreported"

    def supports(self, values: AnyArray) -> Bool[AnyArray, "times individuals"]:
        return (values >= UNREPORTED) & (values < len(self.reporting)) & (values == values.round())

    def terms(self, values: PerCell, log_space: bool, is_entry: bool = False) -> list[PerCell]:
        """Each state's likelihood, or its log, on rows of entry or on the others."""
        results = []
        for state, q in enumerate(self.reporting):
            q = q if is_entry or not self.on_entry else jnp.zeros(())
            terms = jnp.where(values == UNREPORTED, 1 - q, q * (values == state))
            results.append(jnp.where(jnp.isnan(values), 1.0, terms))
        return list(map(safe_log, results)) if log_space else results

    def sample(self, rng_key: PRNGKeyArray, states: Int[Array, "times individuals"]) -> PerCell:
        q = jnp.select([states == k for k in range(len(self.reporting))], self.reporting)
        reported = jnp.where(jax.random.uniform(rng_key, states.shape) < q, states, UNREPORTED)
        return jnp.where(jnp.isnan(q), jnp.inf, reported)


@record
class AgedEmission:
    """A distribution that depends on the age in some states.

    Attributes:
        at_age: Maps one age, in units of time, to a `Family`.
        by_cell: Maps an age for each cell to one.
    """

    states: tuple[int, ...] = static()
    at_age: Staged
    by_cell: Staged
    dt: Float[AnyArray, ""]


@record
class DistributionChannel:
    """The states in `aged` are listed as at age 0, but their `terms` leave that likelihood out."""

    distributions: tuple[Family, ...]
    aged: tuple[AgedEmission, ...] = ()

    on_entry = False

    def at(self, ages: Mapping[tuple[int, ...], Int[Array, "..."]]) -> "DistributionChannel":
        """The channel as one without ages, given those of each cell in steps."""
        found = list(self.distributions)
        for emission in self.aged:
            family = emission.by_cell(ages[emission.states] * emission.dt)
            found = [family if k in emission.states else each for k, each in enumerate(found)]
        return evolve(self, distributions=tuple(found), aged=())

    @property
    def is_tabular(self) -> bool:
        """Whether the values are a few categories, whose probabilities cannot be extreme."""
        return all(isinstance(each, families.TABULAR) for each in self.distributions)

    @property
    def is_censored(self) -> bool:
        return any(isinstance(each, families.CENSORED) for each in self.distributions)

    def describe(self) -> str:
        return " or ".join(sorted(set(map(families.describe, self.distributions))))

    def supports(self, values: AnyArray) -> Bool[AnyArray, "times individuals"]:
        found = [each.support(values) for each in self.distributions]
        if any(_may_move(self.distributions[each.states[0]].support) for each in self.aged):
            found.append(numpy_for(values).isfinite(values))
        return functools.reduce(operator.or_, found)

    def at_atoms(self, values: PerCell) -> families.Where:
        """Where some state gives exactly this value a probability, which no density can rival."""
        if not any(map(families.has_density, self.distributions)):
            return False
        found = [families.atoms(each, values) for each in self.distributions]
        for emission in self.aged:
            if found[emission.states[0]] is not False:
                by_age = jax.vmap(lambda age, e=emission: families.atoms(e.at_age(age), values))
                found.append(jnp.any(by_age(jnp.arange(len(values)) * emission.dt), axis=0))
        return functools.reduce(operator.or_, found)

    def terms(self, values: PerCell, log_space: bool, is_entry: bool = False) -> list[PerCell]:
        aged = {state for emission in self.aged for state in emission.states}
        term, nothing = (self.log_term, 0.0) if log_space else (self.term, 1.0)
        return [
            jnp.full_like(values, nothing) if state in aged else term(family, values)
            for state, family in enumerate(self.distributions)
        ]

    def term(self, family: Family, values: PerCell) -> PerCell:
        terms = sum(prob * (values == value) for value, prob in enumerate(families.table(family)))
        return jnp.where(jnp.isnan(values), 1.0, terms * families.spoiled(family, values))

    def log_term(self, family: Family, values: PerCell) -> PerCell:
        if isinstance(family, dist.BernoulliProbs | dist.CategoricalProbs):
            return safe_log(self.term(family, values))
        logs = families.log_prob(family, values, self.at_atoms(values))
        return jnp.where(jnp.isnan(values), 0.0, logs * families.spoiled(family, values))

    def sample(self, rng_key: PRNGKeyArray, states: Int[Array, "times individuals"]) -> PerCell:
        # Only one state's draw is kept for each cell, so the states can share the key.
        draws = [families.sample(each, rng_key, states.shape) for each in self.distributions]
        return jnp.select([states == k for k in range(len(draws))], draws)


Channel = ReportChannel | DistributionChannel


def make_channel(
    emission: Mapping[Any, Any] | Reported,
    states: tuple[str, ...],
    grid: tuple[int, int],
    step: Callable[[str], ArrayLike],
) -> Channel:
    """`step(name)` is the length of a step, and refuses uneven ones in that name."""
    if isinstance(emission, Reported):
        reporting = [as_floats("q", 0.0)] * len(states)
        for state, q in emission.probabilities.items():
            name = f"The reporting probability of {state!r}"
            q = as_floats(name, q)
            check_shape(name, q.shape, grid_shapes(*grid))
            reporting[state_index(states, state)] = _probability_or_gap(name, q)
        return ReportChannel(tuple(reporting), emission.on_entry)
    if not isinstance(emission, Mapping):
        raise TypeError(
            f"The emission is {emission!r}, but must be a dict from states to NumPyro "
            "distributions, or Reported({state: q})."
        )
    found: dict[int, Family] = {}
    aged = []
    for key, value in emission.items():
        listed = [state_index(states, each) for each in (key if isinstance(key, tuple) else [key])]
        name = f"The emission of {key!r}"
        if not listed:
            raise ValueError("A key of the emission is empty: name at least one state.")
        if callable(value) and not isinstance(value, dist.Distribution | type):
            aged.append(_by_age(name, tuple(sorted(listed)), value, grid, step(name)))
            family = aged[-1].at_age(np.zeros((), jnp.result_type(float)))
        else:
            family = _checked(name, value, grid)
        for k in listed:
            if k in found:
                raise ValueError(f"The emission names {states[k]!r} twice: keep one.")
            found[k] = family
    if missing := [state for k, state in enumerate(states) if k not in found]:
        raise ValueError(f"The emission lacks {missing}: give a distribution for every state.")
    return DistributionChannel(tuple(found[k] for k in range(len(states))), tuple(aged))


def _by_age(
    name: str,
    states: tuple[int, ...],
    function: Callable[..., dist.Distribution],
    grid: tuple[int, int],
    dt: Any,
) -> AgedEmission:
    def family(age: Array) -> Family:
        return _checked(f"{name} at an age", function(age), grid)

    at_one_age, by_cell = (stage_by_age(name, family, shape) for shape in ((), grid))
    return AgedEmission(states, at_one_age, by_cell, dt)


def _may_move(support: dist.constraints.Constraint) -> bool:
    """Whether a support has bounds that its distribution's parameters could set."""
    is_own = isinstance(support, Staged)
    return is_own or not any(support is each for each in vars(dist.constraints).values())


def _probability_or_gap(name: str, q: AnyArray) -> AnyArray:
    """A series may have NaN where nobody looked. Under an observation that is still an error."""
    if q.ndim < 2:
        return probability(name, q)
    arrays = numpy_for(q)
    gaps = arrays.isnan(q)
    return arrays.where(gaps, np.nan, probability(name, arrays.where(gaps, 0, q)))


def _checked(name: str, distribution: dist.Distribution, grid: tuple[int, int]) -> Family:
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
