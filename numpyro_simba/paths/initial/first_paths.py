"""Find hidden paths that the model allows and that explain the data."""

import threading
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from numpyro_simba._tracing.records import AnyArray
from numpyro_simba.factor.distribution import explain
from numpyro_simba.likelihood.diagnosis import about_single_reports
from numpyro_simba.paths.callbacks import Paths
from numpyro_simba.paths.chain import Chain, blank_paths, start_chain, sweep_all
from numpyro_simba.paths.sweeper import Relaxation
from numpyro_simba.paths.target import Position, Target, assess
from numpyro_simba.program.keys import split_keys
from numpyro_simba.program.space import MILDER, ParameterSpace

# The logs of the pressure that leaks to everyone in each of the mending sweeps. While it is large,
# a move that needs it can be passed on, until it reaches someone who has an explanation.
_LEAKS = (*[-12.0] * 12, *[-20.0] * 6, *[-40.0] * 6, -100.0, -300.0)
# After them the last leak holds until so many sweeps in a row have mended nothing.
_PATIENCE = 12
SETTLING_SWEEPS = 8
# How paths are first filled in: with as few cases as fit, with many, or with a reward for each row
# spent sending. That spreads an epidemic along every chain, a link or more in each sweep.
_FEWEST = [Relaxation(_LEAKS[0], 0.0, True)] * 2
_MANY = [Relaxation(0.0, 0.5, True), *[Relaxation(_LEAKS[0], 0.5, True)] * 3]
_RESCUES = [[Relaxation(-600.0, tilt, True)] * 40 for tilt in (3.0, 0.3, 30.0)]
# Paths that are far from their law get more rounds of settling, or they would drag the parameters.
_MOST_SETTLING_ROUNDS = 12
# Chains start on threads, which share NumPyro's stack of handlers.
_ONE_MODEL_RUN = threading.Lock()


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
    with _ONE_MODEL_RUN:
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
