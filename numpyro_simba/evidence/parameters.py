"""Sum out the parameters, by letting them spread from a point.

The chain's position u stands for the parameters `centre + level * root @ u`, and has the further
weight exp(-(1 - level**2) |u|**2 / 2). At level 1 that is the posterior. At level 0 the parameters
are fixed and u is standard normal. If the posterior is near the normal law with this centre and
root, then so is u at every level, and few steps are needed.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from numpyro_simba._tracing.staging import hoist
from numpyro_simba.evidence.annealing import LogRatio, PerGroup, log_ratio
from numpyro_simba.hmm.draws import derived_key
from numpyro_simba.paths import hmc
from numpyro_simba.paths.callbacks import Paths
from numpyro_simba.paths.chain import Chain, sweep_all
from numpyro_simba.paths.driver import Driver
from numpyro_simba.paths.sweeper import Relaxation
from numpyro_simba.paths.target import Position, Target

_NUM_WARMUP = 100


class _State(NamedTuple):
    """It is tuned, at level 1, in its first `_NUM_WARMUP` iterations."""

    iteration: int
    u: Position
    paths: tuple[Paths, ...]
    tunings: tuple[PyTree, ...]
    adaptation: hmc.Adaptation


def sum_out_parameters(
    driver: Driver, target: Target, chain: Chain, root: Float[np.ndarray, "parameters parameters"]
) -> LogRatio:
    """The log evidence, less the log density of the data and the chain's position."""
    centre, size = np.asarray(chain.position), len(root)
    start = _State(0, jnp.zeros(size), chain.paths, chain.tunings, hmc.start_adaptation(size))
    states = [start]

    def step(rng_key: PRNGKeyArray, state: _State, *levels: float) -> tuple[_State, PerGroup]:
        z = (centre + levels[0] * root @ np.asarray(state.u)).astype(centre.dtype)
        paths, tuned, _ = sweep_all(rng_key, target, z, state.paths, state.tunings, Relaxation())
        now = state._replace(paths=paths, tunings=())
        u, adaptation, gain = _move(rng_key, target, centre, root, now, np.array(levels))
        # Rounding can let a sweep reach paths without a density, as in `chain.advance`.
        paths = state.paths if np.isnan(gain) else paths
        tunings = tuned if state.iteration < _NUM_WARMUP else state.tunings
        return _State(state.iteration + 1, u, paths, tunings, adaptation), np.array([gain], float)

    def tune(rng_key: PRNGKeyArray) -> None:
        states[0] = step(rng_key, states[0], 1.0, 1.0)[0]

    driver.repeat([tune, lambda rng_key: None], _NUM_WARMUP)
    ends = states[0]._replace(paths=chain.paths), states[0]
    found = log_ratio(driver, step, ends, lambda even: even, sum(x.size for x in chain.paths))
    volume = size / 2 * np.log(2 * np.pi) + np.linalg.slogdet(root)[1]
    return found._replace(value=found.value + volume)


@jax.jit
def _move(
    rng_key: PRNGKeyArray,
    target: Target,
    centre: Position,
    root: Float[Array, "parameters parameters"],
    state: _State,
    levels: Float[Array, "2"],
) -> tuple[Position, hmc.Adaptation, Float[Array, ""]]:
    """With the gain, which is NaN if the state has no density to begin with."""
    density = hoist(lambda z: target.log_density(z, state.paths), centre)

    def potential(level: Array, u: Position) -> Array:
        return (1 - level**2) * (u**2).sum() / 2 - density(centre + level * root @ u)

    # The curvature is a blend of the posterior's given the paths, and the normal law's.
    tuned, share = state.adaptation, levels[0] ** 2
    if (inverse := tuned.inverse_mass_matrix).ndim == 1:
        inverse = 1 / (share / inverse + 1 - share)
    else:
        inverse = jnp.linalg.inv(share * jnp.linalg.inv(inverse) + (1 - share) * jnp.eye(len(root)))
    key, iteration = derived_key(rng_key, len(state.paths)), jnp.asarray(state.iteration)
    blended = tuned._replace(inverse_mass_matrix=inverse)
    moved = hmc.move(key, functools.partial(potential, levels[0]), state.u, blended)
    tuned = hmc.adapt(tuned, moved, iteration, jnp.asarray(_NUM_WARMUP), hmc.TARGET_ACCEPT_PROB)
    gain = moved.potential_energy - potential(levels[1], moved.z)
    gain = jnp.where(jnp.isnan(gain), -jnp.inf, gain)
    return moved.z, tuned, jnp.where(moved.is_valid, gain, jnp.nan)
