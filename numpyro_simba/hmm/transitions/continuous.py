"""A step in continuous time: the matrix exponential of each individual's rates.

Every sum below has terms of one sign, so a small probability is as accurate as a large one, and
an impossible move has probability exactly 0.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float
from scipy.sparse.csgraph import shortest_path

from numpyro_simba.hmm.transitions.hazards import Values, compete
from numpyro_simba.hmm.transitions.stages import Jump

Matrices = Float[Array, "states states individuals"]

# The step is halved until no state is left at a total hazard above 2 ** -_SHORTNESS.
_SHORTNESS = 2
# For so short a step, the terms past a move's first that make it exact, by the bits of a float.
_EXTRA_TERMS = {32: 5, 64: 11}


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
