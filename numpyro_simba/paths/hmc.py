"""One HMC step on the parameters, given the paths.

Given the paths the posterior is much narrower than it is overall, so NumPyro's mass matrix, which
follows the spread of the draws, would be far too wide. The curvature given the paths serves
instead. It is learnt from how the gradient changes along trajectories, as in quasi-Newton methods.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree
from numpyro.infer.hmc import hmc
from numpyro.infer.hmc_util import dual_averaging
from numpyro.infer.util import ParamInfo

from numpyro_simba.hmm.draws import open_uniforms

# High, since a rejection wastes a whole sweep.
TARGET_ACCEPT_PROB = 0.9

# Up to so many parameters the mass is dense, and short trajectories do in place of NUTS.
_MOST_DENSE = 40
# Past a quarter turn a trajectory overshoots the conditional mean, which speeds up a Gibbs sampler.
_SHORTEST, _LONGEST = 1.9, 2.9
_MOST_STEPS, _FIRST_WINDOW = 16, 10
# An error in the energy, as in NumPyro.
_DIVERGENT = 1000.0
_RIDGE = 1e-4


class Adaptation(NamedTuple):
    """`moments` are the sums of squares of a window's `Move.changes`."""

    step_size: Float[Array, ""]
    inverse_mass_matrix: Float[Array, "..."]
    averaging: PyTree
    moments: Float[Array, "2 ..."]
    window_end: Int[Array, ""]


def start_adaptation(size: int) -> Adaptation:
    unit = jnp.ones(size) if size > _MOST_DENSE else jnp.eye(size)
    step_size = jnp.asarray(0.02, float)
    averaging, window_end = dual_averaging()[0](jnp.log(step_size)), jnp.int32(_FIRST_WINDOW)
    return Adaptation(step_size, unit, averaging, jnp.zeros((2, *unit.shape)), window_end)


class Move(NamedTuple):
    """Where a step ended. It stays put unless its start `is_valid`.

    Attributes:
        changes: In the position, and in the gradient.
    """

    z: Float[Array, " parameters"]
    potential_energy: Float[Array, ""]
    changes: Float[Array, "2 parameters"]
    accept_prob: Float[Array, ""]
    num_steps: Int[Array, ""]
    diverging: Bool[Array, ""]
    energy: Float[Array, ""]
    is_valid: Bool[Array, ""]


def move(
    rng_key: PRNGKeyArray, potential: Callable[[Array], Array], z: Array, tuned: Adaptation
) -> Move:
    return (_hmc if len(z) <= _MOST_DENSE else _nuts)(rng_key, potential, z, tuned)


def _hmc(
    rng_key: PRNGKeyArray, potential: Callable[[Array], Array], z: Array, tuned: Adaptation
) -> Move:
    """NumPyro's would compile the gradient twice, and its start would double the time."""
    uniforms = open_uniforms(rng_key, (len(z) + 2,))
    root = jnp.linalg.cholesky(tuned.inverse_mass_matrix)
    momentum = np.sqrt(2) * jax.lax.erf_inv(2 * uniforms[2:] - 1)
    length = _SHORTEST + (_LONGEST - _SHORTEST) * uniforms[0]
    num_steps = jnp.clip(jnp.ceil(length / tuned.step_size), 2, _MOST_STEPS).astype(jnp.int32)
    step = jnp.minimum(length / num_steps, tuned.step_size)

    def leapfrog(number: Array, carry: PyTree) -> PyTree:
        """The first pass only evaluates the start."""
        (z, _, gradient), momentum, start = carry
        # With these in place of half a step and a step, a standard normal loses no energy at all.
        angle = jnp.where(number == 0, 0.0, step)
        kick, drift = jnp.tan(angle / 2), jnp.sin(angle)
        momentum -= kick * (gradient[:, None] * root).sum(axis=0)
        z += drift * (root * momentum).sum(axis=1)
        now = ParamInfo(z, *jax.value_and_grad(potential)(z))
        momentum -= kick * (now.z_grad[:, None] * root).sum(axis=0)
        return now, momentum, select(number == 0, now, start)

    blank = ParamInfo(z, jnp.zeros((), z.dtype), jnp.zeros_like(z))
    end, last, start = jax.lax.fori_loop(0, num_steps + 1, leapfrog, (blank, momentum, blank))
    kinetic = (momentum**2).sum() / 2
    error = end.potential_energy - start.potential_energy + ((last**2).sum() / 2 - kinetic)
    error = jnp.where(_is_finite(start) & _is_finite(end), error, jnp.inf)
    accept_prob = jnp.exp(-jnp.maximum(error, 0))
    report = accept_prob, num_steps, error > _DIVERGENT, start.potential_energy + kinetic
    return _moved(start, select(uniforms[1] < accept_prob, end, start), *report)


