"""Where a chain starts, also when NumPyro hands over a traced key, as for parallel chains."""

import warnings
import zlib
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from numpyro_simba._tracing.records import is_traced
from numpyro_simba._tracing.staging import stage
from numpyro_simba.paths.chain import Chain, compile_step, sweep_all
from numpyro_simba.paths.first_paths import SETTLING_SWEEPS, first_chain
from numpyro_simba.paths.population import Leniency
from numpyro_simba.paths.target import Position, Target
from numpyro_simba.program.keys import split_keys
from numpyro_simba.program.parallel import on_threads, with_precision
from numpyro_simba.program.sites import Site, transform_of
from numpyro_simba.program.space import MILDER, ParameterSpace, call_staged

InitStrategy = Callable[[Site], Any]
Result = TypeVar("Result")

_MOST_HALVINGS = 20


def chain_from(
    rng_key: PRNGKeyArray,
    space: ParameterSpace,
    target: Target,
    strategy: InitStrategy | None = None,
    given: Any = None,
) -> Chain:
    """A chain at `given`, or where the strategy says, or in the middle of the priors.

    A start with no density moves towards one that has.
    """

    def position(key: PRNGKeyArray, given: Any) -> Any:
        if given is not None:
            return jnp.asarray(given, float)
        return space.visited if strategy is None else _chosen(key, space, strategy)

    if not is_traced((rng_key, given)):
        wanted = position(rng_key, given)
        chain, is_elsewhere = _anchor(rng_key, space, target, wanted)
        if not is_elsewhere or (strategy is None and given is None):
            return chain
        warnings.warn(
            "The model has no density at the start that was asked for, so the chain starts "
            "between that and the middle of the priors.",
            stacklevel=2,
        )
        return _moved(rng_key, target, chain, wanted)

    def shared() -> Chain:
        return _anchor(jax.random.key(0), space, target, position(jax.random.key(0), None))[0]

    chain = outside_any_trace(shared)
    wanted = chain.position if strategy is None and given is None else position(rng_key, given)
    return _moved(rng_key, target, chain, wanted)


def first_chains(
    rng_key: PRNGKeyArray, space: ParameterSpace, target: Target, starts: Sequence[Any]
) -> list[Chain]:
    """For a caller in Python. The step of the parameters is compiled while paths are sought."""
    next_key = split_keys(rng_key)
    with ThreadPoolExecutor(1) as pool:
        compiled = pool.submit(with_precision(compile_step), target, jnp.asarray(starts[0], float))
        chains = [_anchor(next_key(), space, target, z)[0] for z in starts]
        compiled.result()
    return chains


def outside_any_trace(function: Callable[[], Result]) -> Result:
    """What JAX is tracing is local to a thread, so on a new one values are computed."""
    return on_threads(lambda _: function(), [None])[0]


def _anchor(
    rng_key: PRNGKeyArray, space: ParameterSpace, target: Target, wanted: Any
) -> tuple[Chain, bool]:
    """A valid chain, and whether it had to start somewhere other than `wanted`."""
    milder = [space.point * share - drop for share, drop in MILDER]
    chain = first_chain(rng_key, space, target, [wanted, *milder])
    return chain, not jnp.array_equal(chain.position, jnp.asarray(wanted, float))


def _chosen(rng_key: PRNGKeyArray, space: ParameterSpace, strategy: InitStrategy) -> Position:
    def choose(key: PRNGKeyArray) -> Position:
        free = {}

        def value_of(site: Site) -> Array:
            own_key = jax.random.fold_in(key, zlib.crc32(site["name"].encode()) >> 1)
            value = jnp.asarray(strategy(site | {"kwargs": site["kwargs"] | {"rng_key": own_key}}))
            free[site["name"]] = transform_of(site).inv(value.astype(float))
            return value

        space.model.run(value_of, key)
        pieces = (
            jnp.broadcast_to(free[name], shape).ravel() for name, shape in space.shapes.items()
        )
        return jnp.concatenate([jnp.zeros(0), *pieces])

    return call_staged(stage(choose, rng_key), rng_key)


@jax.jit
def _moved(rng_key: PRNGKeyArray, target: Target, chain: Chain, wanted: Position) -> Chain:
    def at(halvings: Array) -> Position:
        z = chain.position + (wanted - chain.position) * 0.5**halvings
        return jnp.where(halvings < _MOST_HALVINGS, z, chain.position)

    def is_too_far(halvings: Array) -> Array:
        is_finite = jnp.isfinite(target.log_density(at(halvings), chain.paths))
        return (halvings < _MOST_HALVINGS) & ~is_finite

    z = at(jax.lax.while_loop(is_too_far, lambda halvings: halvings + 1, jnp.int32(0)))

    def settle(paths: Any, key: PRNGKeyArray) -> tuple[Any, None]:
        return sweep_all(key, target, z, paths, chain.tunings, Leniency())[0], None

    paths = jax.lax.scan(settle, chain.paths, jax.random.split(rng_key, SETTLING_SWEEPS))[0]
    return chain._replace(position=z, paths=paths)
