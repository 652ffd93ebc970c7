"""Algorithm 2 in plain JAX: (P, N, K, K) matrices, einsum, categorical draws, one scan."""

import jax
import jax.numpy as jnp


def log_likelihood(params, covariates, y, key, num_simulations):
    size, num_states = len(covariates), len(params["q"])
    infected, susceptibility, recovery = (
        jax.nn.sigmoid(covariates @ params[name])
        for name in ("beta_0", "beta_lambda", "beta_gamma")
    )
    infectious = 1 if num_states == 2 else 2
    initial = (
        jnp.zeros((size, num_states)).at[:, 0].set(1 - infected).at[:, infectious].set(infected)
    )

    def matrices(x):
        others = x[..., infectious].sum(axis=1, keepdims=True) - x[..., infectious]
        catch = 1 - jnp.exp(-susceptibility * (others / size + params["iota"]))
        zero = jnp.zeros_like(catch)
        recover = zero + 1 - jnp.exp(-recovery)
        if num_states == 2:
            rows = [[1 - catch, catch], [recover, 1 - recover]]
        else:
            onset = zero + 1 - jnp.exp(-params["rho"])
            rows = [
                [1 - catch, catch, zero, zero],
                [zero, 1 - onset, onset, zero],
                [zero, zero, 1 - recover, recover],
                [zero, zero, zero, zero + 1],
            ]
        return jnp.stack([jnp.stack(row, axis=-1) for row in rows], axis=-2)

    def draw(key, probabilities):
        states = jax.random.categorical(key, jnp.log(jax.lax.stop_gradient(probabilities)))
        return jax.nn.one_hot(states, num_states)

    def step(carry, inputs):
        (x, belief, total), (key, row) = carry, inputs
        matrix = matrices(x)
        reported = params["q"] * (row[:, None] == jnp.arange(num_states))
        emission = jnp.where(row[:, None] == -1, 1 - params["q"], reported)
        belief = jnp.einsum("pni,pnij->pnj", belief, matrix) * emission
        evidence = belief.sum(axis=-1)
        x = draw(key, jnp.einsum("pni,pnij->pnj", x, matrix))
        return (x, belief / evidence[..., None], total + jnp.log(evidence)), None

    keys = jax.random.split(key, len(y))
    belief = jnp.broadcast_to(initial, (num_simulations, size, num_states))
    start = draw(keys[0], belief), belief, jnp.zeros((num_simulations, size))
    total = jax.lax.scan(step, start, (keys[1:], y[1:]))[0][2]
    return (jax.nn.logsumexp(total, axis=0) - jnp.log(num_simulations)).sum()
