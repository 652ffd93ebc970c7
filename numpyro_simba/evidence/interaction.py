"""Sum out one factor's paths at fixed parameters, by turning the interaction on.

At level 0 each rate that reads the others is replaced by a fixed *field*, its mean over some drawn
paths. Individuals are then independent, and a filter gives their likelihood. In between, a rate is
a blend of the two. That is a model like any other, so the same sweep and density serve.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from numpyro_simba._limits import require_room
from numpyro_simba._tracing.records import evolve, record
from numpyro_simba.evidence.annealing import LogRatio, PerGroup, log_ratio
from numpyro_simba.hmm.ages import history
from numpyro_simba.hmm.ages.history import Snapshot
from numpyro_simba.hmm.draws import one_hot
from numpyro_simba.hmm.observation.families import safe_log
from numpyro_simba.hmm.process import Clock
from numpyro_simba.hmm.transitions.dynamics import KernelDynamics, RateDynamics, Row
from numpyro_simba.likelihood.observations import by_age
from numpyro_simba.paths.callbacks import Paths, PerColumn
from numpyro_simba.paths.driver import Driver
from numpyro_simba.paths.hazards import affine_tables
from numpyro_simba.paths.population import Population
from numpyro_simba.paths.sweeper import Relaxation, Sweeper, Tuning
from numpyro_simba.program.parallel import interruptibly

# For each transition that reads a pressure, by its number, or else for the kernel.
Field = dict[int, Float[Array, "steps columns ..."]]

_FIELD_SWEEPS = 40
# The share of a field that is spread over all cells, so that it rules out nothing.
_SPREAD = 0.03
# For each hidden state, the log probability of some data, with an axis for the age in each clock
# and then one of columns. The axes of the clocks that the state lies outside have length 1.
Messages = list[Float[Array, "*ages columns"]]


@record
class _BlendedRates(RateDynamics):
    blend: Any = None

    def declared_values(self, t: Row, *arguments: Any) -> list[Array]:
        values, (level, field) = super().declared_values(t, *arguments), self.blend
        return [_mixed(level, x, field[m][t]) if m in field else x for m, x in enumerate(values)]


@record
class _BlendedKernel(KernelDynamics):
    blend: Any = None

    def declared_matrices(self, t: Row, x: Array) -> Array:
        level, field = self.blend
        return _mixed(level, super().declared_matrices(t, x), field[0][t])


def _mixed(level: Array, own: Array, field: Array) -> Array:
    return jnp.where(level > 0, level * own, 0) + (1 - level) * field


@jax.jit
def _blended(
    sweeper: Sweeper, population: Population, level: ArrayLike, field: Field
) -> Population:
    dynamics: Any = population.dynamics
    tabulation, tables = sweeper.tabulation, dict(population.tables or {})
    kind = _BlendedRates if isinstance(dynamics, RateDynamics) else _BlendedKernel
    dynamics = kind(**vars(dynamics), blend=(level, field))
    if tabulation.is_affine:
        tables |= affine_tables(dynamics, population.shape, tabulation.form.moves, tabulation.terms)
    return population._replace(memory=evolve(population.memory, dynamics=dynamics), tables=tables)


@jax.jit
def _field_of(population: Population, paths: Paths) -> Field:
    memory, dynamics, (size, num_times) = population.memory, population.dynamics, population.shape

    def at(t: Row, now: Snapshot) -> Field:
        if isinstance(dynamics, KernelDynamics):
            occupancy = one_hot(now.states.astype(float), population.num_states)
            return {0: dynamics.declared_matrices(t, jnp.stack(occupancy, axis=-1))}
        values = dynamics.declared_values(t, history.pressures_at(memory, t, now))
        moves = enumerate(dynamics.transitions)
        return {m: jnp.broadcast_to(values[m], size) for m, move in moves if move.reads}

    def spread(field: Array) -> Array:
        # A rate may be invalid where it is not read, as in a state that nobody is in.
        field = jnp.maximum(jnp.nan_to_num(field, posinf=0), 0)
        is_read = jnp.broadcast_to(population.grid.continuing, field.shape[:2])
        is_read = jnp.expand_dims(is_read, tuple(range(2, field.ndim)))
        return field + _SPREAD * is_read * (field.mean(axis=(0, 1), where=is_read) - field)

    rows = jnp.arange(num_times), history.snapshots(memory, paths.T)
    return jax.tree.map(spread, jax.vmap(at)(*jax.tree.map(lambda x: x[:-1], rows)))


@jax.jit
def _step(
    rng_key: PRNGKeyArray,
    sweeper: Sweeper,
    population: Population,
    field: Field,
    state: tuple[Paths, Tuning],
    levels: Float[np.ndarray, "2"],
) -> tuple[Paths, Tuning, PerColumn]:
    def terms(level: Array) -> PerColumn:
        finite, faults = sweeper.tabulation.log_terms(
            _blended(sweeper, population, level, field), paths
        )
        return jnp.where(faults > 0, -jnp.inf, finite)

    now = _blended(sweeper, population, levels[0], field)
    paths, tuned, _ = sweeper.sweep(rng_key, now, *state, Relaxation())
    before, after = jax.lax.map(terms, levels)
    return paths, tuned, after - before


def sum_out_paths(
    driver: Driver, sweeper: Sweeper, population: Population, paths: Paths
) -> LogRatio:
    """The log likelihood of each of the sweeper's `parts`, less the terms that the states share.

    Args:
        paths: Possible ones, to start from.
    """
    require_filterable(population)
    parts, tuning = np.asarray(sweeper.parts), sweeper.start(paths)
    field = _field_of(population, paths)
    states: list[tuple[Paths, Tuning]] = [(paths, tuning)] * 2
    fields: list[PyTree] = [jax.tree.map(np.zeros_like, field)] * 2

    def tune(chain: int, rng_key: PRNGKeyArray) -> None:
        paths, tuned, gain = _step(rng_key, sweeper, population, field, states[chain], np.ones(2))
        states[chain] = (paths if np.isfinite(gain).all() else states[chain][0]), tuned
        fields[chain] = jax.tree.map(np.add, fields[chain], _field_of(population, states[chain][0]))

    def step(rng_key: PRNGKeyArray, paths: Paths, *levels: float) -> tuple[Paths, PerGroup]:
        state = paths, states[0][1]
        paths, _, gain = _step(rng_key, sweeper, population, field, state, np.array(levels))
        return paths, np.bincount(parts, gain)

    def spacing(even: np.ndarray) -> np.ndarray:
        """Near either end a small step changes some rate by a large factor."""
        return np.sin(even * np.pi / 2) ** 2

    driver.repeat(
        [functools.partial(tune, chain) for chain in (0, 1)], _FIELD_SWEEPS, _FIELD_SWEEPS
    )
    field = jax.tree.map(lambda a, b: jnp.asarray((a + b) / (2 * _FIELD_SWEEPS)), *fields)
    found = log_ratio(driver, step, (states[0][0], states[1][0]), spacing, paths.size)
    alone = interruptibly(log_likelihoods, _blended(sweeper, population, 0.0, field), paths)
    return found._replace(value=found.value + np.bincount(parts, alone))


def require_filterable(population: Population) -> None:
    dynamics, clocks = population.dynamics, _clocks(population)
    if dynamics.introduction is not None:
        arrive = () if dynamics.presence is None else dynamics.presence.arrive or ()
        if any((*dynamics.starts, *arrive)) or any(0 in clock for clock in clocks):
            raise NotImplementedError(
                "The paths of a model with .introduce can be summed out only if everyone starts "
                "and arrives in the first state, and no emission reads the age in it."
            )
    size = max(
        np.prod([1.0, *(n for c, n in clocks.items() if k in c)]) for k in dynamics.declared_of
    )
    num_bytes = 16.0 * population.shape[0] * size
    remedy = "Use longer steps, or let fewer emissions depend on an age."
    require_room("The number of ages to sum over", int(size), num_bytes, remedy)


@jax.jit
def log_likelihoods(population: Population, paths: Paths) -> PerColumn:
    """By a backward filter, where nobody's rates depend on the others. Any `paths` give the rates.

    It leaves out the terms that the states share. An introduction's group has its first column.
    """
    memory, likelihood, clocks = population.memory, population.likelihood, _clocks(population)
    dynamics, (size, num_times) = population.dynamics, population.shape
    declared, states = dynamics.declared_of, range(population.num_states)
    axes = dict(zip(clocks, np.ix_(*map(np.arange, [*clocks.values(), 1])), strict=False))
    ages: Any = [{c: x if declared[k] in c else 0 for c, x in axes.items()} for k in states]
    aged, tables = [], []
    if (evidence := likelihood.by_age) is not None:
        aged = [each.states for channel in evidence.channels for each in channel.aged]
        tables = by_age(evidence.channels, evidence.obs, max(clocks[c] for c in aged))

    def with_aged_results(t: Array, rest: Messages) -> Messages:
        results = list(zip(aged, tables, strict=True))
        return [
            sum((x[t][ages[k][c], np.arange(size)] for c, x in results if declared[k] in c), own)
            for k, own in enumerate(rest)
        ]

    def afresh(t: Array, rest: Messages) -> list[PerColumn]:
        """For someone who starts or arrives in each state at row t."""
        found = []
        for k, own in enumerate(rest):
            first = [slice(None) if c == (k,) and k in memory.stays else 0 for c in clocks]
            own = own[tuple(first)]
            own = logsumexp(own + memory.stays[k].first, axis=0) if k in memory.stays else own
            found.append(own + likelihood.ordinary[k][t])
        return found

    def after_move(t: Array, rest: Messages, i: int, j: int) -> Array:
        """By the ages at the row before t."""
        own = rest[j]
        for axis, (clock, length) in enumerate(clocks.items()):
            goes_on = declared[i] in clock and declared[j] in clock
            own = own.take(
                np.minimum(np.arange(length) + 1, length - 1) if goes_on else np.zeros(1, int), axis
            )
        on_entry = likelihood.on_entry if declared[i] != declared[j] else None
        return own + (on_entry or likelihood.ordinary)[j][t]

    def step(rest: Messages, row: tuple[Array, Snapshot]) -> tuple[Messages, PyTree]:
        t, law = row[0], history.rate_law(memory, *row)
        later, stays_on = with_aged_results(t + 1, rest), history.continuing(dynamics, t)
        fresh, earlier = afresh(t + 1, later), []
        for i in states:
            before, ways = Snapshot(jnp.full(size, i), ages[i], None, memory.num_ages), []
            for j in {*law[i], *(memory.stays[i].ends if i in memory.stays else ())}:
                onward = jnp.where(stays_on, after_move(t + 1, later, i, j), fresh[j])
                ways.append(history.log_move(memory, law, before, jnp.array(j), stays_on) + onward)
            earlier.append(jnp.broadcast_to(functools.reduce(jnp.logaddexp, ways), rest[i].shape))
        targets = () if dynamics.introduction is None else (0, *dynamics.introduction.targets)
        return earlier, {j: after_move(t + 1, later, 0, j).reshape(size) for j in targets}

    last = [
        jnp.zeros([*(n if declared[k] in c else 1 for c, n in clocks.items()), size])
        for k in states
    ]
    rows = jnp.arange(num_times), history.snapshots(memory, paths.T)
    rest, released = jax.lax.scan(step, last, jax.tree.map(lambda x: x[:-1], rows), reverse=True)
    if dynamics.introduction is not None:
        return _over_introductions(population, released)
    starts = afresh(jnp.array(0), with_aged_results(jnp.array(0), rest))
    return logsumexp(safe_log(jnp.stack(population.initial)) + jnp.stack(starts), axis=0)


def _over_introductions(
    population: Population, released: dict[int, Float[Array, "steps columns"]]
) -> PerColumn:
    """Sum over each group's step and index case.

    Args:
        released: The log probability of the later data, given the state that follows the first.
    """
    introduction, (size, num_times) = population.dynamics.introduction, population.shape
    assert introduction is not None
    groups, count = jnp.asarray(introduction.groups), introduction.num_groups

    def total(values: Array) -> Float[Array, "steps groups"]:
        return jax.ops.segment_sum(values.T.astype(float), groups, count).T

    is_held = jnp.broadcast_to(population.grid.continuing, (num_times - 1, size))
    waited = total(jnp.cumsum(population.likelihood.ordinary[0], axis=0)[:-1])
    leading = [safe_log(prob) + released[j] for j, prob in introduction.targets.items()]
    # Someone whose data rule out the first state at the next row is the only possible index case.
    must_lead = jnp.isneginf(released[0])
    following = jnp.where(must_lead, 0, released[0])
    can_lead = is_held & (total(must_lead)[:, groups] == must_lead)
    everyone = waited + total(following) - jnp.log(total(is_held) * (num_times - 1))
    own = functools.reduce(jnp.logaddexp, leading) - following + everyone[:, groups]
    own = logsumexp(jnp.where(can_lead, own, -jnp.inf), axis=0)
    peaks = jax.ops.segment_max(own, groups, count)
    sums = peaks + jnp.log(total(jnp.exp(own - peaks[groups])))
    return jnp.zeros(size).at[jax.ops.segment_min(jnp.arange(size), groups, count)].set(sums)


def _clocks(population: Population) -> dict[Clock, int]:
    """Those that a stay or an emission reads, with their numbers of ages."""
    aged, memory = population.likelihood.by_age, population.memory
    read = (each.states for channel in (aged.channels if aged else ()) for each in channel.aged)
    return dict.fromkeys(read, population.shape[1]) | {(k,): memory.num_ages for k in memory.stays}
