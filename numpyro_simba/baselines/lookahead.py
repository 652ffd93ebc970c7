"""How well each state explains an individual's next few observations."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from numpyro_simba.hmm.transitions.dynamics import Law
from numpyro_simba.likelihood import filtered_states
from numpyro_simba.likelihood.likelihood import Likelihood, Observations

Table = Float[Array, "times states individuals"]

# The guide only shapes the proposal. Keeping it above 0 keeps the estimate unbiased.
_LEAST = 1e-20


@functools.partial(jax.jit, static_argnames="horizon")
def guide(likelihood: Likelihood, obs: Observations, emissions: Table, horizon: int) -> Table:
    """A backward pass over `horizon` rows, under the pressures of the smoothed mean field."""
    num_times, num_states, size = emissions.shape
    if horizon == 0 or num_times == 1:
        return jnp.ones_like(emissions)
    # Impossible data leave NaN here. The filter then collapses there and says so.
    others = jnp.nan_to_num(filtered_states.smoothed(likelihood, obs, jax.random.key(0)))

    def matrix(t: Array) -> Float[Array, "states states individuals"]:
        law: Law = likelihood.process.dynamics.law(t, tuple(others[t].T), one_hot=False)
        rows = [[jnp.broadcast_to(row.get(j, 0.0), size) for j in range(num_states)] for row in law]
        return jnp.array(rows)

    matrices = jax.lax.map(matrix, jnp.arange(num_times - 1, dtype=jnp.int32))

    def one_row_further(_: int, messages: Table) -> Table:
        earlier = (matrices * (emissions * messages)[1:, None]).sum(axis=2)
        earlier = jnp.nan_to_num(earlier / earlier.max(axis=1, keepdims=True))
        return messages.at[:-1].set(jnp.maximum(earlier, _LEAST))

    return jax.lax.fori_loop(0, horizon, one_row_further, jnp.ones_like(emissions))
