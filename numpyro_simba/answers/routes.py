"""The routes of infection, and the part of each in the force of infection along a history.

The builder is not told which pressures carry infection, which moves are infections, or which states
are infected. So that is read from the model's shape and from how its rates respond.
"""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from numpyro_simba.hmm.ages import history
from numpyro_simba.hmm.ages.history import Memory, Snapshot
from numpyro_simba.hmm.presence import ABSENT
from numpyro_simba.hmm.process import Process
from numpyro_simba.hmm.transitions.dynamics import RateDynamics, Row

Values = Float[Array, " individuals"]

# The values at which pressures are tried, and how many settings of the others each is tried under.
_LEVELS, _NUM_SETTINGS = np.array([0.0, 1e-3, 0.03, 1.0, 30.0, 1e3]), 24
_ROUNDING = 1e-5
# Stands for a count of nobody, where taking the infected away leaves a rate at 0 / 0.
_NEARLY_NOBODY = 1e-12


class Routes(NamedTuple):
    """Pressures are numbered as in `dynamics.pressures`, and states are the declared ones.

    Attributes:
        pressures: Those that carry infection.
        infections: For each transition the pressures that drive it, or None if it is no infection.
        infected: The states of a case.
        spreading: For each of `pressures`, the states of a case who exerts it or may yet do so.
    """

    pressures: tuple[int, ...]
    infections: tuple[tuple[int, ...] | None, ...]
    infected: tuple[int, ...]
    spreading: tuple[tuple[int, ...], ...]


def find_routes(dynamics: RateDynamics, grid: tuple[int, int]) -> Routes:
    moves, senders = dynamics.transitions, _source_states(dynamics)
    rises, falls = jax.device_get(_responses(dynamics, grid))
    # A pressure whose coefficient is 0 is still a route, with no infections.
    driven = [
        (m, r)
        for m, move in enumerate(moves)
        for r, pressure in enumerate(dynamics.pressures)
        if pressure.name in move.reads and (rises[r, m] or not falls[r, m])
    ]
    caught = [(m, r) for m, r in driven if moves[m].source not in senders[r]]
    suspects = {state for m, r in caught for state in (moves[m].target, *senders[r])}
    susceptible = {moves[m].source for m, _ in caught} - (suspects - {0})
    # One that counts the susceptible too, like the denominator of a frequency, only counts heads.
    pressures = {
        r for m, r in caught if moves[m].source in susceptible and not senders[r] & susceptible
    }
    drivers: dict[int, tuple[int, ...]] = {}
    for m, r in driven:
        if r in pressures and ((m, r) in caught or moves[m].target in senders[r]):
            drivers[m] = (*drivers.get(m, ()), r)

    infectious = {state for r in pressures for state in senders[r]}
    entered = {moves[m].target for m in drivers}
    if dynamics.introduction is not None:
        entered |= set(dynamics.introduction.targets)
    others = [(move.source, move.target) for m, move in enumerate(moves) if m not in drivers]
    others += [(move.source, move.target) for move in dynamics.stays]
    course = [ends for ends in others if not susceptible.intersection(ends)]
    leading = [_reached(senders[r], [(j, i) for i, j in course]) for r in sorted(pressures)]
    infected = entered | infectious | (set().union(*leading) & _reached(entered, course))
    for m, move in enumerate(moves):
        if move.source not in infected and move.target in infected:
            drivers.setdefault(m, ())
    return Routes(
        tuple(sorted(pressures)),
        tuple(drivers.get(m) for m in range(len(moves))),
        tuple(sorted(infected)),
        tuple(tuple(sorted(infected & each)) for each in leading),
    )


def _source_states(dynamics: RateDynamics) -> list[set[int]]:
    """The declared states that count towards each pressure."""
    return [{dynamics.declared_of[k] for k in each.sources} for each in dynamics.pressures]


def _reached(starts: Iterable[int], arrows: list[tuple[int, int]]) -> set[int]:
    found = set(starts)
    while more := {j for i, j in arrows if i in found} - found:
        found |= more
    return found


