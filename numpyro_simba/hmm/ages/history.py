"""A concrete population with a memory: its next row, and the probability of a whole path.

A hidden path has one integer in each cell: the hidden state, plus the number of hidden states
times the age in that state if it has a stay. The other ages, and which groups have had their
introduction, follow from the path.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from numpyro_simba._tracing.records import evolve, record, static
from numpyro_simba.hmm.ages.durations import StayTable, stay_table
from numpyro_simba.hmm.ages.introductions import Flags
from numpyro_simba.hmm.draws import Law, Noise, Occupancy, draw_from, draw_next, one_hot
from numpyro_simba.hmm.observation.families import PerCell, safe_log
from numpyro_simba.hmm.process import Clock, Process
from numpyro_simba.hmm.transitions.dynamics import Dynamics, Pressure, Pressures, RateDynamics, Row

Integers = Int[Array, "*rows individuals"]
Codes = Int[Array, " individuals"]
Paths = Int[Array, "times individuals"]

FIRST_ROW: Any = np.int32(0)
# The share of stays older than the table, times the share of a curve's range that they miss.
_NEGLIGIBLE = 5e-3
# The states draw from stream 0 of a row's noise, and an introduction from 1 to 3.
_AGE_STREAM = 4


def is_within(
    dynamics: Dynamics, states: Integers, clock: Clock
) -> Bool[Array, "*rows individuals"]:
    """Whether each hidden state is a stage of one of some declared states."""
    hidden = (k for k, state in enumerate(dynamics.declared_of) if state in clock)
    return functools.reduce(jnp.logical_or, (states == k for k in hidden))


@record
class Snapshot:
    """A population at one row, with all that its future depends on.

    Attributes:
        states: Hidden states.
        ages: In steps, for each set of declared states, and 0 for someone outside it.
        waiting: Whether each one's group has yet to have its introduction; None without any.
        num_ages: An age of one less stands for all later ones too.
    """

    states: Integers
    ages: dict[Clock, Integers]
    waiting: Bool[Array, "*rows individuals"] | None
    num_ages: int = static()


@record
class Memory:
    """A process's dynamics, with their tables by age.

    Attributes:
        stays: For each state that has any.
        profiles: For each of the dynamics' `pressures`, the weight at each age, or None.
        clocks: The sets of declared states whose ages something reads.
    """

    dynamics: Dynamics
    stays: dict[int, StayTable]
    profiles: tuple[Float[Array, " ages"] | None, ...]
    clocks: tuple[Clock, ...] = static()
    num_ages: int = static()

    @staticmethod
    def of(process: Process, num_ages: int | None = None) -> "Memory":
        dynamics, num_ages = process.dynamics, num_ages or process.num_ages
        stays = {
            state: stay_table([move for move in dynamics.stays if move.source == state], num_ages)
            for state in dynamics.stay_states
        }
        profiles = tuple(
            None if p.profile is None else p.profile.table(num_ages) for p in dynamics.pressures
        )
        memory = Memory(dynamics, stays, profiles, process.clocks, num_ages)
        for state in process.read_under_way:
            spoil = jnp.where(is_cut_off(process, memory, state), jnp.nan, 0.0)
            stays[state] = stays[state]._replace(goes_on=stays[state].goes_on + spoil)
        return memory

    @property
    def num_states(self) -> int:
        return len(self.dynamics.declared_of)

    def clock_of(self, pressure: Pressure) -> Clock:
        return tuple(sorted({self.dynamics.declared_of[state] for state in pressure.sources}))

    def codes(self, snapshot: Snapshot) -> Integers:
        ages = sum((snapshot.ages[(state,)] for state in self.stays), jnp.zeros((), jnp.int32))
        return snapshot.states + self.num_states * ages


def is_cut_off(process: Process, memory: Memory, state: int) -> Bool[Array, ""]:
    """Whether stays under way outlast the table, while something still changes with their age."""
    last, dynamics = memory.num_ages - 1, memory.dynamics
    ages = np.r_[0, np.geomspace(1, last, 8), 3 * last].astype(jnp.result_type(float))
    curves = [
        leaf
        for channel in process.channels
        for emission in channel.aged
        if emission.states == (state,)
        for leaf in jax.tree.leaves(jax.vmap(emission.at_age)(ages * emission.dt))
        if jnp.issubdtype(leaf.dtype, jnp.floating)
    ]
    for pressure, table in zip(dynamics.pressures, memory.profiles, strict=True):
        if pressure.profile and table is not None and memory.clock_of(pressure) == (state,):
            curves.append(jnp.append(table, pressure.profile.long_after(ages[-1])))
    too_old = jnp.exp(memory.stays[state].first[-1]).max()
    errors = (too_old * abs(x[-1] - x[-2]) > _NEGLIGIBLE * jnp.ptp(x, axis=0) for x in curves)
    return functools.reduce(jnp.logical_or, map(jnp.any, errors), jnp.array(False))


def at_ages(table: Float[Array, " ages #individuals"], ages: Integers | np.ndarray) -> Array:
    """Each individual's entry, for ages whose last axis is the individuals."""
    return table[ages, jnp.arange(table.shape[1])]


