import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.chains import blank, sis
from support.tiny import Y, tiny

import numpyro_simba as simba

KEY = jax.random.key(0)


def estimate(hmm, y, **options):
    return simba.estimate_states(
        KEY, lambda: simba.SimBaCLFactor(hmm, **options).factor("y", y), {}
    )


@pytest.mark.slow
def test_one_block_of_everyone_equals_enumeration():
    hmm, twin = tiny("sparse and homogeneous", 3)
    result = estimate(hmm, Y, blocks=[0] * 4)
    assert_allclose(result.smoothed, twin().state_probabilities(), atol=1e-5)
    assert_allclose(result.filtered, twin().state_probabilities(smooth=False), atol=1e-5)


@pytest.mark.slow
def test_feedback_gives_each_block_its_exact_posterior():
    hmm, twin = tiny("homogeneous")
    result = estimate(hmm, Y, blocks=[0, 0, 1, 1], feedback=True, num_simulations=50_000)
    for block in ([0, 1], [2, 3]):
        for actual, smooth in ((result.smoothed, True), (result.filtered, False)):
            expected = twin().state_probabilities(block, smooth)[:, block]
            assert_allclose(actual[:, block], expected, atol=0.01)


@pytest.mark.parametrize("simulation", ["unconditional", "conditional", "mean_field"])
@pytest.mark.slow
def test_events_given_probability_p_happen_p_of_the_time(simulation):
    hmm = sis((30, 1000))
    states, y = hmm.simulate(KEY)
    y = np.where(np.random.default_rng(0).random(y.shape) < 0.3, y, np.nan)
    result = estimate(hmm, y, simulation=simulation, num_simulations=16)
    assert_allclose(result.smoothed[-1], result.filtered[-1], atol=1e-4)
    for probabilities in (result.smoothed, result.filtered):
        p = probabilities.sel(state="I").to_numpy().ravel()
        bins = np.digitize(p, np.quantile(p, [0.2, 0.4, 0.6, 0.8]))
        gaps = np.bincount(bins, p - np.ravel(states)) / np.bincount(bins)
        assert abs(gaps).max() < 0.03
    curve, truth = result.prevalence("I"), states.mean(axis=1).tolist()
    assert ((curve["low"] < truth) & (curve["high"] > truth)).mean() > 0.7


def test_exact_zeros_stay_exact():
    hmm = blank(("S", "I", "R")).pressure("all", source="I")
    hmm = hmm.transition("S", "I", rate=lambda t, p: p["all"]).transition("I", "R", rate=0.2)
    result = estimate(hmm.observe(simba.Reported({"I": 0.5})), -np.ones((5, 3)), num_simulations=2)
    assert (result.smoothed == [1, 0, 0]).all()
