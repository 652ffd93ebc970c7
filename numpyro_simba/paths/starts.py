"""Where chains start: apart, at hidden paths that the model allows and that explain the data."""

import functools
import zlib
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int, PRNGKeyArray, PyTree

from numpyro_simba._reporting import warn
from numpyro_simba._tracing.records import AnyArray, is_traced
from numpyro_simba._tracing.staging import call_staged, stage
from numpyro_simba.factor.distribution import explain
from numpyro_simba.likelihood.diagnosis import about_single_reports
from numpyro_simba.paths.callbacks import Paths, calls
from numpyro_simba.paths.chain import Chain, blank_paths, compile_step, start_chain, sweep_all
from numpyro_simba.paths.hmc import select
from numpyro_simba.paths.sweeper import Relaxation
from numpyro_simba.paths.target import Position, Target, assess
from numpyro_simba.program.keys import split_keys
from numpyro_simba.program.parallel import on_threads, with_precision
from numpyro_simba.program.sites import HANDLERS, Site
from numpyro_simba.program.space import MILDER, ParameterSpace, Vector

InitStrategy = Callable[[Site], ArrayLike | None]
Result = TypeVar("Result")

_MOST_HALVINGS, _MOST_KEPT = 20, 6
_COMPILED_FOR: set[int] = set()
# The most from a mode to a further start: on the unconstrained scale, and in standard errors.
_OFFSET, _OFFSET_ERRORS = 0.5, 2.0
# The logs of the pressure that leaks to everyone in each of the mending sweeps. While it is large,
# a move that needs it can be passed on, until it reaches someone who has an explanation.
_LEAKS = (*[-12.0] * 12, *[-20.0] * 6, *[-40.0] * 6, -100.0, -300.0)
# After them the last leak holds until so many sweeps in a row have mended nothing.
_PATIENCE = 12
_SETTLING_SWEEPS = 8
# How paths are first filled in: with as few cases as fit, with many, or with a reward for each row
# spent sending. That spreads an epidemic along every chain, a link or more in each sweep.
_FEWEST = [Relaxation(_LEAKS[0], 0.0, True)] * 2
_MANY = [Relaxation(0.0, 0.5, True), *[Relaxation(_LEAKS[0], 0.5, True)] * 3]
_RESCUES = [[Relaxation(-600.0, tilt, True)] * 40 for tilt in (3.0, 0.3, 30.0)]
# Paths that are far from their law get more rounds of settling, or they would drag the parameters.
_MOST_SETTLING_ROUNDS = 12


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
    pool = ThreadPoolExecutor(len(jobs))
    compiled = [pool.submit(with_precision(job)) for job in jobs]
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

    paths = jax.lax.scan(settle, chain.paths, jax.random.split(rng_key, _SETTLING_SWEEPS))[0]
    return chain._replace(position=z, paths=paths)


class NoStartError(ValueError):
    """No possible paths were found."""