@functools.partial(jax.jit, static_argnames="grid")
def _responses(dynamics: RateDynamics, grid: tuple[int, int]) -> Bool[Array, "2 pressures moves"]:
    """Whether each rate anywhere rises with each pressure, and whether it anywhere falls."""
    count, rows = len(dynamics.pressures), jnp.arange(max(grid[0] - 1, 1), dtype=jnp.int32)
    others = np.random.default_rng(0).choice(_LEVELS, (_NUM_SETTINGS, 1, count))
    probes = np.where(np.eye(count, dtype=bool)[:, None, None], _LEVELS[:, None], others)

    def rates(t: Array, values: Float[Array, " pressures"]) -> Float[Array, "moves individuals"]:
        found = dynamics.declared_values(t, [jnp.full(grid[1], value) for value in values])
        return jnp.stack([jnp.broadcast_to(each, grid[1]) for each in found])

    def respond(ladder: Float[Array, "levels pressures"]) -> Bool[Array, "2 moves"]:
        def at(t: Array) -> Array:
            found = jax.vmap(rates, (None, 0))(t, ladder)
            low, high = found[:-1], found[1:]
            changes = jnp.stack([high > low * (1 + _ROUNDING), low > high * (1 + _ROUNDING)])
            return changes.any(axis=(1, 3))

        return jax.lax.map(at, rows).any(axis=0)

    found = jax.lax.map(respond, jnp.asarray(probes.reshape(-1, len(_LEVELS), count), float))
    return found.reshape(count, _NUM_SETTINGS, 2, -1).any(axis=1).swapaxes(0, 1)


class Forces(NamedTuple):
    """What acted on everyone at each step.

    Attributes:
        rates: Of each transition, as the user wrote it.
        parts: By the number of a transition that is an infection, its rate by route. The last is
            the background.
        sent: For each route, each individual's weight while they are a source, and else 0.
        by_rate: For an infection that the end of a stay can mimic, the chance that such a move
            was made by the rate.
        held: Who could leave the first state only as their group's introduction.
        unspent: The share of each individual's chance to infect that lies after the last row.
    """

    rates: list[Float[Array, "steps individuals"]]
    parts: dict[int, Float[Array, "steps individuals routes"]]
    sent: list[Float[Array, "steps individuals"]]
    by_rate: dict[int, Float[Array, "steps individuals"]]
    held: Bool[Array, "steps individuals"]
    unspent: Values


@functools.partial(jax.jit, static_argnames="routes")
def forces_along(dynamics: RateDynamics, hidden: history.Paths, routes: Routes) -> Forces:
    process = Process((), dynamics, (), (len(hidden), hidden.shape[1]))
    past = history.snapshots(memory := Memory.of(process), hidden)
    states = jnp.asarray(dynamics.declared_of)[past.states]
    states = states if process.present is None else jnp.where(process.present, states, ABSENT)
    profiled = [None if x is None else x[:-1] for x in history.sending(memory, past)]
    rows = jnp.arange(len(states) - 1, dtype=jnp.int32)
    found = jax.vmap(functools.partial(_forces_at, dynamics, routes))(rows, states[:-1], profiled)
    before = jax.tree.map(lambda each: each[:-1], past)
    by_rate = jax.vmap(functools.partial(_made_by_rate, memory, routes))(rows, before)
    held = (states == 0) & (False if past.waiting is None else past.waiting)
    unspent = jnp.zeros(states.shape[1])
    for r, spreading in zip(routes.pressures, routes.spreading, strict=True):
        ahead = jnp.isin(states[-1], np.array(spreading)).astype(float)
        if (table := memory.profiles[r]) is not None:
            left = jnp.cumsum(table[::-1])[::-1]
            ages = past.ages[memory.clock_of(dynamics.pressures[r])][-1]
            ahead *= left[ages] / jnp.where(left[0] > 0, left[0], 1)
        unspent = jnp.maximum(unspent, ahead)
    return Forces(*found, by_rate, held[:-1], unspent)


