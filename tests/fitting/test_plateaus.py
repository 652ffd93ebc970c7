import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from support.chains import TEST, blank, forward

import numpyro_simba as simba

KEY = jax.random.key(0)


def chain(infection, recovery, dt=1.0):
    hmm = blank(size=150, num_times=10, dt=dt).initial({"I": 0.3})
    return (
        hmm.transition("S", "I", rate=infection).transition("I", "S", rate=recovery).observe(TEST)
    )


def model(y, priors, dt):
    rates = [numpyro.sample(name, prior) for name, prior in zip("ab", priors, strict=True)]
    simba.SimBaCLFactor(chain(*rates, dt)).factor("y", y)


@pytest.fixture(scope="module")
def y():
    return np.asarray(chain(0.15, 0.35).simulate(KEY).observations)


@pytest.fixture(scope="module")
def best_rates(y):
    """Per step, by the forward algorithm in NumPy."""
    log_emission = np.log(np.where(y[..., None] == 1, [0.05, 0.9], [0.95, 0.1]))

    def loss(logs):
        up, down = -np.expm1(-np.exp(logs))
        return -forward([0.7, 0.3], [[1 - up, up], [down, 1 - down]], log_emission).sum()

    return np.exp(optimize.minimize(loss, [-1.0, -1.0]).x)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("highs", "dt"),
    [((100.0, 100.0), 1.0), ((1.0, 1.0), 365.0), ((1.0, 1e3), 1.0), ((1e6, 50.0), 1.0)],
)
def test_a_start_where_the_rates_saturate_reaches_the_maximum(y, best_rates, highs, dt):
    priors = [dist.Uniform(0.0, high) for high in highs]
    fit = simba.fit_map(KEY, model, model_args=(y, priors, dt), progress_bar=False)
    assert fit.converged
    assert_allclose([dt * fit.params[name] for name in "ab"], best_rates, rtol=0.01)


def test_the_mode_of_a_prior_on_the_plateau_is_not_taken_for_the_answer(y, best_rates):
    priors = [dist.LogNormal(0.0, 1.5)] * 2
    fit = simba.fit_map(KEY, model, model_args=(y, priors, 365.0), progress_bar=False)
    assert_allclose([365 * fit.params[name] for name in "ab"], best_rates, rtol=0.15)


def test_an_optimiser_stuck_on_a_plateau_does_not_claim_convergence(y):
    call = {"model_args": (y, [dist.Uniform(0.0, 100.0)] * 2, 1.0), "progress_bar": False}
    with pytest.warns(simba.InferenceWarning, match="on a plateau"):
        fit = simba.fit_map(KEY, model, optimizer=optax.sgd(0.01), max_steps=3, **call)
    assert not fit.converged


@pytest.mark.parametrize(
    "prior", [dist.HalfCauchy(25.0), dist.Exponential(1e-6), dist.Gamma(0.001, 0.001)]
)
def test_a_vague_prior_leaves_the_mode_where_the_data_put_it(y, best_rates, prior):
    fit = simba.fit_map(KEY, model, model_args=(y, [prior] * 2, 1.0), progress_bar=False)
    assert fit.converged
    assert_allclose([fit.params[name] for name in "ab"], best_rates, rtol=0.05)
    assert ("a, b is unbounded" in fit.message) == isinstance(prior, dist.Gamma)


def test_an_unbounded_prior_that_the_data_do_not_resist_has_no_mode(y):
    priors = [dist.Gamma(0.001, 0.001), dist.LogNormal(-1.0, 0.5)]
    with pytest.warns(simba.InferenceWarning, match="density of a is unbounded .* no mode"):
        fit = simba.fit_map(KEY, model, model_args=(0 * y, priors, 1.0), progress_bar=False)
    assert not fit.converged
    assert np.isfinite(fit.log_density)


def test_a_duration_and_a_rate_in_odd_units_are_found_together(y, best_rates):
    def by_duration():
        rate, stay = (numpyro.sample(name, dist.Uniform(0.0, 1e4)) for name in ("rate", "stay"))
        simba.SimBaCLFactor(chain(1e5 * rate, 1 / stay)).factor("y", y)

    fit = simba.fit_map(KEY, by_duration, progress_bar=False)
    assert_allclose([1e5 * fit.params["rate"], 1 / fit.params["stay"]], best_rates, rtol=0.01)
