"""An analysis does not depend on what else the process is doing."""

import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.chains import sis
from support.survival import survival, survival_data

import numpyro_simba as simba

KEY = jax.random.key(0)


def infer(model, y):
    return simba.infer(KEY, model, model_args=(y,), method="composite", progress_bar=False)


@pytest.mark.slow
def test_two_threads_get_the_answers_that_they_get_in_turn():
    def slow_model(y):
        time.sleep(0.01)  # the other thread runs meanwhile
        survival(y)

    def estimate(y):
        return float(infer(slow_model, y).params["p"])

    data = [survival_data(size=40, p=p) for p in (0.1, 0.3)]
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(estimate, data)) == list(map(estimate, data))


@pytest.mark.slow
def test_a_current_mesh_changes_no_answer():
    mesh, y = jax.make_mesh((3,), ("devices",)), survival_data(size=40)
    swabs = np.asarray(sis((6, 20)).simulate(KEY).observations)

    @jax.grad
    def slope(beta):
        hmm = sis(swabs.shape, beta)
        return simba.SimBaCLFactor(hmm, num_simulations=6, mesh=mesh, rng_key=KEY).log_prob(swabs)

    expected = float(slope(0.6)), infer(survival, y).params["p"]
    with jax.set_mesh(mesh):
        with pytest.warns(RuntimeWarning, match="not shared out"):
            assert_allclose(slope(0.6), expected[0], rtol=1e-4)
        analysis = infer(survival, jax.numpy.asarray(y))
        inside = analysis.to_arviz(log_likelihood=True).log_likelihood["y"]
    assert_allclose(analysis.params["p"], expected[1], rtol=1e-4)
    assert_allclose(analysis.to_arviz(log_likelihood=True).log_likelihood["y"], inside, rtol=1e-4)
