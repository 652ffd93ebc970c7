"""Damped Newton steps towards a root of an equation that is only known by simulation."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from numpyro_simba.fitting.ascent import Outcome
from numpyro_simba.program.objective import Square
from numpyro_simba.program.space import Vector

_LEAST_DAMPING = 0.2


class Slope(NamedTuple):
    """The inverse of minus the equation's Jacobian at `origin`, and the standard errors there."""

    origin: Vector
    inverse: Square
    errors: Vector

    def is_stale(self, z: Vector, num_errors: float) -> bool:
        return bool((abs(z - self.origin) > num_errors * self.errors).any())


class Step(NamedTuple):
    """A whole Newton step: as it would be taken, and in standard errors."""

    change: Vector
    shifts: Vector


def solve(
    step_at: Callable[[Vector], Step | Outcome | None], z: Vector, max_steps: int, most: float = 1.0
) -> Outcome | None:
    """Repeat z += damping * step, with a damping of at most `most`. None if the steps run out.

    `step_at` ends the search by giving its outcome. It gives None where the likelihood is zero,
    and the search then goes halfway back.
    """
    last, previous, damping = z, np.zeros_like(z), most
    for _ in range(max_steps):
        if isinstance(step := step_at(z), Outcome):
            return step
        if step is None:
            z = (z + last) / 2
            continue
        # A step that undoes the last one means overshooting, or that only noise is left.
        growth = 0.7 if step.shifts @ previous < 0 else 1.3
        damping = min(max(damping * growth, _LEAST_DAMPING), most)
        last, previous, z = z, step.shifts, z + damping * step.change
    return None


def stable(jacobian: Square, spread: Square) -> Square:
    """Minus a Jacobian, changed if need be so that Newton steps head for a stable root."""
    inverse = np.linalg.inv(spread)
    return inverse.T @ whitened(jacobian, spread) @ inverse


def whitened(jacobian: Square, spread: Square) -> Square:
    """`stable`, in the units of `spread`."""
    # The matrix is not symmetric. A root is stable if its eigenvalues are positive.
    values, vectors = np.linalg.eig(spread.T @ jacobian @ spread)
    values = np.where(values.real > 0.01, values, np.maximum(abs(values), 0.05))
    return (vectors * values @ np.linalg.inv(vectors)).real
