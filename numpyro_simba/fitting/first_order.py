"""Follow an Optax optimiser for a fixed number of steps, then check where it ended."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray, PyTree

from numpyro_simba._tracing.records import AnyArray
from numpyro_simba.fitting.ascent import Outcome, describe_shifts, rough_spread
from numpyro_simba.fitting.root import assess, linearise
from numpyro_simba.program.objective import Objective, Point

# A constant learning rate never quite settles, so half a standard error is close enough.
_TOLERANCE = 0.5


def follow(
    optimizer: optax.GradientTransformation,
    objective: Objective,
    start: Point,
    next_key: Callable[[], PRNGKeyArray],
    num_steps: int,
    report: Callable[[Point], None],
) -> Point:
    @jax.jit
    def update(gradient: AnyArray, state: PyTree, z: AnyArray) -> tuple[Array, PyTree]:
        return optimizer.update(-gradient, state, z)

    point, state = start, optimizer.init(jnp.asarray(start.z, float))
    for _ in range(num_steps):
        step, state = update(point.gradient, state, point.z)
        for halvings in range(12):
            trial = objective(point.z + np.asarray(step) / 2**halvings, next_key())
            if trial.is_finite:
                point = trial
                break
        report(point)
    return point


def verify(
    objective: Objective, smooth: Objective, point: Point, next_key: Callable[[], PRNGKeyArray]
) -> Outcome:
    """`smooth` is the mean-field version of the objective, which sets the scale."""
    key = next_key()
    spread = rough_spread(smooth.with_key(key), point.z)
    keys = [next_key() for _ in range(8 if objective.is_simulated else 2)]
    points = objective.map(lambda key: objective(point.z, key), keys)
    if spread is None or not all(each.is_finite for each in points):
        return Outcome(
            point, np.eye(len(point.z)), False, "The likelihood is zero right next to this point."
        )
    slope = linearise(objective, point.z, spread, key if objective.is_simulated else None)
    drift = assess(slope, points)[1]
    message = f"The optimiser ended with {describe_shifts(objective.space.names, drift)}."
    if converged := bool(abs(drift).max() < _TOLERANCE):
        return Outcome(point, spread, converged, message)
    return Outcome(point, spread, False, f"{message} Take more steps or decay the learning rate.")
