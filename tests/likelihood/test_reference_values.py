"""The paper's own data against its published values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import numpyro_simba as simba
from benchmarks import paper_models as paper


def mean_over_keys(folder, name, count, params=paper.SIS, **options):
    covariates, y = paper.load(folder, name)
    hmm = paper.build(covariates, len(y), params)
    factors = (simba.SimBaCLFactor(hmm, rng_key=jax.random.key(i), **options) for i in range(count))
    return np.mean([float(factor.log_prob(y)) for factor in factors])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "published", "sd"),
    [
        ("sis_1000", {"num_simulations": 1024}, -79612.3, 2.4),
        ("sis_1000", {"num_simulations": 1024, "blocks": np.arange(1000) // 2}, -79609.8, 2.2),
        ("sis_1000", {"num_simulations": 16, "simulation": "conditional"}, -79550.8, 0.4),
        ("sis_1000", {"simulation": "mean_field"}, -79550.64, 0.04),
        ("sis_100", {"num_simulations": 2048}, -8554.7, 1.4),
        ("sis_100", {"num_simulations": 2048, "feedback": True}, -8554.6, 1.4),
        ("sis_100", {"num_simulations": 2048, "blocks": np.arange(100) // 2}, -8541.5, 1.0),
    ],
)
def test_sis_values(shared_data, name, options, published, sd):
    assert mean_over_keys(shared_data, name, 8, **options) == pytest.approx(published, abs=1.2 * sd)


def test_seir_value(shared_data):
    assert (
        -43700
        < mean_over_keys(shared_data, "seir_1000", 8, paper.SEIR, num_simulations=512)
        < -43650
    )


def test_sis_gradient(shared_data):
    covariates, y = paper.load(shared_data, "sis_1000")

    def value(z, key):
        hmm = paper.build(covariates, len(y), paper.constrain(z))
        return simba.SimBaCLFactor(hmm, num_simulations=128, rng_key=key).log_prob(y)

    gradient = jax.jit(jax.grad(value))
    z = jnp.asarray(paper.UNCONSTRAINED)
    mean = np.mean([gradient(z, jax.random.key(i)) for i in range(12)], axis=0)
    published = np.array([-1.19, 1.47, -209, 23.0, 142, 55.6, -3.5, 96, -167])
    sd = np.array([0.05, 0.03, 7, 2, 2, 1.2, 0.12, 5, 3])
    # Both are means of 12 keys, so their difference has a standard deviation of 0.41 sd.
    assert_allclose((mean - published) / sd, 0, atol=1.5)
