import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from numpy.testing import assert_allclose
from support.chains import PERFECT, TEST, blank, sis
from support.survival import exact_probability, survival, survival_data

import numpyro_simba as simba

KEY = jax.random.key(0)
SHAPE = (20, 200)


def fit(model, *args, **options):
    return simba.fit_map(KEY, model, model_args=args, progress_bar=False, **options)


def epidemic(y, simulation):
    beta = numpyro.sample("beta", dist.LogNormal(0.0, 2.0))
    gamma = numpyro.param("gamma", 1.0, constraint=dist.constraints.positive)
    hmm = sis(y.shape, beta, gamma)
    simba.SimBaCLFactor(hmm, simulation=simulation, num_simulations=16).factor("y", y)


def outbreak(seed=0):
    return np.asarray(sis(SHAPE).simulate(jax.random.key(seed)).observations)


def test_the_mode_is_the_closed_form_without_a_jacobian():
    y = survival_data()
    result = fit(survival, y, model_kwargs={"prior": dist.Beta(30.0, 10.0)})
    assert result.converged
    assert_allclose(result.params["p"], exact_probability(y, 29, 9)[0], rtol=2e-3)


@pytest.mark.slow
def test_a_simulated_fit_is_a_root_of_the_mean_score():
    y = outbreak()
    result = fit(epidemic, y, "unconditional")
    assert result.converged
    assert set(result.trace["simulated"]) == {False, True}

    def density(params, key):
        return numpyro.infer.util.log_density(
            numpyro.handlers.seed(epidemic, key), (y, "unconditional"), {}, params
        )[0]

    score = jax.jit(jax.vmap(jax.grad(density), (None, 0)))
    keys = jax.random.split(KEY, 100)
    here, away = (
        score(result.params | {"beta": result.params["beta"] * s}, keys) for s in (1, 1.1)
    )
    assert abs(here["beta"].mean()) < 0.1 * abs(away["beta"].mean())


@pytest.mark.slow
def test_new_data_of_the_same_shape_compile_nothing():
    def analyse(seed):
        call = {"model_args": (outbreak(seed), "unconditional"), "progress_bar": False}
        result = simba.fit_map(jax.random.key(seed), epidemic, **call)
        simba.godambe_laplace(KEY, epidemic, result.params, num_datasets=60, **call).summary()
        return float(result.params["beta"])

    first, events = analyse(0), []

    def listen(event, duration, **_):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        assert analyse(1) != first
        assert not [event for event in events if "backend_compile" in event]
        jax.jit(lambda x: x + 1)(1.0)
        assert [event for event in events if "backend_compile" in event]
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_adam_reaches_the_same_point_and_says_when_it_has_not():
    y = survival_data()
    result = fit(survival, y, optimizer=optax.adam(0.1), max_steps=200)
    assert result.converged
    assert_allclose(result.params["p"], exact_probability(y)[0], rtol=0.01)
    with pytest.warns(simba.InferenceWarning, match="p about .* standard errors.*more steps"):
        assert not fit(survival, y, optimizer=optax.adam(0.1), max_steps=2).converged


@pytest.mark.slow
def test_an_optimiser_with_a_line_search_works_and_one_that_needs_more_is_refused():
    y = survival_data()
    result = fit(survival, y, optimizer=optax.lbfgs(), max_steps=10)
    assert_allclose(result.params["p"], exact_probability(y)[0], rtol=0.01)
    needy = optax.GradientTransformationExtraArgs(lambda z: (), lambda *_, hessian, **more: None)
    with pytest.raises(TypeError, match="optimizer needs an argument .* 'hessian'"):
        fit(survival, y, optimizer=needy)


def test_running_out_of_steps_is_not_convergence():
    with pytest.warns(simba.InferenceWarning, match="max_steps=1 was reached"):
        assert not fit(epidemic, outbreak(), "mean_field", max_steps=1).converged


def test_several_starts_find_the_better_mode():
    def model(y):
        mixture = dist.MixtureSameFamily(
            dist.Categorical(jnp.array([0.1, 0.9])), dist.Normal(jnp.array([0.0, 1.5]), 0.1)
        )
        numpyro.sample("x", mixture)
        survival(y)

    options = {"init_params": {"x": 0.05}}
    assert abs(fit(model, survival_data(), **options).params["x"]) < 0.01
    assert_allclose(
        fit(model, survival_data(), **options, num_starts=8).params["x"], 1.5, atol=0.01
    )


