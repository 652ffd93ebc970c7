"""One iteration of the exact sampler: a sweep of each factor's paths, then the parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from numpyro_simba._tracing.staging import hoist
from numpyro_simba.hmm.draws import derived_key
from numpyro_simba.paths.callbacks import Paths
from numpyro_simba.paths.hmc import Adaptation, Move, adapt, move, select, start_adaptation
from numpyro_simba.paths.sweeper import Relaxation, Sweeper
from numpyro_simba.paths.target import Noncentring, Position, Target


class Chain(NamedTuple):
    """All that one iteration hands to the next. `tunings` are the sweepers'.

    `adaptations` has a leading axis: for the parameters as they are, and then standardised. The
    energies here and in `Info` leave out the target's `fixed_terms`.
    """

    iteration: Int[Array, ""]
    position: Position
    potential_energy: Float[Array, ""]
    paths: tuple[Paths, ...]
    tunings: tuple[PyTree, ...]
    adaptations: Adaptation


class Info(NamedTuple):
    """How one iteration went."""

    accept_prob: Float[Array, ""]
    num_steps: Int[Array, ""]
    diverging: Bool[Array, ""]
    energy: Float[Array, ""]
    path_accept_prob: Float[Array, ""]


@jax.jit
def start_chain(
    target: Target, z: Position, paths: tuple[Paths, ...], tunings: tuple[PyTree, ...]
) -> Chain:
    """The first iteration works out the energy."""
    unknown = jnp.zeros(()) + jnp.nan
    count = 1 if target.noncentring is None else 2
    adaptation = jax.tree.map(lambda leaf: jnp.stack([leaf] * count), start_adaptation(len(z)))
    chain = Chain(jnp.zeros((), jnp.int32), z, unknown, paths, tunings, adaptation)
    return _strong(chain)


def _strong(tree: PyTree) -> PyTree:
    """Weakly typed leaves would change type in the first iteration, and be compiled for twice."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), tree)


@jax.jit
def blank_paths(target: Target, z: Position) -> tuple[tuple[Paths, ...], tuple[PyTree, ...]]:
    populations = target.populations(z)
    paths = tuple(jnp.zeros(each.shape, each.path_dtype) for each in populations)
    return paths, _strong(tuple(map(Sweeper.start, target.sweepers, paths)))


@jax.jit
def sweep_all(
    rng_key: PRNGKeyArray,
    target: Target,
    z: Position,
    paths: tuple[Paths, ...],
    tunings: tuple[PyTree, ...],
    relaxation: Relaxation,
) -> tuple[tuple[Paths, ...], tuple[PyTree, ...], Float[Array, ""]]:
    keys = [derived_key(rng_key, number) for number in range(len(paths))]
    each: Any = zip(target.sweepers, keys, target.populations(z), paths, tunings, strict=True)
    moved, tuned, shares = zip(*(s.sweep(*rest, relaxation) for s, *rest in each), strict=True)
    return _strong((moved, tuned, sum(shares) / len(shares)))


def advance(
    rng_key: PRNGKeyArray, target: Target, chain: Chain, num_warmup: int, target_accept_prob: float
) -> tuple[Chain, Info]:
    """Left uncompiled, so that a caller in Python shares the sweep's program with the start."""
    swept = sweep_all(rng_key, target, chain.position, chain.paths, chain.tunings, Relaxation())
    return _after_sweep(rng_key, target, chain, *swept, num_warmup, target_accept_prob)


def compile_step(
    target: Target, z: Position, paths: tuple[Paths, ...], tunings: tuple[PyTree, ...]
) -> None:
    """Have ready the part of `advance` that follows the sweep."""
    chain, key = start_chain(target, z, paths, tunings), jax.random.key(0)
    swept = paths, chain.tunings, jnp.ones((), z.dtype)
    _after_sweep.lower(key, target, chain, *swept, 0, 0.5).compile()


@jax.jit
def _after_sweep(
    rng_key: PRNGKeyArray,
    target: Target,
    chain: Chain,
    paths: tuple[Paths, ...],
    tunings: tuple[PyTree, ...],
    share: Array,
    num_warmup: Int[Array, ""],
    target_accept_prob: Float[Array, ""],
) -> tuple[Chain, Info]:
    potential = hoist(lambda z: -target.varying_terms(z, paths), chain.position)

    def step(z: Position, inputs: tuple[Array, Adaptation]) -> tuple[Position, PyTree]:
        number, tuned = inputs
        key = derived_key(rng_key, len(paths) + number)
        moved = _move(key, potential, target.noncentring, z, number.astype(z.dtype), tuned)
        adapted = adapt(tuned, moved, chain.iteration, num_warmup, target_accept_prob)
        return moved.z, (adapted, moved)

    if len(chain.position):
        inputs = jnp.arange(len(chain.adaptations.step_size)), chain.adaptations
        z, (adaptations, moves) = jax.lax.scan(step, chain.position, inputs)
        energy, is_valid = moves.potential_energy[-1], moves.is_valid[0]
        # Each kind of step is expected to fail where the other is needed.
        report = moves.accept_prob.mean(), moves.num_steps.sum(), moves.diverging.all() | ~is_valid
        info = Info(*report, moves.energy[0], share)
    else:
        z, adaptations, energy = chain.position, chain.adaptations, potential(chain.position)
        is_valid = jnp.isfinite(energy)
        info = Info(jnp.ones(()), jnp.zeros((), int), ~is_valid, energy, share)
    # A sweep corrects the pressures as it goes, and rounding can leave one just above 0 where it
    # should be 0. Paths that came to rely on it have no density, and are rejected.
    energy, paths = select(is_valid, (energy, paths), (chain.potential_energy, chain.paths))
    tunings = select(chain.iteration < num_warmup, tunings, chain.tunings)
    return Chain(chain.iteration + 1, z, energy, paths, tunings, adaptations), info


def _move(
    rng_key: PRNGKeyArray,
    potential: Callable[[Position], Array],
    maps: Noncentring | None,
    z: Position,
    degree: Array,
    tuned: Adaptation,
) -> Move:
    """An HMC step with the effects standardised to this degree, as its gradient is too."""
    if maps is None:
        return move(rng_key, potential, z, tuned)

    def standardised(u: Position) -> Array:
        z, log_jacobian = maps.from_standard(u, degree)
        return potential(z) - log_jacobian

    moved = move(rng_key, standardised, maps.to_standard(z, degree)[0], tuned)
    end, log_jacobian = maps.from_standard(moved.z, degree)
    energy = moved.potential_energy + log_jacobian
    return moved._replace(z=jnp.where(moved.is_valid, end, z), potential_energy=energy)
