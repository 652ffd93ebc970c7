"""From rates to the probabilities of one step: by one move, through stages, or in continuous time.

A small probability is as accurate as a large one, and an impossible move has probability exactly 0.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float
from scipy.sparse.csgraph import shortest_path

Values = Float[Array, "..."]
Matrices = Float[Array, "states states individuals"]

# A smaller total hazard changes no probability in its leading digits.
_NEGLIGIBLE = 1e-9
# The step is halved until no state is left at a total hazard above 2 ** -_SHORTNESS.
_SHORTNESS = 2
# For so short a step, the terms past a move's first that make it exact, by the bits of a float.
_EXTRA_TERMS = {32: 5, 64: 11}


def compete(hazards: Sequence[Values]) -> tuple[Values, list[Values]]:
    """The probability of staying, and of each exit. All are NaN if a hazard is negative."""
    if len(hazards) == 1:
        remain, leave = _remain_and_leave(hazards[0])
        return remain, [leave]
    total = jnp.asarray(sum(jnp.where(hazard < 0, jnp.nan, 0.0) + hazard for hazard in hazards))
    remain, leave = _remain_and_leave(total)
    # leave / total, by its series near 0, where the quotient's derivatives cancel badly.
    small = total < jnp.finfo(remain.dtype).eps ** 0.2
    near = jnp.where(small, total, 0.0)
    series = 1 - near / 2 * (1 - near / 3 * (1 - near / 4 * (1 - near / 5)))
    share = jnp.where(small, series, leave / jnp.where(small, 1.0, total))
    return remain, [hazard * share for hazard in hazards]


def _remain_and_leave(hazard: Values) -> tuple[Values, Values]:
    """exp(-hazard) and 1 - exp(-hazard)."""
    # A backward pass keeps this one array, and reads both probabilities off it. It must remain
    # differentiable: a second derivative through a loop can lose the rule of `_both`.
    return _both(hazard, checkpoint_name(_smaller_probability(hazard), "law"))


@jax.custom_jvp
def _both(hazard: Values, smaller: Values) -> tuple[Values, Values]:
    is_large = jnp.signbit(smaller)
    return jnp.where(is_large, -smaller, 1 - smaller), jnp.where(is_large, 1 + smaller, smaller)


@_both.defjvp
def _derivative(
    primals: tuple[Values, Values], tangents: tuple[Values, Values]
) -> tuple[tuple[Values, Values], tuple[Values, Values]]:
    remain, leave = _both(*primals)
    change = remain * tangents[0]
    return (remain, leave), (-change, change)


def _smaller_probability(hazard: Values) -> Values:
    """`leave` for a small hazard and `-remain` for a large one.

    Calling exp and expm1 would be most of the likelihood's cost. One [3/3] Pade approximant of
    exp, on hazard = halvings * log(2) + rest, gives both, and XLA has only one array to store.
    """
    if hazard.dtype != jnp.float32:
        smaller = jnp.where(hazard < 0.5, -jnp.expm1(-jnp.abs(hazard)), -jnp.exp(-hazard))
        return jnp.where(hazard < 0, jnp.nan, smaller)
    # At 88 the power of two below has a zero exponent field, so `remain` underflows to exactly 0.
    bounded = jnp.where(hazard > 88, 88.0, hazard)
    # Adding 1.5 * 2^23 rounds to an integer, which then sits in the low bits.
    bits = lax.bitcast_convert_type(bounded * 1.44269504 + 12582912.0, jnp.int32)
    halvings = bits - 0x4B400000
    rest = bounded - halvings.astype(jnp.float32) * 0.69314718
    even = 1 + rest * rest / 10
    odd = rest * (0.5 + rest * rest / 120)
    power = lax.bitcast_convert_type((127 - halvings) << 23, jnp.float32)
    numerator = jnp.where(halvings == 0, odd + odd, (odd - even) * power)
    return numerator / jnp.where(hazard < 0, jnp.nan, even + odd)


class Jump(NamedTuple):
    """A move between hidden states, at `speed` times the rate of the transition `number`."""

    number: int
    source: int
    target: int
    speed: int


def staged_law(
    chain: Sequence[int], staged: dict[int, Array], others: dict[int, Array]
) -> dict[int, dict[int, Array]]:
    """The law of a step from each stage. Any number of stages pass, and at most one move is made.

    With c the sum of the hazards and a that of the staged ones, n stages pass with probability
    exp(-c) a^n / n!. At least n events happen with probability P(Poisson(c) >= n), and each is a
    stage with probability a / c.

    Args:
        chain: The hidden states of the stages.
        staged: By target, the hazards of leaving a stage, times dt.
        others: Those of the moves that can happen from any stage.
    """
    hazards = (*staged.values(), *others.values())
    spoil = sum((jnp.where(each < 0, jnp.nan, 0.0) for each in hazards), jnp.zeros(()))
    onwards = sum(staged.values(), spoil)
    total = sum(others.values(), onwards)
    passing = _poisson_terms(onwards, total, len(chain))
    total = jnp.maximum(total, _NEGLIGIBLE)
    # The chance, per unit of a move's hazard, that it is the event after n stages.
    reaching = [
        (onwards / total) ** n * tail / total for n, tail in enumerate(_tails(total, len(chain)))
    ]
    law = {}
    for place, stage in enumerate(chain):
        left = len(chain) - place
        law[stage] = dict(zip(chain[place:], passing, strict=False))
        law[stage] |= {j: hazard * reaching[left - 1] for j, hazard in staged.items()}
        law[stage] |= {j: hazard * sum(reaching[:left]) for j, hazard in others.items()}
    return law


def _poisson_terms(rate: Array, total: Array, count: int) -> list[Array]:
    """exp(-total) rate^n / n! for n below `count`."""
    terms = [jnp.exp(-total)]
    for n in range(1, count):
        terms.append(terms[-1] * rate / n)
    return terms


def _tails(mean: Array, count: int) -> list[Array]:
    """P(Poisson(mean) >= n) for n from 1 to `count`, each accurate however small it is."""
    terms, is_small = _poisson_terms(mean, mean, count + 1), mean < count
    small, series = jnp.where(is_small, mean, 0.0), jnp.ones_like(mean)
    for n in range(count + round(jnp.finfo(mean.dtype).bits / 8 * (count**0.5 + 1.5)), count, -1):
        series = 1 + series * small * (1 / n)
    tails = [jnp.where(is_small, terms[-1] * series, 1 - sum(terms[:-1]))]
    for term in terms[-2:0:-1]:
        tails.append(tails[-1] + term)
    return tails[::-1]


def exponentiate(
    num_states: int, jumps: Sequence[Jump], hazards: Sequence[Values]
) -> list[dict[int, Values]]:
    """The law of a step, from each transition's rate times dt. NaN if one is negative."""
    if num_states == 2 and len(jumps) == 2:
        by_source = sorted(jumps, key=lambda jump: jump.source)
        neither, (up, down) = compete([hazards[jump.number] for jump in by_source])
        return [{0: neither + down, 1: up}, {1: neither + up, 0: down}]
    generators = np.zeros((len(hazards), num_states, num_states))
    for number, source, target, speed in jumps:
        generators[number, source, target] += speed
        generators[number, source, source] -= speed
    distance = shortest_path((generators > 0).any(axis=0), unweighted=True)
    reachable = np.isfinite(distance)
    depth, shape = int(distance[reachable].max()), jnp.broadcast_shapes(*map(jnp.shape, hazards))
    hazards = [jnp.reshape(hazard, -1) for hazard in hazards]
    # Most rates are the same for everyone, and so is the law from a state that meets no others.
    is_own = np.array([len(hazard) > 1 for hazard in hazards])
    is_personal = reachable[:, generators[is_own].any(axis=(0, 2))].any(axis=1)
    is_personal |= not (generators[:, ~is_personal].any())
    law: dict[int, dict[int, Values]] = {}
    for states, moves in (is_personal, np.ones_like(is_own)), (~is_personal, ~is_own):
        if not states.any():
            continue
        function = functools.partial(_exponential, generators[moves], depth, states)
        rows = _differentiated_forwards(function)(*itertools.compress(hazards, moves))
        for i, row in zip(np.flatnonzero(states).tolist(), rows, strict=True):
            own = row.reshape(-1, *shape) if row.shape[1] == math.prod(shape) else row[:, 0]
            law[i] = {j: own[j] for j in np.flatnonzero(reachable[i]).tolist()}
    return [law[state] for state in range(num_states)]