@pytest.mark.parametrize("optimizer", [None, optax.sgd(2e-4)])
def test_recovery_from_steps_into_an_invalid_region(optimizer):
    def model(y):
        hmm = blank(size=y.shape[1], num_times=len(y))
        hmm = hmm.transition("S", "I", prob=numpyro.param("p", 0.9))
        simba.SimBaCLFactor(hmm.observe(PERFECT)).factor("y", y)

    y = survival_data(size=60)
    result = fit(model, y, optimizer=optimizer, max_steps=100)
    assert_allclose(result.params["p"], exact_probability(y)[0], rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("start", [2.0, -2.0])
def test_unscaled_ages_converge(start):
    age = np.linspace(20, 90, 400)

    def build(intercept, slope):
        hmm = blank(size=400, num_times=8).transition(
            "S", "I", rate=jnp.exp(intercept + slope * age)
        )
        return hmm.observe(PERFECT)

    def model(y):
        hmm = build(numpyro.param("intercept", 0.0), numpyro.param("slope", start))
        simba.SimBaCLFactor(hmm).factor("y", y)

    result = fit(model, build(-4.0, 0.04).simulate(KEY).observations)
    assert result.converged
    assert_allclose(result.params["slope"], 0.04, atol=0.01)


@pytest.mark.slow
def test_hundreds_of_parameters():
    def model(y):
        with numpyro.plate("people", SHAPE[1]):
            frailty = numpyro.sample("frailty", dist.Normal(0.0, 0.3))
        hmm = sis(SHAPE, gamma=0.3 * jnp.exp(frailty))
        simba.SimBaCLFactor(hmm, simulation="conditional", num_simulations=4).factor("y", y)

    y = outbreak()
    result = fit(model, y)
    assert result.converged
    assert np.corrcoef(result.params["frailty"], y.mean(axis=0))[0, 1] < -0.7


def test_impossible_data_stop_the_fit():
    y = survival_data()
    y[0, 7] = 1
    with pytest.raises(ValueError, match="cannot produce the data of individual 7 at time 0"):
        fit(survival, y)


@pytest.mark.slow
def test_too_few_simulations_stop_the_fit():
    def model(y):
        beta = numpyro.sample("beta", dist.LogNormal())
        hmm = sis(y.shape, beta, infected=1e-6, background=0.0, emission=PERFECT)
        simba.SimBaCLFactor(hmm, num_simulations=2).factor("y", y)

    with pytest.raises(ValueError, match="Too few simulations.*individual 0 at time 1"):
        fit(model, np.array([[0, np.nan], [1, np.nan]]))


@pytest.mark.parametrize(
    ("message", "change"),
    [
        ("rate of S -> I is negative", lambda x, y: (sis(y.shape, 0.0, background=-jnp.exp(x)), y)),
        ("obs is None", lambda x, y: (sis(y.shape), None)),
        (
            "change with the parameters",
            lambda x, y: (sis(y.shape, emission=dict.fromkeys("SI", dist.Normal())), y - x),
        ),
    ],
)
def test_a_faulty_model_is_explained(message, change):
    def model():
        hmm, y = change(numpyro.sample("x", dist.Normal()), np.zeros((5, 3)))
        simba.SimBaCLFactor(hmm, simulation="mean_field").factor("y", y)

    with pytest.raises(ValueError, match=message):
        fit(model)


def test_mistaken_arguments():
    y = survival_data()
    with pytest.raises(ValueError, match="Unknown site 'q'"):
        fit(survival, y, init_params={"q": 0.5})
    with pytest.raises(ValueError, match="'p' is 1.5, but must lie strictly inside"):
        fit(survival, y, init_params={"p": 1.5})
    with pytest.raises(TypeError, match="wrap it in a tuple"):
        simba.fit_map(KEY, survival, model_args=y)
    with pytest.raises(ValueError, match="never evaluates a SimBaCLFactor"):
        fit(lambda: numpyro.sample("x", dist.Normal()))


@pytest.mark.slow
@pytest.mark.study
def test_a_misleading_mean_field_does_not_spoil_a_good_start():
    def build(z):
        # Whole numbers of infected make the bump vanish, so only mean field sees it.
        def rate(t, p):
            return jnp.exp(z + 6 * jnp.sin(jnp.pi * p["all"]) ** 2)

        hmm = blank(size=150, num_times=6).initial({"I": 0.3}).pressure("all", source="I")
        return hmm.transition("S", "I", rate=rate).observe(TEST)

    def model(y):
        simba.SimBaCLFactor(build(numpyro.param("z", -2.0)), num_simulations=4).factor("y", y)

    result = fit(model, build(-2.0).simulate(KEY).observations)
    assert_allclose(result.params["z"], -2, atol=0.3)
    assert result.trace.query("simulated")["log_density"].iloc[0] > result.log_density - 5
