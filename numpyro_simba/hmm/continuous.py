"""A step in continuous time: the matrix exponential of each individual's rates.

Every sum below has terms of one sign, so a small probability is as accurate as a large one, and
an impossible move has probability exactly 0.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float
from scipy.sparse.csgraph import shortest_path

from numpyro_simba.hmm.hazards import Values, compete
from numpyro_simba.hmm.stages import Jump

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
    function = functools.partial(_exponential, generators, int(distance[reachable].max()))
    shape = jnp.broadcast_shapes(*map(jnp.shape, hazards))
    matrices = _differentiated_forwards(function)(
        *(jnp.broadcast_to(hazard, shape).reshape(-1) for hazard in hazards)
    )
    return [
        {int(j): matrices[i, j].reshape(shape) for j in np.flatnonzero(row)}
        for i, row in enumerate(reachable)
    ]


def _exponential(generators: np.ndarray, depth: int, *hazards: Values) -> Matrices:
    """Uniformisation over a short step, then squaring as often as each individual needs."""
    dtype = hazards[0].dtype
    identity = jnp.eye(generators.shape[1], dtype=dtype)[..., None]
    pairs = zip(generators.astype(dtype), hazards, strict=True)
    generator = sum(basis[..., None] * jnp.where(h < 0, jnp.nan, h) for basis, h in pairs)
    fastest = jax.lax.stop_gradient(-(generator * identity).min(axis=(0, 1)))
    halvings = jnp.where(fastest > 0, jnp.maximum(jnp.frexp(fastest)[1] + _SHORTNESS, 0), 0)
    lazy = (generator + fastest * identity) * jnp.exp2(-halvings.astype(dtype))
    num_terms = depth + _EXTRA_TERMS[jnp.finfo(dtype).bits]

    def horner(term: Array, series: Matrices) -> Matrices:
        return identity + _product(lazy, series) / (num_terms - term).astype(dtype)

    def square(done: Array, matrices: Matrices) -> Matrices:
        return jnp.where(done < halvings, _stochastic(_product(matrices, matrices)), matrices)

    start = jnp.broadcast_to(identity, lazy.shape)
    series = jax.lax.fori_loop(jnp.int32(0), jnp.int32(num_terms), horner, start)
    return jax.lax.fori_loop(jnp.int32(0), halvings.max(), square, _stochastic(series))


def _product(left: Matrices, right: Matrices) -> Matrices:
    # Written out, it is one loop along the individuals. A batched dot is far slower on the CPU.
    return functools.reduce(jnp.add, (left[:, k, None] * right[k] for k in range(len(left))))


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