class _Rows(NamedTuple):
    """A matrix for each individual, whose rows are their `own` or `shared` by all."""

    own: Matrices
    shared: Matrices


def _exponential(
    generators: np.ndarray, depth: int, wanted: np.ndarray, *hazards: Values
) -> Matrices:
    """The wanted rows, by uniformisation over a short step, and then squaring."""
    dtype, parts = hazards[0].dtype, (np.flatnonzero(wanted), np.flatnonzero(~wanted))
    size = max(map(len, hazards))

    def generator_of(states: np.ndarray) -> Matrices:
        pairs = zip(generators[:, states].astype(dtype), hazards, strict=True)
        terms = (x[..., None] * jnp.where(h < 0, jnp.nan, h) for x, h in pairs if x.any())
        return sum(terms, jnp.zeros((len(states), len(wanted), 1), dtype))

    identity = _Rows._make(np.eye(len(wanted), dtype=dtype)[states, :, None] for states in parts)
    generator = _Rows(*map(generator_of, parts))
    fastest = jax.lax.stop_gradient(-generator.own.min(axis=(0, 1)))
    if len(parts[1]):
        known = jnp.where(jnp.isfinite(fastest), fastest, 0).max(keepdims=True)
        fastest = jnp.maximum(known, jax.lax.stop_gradient(-generator.shared.min()))
    halvings = jnp.where(fastest > 0, jnp.maximum(jnp.frexp(fastest)[1] + _SHORTNESS, 0), 0)
    length = jnp.exp2(-halvings.astype(dtype))
    lazy = jax.tree.map(lambda q, one: (q + fastest * one) * length, generator, identity)
    num_terms = depth + _EXTRA_TERMS[jnp.finfo(dtype).bits]

    def times(left: _Rows, right: _Rows) -> _Rows:
        own = _product(left.own[:, parts[0]], right.own)
        if not len(parts[1]):
            return left._replace(own=own)
        onwards = jnp.zeros((len(wanted),) * 2, dtype).at[parts[1]].set(right.shared[..., 0])
        passed = (jnp.einsum("ikn,kj->ijn", each, onwards, precision="highest") for each in left)
        return _Rows(own + next(passed), next(passed))

    def horner(term: Array, series: _Rows) -> _Rows:
        count = (num_terms - term).astype(dtype)
        return jax.tree.map(lambda one, x: one + x / count, identity, times(lazy, series))

    def square(done: Array, rows: _Rows) -> _Rows:
        squared = jax.tree.map(_stochastic, times(rows, rows))
        return jax.tree.map(lambda new, old: jnp.where(done < halvings, new, old), squared, rows)

    start = jax.tree.map(lambda one, x: jnp.broadcast_to(one, x.shape), identity, lazy)
    series = jax.lax.fori_loop(jnp.int32(0), jnp.int32(num_terms), horner, start)
    rows = jax.lax.fori_loop(
        jnp.int32(0), halvings.max(), square, jax.tree.map(_stochastic, series)
    )
    return jnp.broadcast_to(rows.own, (*rows.own.shape[:2], size))


