"""Find where a simulated score has mean zero, by damped Newton steps and averaging.

The fixed gradient is not the gradient of the value, so the value judges nothing here, except that
it must be finite.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from numpyro_simba.fitting.ascent import Outcome, describe_shifts
from numpyro_simba.program.differences import bounded, negative_jacobian
from numpyro_simba.program.objective import Objective, Point, Square
from numpyro_simba.program.replicates import FEW_SIMULATIONS, cheap_variants
from numpyro_simba.program.space import Vector

# Scores averaged for the answer, and evaluated for each step.
_WINDOW, _BATCH = 10, 2
# As many for a factor with so many simulations that a cheaper variant has led the way.
_SHORT_WINDOW, _MANY_SIMULATIONS, _MOST_SCOUTING_STEPS = 4, 4 * FEW_SIMULATIONS, 40
# With more parameters, the mean-field curvature stands in until it proves too poor.
_MOST_DIFFERENCED = 30
# In standard errors: the longest step, the drift that counts as none, and the most noise accepted.
_LONGEST, _TOLERANCE, _NOISIEST = 2.0, 0.1, 0.5


class Newton(NamedTuple):
    """The inverse sensitivity measured at `origin`, and the rough standard errors it implies."""

    origin: Vector
    inverse: Square
    errors: Vector


def linearise(
    objective: Objective, z: Vector, spread: Square, rng_key: PRNGKeyArray | None
) -> Newton:
    """With no key, or if differencing fails, `spread` gives the curvature."""
    inverse, jacobian = spread @ spread.T, None
    if rng_key is not None:
        jacobian = negative_jacobian(objective.with_key(rng_key), z, bounded(spread, z))
    if jacobian is not None:
        inverse = spread @ np.linalg.inv(_whitened(jacobian, spread)) @ spread.T
    return Newton(z, inverse, np.sqrt(np.maximum(np.diag(inverse), (spread**2).sum(axis=1))))


def stable(jacobian: Square, spread: Square) -> Square:
    """Minus a Jacobian, changed if need be so that Newton steps head for a stable root."""
    inverse = np.linalg.inv(spread)
    return inverse.T @ _whitened(jacobian, spread) @ inverse


def _whitened(jacobian: Square, spread: Square) -> Square:
    # The matrix is not symmetric. A root is stable if its eigenvalues are positive.
    values, vectors = np.linalg.eig(spread.T @ jacobian @ spread)
    values = np.where(values.real > 0.01, values, np.maximum(abs(values), 0.05))
    return (vectors * values @ np.linalg.inv(vectors)).real


def assess(newton: Newton, points: Sequence[Point]) -> tuple[Vector, Vector, Vector]:
    """The root that the points suggest, with their drift and its noise in standard errors."""
    steps = np.array([newton.inverse @ point.gradient for point in points])
    roots = np.array([point.z for point in points]) + steps
    noise = roots.std(axis=0, ddof=1) / np.sqrt(len(points))
    return roots.mean(axis=0), steps.mean(axis=0) / newton.errors, noise / newton.errors


def find_root(
    objective: Objective,
    start_for: Callable[[Objective], Outcome],
    next_key: Callable[[], PRNGKeyArray],
    max_steps: int,
    report: Callable[[Point], None],
) -> Outcome:
    """With many simulations, a variant with few finds the way and the slope first."""
    if max(each.options.num_simulations for each in objective.likelihoods) >= _MANY_SIMULATIONS:
        scout = next(cheap_variants(objective))
        with contextlib.suppress(_ZeroLikelihoodError):
            steps = min(max_steps, _MOST_SCOUTING_STEPS)
            near, newton = _settle(scout, start_for(scout), None, next_key, steps, report)
            if near.converged:
                return _settle(objective, near, newton, next_key, max_steps, report)[0]
    try:
        return _settle(objective, start_for(objective), None, next_key, max_steps, report)[0]
    except _ZeroLikelihoodError as error:
        raise ValueError(f"The fit cannot go on. {objective.diagnose(*error.args)}") from None


class _ZeroLikelihoodError(Exception):
    """Too many evaluations failed. Holds the point and the key of one."""


def _settle(
    objective: Objective,
    start: Outcome,
    newton: Newton | None,
    next_key: Callable[[], PRNGKeyArray],
    max_steps: int,
    report: Callable[[Point], None],
) -> tuple[Outcome, Newton | None]:
    z, spread, damping, age = start.point.z, start.spread, 0.8, 0
    names, few, previous = objective.space.names, len(z) <= _MOST_DIFFERENCED, np.zeros_like(z)
    least = _WINDOW if newton is None else _SHORT_WINDOW
    points: list[Point] = []
    failures = evaluated = 0
    problem = "before enough scores had been averaged"
    for _ in range(max_steps):
        keys = [next_key() for _ in range(_BATCH)]
        batch = objective.map(functools.partial(objective, z), keys)
        good = [point for point in batch if point.is_finite]
        evaluated, failures = evaluated + _BATCH, failures + _BATCH - len(good)
        if failures >= 12 and failures > evaluated / 3:
            bad = next(key for key, point in zip(keys, batch, strict=True) if not point.is_finite)
            raise _ZeroLikelihoodError(z, bad)
        if not good:
            z = (z + points[-1].z) / 2 if points else z
            continue
        report(good[0])
        points += good
        far = newton is not None and (abs(z - newton.origin) > 2 * _LONGEST * newton.errors).any()
        if newton is None or (far and few) or age >= 12:
            newton = linearise(objective, z, spread, next_key() if few or age >= 12 else None)
            age = 0
        age += 1
        if len(points) >= least:
            # A fit that is slow to settle averages over more.
            window = points[-max(min(len(points), _WINDOW), len(points) // 2) :]
            root, drift, noise = assess(newton, window)
            settled = (abs(drift) < np.maximum(_TOLERANCE, noise)).all()
            if settled and noise.max() < _NOISIEST / 2 * min(1, len(points) / _WINDOW):
                return _finish(root, window, spread, noise, failures, evaluated), newton
            problem = f"with {describe_shifts(names, drift)}"
            if settled:
                if len(points) >= 8 * _WINDOW and noise.max() < _NOISIEST:
                    return _finish(root, window, spread, noise, failures, evaluated), newton
                problem = f"with {names[noise.argmax()]} too noisy: raise num_simulations"
        step = newton.inverse @ np.mean([point.gradient for point in good], axis=0) / newton.errors
        step /= max(1.0, abs(step).max() / _LONGEST)
        # A step that undoes the last one means overshooting, or that only noise is left.
        damping = max(0.2, damping * 0.7) if step @ previous < 0 else min(0.8, damping * 1.3)
        z, previous = z + damping * step * newton.errors, step
    last = points[-1] if points else Point(z, -np.inf, previous)
    message = f"It stopped after {max_steps} simulated steps, {problem}."
    return Outcome(last, spread, False, message), newton


def _finish(
    root: Vector, window: list[Point], spread: Square, noise: Vector, failures: int, evaluated: int
) -> Outcome:
    message = f"The score is zero to a Monte Carlo error of {noise.max():.2g} standard errors."
    if failures:
        message += f" {failures} of {evaluated} evaluations had zero likelihood and were not used."
    value = float(np.mean([point.value for point in window]))
    return Outcome(Point(root, value, np.zeros_like(root)), spread, True, message)
