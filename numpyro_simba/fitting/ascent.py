"""Maximise a deterministic log density by BFGS.

SciPy's optimisers stop at the first step into zero likelihood, and trust float32 values too far.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from numpyro_simba.program import matrices
from numpyro_simba.program.matrices import Evaluate
from numpyro_simba.program.objective import Point, Square
from numpyro_simba.program.space import Vector

# The distance to the maximum, in standard errors, that counts as none.
TOLERANCE = 0.02
NEXT_TO_ZERO = "The likelihood is zero right next to this point."

# Is told of each step.
Report = Callable[[Point], None]


class Outcome(NamedTuple):
    """Where a solver stopped.

    Attributes:
        spread: A square root of the inverse curvature there.
        start: The number of the start from which a search for modes got there.
    """

    point: Point
    spread: Square
    converged: bool
    message: str
    start: int = 0


def unreported(point: Point) -> None:
    pass


def climb(
    evaluate: Evaluate,
    point: Point,
    max_steps: int,
    report: Report = unreported,
    inverse: Square | None = None,
) -> tuple[Point, Square, int]:
    """BFGS steps until they promise no more. Gives the inverse curvature and their number too."""
    inverse, steps, reach = _first_inverse(point) if inverse is None else inverse, 0, 1.0
    while steps < max_steps:
        direction = inverse @ point.gradient
        if direction @ point.gradient < (TOLERANCE / 2) ** 2:
            break
        moved = _line_search(evaluate, point, direction, reach)
        if moved is None:
            break
        step, change = moved.z - point.z, point.gradient - moved.gradient
        reach = max(reach, 2 * abs(step).max())
        inverse = _update(inverse, step, change)
        point, steps = moved, steps + 1
        report(point)
    return point, inverse, steps


def _first_inverse(point: Point) -> Square:
    return np.eye(len(point.z)) / max(1.0, float(np.linalg.norm(point.gradient)))


def maximise(
    evaluate: Evaluate,
    start: Point,
    names: Sequence[str],
    max_steps: int,
    report: Report = unreported,
) -> Outcome:
    point, steps, inverse = start, 0, _first_inverse(start)
    spread = np.linalg.cholesky(inverse)
    for _ in range(12):
        before = point
        point, inverse, taken = climb(evaluate, point, max_steps - steps, report, inverse)
        steps += taken
        # BFGS only believes that it has arrived. The real curvature decides.
        probes = matrices.bounded(0.2 * matrices.square_root(inverse, floor=1e-6), point.z)
        if (curvature := _measure_curvature(evaluate, point.z, probes)) is None:
            return Outcome(point, spread, False, NEXT_TO_ZERO)
        spread = matrices.inverse_root(curvature)
        inverse = spread @ spread.T
        distance = float(np.linalg.norm(spread.T @ point.gradient))
        if distance < TOLERANCE:
            if (escaped := _leave_saddle(evaluate, point, curvature)) is None:
                message = f"The maximum is within {TOLERANCE} standard errors."
                return Outcome(point, spread, True, message)
            point = escaped
        elif steps >= max_steps or (point is before and point is not start):
            break
    reason = f"max_steps={max_steps} was reached" if steps >= max_steps else "No step went uphill"
    shifts = inverse @ point.gradient / np.sqrt(np.diag(inverse))
    return Outcome(point, spread, False, f"{reason}, with {describe_shifts(names, shifts)}.")


def _measure_curvature(evaluate: Evaluate, z: Vector, probes: Square) -> Square | None:
    """Minus the Hessian. It is measured again if the probes turn out to be badly sized."""
    for _ in range(3):
        if (curvature := matrices.negative_jacobian(evaluate, z, probes)) is None:
            return None
        along = probes.T @ curvature @ probes
        if abs(np.diag(along)).max() < 1 and matrices.standardised_eigh(along)[0][0] > 1e-2:
            break
        probes = matrices.bounded(0.1 * matrices.inverse_root(curvature), z)
    return curvature


def rough_spread(evaluate: Evaluate, z: Vector) -> Square | None:
    """A square root of the inverse curvature, at a point with no history to size the probes."""
    curvature = _measure_curvature(evaluate, z, 0.01 * np.eye(len(z)))
    return None if curvature is None else matrices.inverse_root(curvature)


def describe_shifts(names: Sequence[str], shifts: Vector) -> str:
    worst = int(np.argmax(abs(shifts)))
    return f"{names[worst]} about {abs(shifts[worst]):.2g} standard errors from the solution"


def _line_search(evaluate: Evaluate, point: Point, direction: Vector, reach: float) -> Point | None:
    """A step that satisfies the weak Wolfe conditions, as far as rounding lets the value tell."""
    slope = direction @ point.gradient
    rounding = 4 * float(np.finfo(np.float32).eps) * abs(point.value)
    longest = reach / abs(direction).max()
    low, high, length, best = 0.0, np.inf, min(1.0, longest), None
    for _ in range(30):
        (trial,) = evaluate([point.z + length * direction])
        gain = trial.value - point.value
        new_slope = direction @ trial.gradient if trial.is_finite else np.nan
        uphill = gain > max(rounding, 1e-4 * length * slope) or (
            gain > -rounding and new_slope > -0.8 * slope
        )
        if not (trial.is_finite and uphill):
            if best is not None:
                break
            high = length
        elif new_slope > 0.9 * slope and length < longest and high == np.inf:
            low, best = length, trial
        else:
            return trial
        length = min(4 * low, longest) if high == np.inf else high / 3
    return best


def _update(inverse: Square, step: Vector, change: Vector) -> Square:
    curvature = step @ change
    if curvature <= 1e-8 * np.linalg.norm(step) * np.linalg.norm(change):
        return inverse
    # Growing a matrix that has proved too timid speeds up the flat directions.
    inverse = inverse * np.clip(curvature / (change @ inverse @ change), 1, 10)
    pulled = inverse @ change / curvature
    cross = np.outer(step, pulled)
    return inverse - cross - cross.T + (1 + change @ pulled) * np.outer(step, step) / curvature


def _leave_saddle(evaluate: Evaluate, point: Point, curvature: Square) -> Point | None:
    values, vectors, scale = matrices.standardised_eigh(curvature)
    if values[0] > -1e-2:
        return None
    step = matrices.bounded((vectors[:, 0] / scale / np.sqrt(-values[0]))[:, None], point.z)[:, 0]
    trials = evaluate([point.z + length * step for length in (1, -1, 0.3, -0.3)])
    better = [each for each in trials if each.is_finite and each.value > point.value + 0.03]
    return max(better, key=lambda each: each.value, default=None)