def _product(left: Matrices, right: Matrices) -> Matrices:
    # Written out, it is one loop along the individuals. A batched dot is far slower on the CPU.
    return functools.reduce(jnp.add, (left[:, k, None] * right[k] for k in range(len(right))))


def _stochastic(matrices: Matrices) -> Matrices:
    """Without this, each squaring would double the rounding error of a row's sum."""
    return matrices / functools.reduce(jnp.add, jnp.unstack(matrices, axis=1))[:, None]


def _differentiated_forwards(function: Callable[..., Array]) -> Callable[..., Array]:
    """Let reverse mode, at any order, through a loop whose length depends on the values.

    `function` acts individual by individual along the last axis, so one forward derivative for
    each argument is its whole Jacobian.
    """
    wrapped = jax.custom_jvp(lambda *args: function(*args))

    @functools.partial(wrapped.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        moving = [i for i, each in enumerate(tangents) if not isinstance(each, SymbolicZero)]

        def with_slopes(*args: Array) -> Array:
            def along(direction: Array) -> tuple[Array, Array]:
                steps = tuple(jnp.full_like(x, d) for x, d in zip(args, direction, strict=True))
                return jax.jvp(function, args, steps)

            directions = jnp.eye(len(args), dtype=args[0].dtype)[np.array(moving)]
            value, slopes = jax.vmap(along, out_axes=(None, 0))(directions)
            return jnp.concatenate([value[None], slopes])

        value, *slopes = _differentiated_forwards(with_slopes)(*primals)
        changes = (slope * tangents[i] for i, slope in zip(moving, slopes, strict=True))
        return value, functools.reduce(jnp.add, changes)

    return wrapped
