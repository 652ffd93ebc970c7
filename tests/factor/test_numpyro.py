"""The factor under NumPyro's own inference."""

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers, infer
from numpyro.infer import autoguide
from support.chains import blank, sis

import numpyro_simba as simba

KEY = jax.random.key(0)
SHAPE = (15, 150)
ROUTES = {
    "method": lambda factor, y: factor.factor("y", y),
    "log_prob": lambda factor, y: numpyro.factor("y", factor.log_prob(y)),
    "sample": lambda factor, y: numpyro.sample("y", factor, obs=y),
}


def model(y, route="method", simulation="conditional", as_param=False):
    if as_param:
        gamma = numpyro.param("gamma", 1.0, constraint=dist.constraints.positive)
    else:
        gamma = numpyro.sample("gamma", dist.LogNormal(0.0, 1.0))
    factor = simba.SimBaCLFactor(sis(SHAPE, gamma=gamma), num_simulations=4, simulation=simulation)
    ROUTES[route](factor, y)


@pytest.fixture(scope="module")
def y():
    return np.asarray(sis(SHAPE).simulate(KEY).observations.at[::4, ::3].set(jnp.nan))


def run_svi(guide, *args, steps=200, **kwargs):
    svi = infer.SVI(model, guide, numpyro.optim.Adam(0.05), infer.Trace_ELBO())
    return svi.run(KEY, steps, *args, progress_bar=False, **kwargs)


@pytest.mark.parametrize(
    ("guide_type", "route"),
    [
        pytest.param(autoguide.AutoDelta, "sample", marks=pytest.mark.slow),
        (autoguide.AutoNormal, "log_prob"),
        pytest.param(autoguide.AutoMultivariateNormal, "method", marks=pytest.mark.slow),
        pytest.param(autoguide.AutoLaplaceApproximation, "method", marks=pytest.mark.slow),
    ],
)
def test_autoguides_recover_the_rate(y, guide_type, route):
    guide = guide_type(model)
    params = run_svi(guide, y, route).params
    assert float(guide.median(params)["gamma"]) == pytest.approx(0.3, abs=0.06)
    if guide_type is autoguide.AutoLaplaceApproximation:
        assert 0.02 < guide.get_transform(params).scale_tril[0, 0] < 0.2


@pytest.mark.slow
def test_param_sites_with_forward_mode(y):
    params = run_svi(
        lambda *a, **k: None, y, as_param=True, forward_mode_differentiation=True
    ).params
    assert float(params["gamma"]) == pytest.approx(0.3, abs=0.06)


@pytest.mark.slow
def test_nuts_with_mean_field_and_its_log_likelihood(y):
    mcmc = infer.MCMC(infer.NUTS(model), num_warmup=60, num_samples=60, progress_bar=False)
    mcmc.run(KEY, y, simulation="mean_field")
    assert float(mcmc.get_samples()["gamma"].mean()) == pytest.approx(0.3, abs=0.06)
    pointwise = arviz.from_numpyro(mcmc, log_likelihood=True).log_likelihood["y"]
    assert pointwise.shape == (1, 60, 150)


@pytest.mark.parametrize(("route", "shape"), [("method", (2, 150)), ("sample", (2,))])
def test_log_likelihood_without_a_seed_matches_what_nuts_sees(y, route, shape):
    values = infer.log_likelihood(model, {"gamma": jnp.array([0.3, 0.5])}, y, route)["y"]
    assert values.shape == shape
    seen, _ = infer.util.log_density(handlers.seed(model, 0), (y, route), {}, {"gamma": 0.3})
    unseeded, _ = infer.util.log_density(model, (y, route), {}, {"gamma": 0.3})
    assert_allclose(values[0].sum(), unseeded - dist.LogNormal().log_prob(0.3), rtol=1e-5)
    assert seen != unseeded


@pytest.mark.parametrize("route", ["method", "sample"])
def test_predictive_simulates_when_obs_is_none(route):
    draws = infer.Predictive(model, {"gamma": jnp.array([0.05, 5.0])})(KEY, None, route)["y"]
    assert draws.shape == (2, *SHAPE)
    assert draws[0, -1].mean() > 0.5 > draws[1, -1].mean()


def test_predictive_skips_the_likelihood(y):
    program = jax.make_jaxpr(lambda key: infer.Predictive(model, num_samples=2)(key, y))(KEY)
    assert "block_log_prob" not in str(program)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("as_param", [True, False])
@pytest.mark.filterwarnings("ignore:Found vars in model")
def test_fitting_without_data_is_refused(route, as_param):
    guide = (lambda *a, **k: None) if as_param else autoguide.AutoNormal(model)
    with pytest.raises(ValueError, match="obs is None"):
        run_svi(guide, None, route, as_param=as_param, steps=1)


def test_keys_differ_between_sites_and_between_steps(y):
    def two():
        for name in "ab":
            simba.SimBaCLFactor(sis(SHAPE), num_simulations=4).factor(name, y)

    def values(model):
        trace = handlers.trace(model).get_trace()
        return [float(trace[name]["fn"].log_factor.sum()) for name in "ab"]

    assert len({*values(two), *values(handlers.seed(two, 1)), *values(handlers.seed(two, 2))}) == 6
    svi = infer.SVI(two, lambda: None, numpyro.optim.SGD(0.0), infer.Trace_ELBO())
    assert len(set(svi.run(KEY, 3, progress_bar=False).losses.tolist())) == 3


@pytest.mark.parametrize("route", ["method", "sample"])
def test_a_plate_around_the_factor_is_refused(y, route):
    with pytest.raises(ValueError, match="outside the plate"), numpyro.plate("people", 150):
        ROUTES[route](simba.SimBaCLFactor(sis(SHAPE)), y)


@pytest.mark.slow
def test_an_absorbing_state_with_one_value_initialises():
    def dying(y):
        hmm = blank(("alive", "dead")).transition(
            "alive", "dead", prob=numpyro.sample("p", dist.Beta(1.0, 1.0))
        )
        emission = {"alive": dist.Bernoulli(0.7), "dead": dist.Bernoulli(0.0)}
        simba.SimBaCLFactor(hmm.observe(emission)).factor("y", y)

    y = np.array([[1, 1, 1], [1, 0, 0], [0, 1, 0], [0, 1, 0], [0, 0, 0]])
    start = infer.util.initialize_model(KEY, dying, model_args=(y,)).param_info
    assert np.isfinite([start.potential_energy, start.z_grad["p"]]).all()
    svi = infer.SVI(dying, autoguide.AutoNormal(dying), numpyro.optim.Adam(0.1), infer.Trace_ELBO())
    assert np.isfinite(svi.run(KEY, 3, y, progress_bar=False).losses).all()


@pytest.mark.slow
def test_the_factor_is_a_distribution_that_survives_jit():
    factor = simba.SimBaCLFactor(sis(SHAPE), num_simulations=4, rng_key=jax.random.PRNGKey(1))
    datasets = factor.sample(KEY, (2, 1))
    assert datasets.shape == (2, 1, *factor.event_shape)
    inside = jax.jit(lambda factor, y: factor.log_prob(y))(factor, datasets[1, 0])
    assert_allclose(factor.log_prob(datasets)[1, 0], inside, rtol=1e-6)
