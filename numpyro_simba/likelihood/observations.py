"""Observations, checked against a model, and what they say about each hidden state."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, SupportsIndex, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PyTree

from numpyro_simba._reporting import warn
from numpyro_simba._tracing.records import is_traced, known, record
from numpyro_simba.hmm.ages import history
from numpyro_simba.hmm.ages.history import Memory, is_within
from numpyro_simba.hmm.arguments import Numbers
from numpyro_simba.hmm.checks import as_floats, check_shape
from numpyro_simba.hmm.model import IndividualHMM, process_of
from numpyro_simba.hmm.observation.emissions import AgedEmission, Channel, DistributionChannel
from numpyro_simba.hmm.observation.families import PerCell, has_density
from numpyro_simba.hmm.presence import check_attendance
from numpyro_simba.hmm.process import Process
from numpyro_simba.hmm.slots import Slots, ever, totals
from numpyro_simba.hmm.transitions.dynamics import Dynamics

NO_OBSERVATIONS = (
    "obs is None, so there are no data to fit. Pass the observations. To simulate data, call "
    "hmm.simulate or run the model under numpyro.infer.Predictive."
)
Observations = Float[Any, "times individuals channels"]


class Labels(NamedTuple):
    times: pd.Index
    individuals: pd.Index
    channels: pd.Index

    def place(self, row: SupportsIndex, individual: SupportsIndex) -> str:
        time = self.times.astype(str)[int(row)]
        return f"individual {self.individuals[int(individual)]} at time {time}"


def labels_of(hmm: IndividualHMM, obs: Numbers) -> Labels:
    """The labels of a `Panel` or a data frame, and positions otherwise."""
    given = [getattr(obs, name, None) for name in Labels._fields]
    if isinstance(obs, pd.DataFrame):
        given = [obs.index, obs.columns, None]
    pairs = zip(given, full_shape(hmm), strict=True)
    return Labels(*(pd.RangeIndex(size) if x is None else pd.Index(x) for x, size in pairs))


def full_shape(hmm: IndividualHMM) -> tuple[int, int, int]:
    """The numbers of times, individuals and channels."""
    return hmm.num_times, hmm.num_individuals, len(process_of(hmm).channels)


def event_shape(hmm: IndividualHMM) -> tuple[int, ...]:
    shape = full_shape(hmm)
    return shape[:2] if shape[2] == 1 else shape


def shaped_observations(hmm: IndividualHMM, obs: Numbers | None) -> Observations:
    """The observations with an axis of channels, after any leading axes of data sets."""
    if obs is None:
        raise ValueError(NO_OBSERVATIONS)
    values = as_floats("obs", obs)
    shape, full = event_shape(hmm), full_shape(hmm)
    if values.shape != full:
        if values.shape[-len(shape) :] != shape:
            axes = "(times, individuals)" if len(shape) == 2 else "(times, individuals, channels)"
            check_shape("obs", values.shape, {axes: shape})
        values = values.reshape(*values.shape[: -len(shape)], *full)
    return values


def supported(hmm: IndividualHMM, values: Observations, labels: Labels) -> Observations:
    """The values, once checked. Traced ones that are wrong will give a NaN likelihood."""
    values = check_attendance(process_of(hmm).present, values, labels.place)
    if not is_traced(values):
        _check_support(hmm, np.asarray(values), labels)
    return values


def _check_support(hmm: IndividualHMM, values: np.ndarray, labels: Labels) -> None:
    for c, channel in enumerate(process_of(hmm).channels):
        column = values[..., c]
        with jax.ensure_compile_time_eval(), np.errstate(invalid="ignore"):
            allowed = known(_on_each(channel.supports, column))
        # A support that moves with the parameters is not known yet.
        bad = np.isinf(column) if allowed is None else ~(allowed | np.isnan(column))
        if bad.any():
            place = tuple(np.argwhere(bad)[0])
            where = f" in channel {labels.channels[c]}" if len(labels.channels) > 1 else ""
            raise ValueError(
                f"The observation {column[place]:g} of {labels.place(*place[-2:])}{where} is "
                f"outside the emission's support: {channel.describe()}. {bad.sum()} values are. "
                "Code a missing test as NaN."
            )
        if isinstance(channel, DistributionChannel) and column.ndim == 2:
            _warn_if_densities_are_unused(channel, column)


def _on_each(function: Callable[[PyTree], PyTree], grids: np.ndarray) -> PyTree:
    """Apply a function of one (T, N) array across any leading axes."""
    if grids.ndim == 2:
        return function(grids)
    return jnp.stack([_on_each(function, each) for each in grids])


def _warn_if_densities_are_unused(channel: DistributionChannel, values: np.ndarray) -> None:
    if not any(map(has_density, channel.distributions)):
        return
    with jax.ensure_compile_time_eval():
        exact = known(channel.at_atoms(cast(jax.Array, values)))
    missing = np.isnan(values)
    if exact is not None and (exact | missing).all() and len(np.unique(values[~missing])) > 2:
        warn(
            f"The emission mixes counts and densities ({channel.describe()}), and every "
            "observation is a count, which a density gives with probability 0. If the values are "
            "rounded, use a discrete family in every state.",
            RuntimeWarning,
        )


def evidence(
    channels: Sequence[Channel],
    states: Sequence[int],
    obs: Observations,
    log_space: bool,
    slots: Slots | None = None,
) -> tuple[list[PerCell], Float[Array, " individuals"]]:
    """The terms of each of some declared states (logs if `log_space`), and a shared log factor.

    If some state is reported on entry, each state's terms for a row of entry follow. Those that
    depend on an age are left out.
    """
    has_entries = any(channel.on_entry for channel in channels)
    terms, valid = [], jnp.ones(obs.shape[:2], bool)
    for c, channel in enumerate(channels):
        values = obs[..., c]
        valid &= jnp.isnan(values) | channel.supports(values)
        own = channel.terms(values, log_space)
        if has_entries:
            own += channel.terms(values, log_space, is_entry=True) if channel.on_entry else own
        terms.append(own)
    combine = jnp.add if log_space else jnp.multiply
    emissions = [functools.reduce(combine, each) for each in zip(*terms, strict=True)]
    offset = jnp.where(ever(~valid, slots), jnp.nan, 0.0)
    if log_space:
        # What the states share is kept apart, so it cannot swamp the simulations' differences.
        peak = jax.lax.stop_gradient(functools.reduce(jnp.maximum, emissions))
        peak = jnp.where(peak == -jnp.inf, 0.0, peak)
        emissions, offset = [each - peak for each in emissions], offset + totals(peak, slots)
    # Through the emissions, an unsupported value spoils the gradient as well as the value.
    emissions = [emission * jnp.where(valid, 1.0, jnp.nan) for emission in emissions]
    firsts = range(0, len(emissions), max(states) + 1)
    return [emissions[first + state] for first in firsts for state in states], offset


def by_age(
    channels: Sequence[Channel], obs: Observations, num_ages: int
) -> list[Float[Array, "times ages individuals"]]:
    """The log terms of each emission that depends on an age."""

    def table(channel: Any, emission: AgedEmission, values: PerCell) -> Array:
        ages = jnp.arange(num_ages) * emission.dt
        return jax.vmap(lambda age: channel.log_term(emission.at_age(age), values), 0, 1)(ages)

    return [table(x, each, obs[..., c]) for c, x in enumerate(channels) for each in x.aged]


@record
class AgedEvidence:
    """Maps hidden paths to the log terms of the emissions that depend on an age."""

    memory: Memory
    channels: tuple[Channel, ...]
    obs: Observations

    def __call__(self, paths: history.Paths) -> PerCell:
        rows, total = history.snapshots(self.memory, paths), jnp.zeros(paths.shape)
        for c, channel in enumerate(self.channels):
            for emission in channel.aged:
                assert isinstance(channel, DistributionChannel)
                family = emission.by_cell(rows.ages[emission.states] * emission.dt)
                is_read = is_within(self.memory.dynamics, rows.states, emission.states)
                total += jnp.where(is_read, channel.log_term(family, self.obs[..., c]), 0.0)
        return total


class PathEvidence(NamedTuple):
    """The log likelihood of the observations given hidden paths, in parts that add up.

    Attributes:
        ordinary: For each hidden state, the terms of a row on which it is not entered.
        on_entry: Those that replace them on a row of entry, or None if they are the same.
        by_age: The further terms that depend on an age, or None.
        shared: What each individual's states have in common.
    """

    ordinary: list[PerCell]
    on_entry: list[PerCell] | None
    by_age: AgedEvidence | None
    shared: Float[Array, " individuals"]

    @staticmethod
    def of(process: Process, obs: Observations, slots: Slots | None = None) -> "PathEvidence":
        """Given `slots`, the process and the observations are theirs."""
        states, count, aged = process.declared_of, len(process.declared_of), None
        logs, shared = evidence(process.channels, states, obs, log_space=True, slots=slots)
        if any(channel.aged for channel in process.channels):
            aged = AgedEvidence(Memory.of(process), process.channels, jnp.asarray(obs))
        return PathEvidence(logs[:count], logs[count:] or None, aged, shared)

    def log_terms(self, dynamics: Dynamics, paths: history.Paths) -> PerCell:
        """Each cell's term, less the `shared` ones."""
        is_state = [paths % len(self.ordinary) == k for k in range(len(self.ordinary))]
        logs = jnp.select(is_state, self.ordinary)
        if self.on_entry is not None:
            entered = history.entries(dynamics, paths)
            logs = jnp.where(entered, jnp.select(is_state, self.on_entry), logs)
        return logs if self.by_age is None else logs + self.by_age(paths)
