"""What the observations say about each hidden state."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from numpyro_simba.hmm.emissions import Channel, Grid

Observations = Float[Any, "times individuals channels"]


def evidence(
    channels: Sequence[Channel], num_states: int, obs: Observations, log_space: bool
) -> tuple[list[Grid], Float[Array, " individuals"]]:
    """Each state's likelihood terms (logs if `log_space`), and the log of a shared factor."""
    terms, valid = [], jnp.ones(obs.shape[1], bool)
    for c, channel in enumerate(channels):
        values = obs[..., c]
        valid &= (jnp.isnan(values) | channel.supports(values)).all(axis=0)
        term = channel.log_likelihood if log_space else channel.likelihood
        terms.append([term(state, values) for state in range(num_states)])
    combine = jnp.add if log_space else jnp.multiply
    emissions = [functools.reduce(combine, each) for each in zip(*terms, strict=True)]
    offset = jnp.where(valid, 0.0, jnp.nan)
    if log_space:
        # What the states share is kept apart, so it cannot swamp the simulations' differences.
        peak = jax.lax.stop_gradient(functools.reduce(jnp.maximum, emissions))
        peak = jnp.where(peak == -jnp.inf, 0.0, peak)
        emissions, offset = [emission - peak for emission in emissions], offset + peak.sum(0)
    # Through the emissions, an unsupported value spoils the gradient as well as the value.
    return [emission * jnp.where(valid, 1.0, jnp.nan) for emission in emissions], offset
