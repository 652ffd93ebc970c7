"""One iteration of the exact sampler: a sweep of each factor's paths, then the parameters."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from numpyro.infer.util import ParamInfo

from numpyro_simba.paths.parameters import Adaptation, adapt, move, select, start_adaptation
from numpyro_simba.paths.population import Leniency
from numpyro_simba.paths.steps import Paths
from numpyro_simba.paths.target import Position, Target


class Chain(NamedTuple):
    """All that one iteration hands to the next. `tunings` are the sweepers'."""

    iteration: Int[Array, ""]
    position: Position
    potential_energy: Float[Array, ""]
    gradient: Position
    paths: tuple[Paths, ...]
    tunings: tuple[Any, ...]
    adaptation: Adaptation


class Info(NamedTuple):
    """How one iteration went."""

    accept_prob: Float[Array, ""]
    num_steps: Int[Array, ""]
    diverging: Bool[Array, ""]
    energy: Float[Array, ""]
    path_accept_prob: Float[Array, ""]


@jax.jit
def start_chain(z: Position, paths: tuple[Paths, ...], tunings: tuple[Any, ...]) -> Chain:
    """The first iteration works out the energy and the gradient."""
    unknown = jnp.zeros(()) + jnp.nan
    adaptation = start_adaptation(len(z))
    chain = Chain(jnp.zeros((), jnp.int32), z, unknown, z * unknown, paths, tunings, adaptation)
    return _strong(chain)


def _strong(tree: Any) -> Any:
    """Weakly typed leaves would change type in the first iteration, and be compiled for twice."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), tree)


@jax.jit
def blank_paths(target: Target, z: Position) -> tuple[tuple[Paths, ...], tuple[Any, ...]]:
    populations = target.populations(z)
    paths = tuple(jnp.zeros(each.emissions[0].shape, jnp.int8) for each in populations)
    every = zip(target.sweepers, paths, populations, strict=True)
    return paths, _strong(tuple(sweeper.start(p, each.num_states) for sweeper, p, each in every))


@jax.jit
def sweep_all(
    rng_key: PRNGKeyArray,
    target: Target,
    z: Position,
    paths: tuple[Paths, ...],
    tunings: tuple[Any, ...],
    leniency: Leniency,
) -> tuple[tuple[Paths, ...], tuple[Any, ...], Float[Array, ""]]:
    keys = jax.random.split(rng_key, len(paths))
    each = zip(target.sweepers, keys, target.populations(z), paths, tunings, strict=True)
    moved, tuned, shares = zip(*(s.sweep(*rest, leniency) for s, *rest in each), strict=True)
    return _strong((moved, tuned, sum(shares) / len(shares)))


def advance(
    rng_key: PRNGKeyArray, target: Target, chain: Chain, num_warmup: Any, target_accept_prob: Any
) -> tuple[Chain, Info]:
    """Left uncompiled, so that a caller in Python shares the sweep's program with the start."""
    sweep_key, move_key = _split(rng_key)
    swept = sweep_all(sweep_key, target, chain.position, chain.paths, chain.tunings, Leniency())
    return _after_sweep(move_key, target, chain, *swept, num_warmup, target_accept_prob)


def compile_step(target: Target, z: Position) -> None:
    """Have ready the part of `advance` that follows the sweep."""
    paths, tunings = blank_paths(target, z)
    chain, key = start_chain(z, paths, tunings), jax.random.key(0)
    swept = paths, chain.tunings, jnp.ones((), z.dtype)
    _after_sweep.lower(key, target, chain, *swept, 0, 0.5).compile()


@jax.jit
def _split(rng_key: PRNGKeyArray) -> tuple[PRNGKeyArray, ...]:
    return tuple(jax.random.split(rng_key))


@jax.jit
def _after_sweep(
    rng_key: PRNGKeyArray,
    target: Target,
    chain: Chain,
    paths: tuple[Paths, ...],
    tunings: tuple[Any, ...],
    share: Array,
    num_warmup: Any,
    target_accept_prob: Any,
) -> tuple[Chain, Info]:
    z, warming = chain.position, chain.iteration < num_warmup
    energy, gradient = jax.value_and_grad(lambda z: -target.log_density(z, paths))(z)
    # A sweep corrects the pressures as it goes, and rounding can leave one just above 0 where it
    # should be 0. Paths that came to rely on it have no density, and are rejected.
    is_valid = jnp.isfinite(energy) & jnp.isfinite(gradient).all()
    paths, energy, gradient = select(
        is_valid, (paths, energy, gradient), (chain.paths, chain.potential_energy, chain.gradient)
    )
    tunings = select(warming, tunings, chain.tunings)
    chain = chain._replace(iteration=chain.iteration + 1, paths=paths, tunings=tunings)
    if not len(z):
        info = Info(jnp.ones(()), jnp.zeros((), int), ~is_valid, energy, share)
        return chain._replace(potential_energy=energy), info

    start = ParamInfo(z, energy, gradient)
    moved = move(rng_key, lambda z: -target.log_density(z, paths), start, chain.adaptation)
    adapted = adapt(chain.adaptation, moved, chain.iteration - 1, num_warmup, target_accept_prob)
    chain = chain._replace(
        position=moved.z,
        potential_energy=moved.potential_energy,
        gradient=moved.z_grad,
        adaptation=select(warming, adapted, chain.adaptation),
    )
    diverging = moved.diverging | ~is_valid
    return chain, Info(moved.accept_prob, moved.num_steps, diverging, moved.energy, share)
