"""A rate is called affine only if it is, and a rewritten program computes the same."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from numpyro_simba._tracing.elementwise import is_affine
from numpyro_simba._tracing.nan_masking import mask_nan_derivatives
from numpyro_simba._tracing.staging import stage, with_constants_known
from numpyro_simba.hmm.transitions.dynamics import trace_rate

X = np.linspace(0.5, 2, 4)


@pytest.mark.parametrize(
    ("rate", "affine"),
    [
        (lambda t, p: 0.3, True),
        (lambda t, p: jnp.exp(X) * (0.1 + p["a"] - -p["b"] / X), True),
        (lambda t, p: jnp.where(X > 1, p["a"], 2 * p["b"]), True),
        (lambda t, p: jnp.where(t > 3, 0.5, 1.0) * p["a"], True),
        (lambda t, p: p["a"] * p["b"], False),
        (lambda t, p: X / (1 + p["a"]), False),
        (lambda t, p: jnp.where(p["a"] > 0, p["a"], 0.1), False),
        (lambda t, p: jax.nn.relu(p["a"] - t), False),
        (lambda t, p: p["a"].astype(int) * 0.5, False),
        (lambda t, p: p["a"].mean(), False),
        (lambda t, p: p["a"][::-1], False),
    ],
)
def test_what_is_proved_of_a_rate(rate, affine):
    reads, _, function = trace_rate("rate", rate, ("a", "b"), len(X))
    assert is_affine(function, len(reads)) == affine
    masked = mask_nan_derivatives(function)
    assert is_affine(masked, len(reads)) == affine


def test_only_constants_of_the_same_type_and_bits_are_merged():
    def function(z):
        return z * 2.0 + 2.0, z / 0.0, z / -0.0, z + jnp.int32(2), jnp.exp(X) * z, jnp.exp(X)

    staged = stage(function, z := jnp.asarray(3.0, float))
    merged = with_constants_known(staged, 1)
    assert sum(np.shape(each) == (4,) for each in merged.constants) == 1
    jax.tree.map(np.testing.assert_allclose, merged(z), function(z))