def _made_by_rate(memory: Memory, routes: Routes, t: Row, now: Snapshot) -> dict[int, Values]:
    dynamics, shares = memory.dynamics, {}
    assert isinstance(dynamics, RateDynamics)
    after_stays = {(move.source, move.target) for move in dynamics.stays}
    for m, move in enumerate(dynamics.transitions):
        if routes.infections[m] is not None and (move.source, move.target) in after_stays:
            law = history.rate_law(memory, t, now)
            either = history.with_stays(memory, t, now, law)[move.source][move.target]
            shares[m] = law[move.source][move.target] / either
    return shares


def _forces_at(
    dynamics: RateDynamics,
    routes: Routes,
    t: Row,
    states: Int[Array, " individuals"],
    profiled: list[Values | None],
) -> tuple[list[Values], dict[int, Array], list[Values]]:
    pressures, senders = dynamics.pressures, _source_states(dynamics)

    def sent(r: int, counted: frozenset[int]) -> Values:
        weight = pressures[r].weight_at(t) * (1.0 if (own := profiled[r]) is None else own)
        return jnp.where(jnp.isin(states, np.array([*counted])), weight, 0.0)

    @functools.cache
    def total(r: int, counted: frozenset[int]) -> Values:
        # Taking one's own share from a rounded sum can leave slightly less than nothing.
        return jnp.maximum(pressures[r].mixing_at(t).total(sent(r, counted)), 0.0)

    def rates(values: list[Values]) -> list[Values]:
        return [jnp.broadcast_to(x, states.shape) for x in dynamics.declared_values(t, values)]

    def rate_through(m: int, drivers: tuple[int, ...], kept: tuple[int, ...]) -> Values:
        """Had the other drivers' sources not been infected. They would still count as heads."""
        spared = {k for r in drivers for k in senders[r]} - {k for r in kept for k in senders[r]}
        receiver, values, nudged = dynamics.transitions[m].source, [], []
        for r, own in enumerate(senders):
            is_count = r not in drivers and receiver in own
            value = total(r, frozenset(own | spared if is_count else own))
            values.append(jnp.zeros_like(value) if r in drivers and r not in kept else value)
            nudged.append(values[r] if r in drivers else jnp.maximum(value, _NEARLY_NOBODY))
        rate = rates(values)[m]
        return jnp.where(jnp.isnan(rate), rates(nudged)[m], rate)

    actual = [total(r, frozenset(own)) for r, own in enumerate(senders)]
    whole, parts = rates(actual), {}
    for m, drivers in enumerate(routes.infections):
        if drivers is not None:
            felt = {r: actual[r] > 0 for r in drivers}
            shares, background = _split(whole[m], felt, functools.partial(rate_through, m, drivers))
            by_route = [shares.get(r, jnp.zeros_like(background)) for r in routes.pressures]
            parts[m] = jnp.stack([*by_route, background], axis=-1)
    return whole, parts, [sent(r, frozenset(senders[r])) for r in routes.pressures]


def _split(
    whole: Values, felt: dict[int, Array], through: Callable[[tuple[int, ...]], Values]
) -> tuple[dict[int, Values], Values]:
    """Each route's part of a rate, and the background, which is what would be left without any.

    The routes share the rest in proportion to what each alone adds, which is exact for a sum.
    """
    bare = through(())
    gains = {r: jnp.where(felt[r], jnp.maximum(through((r,)) - bare, 0), 0) for r in felt}
    # Pressures that act only together share alike.
    gains = {r: jnp.where(sum(gains.values()) == 0, felt[r], gain) for r, gain in gains.items()}
    gained = sum(gains.values(), jnp.zeros_like(whole))
    background = jnp.where(gained == 0, whole, jnp.minimum(bare, whole))
    scale = (whole - background) / jnp.where(gained == 0, 1, gained)
    return {r: gain * scale for r, gain in gains.items()}, background
