"""Find hidden paths that the model allows and that explain the data."""

import threading
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from numpyro_simba.factor.distribution import explain
from numpyro_simba.likelihood.diagnosis import about_single_reports
from numpyro_simba.paths.chain import Chain, blank_paths, start_chain, sweep_all
from numpyro_simba.paths.initial.guided_simulation import Guidance, run_forwards
from numpyro_simba.paths.population import Relaxation, cell_terms
from numpyro_simba.paths.steps import Paths
from numpyro_simba.paths.target import Position, Target, assess, grids_of
from numpyro_simba.program.keys import split_keys
from numpyro_simba.program.space import ParameterSpace

# What an impossible step costs in each of the mending sweeps. While it is cheap it can be passed
# from one individual to another, until it reaches someone who has an explanation.
_FLOORS = (*[-15.0] * 16, *[-40.0] * 8, -1e2, -1e3, -1e4, -1e6)
# After them the last floor holds until so many sweeps in a row have mended nothing.
_PATIENCE = 12
# The first sweeps start from blank paths. The last let the paths settle before the parameters move.
_FORCED_SWEEPS, SETTLING_SWEEPS = 2, 8
_SMALL, _LARGE = Guidance(-0.1, 0.001), Guidance(0.5, 0.03)
_RESCUES = tuple(Guidance(tilt, 1.0) for tilt in (0.0, 3.0, 100.0, 10.0, 0.3, 30.0))
# Paths that are far from their law get more rounds of settling, or they would drag the parameters.
_MOST_SETTLING_ROUNDS = 12
# Chains start on threads, which share NumPyro's stack of handlers.
_ONE_MODEL_RUN = threading.Lock()


def first_chain(
    rng_key: PRNGKeyArray,
    space: ParameterSpace,
    target: Target,
    starts: Sequence[Position],
    *,
    forwards: bool = False,
) -> Chain:
    """A chain whose paths have positive probability, at the first of `starts` that allows one.

    The paths are the blankest that fit or, with `forwards`, those of a large epidemic.

    Raises:
        ValueError: If none can be found, naming an individual and a time.
    """
    next_key, starts = split_keys(rng_key), [jnp.asarray(z, float) for z in starts]
    blank, untuned = blank_paths(target, starts[0])
    failures: list[tuple[Position, tuple[Paths, ...]]] = []
    # A sweep of event times cannot fill in blank paths.
    blankest = _SMALL if target.has_events else None

    def mended(z: Position, tilt: Guidance | None, floors: Sequence[float]) -> Chain | None:
        paths = blank if tilt is None else run_forwards(next_key(), target, z, tilt)
        tunings = untuned
        for _ in range(_FORCED_SWEEPS if tilt is None else 0):
            paths = sweep_all(next_key(), target, z, paths, tunings, Relaxation(floors[0], True))[0]
        fewest, last, number = np.inf, len(floors), 0
        while number < last:
            density, count = jax.device_get(assess(target, z, paths))
            if np.isfinite(density):
                return _settled(next_key, target, z, paths, tunings)
            if np.isnan(density):
                return None
            if 0 < count < fewest:
                fewest, last = count, max(last, number + _PATIENCE)
            relaxation = Relaxation(floors[min(number, len(floors) - 1)])
            paths, tunings, _ = sweep_all(next_key(), target, z, paths, tunings, relaxation)
            number += 1
        failures.append((z, paths))
        return None

    tilts = (_LARGE, *_RESCUES, blankest) if forwards else (blankest, *_RESCUES)
    attempts = [(starts[0], tilt, _FLOORS) for tilt in tilts]
    attempts += [(z, tilt, _FLOORS[::4]) for z in starts[1:] for tilt in (blankest, max(_RESCUES))]
    for z, tilt, floors in attempts:
        if (chain := mended(z, tilt, floors)) is not None:
            return chain
    faults = (jax.device_get(_impossible(target, *each)) for each in failures)
    best: list[np.ndarray] = min(filter(_count, faults), key=_count, default=[])
    problem = "No hidden paths explain the data." if best else "The sampler cannot start."
    with _ONE_MODEL_RUN:
        raise ValueError(f"{problem} {_diagnose(space, target, starts[0], best)}")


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
        for _ in range(SETTLING_SWEEPS):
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
) -> list[Bool[Array, "individuals times"]]:
    """The cells with probability 0."""
    terms = map(cell_terms, target.populations(z), paths)
    return [~jnp.isfinite(seen + jnp.c_[first, steps]) for first, seen, steps in terms]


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
                + about_single_reports(evaluation.likelihood, np.asarray(evaluation.obs))
            )
    return (
        "A prior or another term is not finite at the start, or a rate is negative or overflows "
        "under some pressure. Scale the covariates, or pass an init_strategy."
    )
