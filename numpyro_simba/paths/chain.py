"""One iteration of the exact sampler: a sweep of each factor's paths, then the parameters."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from numpyro.infer.hmc import HMCState
from numpyro.infer.util import ParamInfo

from numpyro_simba._tracing.staging import Staged
from numpyro_simba.paths.parameters import Adaptation, adapt, move, select, start_adaptation
from numpyro_simba.paths.population import Leniency
from numpyro_simba.paths.steps import Paths
from numpyro_simba.paths.target import Position, Target


class Chain(NamedTuple):
    """All that one iteration hands to the next. `tunings` are the sweepers'.

    `adaptations` has a leading axis: for the parameters as they are, and then standardised.
    """

    iteration: Int[Array, ""]
    position: Position
    potential_energy: Float[Array, ""]
    gradient: Position
    paths: tuple[Paths, ...]
    tunings: tuple[Any, ...]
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
    target: Target, z: Position, paths: tuple[Paths, ...], tunings: tuple[Any, ...]
) -> Chain:
    """The first iteration works out the energy and the gradient."""
    unknown = jnp.zeros(()) + jnp.nan
    count = 1 if target.standardiser is None else 2
    adaptation = jax.tree.map(lambda leaf: jnp.stack([leaf] * count), start_adaptation(len(z)))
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
    each: Any = zip(target.sweepers, keys, target.populations(z), paths, tunings, strict=True)
    moved, tuned, shares = zip(*(s.sweep(*rest, leniency) for s, *rest in each), strict=True)
    return _strong((moved, tuned, sum(shares) / len(shares)))


def advance(
    rng_key: PRNGKeyArray, target: Target, chain: Chain, num_warmup: int, target_accept_prob: float
) -> tuple[Chain, Info]:
    """Left uncompiled, so that a caller in Python shares the sweep's program with the start."""
    sweep_key, move_key = _split(rng_key)
    swept = sweep_all(sweep_key, target, chain.position, chain.paths, chain.tunings, Leniency())
    return _after_sweep(move_key, target, chain, *swept, num_warmup, target_accept_prob)


def compile_step(target: Target, z: Position) -> None:
    """Have ready the part of `advance` that follows the sweep."""
    paths, tunings = blank_paths(target, z)
    chain, key = start_chain(target, z, paths, tunings), jax.random.key(0)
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
    num_warmup: Int[Array, ""],
    target_accept_prob: Float[Array, ""],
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

    def step(
        start: ParamInfo, inputs: tuple[PRNGKeyArray, Array, Adaptation]
    ) -> tuple[ParamInfo, Any]:
        key, degree, tuned = inputs
        moved, end = _move(key, target, paths, start, degree, tuned)
        adapted = adapt(tuned, moved, chain.iteration - 1, num_warmup, target_accept_prob)
        report = moved.accept_prob, moved.num_steps, moved.diverging, moved.energy
        return end, (select(warming, adapted, tuned), *report)

    count = len(chain.adaptations.step_size)
    inputs = jax.random.split(rng_key, count), jnp.arange(count, dtype=z.dtype), chain.adaptations
    end, reports = jax.lax.scan(step, ParamInfo(z, energy, gradient), inputs)
    adaptations, accept_probs, num_steps, diverging, energies = reports
    chain = chain._replace(
        position=end.z,
        potential_energy=end.potential_energy,
        gradient=end.z_grad,
        adaptations=adaptations,
    )
    # Each kind of step is expected to fail where the other is needed.
    is_lost = diverging.all() | ~is_valid
    return chain, Info(accept_probs.mean(), num_steps.sum(), is_lost, energies[0], share)


def _move(
    rng_key: PRNGKeyArray,
    target: Target,
    paths: tuple[Paths, ...],
    start: ParamInfo,
    degree: Array,
    tuned: Adaptation,
) -> tuple[HMCState, ParamInfo]:
    """An HMC step with the effects standardised to this degree, and its end in terms of z."""
    if (maps := target.standardiser) is None:
        moved = move(rng_key, lambda z: -target.log_density(z, paths), start, tuned)
        return moved, ParamInfo(moved.z, moved.potential_energy, moved.z_grad)

    def potential(u: Position) -> Array:
        z, log_jacobian = maps.from_standard(u, degree)
        return -target.log_density(z, paths) - log_jacobian

    def carried_over(
        at: ParamInfo | HMCState, there: Staged, back: Staged, sign: float
    ) -> ParamInfo:
        """By the chain rule, which spares a gradient of the whole density."""
        point = there(at.z, degree)[0]
        (_, log_jacobian), pull_back = jax.vjp(lambda x: back(x, degree), point)
        (gradient,) = pull_back((at.z_grad, jnp.full_like(log_jacobian, sign)))
        return ParamInfo(point, at.potential_energy + sign * log_jacobian, gradient)

    moved = move(rng_key, potential, carried_over(start, *maps, -1.0), tuned)
    end = carried_over(moved, *maps[::-1], 1.0)
    return moved, select(jnp.isfinite(end.z_grad).all(), end, start)