def _nuts(
    rng_key: PRNGKeyArray, potential: Callable[[Array], Array], z: Array, tuned: Adaptation
) -> Move:
    start, (begin, advance) = ParamInfo(z, *jax.value_and_grad(potential)(z)), hmc(potential)
    state = begin(
        start,
        0,
        step_size=tuned.step_size,
        inverse_mass_matrix=tuned.inverse_mass_matrix,
        adapt_step_size=False,
        adapt_mass_matrix=False,
        max_tree_depth=7,
        rng_key=rng_key,
    )
    end = advance(state)
    chosen = select(_is_finite(start), ParamInfo(end.z, end.potential_energy, end.z_grad), start)
    return _moved(start, chosen, end.accept_prob, end.num_steps, end.diverging, end.energy)


def _moved(start: ParamInfo, end: ParamInfo, *report: Array) -> Move:
    changes = jnp.stack([end.z - start.z, end.z_grad - start.z_grad])
    return Move._make((end.z, end.potential_energy, changes, *report, _is_finite(start)))


def _is_finite(point: ParamInfo) -> Bool[Array, ""]:
    return jnp.isfinite(point.potential_energy) & jnp.isfinite(point.z_grad).all()


def adapt(
    tuned: Adaptation,
    moved: Move,
    iteration: Int[Array, ""],
    num_warmup: Int[Array, ""],
    target_accept_prob: ArrayLike,
) -> Adaptation:
    """Windows double in length. The last fifth of the warm-up tunes the step size alone."""
    unchanged = tuned
    restart, average = dual_averaging(gamma=0.1)
    averaging = average(target_accept_prob - moved.accept_prob, tuned.averaging)
    is_last = iteration + 1 == num_warmup
    step_size = jnp.clip(jnp.exp(jnp.where(is_last, averaging[1], averaging[0])), 1e-12, _LONGEST)
    changes = moved.changes
    squares = changes**2 if tuned.moments.ndim == 2 else changes[:, :, None] * changes[:, None]
    tuned = tuned._replace(
        step_size=step_size, averaging=averaging, moments=tuned.moments + squares
    )
    last_end = num_warmup * 4 // 5

    def renew() -> Adaptation:
        end = jnp.where(3 * tuned.window_end > last_end, last_end, 2 * tuned.window_end)
        inverse_mass, fresh = _inverse_curvature(*tuned.moments), jnp.ones(())
        renewed = Adaptation(fresh, inverse_mass, restart(jnp.log(fresh)), 0 * squares, end)
        # A chain that has not moved says nothing about the curvature.
        return select(jnp.isfinite(inverse_mass).all(), renewed, tuned._replace(window_end=end))

    has_ended = (iteration + 1 == tuned.window_end) & (tuned.window_end <= last_end)
    is_learning = (iteration < num_warmup) & moved.is_valid
    return jax.lax.switch(is_learning * (1 + has_ended), [lambda: unchanged, lambda: tuned, renew])


def select(condition: Bool[Array, ""], this: PyTree, that: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b).astype(b.dtype), this, that)


def _inverse_curvature(of_steps: Array, of_gradients: Array) -> Array:
    """The symmetric M for which M @ of_gradients @ M = of_steps."""
    if of_steps.ndim == 1:
        return jnp.sqrt(of_steps / of_gradients)
    scale = (jnp.diag(of_steps) / jnp.diag(of_gradients)) ** 0.25
    scales = jnp.outer(scale, scale)
    # In these units the two have one diagonal, which serves in a direction that was not explored.
    ridge = _RIDGE * jnp.diag(jnp.diag(of_steps / scales))
    root = jnp.linalg.cholesky(of_gradients * scales + ridge)
    other = jnp.linalg.cholesky(of_steps / scales + ridge)
    left, values, _ = jnp.linalg.svd(other.T @ root)
    factor = other @ left / jnp.sqrt(values)
    return factor @ factor.T * scales