def begin(memory: Memory, codes: Codes) -> Snapshot:
    """The population at row 0."""
    ages, states = jnp.divmod(codes.astype(jnp.int32), memory.num_states)
    clocks = {clock: jnp.zeros_like(ages) for clock in memory.clocks}
    clocks |= {(state,): jnp.where(states == state, ages, 0) for state in memory.stays}
    waiting = None if memory.dynamics.introduction is None else jnp.ones(len(codes), bool)
    return Snapshot(states, clocks, waiting, memory.num_ages)


def advance(memory: Memory, t: Row, before: Snapshot, codes: Codes) -> Snapshot:
    """The population at row t + 1. Only a newcomer's age is read from the codes."""
    dynamics, fresh = memory.dynamics, begin(memory, codes)
    remains, ages = continuing(dynamics, t), {}
    for clock in memory.clocks:
        was_in, is_in = (is_within(dynamics, each.states, clock) for each in (before, fresh))
        older = jnp.minimum(before.ages[clock] + 1, memory.num_ages - 1)
        ages[clock] = jnp.where(remains, jnp.where(was_in & is_in, older, 0), fresh.ages[clock])
    waiting = before.waiting
    if waiting is not None and dynamics.introduction is not None:
        waiting &= dynamics.introduction.in_group(_held(dynamics, t, before) & (codes != 0)) == 0
    return Snapshot(fresh.states, ages, waiting, memory.num_ages)


def snapshots(memory: Memory, paths: Paths) -> Snapshot:
    """The population at every row, along a leading axis."""

    def step(before: Snapshot, row: tuple[Row, Codes]) -> tuple[Snapshot, Snapshot]:
        return (advance(memory, row[0], before, row[1]),) * 2

    first = begin(memory, paths[0])
    later = jax.lax.scan(step, first, (_steps(paths), paths[1:]))[1]
    return prepended(first, later)


def prepended(first: PyTree, later: PyTree) -> PyTree:
    """What holds at the first row, joined to the results of a scan over the others."""
    return jax.tree.map(lambda one, rest: jnp.concatenate([one[None], rest]), first, later)


def entries(dynamics: Dynamics, paths: Paths) -> Bool[Array, "times individuals"]:
    """The cells in which a declared state is entered. Row 0 and arrivals are not among them."""
    states = jnp.asarray(dynamics.declared_of)[paths % len(dynamics.declared_of)]
    moved = states[1:] != states[:-1]
    if dynamics.presence is not None:
        moved &= jax.vmap(dynamics.presence.continuing)(_steps(paths))
    return jnp.concatenate([jnp.zeros_like(paths[:1], bool), moved])


