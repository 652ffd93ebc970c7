"""Find hidden paths that the model allows and that explain the data."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from numpyro_simba.factor.distribution import explain
from numpyro_simba.hmm.draws import one_hot
from numpyro_simba.hmm.dynamics import KernelDynamics
from numpyro_simba.paths.chain import Chain, blank_paths, start_chain, sweep_all
from numpyro_simba.paths.population import Leniency, Population, cell_terms
from numpyro_simba.paths.redraw import backward_messages, choose
from numpyro_simba.paths.steps import LOG_ZERO, Paths, along, floored_log, over_steps
from numpyro_simba.paths.target import Position, Target, grids_of
from numpyro_simba.program.keys import split_keys
from numpyro_simba.program.space import ParameterSpace

# What an impossible step costs in each of the mending sweeps. While it is cheap it can be passed
# from one individual to another, until it reaches someone who has an explanation.
_FLOORS = (*[-15.0] * 16, *[-40.0] * 8, -1e2, -1e3, -1e4, -1e6)
# The first sweeps start from blank paths. The last let the paths settle before the parameters move.
_FORCED_SWEEPS, SETTLING_SWEEPS = 2, 8
# The reward for each row spent exerting pressure, in each attempt that runs forwards in time.
_TILTS = (0.0, 1.0, 30.0, 3.0, 0.3, 10.0)
_LARGE = 0.5


def first_chain(
    rng_key: PRNGKeyArray,
    space: ParameterSpace,
    target: Target,
    starts: Sequence[Any],
    *,
    forwards: bool = False,
) -> Chain:
    """A chain whose paths have positive probability, at the first of `starts` that allows one.

    The paths are the blankest that fit or, with `forwards`, those of a large epidemic.

    Raises:
        ValueError: If none can be found, naming an individual and a time.
    """
    next_key, starts = split_keys(rng_key), [jnp.asarray(z, float) for z in starts]
    blank, tunings = blank_paths(target, starts[0])
    best: list[np.ndarray] = []

    def sweep(z: Position, paths: Any, leniency: Leniency) -> Any:
        return sweep_all(next_key(), target, z, paths, tunings, leniency)[0]

    def mended(z: Position, tilt: float | None, floors: Sequence[float]) -> Any:
        paths = blank if tilt is None else _run_forwards(next_key(), target, z, tilt)
        for _ in range(_FORCED_SWEEPS if tilt is None else 0):
            paths = sweep(z, paths, Leniency(floors[0], True))
        for floor in floors:
            is_invalid, faults = jax.device_get(_impossible(target, z, paths))
            if is_invalid:
                break
            if not _count(faults):
                return paths
            if not best or _count(faults) < _count(best):
                best[:] = faults
            paths = sweep(z, paths, Leniency(floor))
        return None

    tilts = (_LARGE, *_TILTS, None) if forwards else (None, *_TILTS)
    attempts = [(starts[0], tilt, _FLOORS) for tilt in tilts]
    attempts += [(z, tilt, _FLOORS[::4]) for z in starts[1:] for tilt in (None, max(_TILTS))]
    for z, tilt, floors in attempts:
        if (paths := mended(z, tilt, floors)) is not None:
            settled = paths
            for _ in range(SETTLING_SWEEPS):
                settled, tunings, _ = sweep_all(next_key(), target, z, settled, tunings, Leniency())
            is_sound = not _count(jax.device_get(_impossible(target, z, settled)[1]))
            return start_chain(target, z, settled if is_sound else paths, tunings)
    problem = "No hidden paths explain the data." if best else "The sampler cannot start."
    raise ValueError(f"{problem} {_diagnose(space, target, starts[0], best)}")


def _count(faults: list[np.ndarray]) -> int:
    return sum(int(cells.sum()) for cells in faults)


@jax.jit
def _impossible(
    target: Target, z: Position, paths: tuple[Paths, ...]
) -> tuple[Bool[Array, ""], list[Bool[Array, "individuals times"]]]:
    """Whether the model is invalid, and the cells with probability 0."""
    rest, populations = target.terms(z)
    invalid, cells = ~jnp.isfinite(rest), []
    for sweeper, population, each in zip(target.sweepers, populations, paths, strict=True):
        first, seen, steps = cell_terms(sweeper, population, each)
        terms = seen + jnp.c_[first, steps[:, : population.num_times - 1]]
        invalid |= jnp.isnan(terms).any()
        cells.append(~jnp.isfinite(terms))
    return invalid, cells


@jax.jit
def _run_forwards(rng_key: PRNGKeyArray, target: Target, z: Position, tilt: float) -> Any:
    """Simulate, steering each individual towards their own data and towards being a source.

    The larger the epidemic, the more cases it can explain, however long the chain to them is.
    """
    populations = target.populations(z)
    keys = jax.random.split(rng_key, len(populations))
    return tuple(map(functools.partial(_steered, tilt), keys, populations))


def _steered(tilt: float, rng_key: PRNGKeyArray, population: Population) -> Paths:
    dynamics, (num_states, size) = population.dynamics, population.initial.shape
    if isinstance(dynamics, KernelDynamics):
        rewards = jax.random.normal(rng_key, (num_states,))  # any state may be a source
    else:
        sources = [state for pressure in dynamics.pressures for state in pressure.sources]
        rewards = jnp.asarray(np.isin(np.arange(num_states), sources), float)
    anything = (jnp.full(size, 1 / num_states),) * num_states
    generous = over_steps(lambda t: dynamics.law(t, anything, False), population.num_times)
    weights = [
        w + tilt * r for w, r in zip(population.own_weights(slice(None)), rewards, strict=True)
    ]
    messages = jnp.stack(backward_messages(generous, weights, -1e4)).transpose(2, 0, 1)
    uniforms = jax.random.uniform(rng_key, (population.num_times, size))

    def step(states: Array, inputs: Any) -> tuple[Array, Array]:
        t, message, uniform = inputs
        law = dynamics.law(t, one_hot(states.astype(float), num_states), True)
        logs: list[dict[int, Any]]
        logs = [{j: floored_log(prob, -1e4) for j, prob in row.items()} for row in law]
        scores = [
            along([row.get(j, LOG_ZERO) for row in logs], states) + message[j]
            for j in range(num_states)
        ]
        moved = choose(scores, range(num_states), uniform)
        return moved, moved

    first = choose(list(messages[0]), range(num_states), uniforms[0])
    rows = jnp.arange(population.num_times - 1, dtype=jnp.int32)
    later = jax.lax.scan(step, first, (rows, messages[1:], uniforms[1:]))[1]
    return jnp.concatenate([first[None], later]).T.astype(jnp.int8)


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
    for evaluation, grid, cells in zip(evaluations, grids_of(target, z), faults, strict=False):
        for row, column in np.argwhere(cells.T)[:1]:
            individual = grid.individuals(row, column)
            return (
                f"Each individual's data are possible alone, but in the best paths found nothing "
                f"explains the state of {evaluation.labels.place(row, individual)}. Check the "
                "data of them and their contacts, or allow for them: an imperfect test, infection "
                "at the start, or a background rate."
            )
    return (
        "A prior or another term is not finite at the start, or a rate is negative or overflows "
        "under some pressure. Scale the covariates, or pass an init_strategy."
    )
