"""Where chains start: apart, and also when NumPyro hands over a traced key."""

import functools
import zlib
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray, PyTree

from numpyro_simba._reporting import warn
from numpyro_simba._tracing.records import is_traced
from numpyro_simba._tracing.staging import call_staged, stage
from numpyro_simba.paths.callbacks import Paths, calls
from numpyro_simba.paths.chain import Chain, blank_paths, compile_step, start_chain, sweep_all
from numpyro_simba.paths.diagnostics import estimators
from numpyro_simba.paths.hmc import select
from numpyro_simba.paths.initial.first_paths import SETTLING_SWEEPS, first_chain
from numpyro_simba.paths.sweeper import Relaxation
from numpyro_simba.paths.target import Position, Target, assess
from numpyro_simba.program.keys import split_keys
from numpyro_simba.program.parallel import on_threads, with_precision
from numpyro_simba.program.sites import Site
from numpyro_simba.program.space import ParameterSpace, Vector

InitStrategy = Callable[[Site], ArrayLike | None]
Result = TypeVar("Result")

_MOST_HALVINGS, _MOST_KEPT = 20, 6
_COMPILED_FOR: set[int] = set()
# The most from a mode to a further start: on the unconstrained scale, and in standard errors.
_OFFSET, _OFFSET_ERRORS = 0.5, 2.0


def chain_from(
    rng_key: PRNGKeyArray,
    space: ParameterSpace,
    target: Target,
    strategy: InitStrategy | None = None,
    given: PyTree = None,
    number: int = 0,
) -> Chain:
    """A chain at `given`, or where the strategy says, or in the middle of the priors.

    A start with no density moves towards one that has. `number` is that of `first_chain`. Chains
    whose keys are traced cannot be told apart, so each tosses a coin for it.
    """

    def position(key: PRNGKeyArray, given: PyTree) -> PyTree:
        if given is not None:
            return jnp.asarray(given, float)
        return space.visited if strategy is None else _chosen(key, space, strategy)

    if not is_traced((rng_key, given)):
        wanted = position(rng_key, given)
        chain = first_chain(rng_key, space, target, wanted, number)
        is_there = jnp.array_equal(chain.position, jnp.asarray(wanted, float))
        if is_there or (strategy is None and given is None):
            return chain
        warn(
            "The model has no density at the start that was asked for, so the chain starts "
            "between that and the middle of the priors."
        )
        return _moved(rng_key, target, chain, wanted)

    def shared() -> list[Chain]:
        key = jax.random.key(0)
        return chains_apart(key, space, target, [position(key, None)] * 2)

    coin_key, rng_key = jax.random.split(rng_key)
    chain = select(jax.random.bernoulli(coin_key), *outside_any_trace(shared))
    wanted = chain.position if strategy is None and given is None else position(rng_key, given)
    return _moved(rng_key, target, chain, wanted)


def chains_apart(
    rng_key: PRNGKeyArray, space: ParameterSpace, target: Target, starts: Sequence[Vector]
) -> list[Chain]:
    next_key = split_keys(rng_key)
    jobs = [(next_key(), space, target, z, number) for number, z in enumerate(starts)]
    return on_threads(lambda job: first_chain(*job), jobs)


def spread_over(
    generator: np.random.Generator,
    space: ParameterSpace,
    modes: Sequence[Vector],
    errors: Vector | None,
    count: int,
) -> list[Vector]:
    """The modes, then each moved towards the middle of the priors, then in any direction.

    Args:
        errors: Rough standard errors, if any are known.
    """
    offset = _OFFSET if errors is None else np.fmin(_OFFSET, _OFFSET_ERRORS * errors)
    starts = [*modes, *(z + np.where(space.point < z, -offset, offset) for z in modes)]
    for number in range(len(starts), count):
        signs = generator.choice([-1, 1], len(space.point))
        starts.append(modes[number % len(modes)] + signs * offset)
    return starts[:count]


def chain_at(target: Target, z: Vector, paths: Sequence[Int[np.ndarray, "columns times"]]) -> Chain:
    """An untuned chain, from a draw of an earlier one."""
    position = jnp.asarray(z, float)
    blank, tunings = blank_paths(target, position)
    typed = tuple(jnp.asarray(own, each.dtype) for own, each in zip(paths, blank, strict=True))
    return start_chain(target, position, typed, tunings)


def prepare_ahead(target: Target, start: Vector) -> list[Future[Any]]:
    """Compile on other threads what the first paths need, and last the parameters' step."""
    _forget_old_programs(target)
    z, key = jnp.asarray(start, float), jax.random.key(0)
    paths, tunings = blank_paths(target, z)
    jobs = (
        lambda: sweep_all.lower(key, target, z, paths, tunings, Relaxation()).compile(),
        calls,
        lambda: assess.lower(target, z, paths).compile(),
        lambda: compile_step(target, z, paths, tunings),
    )
    pool = ThreadPoolExecutor(2)
    compiled = [pool.submit(with_precision(job)) for job in jobs]
    pool.submit(estimators)
    pool.shutdown(wait=False)
    return compiled


def _forget_old_programs(target: Target) -> None:
    """JAX keeps all that it has compiled, about 90 MB for each form and size of model."""
    leaves, tree = jax.tree.flatten(target)
    form = hash((tree, *map(np.shape, leaves)))
    if form not in _COMPILED_FOR and len(_COMPILED_FOR) >= _MOST_KEPT:
        _COMPILED_FOR.clear()
        jax.clear_caches()
    _COMPILED_FOR.add(form)


def outside_any_trace(function: Callable[[], Result]) -> Result:
    """What JAX is tracing is local to a thread, so on a new one values are computed."""
    x64 = jnp.result_type(float) == jnp.float64

    def work() -> Result:
        with jax.enable_x64(x64):
            return function()

    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work).result()


def _chosen(rng_key: PRNGKeyArray, space: ParameterSpace, strategy: InitStrategy) -> Position:
    def value_of(key: PRNGKeyArray, site: Site) -> Array:
        own_key = jax.random.fold_in(key, zlib.crc32(site["name"].encode()) >> 1)
        keyed = site | {"kwargs": site["kwargs"] | {"rng_key": own_key}}
        return jnp.asarray(strategy(keyed), float)

    staged = stage(lambda key: space.point_of(functools.partial(value_of, key), key), rng_key)
    return call_staged(staged, rng_key)


@jax.jit
def _moved(rng_key: PRNGKeyArray, target: Target, chain: Chain, wanted: Position) -> Chain:
    def at(halvings: Array) -> Position:
        z = chain.position + (wanted - chain.position) * 0.5**halvings
        return jnp.where(halvings < _MOST_HALVINGS, z, chain.position)

    def is_too_far(halvings: Array) -> Array:
        is_finite = jnp.isfinite(target.log_density(at(halvings), chain.paths))
        return (halvings < _MOST_HALVINGS) & ~is_finite

    z = at(jax.lax.while_loop(is_too_far, lambda halvings: halvings + 1, jnp.int32(0)))

    def settle(paths: tuple[Paths, ...], key: PRNGKeyArray) -> tuple[tuple[Paths, ...], None]:
        return sweep_all(key, target, z, paths, chain.tunings, Relaxation())[0], None

    paths = jax.lax.scan(settle, chain.paths, jax.random.split(rng_key, SETTLING_SWEEPS))[0]
    return chain._replace(position=z, paths=paths)
