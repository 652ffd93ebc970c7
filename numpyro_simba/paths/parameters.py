"""One HMC step on the parameters, given the paths.

Given the paths the posterior is much narrower than it is overall, so NumPyro's mass matrix, which
follows the spread of the draws, would be far too wide. The covariance of the gradients is the mean
curvature given the paths, and serves instead.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.hmc_util import dual_averaging, welford_covariance
from numpyro.infer.util import ParamInfo

TARGET_ACCEPT_PROB = 0.75

# Up to these numbers of parameters, short trajectories do in place of NUTS, and the mass is dense.
_MOST_PLAIN, _MOST_DENSE = 10, 40
# Past a quarter turn a trajectory overshoots the conditional mean, which speeds up a Gibbs sampler.
_SHORTEST, _LONGEST = 1.6, 2.8
_MOST_STEPS, _FIRST_WINDOW = 16, 20


class Adaptation(NamedTuple):
    step_size: Float[Array, ""]
    inverse_mass_matrix: Float[Array, "..."]
    averaging: Any
    moments: Any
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


def move(
    rng_key: PRNGKeyArray, potential: Callable[[Array], Array], start: ParamInfo, tuned: Adaptation
) -> HMCState:
    length_key, rng_key = jax.random.split(rng_key)
    length = jax.random.uniform(length_key, minval=_SHORTEST, maxval=_LONGEST)
    begin, advance = hmc(potential, algo="HMC" if len(start.z) <= _MOST_PLAIN else "NUTS")
    state = begin(
        start,
        0,
        step_size=tuned.step_size,
        inverse_mass_matrix=tuned.inverse_mass_matrix,
        adapt_step_size=False,
        adapt_mass_matrix=False,
        dense_mass=tuned.inverse_mass_matrix.ndim == 2,
        trajectory_length=jnp.minimum(length, _MOST_STEPS * tuned.step_size),
        max_tree_depth=7,
        rng_key=rng_key,
    )
    return advance(state)


def adapt(
    tuned: Adaptation,
    moved: HMCState,
    iteration: Int[Array, ""],
    num_warmup: Int[Array, ""],
    target_accept_prob: Any,
) -> Adaptation:
    """Windows double in length. The last fifth of the warm-up tunes the step size alone."""
    restart, average = dual_averaging(gamma=0.1)
    clear, accumulate, finish = welford_covariance(tuned.inverse_mass_matrix.ndim == 1)
    averaging = average(target_accept_prob - moved.accept_prob, tuned.averaging)
    is_last = iteration + 1 == num_warmup
    step_size = jnp.clip(jnp.exp(jnp.where(is_last, averaging[1], averaging[0])), 1e-12, _LONGEST)
    moments = accumulate(moved.z_grad, tuned.moments)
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


def select(condition: Bool[Array, ""], this: Any, that: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b).astype(b.dtype), this, that)


def _inverse(covariance: Array, count: Array) -> Array:
    if covariance.ndim == 1:
        return 1 / covariance
    scale, size = jnp.sqrt(jnp.diag(covariance)), len(covariance)
    shrinkage = jnp.clip((size / count) ** 2, 1e-3, 1.0)
    correlation = (1 - shrinkage) * covariance / jnp.outer(scale, scale) + shrinkage * jnp.eye(size)
    inverse = jnp.linalg.inv(correlation) / jnp.outer(scale, scale)
    return (inverse + inverse.T) / 2
