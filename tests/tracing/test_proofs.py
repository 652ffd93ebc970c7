"""A rate is called affine, or constant in time, only if it is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from numpyro_simba._tracing.nan_masking import mask_nan_derivatives
from numpyro_simba._tracing.proofs import is_affine, reads_row
from numpyro_simba.hmm.transitions.dynamics import trace_rate

X = np.linspace(0.5, 2, 4)


@pytest.mark.parametrize(
    ("rate", "affine", "timed"),
    [
        (lambda t, p: 0.3, True, False),
        (lambda t, p: jnp.exp(X) * (0.1 + p["a"] - -p["b"] / X), True, False),
        (lambda t, p: jnp.where(X > 1, p["a"], 2 * p["b"]), True, False),
        (lambda t, p: jnp.where(t > 3, 0.5, 1.0) * p["a"], True, True),
        (lambda t, p: p["a"] * p["b"], False, False),
        (lambda t, p: X / (1 + p["a"]), False, False),
        (lambda t, p: jnp.where(p["a"] > 0, p["a"], 0.1), False, False),
        (lambda t, p: jax.nn.relu(p["a"] - t), False, True),
        (lambda t, p: p["a"].astype(int) * 0.5, False, False),
        (lambda t, p: p["a"].mean(), False, False),
        (lambda t, p: p["a"][::-1], False, False),
    ],
)
def test_what_is_proved_of_a_rate(rate, affine, timed):
    reads, _, function = trace_rate("rate", rate, ("a", "b"), len(X))
    assert (is_affine(function, len(reads)), reads_row(function)) == (affine, timed)
    masked = mask_nan_derivatives(function, jnp.int32(0), [X] * len(reads))
    assert (is_affine(masked, len(reads)), reads_row(masked)) == (affine, timed)
