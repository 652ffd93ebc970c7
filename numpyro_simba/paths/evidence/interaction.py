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
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from numpyro_simba._tracing.records import evolve, record
from numpyro_simba.hmm.ages import history
from numpyro_simba.hmm.ages.history import Snapshot
from numpyro_simba.hmm.draws import one_hot
from numpyro_simba.hmm.transitions.dynamics import KernelDynamics, RateDynamics, Row
from numpyro_simba.paths.callbacks import Paths, PerColumn
from numpyro_simba.paths.driver import Driver
from numpyro_simba.paths.evidence.annealing import LogRatio, PerGroup, log_ratio
from numpyro_simba.paths.evidence.independent import log_likelihoods, require_filterable
from numpyro_simba.paths.hazards import affine_tables
from numpyro_simba.paths.population import Population
from numpyro_simba.paths.sweeper import Relaxation, Sweeper, Tuning
from numpyro_simba.program.parallel import interruptibly

# For each transition that reads a pressure, by its number, or else for the kernel.
Field = dict[int, Float[Array, "steps columns ..."]]

_FIELD_SWEEPS = 40
# The share of a field that is spread over all cells, so that it rules out nothing.
_SPREAD = 0.03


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
