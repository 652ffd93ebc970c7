"""What the covariance of the simulated scores has too much of, and too little."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from numpyro_simba.program.matrices import covariance_of, inverse_root, positive_part
from numpyro_simba.program.objective import Square
from numpyro_simba.program.replicates import Rows
from numpyro_simba.program.space import ParameterSpace, Vector, call_staged

# The most of the variance, in any direction, that is put down to the keys.
_MOST_FROM_KEYS = 0.5
# A fit averages its score over about this many keys, or over as many times more simulations.
_KEYS_AVERAGED = 8


def key_noise(real: Rows, simulated: Rows) -> Square:
    """Each simulated score has the noise of one key, and the estimate has averaged that away."""
    count, size = simulated.shape
    if len(real) < _KEYS_AVERAGED or count < 10 * size:
        return np.zeros((size, size))
    root = inverse_root(covariance_of(simulated), floor=1e-3)
    shares, directions = np.linalg.eigh(covariance_of(real @ root))
    directions = np.linalg.solve(root.T, directions)
    shares = np.clip(shares * (1 - 1 / _KEYS_AVERAGED), 0, _MOST_FROM_KEYS)
    return directions * shares @ directions.T


def from_scaled_data(space: ParameterSpace, z: Vector) -> Square:
    """Ordinary data counted c times vary c times more than their curvature says."""
    scales = {name: space.sites[name]["scale"] for name in space.data_sites}
    scaled = [name for name, scale in scales.items() if scale is not None and np.max(scale) > 1]
    if not scaled:
        return np.zeros((len(z), len(z)))

    def excess(z: Array) -> Array:
        run = space.run(z, jax.random.key(0))
        weights = (scales[name] * jnp.maximum(scales[name] - 1, 0) for name in scaled)
        return sum(
            map(jnp.sum, map(jnp.multiply, weights, map(run.log_prob, scaled))), jnp.zeros(())
        )

    hessian = call_staged(space.stage(jax.hessian(excess)), jnp.asarray(z, float))
    return positive_part(-np.asarray(hessian, float))
