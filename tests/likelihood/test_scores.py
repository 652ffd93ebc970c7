"""Each route to the gradient, against differences of every simulation at once."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import numpyro_simba as simba
from numpyro_simba.likelihood import average
from numpyro_simba.likelihood.filtered_states import by_simulation

KEY = jax.random.key(0)
SIZE, NUM_TIMES = 6, 7
Y = np.random.default_rng(0).integers(2, size=(NUM_TIMES, SIZE, 1)).astype(float)


def build(z, own_weights):
    """Parameters that are shared, individual, scaled by an uneven step, and in the emission."""
    frailty = jnp.exp(z[0] * np.linspace(-1, 1, SIZE))
    hmm = simba.IndividualHMM(
        ("S", "I"), num_individuals=SIZE, num_times=NUM_TIMES, dt=np.linspace(0.5, 2, NUM_TIMES - 1)
    )
    return (
        hmm.initial({"I": z[1]})
        .pressure("all", source="I", weight=frailty if own_weights else 0.3)
        .transition("S", "I", rate=lambda t, p: frailty * p["all"] + z[2] * jnp.cos(t) ** 2)
        .transition("I", "S", rate=z[3])
        .observe({"S": dist.Bernoulli(0.1), "I": dist.Bernoulli(z[4])})
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "own_weights", "unused"),
    [
        ({"chunk_size": 1}, False, ["_relative_mean"]),
        ({"chunk_size": 2, "blocks": [0, 1, 2] * 2, "log_space": True}, False, ["_relative_mean"]),
        ({"chunk_size": 2}, True, ["_in_one_pass"]),
        ({}, True, ["_in_one_pass", "_relative_mean"]),
    ],
)
def test_each_blocks_derivative_is_that_of_its_mean_likelihood(
    options, own_weights, unused, monkeypatch, float64
):
    def likelihood(z):
        factor = simba.SimBaCLFactor(build(z, own_weights), num_simulations=5, **options)
        return factor._likelihood

    def expected(z):
        logs = jax.nn.logsumexp(by_simulation(likelihood(z), Y, KEY), axis=0)
        return logs + likelihood(z)._per_block(likelihood(z).emissions(Y)[1])

    for name in unused:
        monkeypatch.delattr(average, name)
    z = jnp.array([0.4, 0.3, 0.2, 0.5, 0.8])
    actual = jax.jit(jax.jacrev(lambda z: likelihood(z).block_log_prob(Y, KEY)))(z)
    steps, expected = 1e-6 * jnp.eye(len(z)), jax.jit(expected)
    slopes = [(expected(z + step) - expected(z - step)) / 2e-6 for step in steps]
    assert_allclose(actual.T, slopes, rtol=1e-6, atol=1e-8)
