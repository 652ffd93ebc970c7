import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from support.chains import sis

import numpyro_simba as simba
from numpyro_simba.fitting import roots

KEY = jax.random.key(0)
SIZE, TRUTH = 6000, -1.4
PAIRS = simba.Groups(np.arange(SIZE) // 2)


def build(log_beta):
    return sis((10, SIZE), jax.numpy.exp(log_beta), mixing=PAIRS, weight=1)


def model(y, prior=(0.0, 10.0)):
    hmm = build(numpyro.sample("log_beta", dist.Normal(*prior)))
    simba.SimBaCLFactor(hmm, simulation="mean_field").factor("y", y)


def data(seed):
    """Tests on every third row leave the filters unsure, which is where mean field errs."""
    y = build(TRUTH).simulate(jax.random.key(seed)).observations
    return np.where(np.arange(10)[:, None] % 3, np.nan, y)


def fit(*args, **options):
    return simba.fit_map(KEY, model, model_args=args, progress_bar=False, **options)


def intervals(params, y):
    call = {"model_args": (y,), "num_datasets": 100, "progress_bar": False}
    return simba.godambe_laplace(jax.random.key(1), model, params, **call)


@pytest.fixture(scope="module")
def corrected():
    result = fit(data(0), remove_bias=True)
    assert result.converged
    return intervals(result.params, data(0))


@pytest.mark.slow
def test_the_route_recovers_the_truth_that_mean_field_misses():
    datasets = list(map(data, range(6)))
    routes = [
        simba.infer(
            jax.random.key(i), model, model_args=(y,), method="composite", progress_bar=False
        )
        for i, y in enumerate(datasets)
    ]
    error = np.mean([route.summary()["std_error"] for route in routes])
    assert abs(np.mean([route.params["log_beta"] for route in routes]) - TRUTH) < 1.2 * error
    assert abs(np.mean([fit(y).params["log_beta"] for y in datasets]) - TRUTH) > 2 * error


@pytest.mark.slow
def test_the_key_moves_a_corrected_estimate_by_a_twentieth_of_its_standard_error():
    call = {"model_args": (data(0),), "method": "composite", "progress_bar": False}
    tables = [simba.infer(jax.random.key(i), model, **call).summary() for i in range(6)]
    estimates, errors = (np.ravel([x[k] for x in tables]) for k in ("estimate", "std_error"))
    assert estimates.std(ddof=1) < 0.08 * errors.mean()


@pytest.mark.slow
def test_a_last_step_that_runs_out_of_time_leaves_the_answer_standing(monkeypatch):
    call = {"model_args": (data(0),), "method": "composite", "progress_bar": False}
    whole = simba.infer(KEY, model, **call).summary().iloc[0]
    monkeypatch.setattr(roots, "_LAST_SHARE", 0.0)
    hurried = simba.infer(KEY, model, **call)
    assert (hurried.method, list(hurried.doubts)) == ("composite", [])
    assert 0 < abs(hurried.params["log_beta"] - whole["estimate"]) < 0.4 * whole["std_error"]


@pytest.mark.slow
def test_an_interval_is_widened_for_the_bias_only_while_it_is_there(corrected):
    assert corrected.bias == 0
    assert list(corrected.summary()) == ["estimate", "std_error", "low", "high"]
    with pytest.warns(simba.InferenceWarning, match="biased .* remove_bias=True"):
        plain = intervals(fit(data(0)).params, data(0))
    assert_allclose(plain.mean - plain.bias, corrected.mean, atol=corrected.standard_error[0])
    assert plain.standard_error > 2 * corrected.standard_error
    assert plain.summary().loc["log_beta", "doubts"] == "biased"
    assert plain.summary().attrs["doubts"] == list(plain.doubts)
    with pytest.raises(ValueError, match="bias removed. Use wald_test"):
        corrected.likelihood_ratio_test({"log_beta": TRUTH})


def test_a_prior_pulls_the_corrected_estimate_as_its_curvature_says(corrected):
    # With as much curvature as the equation has slope, the estimate goes half way.
    shift, width = 6 * corrected.standard_error[0], corrected.sensitivity[0, 0] ** -0.5
    pulled = fit(data(0), (corrected.mean[0] + shift, width), remove_bias=True)
    assert_allclose(pulled.params["log_beta"] - corrected.mean[0], shift / 2, rtol=0.25)
