"""A model's hazards at one value of the parameters, as tables by individual, by age and by edge."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from numpyro_simba._tracing.subsets import evaluate_alike
from numpyro_simba.hmm.ages.stays import StayTable
from numpyro_simba.hmm.mixing.views import weights_of
from numpyro_simba.hmm.observation.emissions import safe_log
from numpyro_simba.hmm.transitions.dynamics import RateDynamics, Transition
from numpyro_simba.paths.events.courses import Courses
from numpyro_simba.paths.population import Population
from numpyro_simba.paths.steps import LOG_ZERO, floored_log

ByIndividual = Float[Array, " #individuals"]
ByAge = Float[Array, "ages #individuals"]
ByEdge = Float[Array, " edges"]


@dataclass(frozen=True)
class Structure:
    """What the parameters cannot change.

    Attributes:
        susceptible: For each state whose way out depends on the others, the targets of its rates.
        periods: The infectious periods: the states of each, and the pressures that it exerts.
    """

    courses: Courses
    num_times: int
    susceptible: tuple[tuple[int, tuple[int, ...]], ...]
    periods: tuple[tuple[tuple[int, ...], tuple[int, ...]], ...]


class Stay(NamedTuple):
    """The logs, by age, of being that old at row 0, of lasting so long, and of then ending."""

    start: ByAge
    lasts: ByAge
    ends: dict[int, ByAge]


class Profile(NamedTuple):
    """Infectiousness by age, and its sum over the earlier ages."""

    weights: Float[Array, " ages"]
    sums: Float[Array, " ages"]


class Hazards(NamedTuple):
    """All are for one step.

    Attributes:
        steps: For each state that is not susceptible, the log chance of each next one by its rates.
        background: For each susceptible state and target, the hazard under no pressure.
        edges: For each susceptible state, period and target, what a sender adds to that.
        introduced: The log chance of being introduced into each state on a given step.
    """

    steps: dict[int, dict[int, ByIndividual]]
    stays: dict[int, Stay]
    background: list[list[ByIndividual]]
    edges: list[list[list[ByEdge]]]
    profiles: list[Profile | None]
    introduced: dict[int, ByIndividual] | None
    is_valid: Bool[Array, ""]


def hazards_of(
    structure: Structure,
    population: Population,
    receivers: Int[np.ndarray, " edges"],
    senders: Int[np.ndarray, " edges"],
) -> Hazards:
    dynamics, memory, size = population.dynamics, population.memory, population.initial.shape[1]
    assert isinstance(dynamics, RateDynamics)
    row, dt, pressures = jnp.int32(0), jnp.asarray(dynamics.dt)[0], dynamics.pressures
    nothing = [jnp.zeros(size)] * len(pressures)
    moves = [(each.source, each.target) for each in dynamics.transitions]
    rates = dict(zip(moves, dynamics.declared_values(row, nothing), strict=True))
    slopes = [dict(zip(moves, each, strict=True)) for each in slopes_of(dynamics)]
    sent = [
        weights_of(each.mixing, 0, receivers, senders, size) * _at(each.weight_at(row), senders)
        for each in pressures
    ]
    background, edges = [], []
    zero = jnp.zeros(())
    for state, targets in structure.susceptible:
        background.append([dt * jnp.atleast_1d(rates[state, j]) for j in targets])
        edges.append(
            [
                [
                    sum((_at(dt * slopes[p][state, j], receivers) * sent[p] for p in exerted), zero)
                    for j in targets
                ]
                for _, exerted in structure.periods
            ]
        )
    law, susceptible = dynamics.law_under(row, nothing), dict(structure.susceptible)
    steps = {i: _log_step(i, each) for i, each in enumerate(law) if i not in susceptible}
    stays = {state: _stay(table, structure.num_times) for state, table in memory.stays.items()}
    tables = [memory.profiles[exerted[0]] for _, exerted in structure.periods]
    profiles = [None if each is None else _profile(each, structure.num_times) for each in tables]
    checked = jax.tree.leaves(
        (law, slopes, tables, [-x.goes_on + 1 for x in memory.stays.values()])
    )
    is_valid = jnp.stack([(x >= 0).all() for x in checked]).all()
    return Hazards(steps, stays, background, edges, profiles, _introduced(dynamics), is_valid)


def slopes_of(dynamics: RateDynamics) -> list[list[ByIndividual]]:
    """For each pressure, what a unit of it adds to each transition's rate.

    A slope that everyone shares stays one number, so that no gradient gathers it edge by edge.
    """

    def slope(move: Transition, pressure: str) -> Array:
        if pressure not in move.reads:
            return jnp.zeros(1)
        rate = functools.partial(evaluate_alike, move.function, jnp.int32(0))
        unit = [jnp.full(1, float(name == pressure)) for name in move.reads]
        return jax.jvp(rate, ([jnp.zeros(1)] * len(unit),), (unit,))[1]

    return [[slope(move, p.name) for move in dynamics.transitions] for p in dynamics.pressures]


def _stay(table: StayTable, num_times: int) -> Stay:
    first, goes_on, ends = jax.tree.map(
        lambda logs: jnp.maximum(logs, LOG_ZERO), (table.first, table.goes_on, table.ends)
    )
    return Stay(first, _sums_before(_prolonged(goes_on, num_times)), ends)


def _profile(weights: Float[Array, " ages"], num_times: int) -> Profile:
    weights = _prolonged(weights, num_times)
    return Profile(weights, _sums_before(weights))


def _prolonged(table: Array, num_times: int) -> Array:
    """The last age stands for all later ones."""
    return jnp.concatenate([table, jnp.broadcast_to(table[-1], (num_times, *table.shape[1:]))])


def _sums_before(table: Array) -> Array:
    return jax.lax.scan(lambda total, x: (total + x, total), jnp.zeros_like(table[0]), table)[1]


def _introduced(dynamics: RateDynamics) -> dict[int, ByIndividual] | None:
    if (introduction := dynamics.introduction) is None:
        return None
    groups = np.asarray(introduction.groups)
    choices = np.bincount(groups)[groups] * introduction.num_steps
    return {j: floored_log(p / choices, LOG_ZERO) for j, p in introduction.targets.items()}


def _log_step(state: int, chances: dict[int, Array]) -> dict[int, ByIndividual]:
    """Staying is multiplied by many rows, so it must be accurate where it is almost certain."""
    logs = {j: jnp.maximum(safe_log(jnp.atleast_1d(p)), LOG_ZERO) for j, p in chances.items()}
    leaving = sum((p for j, p in chances.items() if j != state), jnp.zeros(1))
    is_small = leaving < 0.5
    return logs | {state: jnp.where(is_small, jnp.log1p(-leaving * is_small), logs[state])}


def _at(values: ByIndividual, individuals: np.ndarray) -> Array:
    values = jnp.atleast_1d(values)
    return values if len(values) == 1 else values.at[individuals].get(mode="promise_in_bounds")
