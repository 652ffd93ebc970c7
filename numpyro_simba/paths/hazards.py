"""Any law of a step as competing hazards, and those as tables of a base and slopes.

Probabilities, stages, continuous time and a user's kernel all come to the same: a state that is
left with probability 1 - exp(-H) has hazards that total H, in proportion to its moves.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from numpyro_simba._tracing.elementwise import is_affine
from numpyro_simba._tracing.records import evolve
from numpyro_simba._tracing.staging import inputs_read, stage
from numpyro_simba.hmm.ages import history
from numpyro_simba.hmm.ages.history import Memory, Snapshot
from numpyro_simba.hmm.draws import Law
from numpyro_simba.hmm.transitions.dynamics import Pressures, RateDynamics, Row
from numpyro_simba.paths.callbacks import Paths
from numpyro_simba.paths.tables import CERTAIN, Numbers

Move = tuple[int, int]
Name = TypeVar("Name")
Series = Float[Any, "#columns #steps"]

# A slope is the difference of two values, this far apart so that the base does not blur it.
_FAR = 2.0**30
# A proposal gives every move at least the first hazard, and a certain one the second.
_FAINTEST, _STRONGEST = 1e-12, 12.0
# The share of a rise under some higher pressure that a proposal expects where it sees none.
_DEFENCE = 0.2


def hazards_at(dynamics: RateDynamics, t: Row, pressures: Pressures) -> dict[Move, Array]:
    """Of the step from row t. Those of someone who is absent mean nothing."""
    presence, plain = dynamics.presence, _plain_states(dynamics)
    if presence is not None:
        dynamics = evolve(dynamics, presence=evolve(presence, arrive=None))
    hazards = _of_law(dynamics.law_under(t, pressures), plain)
    if presence is not None and presence.occupant is None:
        # Unmasked, a rate that is the same at every row stays one column.
        dynamics = evolve(dynamics, presence=None)
    dt = jnp.asarray(dynamics.dt)[t if len(dynamics.dt) > 1 else 0]
    rates = dynamics.declared_values(t, pressures)
    for move, rate in zip(dynamics.transitions, rates, strict=True):
        pair, hazard = (move.source, move.target), dt * rate
        if move.source in plain and pair in hazards:  # a negative rate must not hide in the sum
            hazard += jnp.where(jnp.minimum(hazard, hazards[pair]) < 0, jnp.nan, hazards[pair])
        if move.source in plain:
            hazards[pair] = hazard
    return hazards


def _plain_states(dynamics: RateDynamics) -> set[int]:
    """Those whose rates are their hazards."""
    others = {m.source for m in dynamics.transitions if m.stages > 1 or not m.is_rate}
    return set() if dynamics.continuous else set(range(dynamics.num_declared)) - others


def _of_law(law: Law, skipped: set[int]) -> dict[Move, Array]:
    hazards: dict[Move, Array] = {}
    for state, row in enumerate(law):
        leaving = {(state, target): prob for target, prob in row.items() if target != state}
        if state in skipped or not leaving:
            continue
        total, stays = sum(leaving.values()), row.get(state, 0.0)
        is_small = total < 0.5
        if_small = -jnp.log1p(-jnp.where(is_small, total, 0.0))
        if_large = jnp.where(stays <= 0, CERTAIN, -jnp.log(jnp.where(stays <= 0, 1.0, stays)))
        is_faint = total < _FAINTEST
        scale = jnp.where(is_small, if_small, if_large) / jnp.where(is_faint, 1.0, total)
        hazards |= {move: prob * jnp.where(is_faint, 1.0, scale) for move, prob in leaving.items()}
    return hazards


def pressures_read(dynamics: RateDynamics, size: int) -> dict[Move, list[int]]:
    """For each move that has a hazard, the pressures on which it may depend."""
    examples = [jnp.zeros(size)] * len(dynamics.pressures)
    staged = stage(functools.partial(hazards_at, dynamics), jnp.int32(0), examples)
    return {move: sorted(i - 1 for i in read if i) for move, read in inputs_read(staged).items()}


def are_affine(dynamics: RateDynamics) -> bool:
    """Whether the hazards are, for certain. A doubt costs only time."""
    plain, reading = _plain_states(dynamics), (move for move in dynamics.transitions if move.reads)
    return all(m.source in plain and is_affine(m.function, len(m.reads)) for m in reading)


def over_steps(
    function: Callable[..., dict[Name, Array]], num_times: int, *series: Series
) -> dict[Name, Series]:
    """`function(t, *columns)` at every step, or at one if the result cannot differ between them."""
    rows = np.arange(max(num_times - 1, 1), dtype=np.int32)
    series = tuple(each[:, : len(rows)] for each in series)
    first = rows[0], *(each[:, 0] for each in series)
    staged = stage(lambda *at: {k: jnp.reshape(x, -1) for k, x in function(*at).items()}, *first)
    once, every = staged(*first), jax.vmap(staged, (0, *[1] * len(series)), 1)(rows, *series)
    return {k: every[k] if read else once[k][:, None] for k, read in inputs_read(staged).items()}


def affine_tables(
    dynamics: RateDynamics,
    shape: tuple[int, ...],
    moves: Sequence[Move],
    terms: Sequence[tuple[int, int]],
) -> Numbers:
    """The base of each move, and its slope for each (move, pressure) of the terms."""
    count = len(dynamics.pressures)

    def tables(t: Row) -> Numbers:
        def under(raised: int) -> dict[Move, Array]:
            levels = [jnp.full(shape[0], _FAR * (r == raised)) for r in range(count)]
            return hazards_at(dynamics, t, levels)

        base, far = under(-1), {r: under(r) for r in {r for _, r in terms}}
        slopes: Numbers = {
            ("slope", m, r): (far[r][moves[m]] - base[moves[m]]) / _FAR for m, r in terms
        }
        return slopes | {("base", moves.index(move)): hazard for move, hazard in base.items()}

    return over_steps(tables, shape[1])


def under_pressures(
    dynamics: RateDynamics, felt: Sequence[Series], shape: tuple[int, ...], moves: Sequence[Move]
) -> Numbers:
    """The hazards themselves, as bases without slopes."""
    found = over_steps(lambda t, *at: hazards_at(dynamics, t, list(at)), shape[1], *felt)
    return {("base", moves.index(move)): hazard for move, hazard in found.items()}


def along_paths(memory: Memory, paths: Paths, moves: Sequence[Move]) -> Numbers:
    """As `under_pressures`, for a kernel or a mixing that only the model's definition can apply."""
    dynamics, rows = memory.dynamics, jnp.arange(max(paths.shape[1] - 1, 1), dtype=np.int32)

    def at(t: Row, now: Snapshot) -> dict[Move, Array]:
        if isinstance(dynamics, RateDynamics):
            found = hazards_at(dynamics, t, history.pressures_at(memory, t, now))
        else:
            found = _of_law(history.rate_law(memory, t, now), set())
        return {move: jnp.reshape(hazard, -1) for move, hazard in found.items()}

    snapshots = history.snapshots(memory, paths.T.astype(jnp.int32))
    found = jax.vmap(at, out_axes=1)(rows, jax.tree.map(lambda x: x[: len(rows)], snapshots))
    return {("base", moves.index(move)): hazard for move, hazard in found.items()}