def sending(memory: Memory, now: Snapshot) -> list[Float[Array, "*rows individuals"] | None]:
    """For each pressure with a profile, its value for those in the source, and 0 for the rest."""
    dynamics, results = memory.dynamics, []
    for pressure, table in zip(dynamics.pressures, memory.profiles, strict=True):
        clock = memory.clock_of(pressure)
        is_source = is_within(dynamics, now.states, clock)
        results.append(None if table is None else jnp.where(is_source, table[now.ages[clock]], 0))
    return results


def pressures_at(memory: Memory, t: Row, now: Snapshot) -> Pressures:
    """The pressures on the step from row t. A kernel has none."""
    if not isinstance(memory.dynamics, RateDynamics):
        return []
    return memory.dynamics.pressure_values(t, _occupancy(memory, now), True, sending(memory, now))


def rate_law(memory: Memory, t: Row, now: Snapshot) -> Law:
    """The law of the step from row t if no stay ended, and no group were waiting."""
    return memory.dynamics.law(t, _occupancy(memory, now), True, sending(memory, now))


def with_stays(memory: Memory, t: Row, now: Snapshot, law: Law) -> Law:
    """A stay can end only if no rate has fired."""
    law, remains = [dict(row) for row in law], continuing(memory.dynamics, t)
    for state, table in memory.stays.items():
        row, ages, unmoved = law[state], now.ages[(state,)], law[state][state]
        row[state] = unmoved * jnp.where(remains, jnp.exp(at_ages(table.goes_on, ages)), 1.0)
        for target, logs in table.ends.items():
            ending = jnp.where(remains, unmoved * jnp.exp(at_ages(logs, ages)), 0.0)
            row[target] = row.get(target, 0.0) + ending
    return law


def draw_first(memory: Memory, noise: Noise, initial: Occupancy) -> Snapshot:
    there = present(memory.dynamics, FIRST_ROW)
    return begin(memory, _at_typical_ages(memory, noise, draw_from(noise, initial), there))


def draw_step(
    memory: Memory, noise: Noise, t: Row, now: Snapshot, law: Law, kept: Codes | None = None
) -> Snapshot:
    """The population at row t + 1, given the `rate_law` of the step and any codes to be `kept`."""
    dynamics = memory.dynamics
    states = draw_next(noise, with_stays(memory, t, now, law), now.states.astype(float))
    if dynamics.introduction is not None:
        held = _held(dynamics, t, now)
        states = jnp.where(held, dynamics.introduction.draw(noise, t, held), states)
    if dynamics.presence is not None:
        states = _at_typical_ages(memory, noise, states, dynamics.presence.at(t + 1))
    codes = states.astype(jnp.int32)
    return advance(memory, t, now, codes if kept is None else jnp.where(kept < 0, codes, kept))


def with_more_ages(memory: Memory, noise: Noise, now: Snapshot) -> Snapshot:
    """A snapshot for tables that are longer than its own. An age at its cap is drawn afresh."""
    ages = {clock: now.ages[clock] for clock in memory.clocks}
    for state, table in memory.stays.items():
        cap = now.num_ages - 1
        later = cap + draw_index(noise, table.first[cap:])
        ages[(state,)] = jnp.where(ages[(state,)] == cap, later, ages[(state,)])
    return evolve(now, ages=ages, num_ages=memory.num_ages)


