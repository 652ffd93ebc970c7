"""Tests are about the user's own quantity, however the model is parameterised."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from support.survival import counts, exact_probability, survival_data, survival_factor

import numpyro_simba as simba

KEY = jax.random.key(0)
SLOW, FAST = survival_data(400, 0.1), survival_data(400, 0.3, seed=1)
Y = np.hstack([SLOW, FAST])
(A, _), (B, _) = exact_probability(SLOW), exact_probability(FAST)


def flat(name, support, shape=()):
    return numpyro.sample(name, dist.ImproperUniform(support, (), shape))


def nested():
    b = flat("b", dist.constraints.unit_interval)
    return flat("a", dist.constraints.interval(0.0, b)), b


def shares():
    a, b, _ = flat("w", dist.constraints.simplex, (3,))
    return a, b


def ordered():
    return flat("w", dist.constraints.positive_ordered_vector, (2,))


@pytest.mark.parametrize(
    ("declare", "params", "label", "data"),
    [
        (nested, {"a": A, "b": B}, "a", SLOW),
        pytest.param(shares, {"w": [A, B, 1 - A - B]}, "w[1]", FAST, marks=pytest.mark.slow),
        pytest.param(ordered, {"w": [A, B]}, "w[1]", FAST, marks=pytest.mark.slow),
    ],
)
def test_a_restriction_holds_the_parameter_and_not_its_coordinate(declare, params, label, data):
    def model():
        survival_factor(Y, jnp.repeat(jnp.stack(declare()), 400)).factor("y", Y)

    laplace = simba.godambe_laplace(KEY, model, params, method="observed", progress_bar=False)
    best = exact_probability(data)[0]

    def ratio(null):
        return 2 * np.log([best / null, (1 - best) / (1 - null)]) @ counts(data)

    far, near = 1.15 * best, 1.03 * best
    assert_allclose(laplace.likelihood_ratio_test({label: far}).statistic, ratio(far), rtol=0.1)
    # Wald's statistic depends on the scale, and equals the ratio only near the estimate.
    assert_allclose(laplace.wald_test({label: near}).statistic, ratio(near), rtol=0.15)
    with pytest.raises(ValueError, match="not strictly inside"):
        laplace.wald_test({label: 0.0})
