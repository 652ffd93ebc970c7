"""One HMC step on the parameters, given the paths.

Given the paths the posterior is much narrower than it is overall, so NumPyro's mass matrix, which
follows the spread of the draws, would be far too wide. The covariance of the gradients is the mean
curvature given the paths, and serves instead.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree
from numpyro.infer.hmc import hmc
from numpyro.infer.hmc_util import dual_averaging, welford_covariance
from numpyro.infer.util import ParamInfo

from numpyro_simba.hmm.draws import open_uniforms

TARGET_ACCEPT_PROB = 0.75

# Up to these numbers of parameters, short trajectories do in place of NUTS, and the mass is dense.
_MOST_PLAIN, _MOST_DENSE = 10, 40
# Past a quarter turn a trajectory overshoots the conditional mean, which speeds up a Gibbs sampler.
_SHORTEST, _LONGEST = 1.9, 2.9
_MOST_STEPS, _FIRST_WINDOW = 16, 20
# An error in the energy, as in NumPyro.
_DIVERGENT = 1000.0


class Adaptation(NamedTuple):
    step_size: Float[Array, ""]
    inverse_mass_matrix: Float[Array, "..."]
    averaging: PyTree
    moments: PyTree
    window_end: Int[Array, ""]


def start_adaptation(size: int) -> Adaptation:
    diagonal, step_size = size > _MOST_DENSE, jnp.asarray(0.02, float)
    return Adaptation(
        step_size,
        jnp.ones(size) if diagonal else jnp.eye(size),
        dual_averaging()[0](jnp.log(step_size)),
        welford_covariance(diagonal)[0](size),
        jnp.asarray(_FIRST_WINDOW, jnp.int32),
    )


class Move(NamedTuple):
    """Where a step ended. It stays put unless its start `is_valid`."""

    z: Float[Array, " parameters"]
    potential_energy: Float[Array, ""]
    gradient: Float[Array, " parameters"]
    accept_prob: Float[Array, ""]
    num_steps: Int[Array, ""]
    diverging: Bool[Array, ""]
    energy: Float[Array, ""]
    is_valid: Bool[Array, ""]


def move(
    rng_key: PRNGKeyArray, potential: Callable[[Array], Array], z: Array, tuned: Adaptation
) -> Move:
    return (_hmc if len(z) <= _MOST_PLAIN else _nuts)(rng_key, potential, z, tuned)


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
    chosen = select(uniforms[1] < accept_prob, end, start)
    energy = start.potential_energy + kinetic
    report = accept_prob, num_steps, error > _DIVERGENT, energy
    return Move._make((*chosen, *report, _is_finite(start)))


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
        dense_mass=tuned.inverse_mass_matrix.ndim == 2,
        max_tree_depth=7,
        rng_key=rng_key,
    )
    end = advance(state)
    chosen = select(_is_finite(start), ParamInfo(end.z, end.potential_energy, end.z_grad), start)
    report = end.accept_prob, end.num_steps, end.diverging, end.energy
    return Move._make((*chosen, *report, _is_finite(start)))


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
    restart, average = dual_averaging(gamma=0.1)
    clear, accumulate, finish = welford_covariance(tuned.inverse_mass_matrix.ndim == 1)
    averaging = average(target_accept_prob - moved.accept_prob, tuned.averaging)
    is_last = iteration + 1 == num_warmup
    step_size = jnp.clip(jnp.exp(jnp.where(is_last, averaging[1], averaging[0])), 1e-12, _LONGEST)
    moments = accumulate(moved.gradient, tuned.moments)
    going_on = tuned._replace(step_size=step_size, averaging=averaging, moments=moments)

    inverse_mass = _inverse(finish(moments)[0], moments[2])
    last_end = num_warmup * 4 // 5
    next_end = jnp.where(3 * tuned.window_end > last_end, last_end, 2 * tuned.window_end)
    fresh = jnp.asarray(0.5, float)
    renewed = Adaptation(
        fresh, inverse_mass, restart(jnp.log(fresh)), clear(len(moved.z)), next_end
    )
    has_ended = (iteration + 1 == tuned.window_end) & (tuned.window_end <= last_end)
    # A chain that has not moved says nothing about the curvature.
    renewed = select(
        jnp.isfinite(inverse_mass).all(), renewed, going_on._replace(window_end=next_end)
    )
    return select(has_ended, renewed, going_on)


def select(condition: Bool[Array, ""], this: PyTree, that: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b).astype(b.dtype), this, that)


def _inverse(covariance: Array, count: Array) -> Array:
    if covariance.ndim == 1:
        return 1 / covariance
    scale, size = jnp.sqrt(jnp.diag(covariance)), len(covariance)
    # Any shrinkage hides a narrow ridge, so it is kept for windows with too few gradients.
    shrinkage = jnp.where(count >= 2.5 * size, 1e-4, jnp.minimum((size / count) ** 2, 1.0))
    correlation = (1 - shrinkage) * covariance / jnp.outer(scale, scale) + shrinkage * jnp.eye(size)
    inverse = jnp.linalg.inv(correlation) / jnp.outer(scale, scale)
    return (inverse + inverse.T) / 2