def first_chain(
    rng_key: PRNGKeyArray, space: ParameterSpace, target: Target, wanted: AnyArray, number: int = 0
) -> Chain:
    """A chain whose paths have positive probability, at `wanted` or else at a milder point.

    The paths have as few cases as fit if the chain's number is even, and otherwise those of a large
    epidemic. So chains that cannot cross between the two will disagree.

    Raises:
        NoStartError: If none can be found, naming an individual and a time.
    """
    milder = [space.point * share - drop for share, drop in MILDER]
    next_key, starts = split_keys(rng_key), [jnp.asarray(z, float) for z in (wanted, *milder)]
    blank, untuned = blank_paths(target, starts[0])
    failures: list[tuple[Position, tuple[Paths, ...]]] = []

    def mended(z: Position, filling: Sequence[Relaxation], leaks: Sequence[float]) -> Chain | None:
        paths, tunings = blank, untuned
        for relaxation in filling:
            paths, tunings, _ = sweep_all(next_key(), target, z, paths, tunings, relaxation)
        fewest, last, done = np.inf, len(leaks), 0
        while done < last:
            density, count = jax.device_get(assess(target, z, paths))
            if np.isfinite(density):
                return _settled(next_key, target, z, paths, tunings)
            if np.isnan(density):
                return None
            if 0 < count < fewest:
                fewest, last = count, max(last, done + _PATIENCE)
            relaxation = Relaxation(leaks[min(done, len(leaks) - 1)])
            paths, tunings, _ = sweep_all(next_key(), target, z, paths, tunings, relaxation)
            done += 1
        failures.append((z, paths))
        return None

    fillings = (_MANY, _FEWEST, *_RESCUES) if number % 2 else (_FEWEST, _MANY, *_RESCUES)
    attempts = [(starts[0], filling, _LEAKS) for filling in fillings]
    attempts += [(z, each, _LEAKS[::4]) for z in starts[1:] for each in (_FEWEST, _RESCUES[0])]
    for attempt in attempts:
        if (chain := mended(*attempt)) is not None:
            return chain
    faults = (jax.device_get(_impossible(target, *each)) for each in failures)
    best: list[np.ndarray] = min(filter(_count, faults), key=_count, default=[])
    problem = "No hidden paths explain the data." if best else "The sampler cannot start."
    with HANDLERS:  # chains start on threads
        raise NoStartError(f"{problem} {_diagnose(space, target, starts[0], best)}")


def _settled(
    next_key: Callable[[], PRNGKeyArray],
    target: Target,
    z: Position,
    paths: tuple[Paths, ...],
    tunings: tuple[PyTree, ...],
) -> Chain:
    """Sweep until the density has stopped drifting."""
    before, noise = float(assess(target, z, paths)[0]), 3 * sum(map(len, paths)) ** 0.5
    for _ in range(_MOST_SETTLING_ROUNDS):
        swept = paths
        for _ in range(_SETTLING_SWEEPS):
            swept, tunings, _ = sweep_all(next_key(), target, z, swept, tunings, Relaxation())
        if not np.isfinite(after := float(assess(target, z, swept)[0])):
            break
        paths, before, drift = swept, after, abs(after - before)
        if drift < noise:
            break
    return start_chain(target, z, paths, tunings)


def _count(faults: list[np.ndarray]) -> int:
    return sum(int(cells.sum()) for cells in faults)


@jax.jit
def _impossible(
    target: Target, z: Position, paths: tuple[Paths, ...]
) -> list[Bool[Array, "times columns"]]:
    """The cells with probability 0."""
    pairs = zip(target.populations(z), paths, strict=True)
    return [~jnp.isfinite(population.cell_terms(own)) for population, own in pairs]


def _diagnose(space: ParameterSpace, target: Target, z: Position, faults: list[np.ndarray]) -> str:
    try:
        evaluations = space.run(z, jax.random.key(0)).evaluations
    except ValueError as error:
        return str(error)
    for evaluation in evaluations:
        generous = evaluation.likelihood.mean_field().with_options(log_space=True)
        evaluation = evaluation._replace(likelihood=generous)
        if (fault := explain(evaluation, evaluation.run())) is not None:
            return fault
    for evaluation, grid, cells in zip(evaluations, target.grids, faults, strict=False):
        for row, column in np.argwhere(cells)[:1]:
            individual = grid.individuals(row, column)
            return (
                f"Each individual's data are possible alone, but in the best paths found nothing "
                f"explains the state of {evaluation.labels.place(row, individual)}. Check the "
                "data of them and their contacts, or allow for them: an imperfect test, infection "
                "at the start, or a background rate."
                + about_single_reports(evaluation.likelihood, np.asarray(evaluation.obs))
            )
    return (
        "A prior or another term is not finite at the start, or a rate is negative or overflows "
        "under some pressure. Scale the covariates, or pass an init_strategy."
    )
