"""Which pressures carry infection, which moves are infections, and which states are infected.

The builder is not told, so this is read from the model's shape and from how its rates respond.
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from numpyro_simba.hmm.transitions.dynamics import RateDynamics

# The values at which pressures are tried, and how many settings of the others each is tried under.
_LEVELS, _NUM_SETTINGS = np.array([0.0, 1e-3, 0.03, 1.0, 30.0, 1e3]), 24
_ROUNDING = 1e-5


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
    moves, senders = dynamics.transitions, source_states(dynamics)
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


def source_states(dynamics: RateDynamics) -> list[set[int]]:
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
