"""Refuse dynamics that have no meaning, and say why a law is not a distribution."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from numpyro_simba._tracing.lookups import strays
from numpyro_simba._tracing.records import AnyArray, is_traced, known
from numpyro_simba._tracing.staging import Staged
from numpyro_simba.hmm.ages.durations import Stay, total_share
from numpyro_simba.hmm.ages.history import Memory, is_cut_off
from numpyro_simba.hmm.checks import ROUNDING, in_range
from numpyro_simba.hmm.draws import Occupancy
from numpyro_simba.hmm.presence import Mask
from numpyro_simba.hmm.process import Process
from numpyro_simba.hmm.transitions.dynamics import KernelDynamics, RateDynamics, is_distribution


def even_step(name: str, dt: Float[ArrayLike, " #steps"] | tuple[float]) -> Float[ArrayLike, ""]:
    """The one length of all the steps, by which ages are counted."""
    if not isinstance(dt, tuple) and known(dt) is None:
        if jnp.size(dt) > 1:
            raise ValueError(
                f"{name} counts an age in even steps, so a traced dt must be a scalar."
            )
        return jnp.reshape(dt, ())
    lengths = np.asarray(dt, jnp.result_type(float))
    if not lengths.max() * (1 - 10 * ROUNDING) < lengths.min():
        raise ValueError(
            f"{name} counts an age, which needs even steps longer than 0, but dt runs from "
            f"{lengths.min():g} to {lengths.max():g}. Put the data on an even grid, with rows of "
            "NaN where nobody looked."
        )
    return lengths[:1].reshape(())


def check_combination(states: Sequence[str], dynamics: RateDynamics) -> None:
    """Of stays and introductions with the other moves."""
    for state in dynamics.stay_states:
        if dynamics.continuous:
            raise ValueError(
                f"The stay in {states[state]!r} is a whole number of rows, but continuous=True "
                "lets a state be entered and left between two. Drop it, or use stages=."
            )
        for move in (each for each in dynamics.transitions if each.source == state):
            name = f"{states[state]} -> {states[move.target]}"
            if not move.is_rate:
                raise ValueError(
                    f"{name} has prob= alone, but another move out of {states[state]} has a stay. "
                    "Give it a stay too if prob is its share, or a rate if it competes."
                )
            if move.stages > 1:
                raise ValueError(
                    f"{name} has stages={move.stages}, but another move out of {states[state]} has "
                    "a stay. A state has one clock: give this move a stay, or drop its stages."
                )
    if (introduction := dynamics.introduction) is not None:
        if 0 in dynamics.stay_states or dynamics.declared_of.count(0) > 1:
            raise ValueError(
                f".introduce holds everyone in {states[0]!r} until their group's first case, so "
                "that state can have neither a stay nor stages. Leave it by plain rates."
            )
        if dynamics.presence is not None:
            introduction.check_attendance(dynamics.presence.mask)


def check_shares(states: Sequence[str], stays: Sequence[Stay]) -> None:
    for state in sorted({move.source for move in stays}):
        moves = [move for move in stays if move.source == state]
        if len(moves) > 1 and any(move.share is None for move in moves):
            raise ValueError(
                f"{len(moves)} moves out of {states[state]} have a stay, so each needs prob=, its "
                "share. The shares must sum to 1."
            )
        unless_whole(f"The shares (prob=) of the stays in {states[state]}", total_share(moves))


def unless_whole(name: str, total: Float[ArrayLike, "..."]) -> Float[ArrayLike, "..."]:
    """0 where some probabilities sum to 1. Any other sum raises or, if traced, gives NaN."""
    if (values := known(total)) is None:
        return jnp.where(jnp.abs(total - 1) < 100 * ROUNDING, 0.0, jnp.nan)
    for value in values[~(abs(values - 1) < 100 * ROUNDING)][:1]:
        raise ValueError(f"{name} sum to {value:g}, but must sum to 1.")
    return 0.0


def describe_fault(
    states: tuple[str, ...],
    dynamics: RateDynamics | KernelDynamics,
    row: int,
    occupancy: Occupancy,
    individuals: Sequence[Hashable],
    time: Hashable,
) -> str | None:
    """The first invalid rate or probability of the step from `row`, if there is one."""
    t = jnp.int32(row)

    def place(n: int) -> str:
        return f"for individual {individuals[int(n)]} at time {time}"

    if isinstance(dynamics, KernelDynamics):
        matrices = np.asarray(dynamics.declared_matrices(t, jnp.stack(occupancy, axis=-1)))
        for n, state in np.argwhere(~is_distribution(matrices))[:1]:
            return (
                f"The kernel's row for state {states[state]!r} is {matrices[n, state]} {place(n)}. "
                "Each row must be non-negative and sum to 1."
            )
        return None

    for pressure in dynamics.pressures:
        for n in np.flatnonzero(np.isnan(pressure.weight_at(t)))[:1]:
            return (
                f"The weight of {pressure.name!r} is negative or not finite {place(n)}. "
                "Weights must be finite and at least 0."
            )
    pressures = dynamics.pressure_values(t, occupancy, one_hot=False)
    leaving = np.zeros((len(states), len(individuals)))
    declared = jax.device_get(dynamics.declared_values(t, pressures))
    for move, values in zip(dynamics.transitions, declared, strict=True):
        values = np.broadcast_to(values, len(individuals))
        kind = "rate" if move.is_rate else "probability"
        name = f"The {kind} of {states[move.source]} -> {states[move.target]}"
        for n in np.flatnonzero(values < 0)[:1]:
            return (
                f"{name} is negative ({values[n]:g}) {place(n)}. "
                "Use priors with positive support, or exp() of a linear predictor."
            )
        for n in np.flatnonzero(~np.isfinite(values))[:1]:
            return (
                f"{name} is {values[n]} {place(n)}: it overflowed, or one of its inputs is NaN. "
                "Centre and scale the covariates, and check them for missing values."
            )
        leaving[move.source] += 0 if move.is_rate else values
    for state, n in np.argwhere(leaving > 1 + ROUNDING)[:1]:
        return (
            f"The probability of leaving {states[state]} is {leaving[state, n]:g} {place(n)}, "
            "which is above 1. Use rate= in place of prob=, or bound the probabilities."
        )
    return None


def describe_memory_fault(
    states: tuple[str, ...], process: Process, individuals: Sequence[Hashable]
) -> str | None:
    """The first invalid stay, profile or introduction, if there is one."""
    dynamics, memory = process.dynamics, Memory.of(process)
    for state, table in memory.stays.items():
        for n in np.flatnonzero(np.isnan(table.first).any(axis=0))[:1]:
            return (
                f"The stay in {states[state]!r} is not valid for individual {individuals[int(n)]}. "
                "Check its distribution's parameters, and that the moves' prob= sum to 1."
            )
        if state in process.read_under_way and is_cut_off(process, memory, state):
            return (
                f"A stay in {states[state]!r} that is under way at row 0 may be older than the "
                f"{memory.num_ages} steps that are kept, and a profile or an emission still "
                "changes with the age then. Give the stay a fixed upper bound, as "
                "TruncatedGamma(..., high=1000) has, or use longer steps."
            )
    for pressure, weights in zip(dynamics.pressures, memory.profiles, strict=True):
        for age in np.flatnonzero(weights is not None and np.isnan(weights))[:1]:
            return (
                f"The profile of {pressure.name!r} is negative or not finite at the age "
                f"{age * float(dynamics.dt[0]):g}. It must be finite and at least 0 from age 0 on."
            )
    if dynamics.introduction and np.isnan(sum(dynamics.introduction.targets.values())).any():
        return "The introduction probabilities are not valid: they must sum to 1."
    return None


class Bounded(NamedTuple):
    """A scalar, (N,), (T, 1) or (T, N) that must lie between 0 and `high`.

    Attributes:
        is_sent: A weight counts on the step by which its individual leaves. A rate does not.
    """

    name: str
    values: AnyArray
    remedy: str
    high: float = np.inf
    is_sent: bool = False

    def check(self, present: Mask | None, may_be_missing: bool = False) -> None:
        """Raise if a known value that is read is out of range."""
        values, mask = known(self.values), None if present is None else known(present)
        if values is None or self._is_valid(values).all():
            return
        read: Any = np.ones(values.shape, bool)
        if values.ndim == 2:
            read[-1] = False
        if present is not None and values.ndim:
            if mask is None:
                return
            steps = mask[:-1] if self.is_sent else mask[:-1] & mask[1:]
            if values.ndim == 1:
                read = steps.any(axis=0)
            else:
                read[:-1] = steps if values.shape[1] > 1 else steps.any(axis=1, keepdims=True)
        if may_be_missing and values.ndim:
            read &= ~np.isnan(values)
        in_range(self.name, np.where(read, values, 0), self.remedy, self.high)

    def marked(self) -> Float[AnyArray, "..."]:
        """The values, with NaN where they are out of range, to spoil whatever does read them."""
        values = known(self.values)
        if values is not None:
            valid = self._is_valid(values)
            return self.values if valid.all() else np.where(valid, values, np.nan)
        if not self.values.ndim:
            return in_range(self.name, self.values, self.remedy, self.high)
        return jnp.where(self._is_valid(self.values), self.values, jnp.nan)

    def _is_valid(self, values: AnyArray) -> AnyArray:
        return (values >= 0) & (values <= self.high) & (values < np.inf)


class Lookups(NamedTuple):
    """A user's function of the row, which may look things up in arrays."""

    name: str
    function: Staged
    grid: tuple[int, int]

    def check(self, present: Mask | None) -> None:
        """Raise if a value that is read comes from outside an array."""
        num_steps = self.grid[0] - 1
        found = strays(self.function, num_steps) if num_steps and not is_traced(present) else None
        if found is None:
            return
        found = found.any(axis=tuple(range(2, found.ndim))).reshape(num_steps, -1)
        if present is not None:
            found = found & np.asarray(present)[:-1] & np.asarray(present)[1:]
        for row in np.flatnonzero(found.any(axis=1))[:1]:
            raise ValueError(
                f"{self.name} looks up an index outside an array on the step from row {row}. JAX "
                "would count a negative one from the end, and reuse the last entry for one too "
                f"large. Give a series {self.grid[0]} rows, and say what holds before it starts: "
                "jnp.where(t >= lag, series[t - lag], 0.0). To hold the last value write "
                "series[jnp.minimum(t, last)], and for a cycle series[t % period]."
            )