def log_probabilities(memory: Memory, initial: Occupancy, paths: Paths) -> PerCell:
    """Terms whose sum is the log probability of the paths: row 0, then the step into each cell."""
    dynamics, rows = memory.dynamics, snapshots(memory, paths)

    def newcomer(t: Row, codes: Codes) -> Array:
        """The log probability of the age, given the state."""
        ages, states = jnp.divmod(codes, memory.num_states)
        logs = jnp.where(ages == 0, 0.0, -jnp.inf)
        for state, table in memory.stays.items():
            drawn = jnp.where(ages < memory.num_ages, at_ages(table.first, ages), -jnp.inf)
            logs = jnp.where(present(dynamics, t) & (states == state), drawn, logs)
        return logs

    def step(t: Row, before: Snapshot, after: Snapshot, codes: Codes) -> Array:
        law, remains = rate_law(memory, t, before), continuing(dynamics, t)
        logs = log_move(memory, law, before, after.states, remains)
        if dynamics.introduction is not None:
            held = _held(dynamics, t, before)
            logs = jnp.where(held, dynamics.introduction.log_terms(t, held, after.states), logs)
        agrees = jnp.where(memory.codes(after) == codes, 0.0, -jnp.inf)
        return logs + jnp.where(remains, agrees, newcomer(t + 1, codes))

    paths = paths.astype(jnp.int32)
    first = safe_log(sum(prob * (rows.states[0] == k) for k, prob in enumerate(initial)))
    first += newcomer(FIRST_ROW, paths[0])
    before, after = (jax.tree.map(lambda x, s=s: x[s], rows) for s in (slice(-1), slice(1, None)))
    return jnp.concatenate([first[None], jax.vmap(step)(_steps(paths), before, after, paths[1:])])


def log_move(
    memory: Memory, law: Law, before: Snapshot, after: Codes, remains: Flags | bool
) -> Float[Array, " individuals"]:
    """As `with_stays`, in logarithms, which keep a stay's tails."""
    moves = [(i, j, prob) for i, row in enumerate(law) for j, prob in row.items()]
    logs = safe_log(sum(jnp.where((before.states == i) & (after == j), p, 0) for i, j, p in moves))
    for state, table in memory.stays.items():
        ages, is_there = before.ages[(state,)], remains & (before.states == state)
        logs += jnp.where(is_there & (after == state), at_ages(table.goes_on, ages), 0.0)
        for target, ends in table.ends.items():
            ended = safe_log(law[state][state]) + at_ages(ends, ages)
            ended = jnp.where(is_there & (after == target), ended, -jnp.inf)
            either = jnp.logaddexp(logs, jnp.where(ended == -jnp.inf, 0.0, ended))
            logs = jnp.where(ended == -jnp.inf, logs, either)
    return logs


def _at_typical_ages(memory: Memory, noise: Noise, states: Array, there: Flags | bool) -> Codes:
    codes = states.astype(jnp.int32)
    for state, table in memory.stays.items():
        ages = jnp.where(there & (states == state), draw_index(noise, table.first), 0)
        codes += memory.num_states * ages
    return codes


def draw_index(noise: Noise, logs: Float[Array, " options #individuals"]) -> Codes:
    """In proportion to the exponentials of the logs."""
    cumulative = jnp.cumsum(jax.nn.softmax(jax.lax.stop_gradient(logs), axis=0), axis=0)
    is_open = (cumulative > noise.uniform(_AGE_STREAM) * cumulative[-1]) & (logs > -jnp.inf)
    return jnp.argmax(is_open, axis=0).astype(jnp.int32)


def _held(dynamics: Dynamics, t: Row, now: Snapshot) -> Flags:
    """Who can leave the first state only as their group's index case."""
    assert now.waiting is not None
    return (now.states == 0) & now.waiting & continuing(dynamics, t)


def present(dynamics: Dynamics, t: Row) -> Flags | bool:
    return True if dynamics.presence is None else dynamics.presence.at(t)


def continuing(dynamics: Dynamics, t: Row) -> Flags | bool:
    return True if dynamics.presence is None else dynamics.presence.continuing(t)


def _occupancy(memory: Memory, now: Snapshot) -> Occupancy:
    return one_hot(now.states.astype(float), memory.num_states)


def _steps(paths: Paths) -> Int[Array, " steps"]:
    return jnp.arange(len(paths) - 1, dtype=jnp.int32)