def as_proposal(hazard: Series) -> Series:
    """A hazard under other paths than the true ones must rule nothing out."""
    is_certain = hazard > CERTAIN / 1e6
    return jnp.where(is_certain, _STRONGEST, jnp.where(hazard > 0, hazard, 0) + _FAINTEST)


def linearised(
    hazards: Callable[[Sequence[Series]], Numbers],
    felt: Sequence[Series],
    terms: Sequence[tuple[int, int]],
    varying: Sequence[int],
) -> Numbers:
    """Tables that give the `hazards` under the pressures `felt`, and without any one of them.

    Args:
        varying: The moves that read some pressure.
    """

    def under(r: int, level: Series) -> Numbers:
        return hazards([level if other == r else own for other, own in enumerate(felt)])

    found = hazards(felt)
    tables = found | {("base", m): as_proposal(found["base", m]) for m in varying}
    for r in sorted({r for _, r in terms}):
        own = felt[r][:, : max(felt[r].shape[1] - 1, 1)]
        is_felt = own > 0
        typical = jnp.where(is_felt.any(), own.sum() / jnp.maximum(is_felt.sum(), 1), 1.0)
        level = jnp.where(is_felt, own, typical)
        # The pressure is taken away where it is felt, and brought in where it is not.
        probes = found, under(r, level * ~is_felt), under(r, 4 * level + 4 * typical)
        for m in (m for m, read in terms if read == r):
            now, toggled, far = (as_proposal(each["base", m]) for each in probes)
            without, near = jnp.where(is_felt, toggled, now), jnp.where(is_felt, now, toggled)
            guess = _DEFENCE * jnp.clip(far - without, 0, 1)
            rise = jnp.where(near > without, near - without, guess)
            tables["slope", m, r] = rise / level
            tables["base", m] = jnp.maximum(tables["base", m] - rise * is_felt, _FAINTEST)
    return tables
