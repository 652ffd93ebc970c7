import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support.chains import PERFECT, blank
from support.posterior import space_of
from support.survival import counts, exact_probability, survival, survival_data, survival_factor

import numpyro_simba as simba
from numpyro_simba.analysis.composite import composite_route
from numpyro_simba.godambe.bootstrap import key_noise
from numpyro_simba.program.matrices import with_responses

KEY = jax.random.key(0)
Y = survival_data()
ERROR = exact_probability(Y)[1]
PLACES = np.random.default_rng(0).uniform(0, 20, (400, 2))


def analyse(model, *args):
    call = {"model_args": args, "progress_bar": False}
    return simba.godambe_laplace(KEY, model, simba.fit_map(KEY, model, **call).params, **call)


def route(model, *args, **options):
    return composite_route(KEY, space_of(model, *args), progress_bar=False, **options)


def spreading(beta, gamma):
    near = simba.Spatial(PLACES, lambda distance: 1 / (1 + distance**2), cutoff=2.5)
    return (
        blank(("S", "I", "N", "R"), size=len(PLACES), num_times=30)
        .initial({"I": 0.005})
        .pressure("near", source="I", mixing=near)
        .transition("S", "I", rate=lambda t, p: beta * p["near"] + 2e-5)
        .transition("I", "N", rate=gamma)
        .transition("N", "R", prob=1.0)
        .observe(simba.Reported({"N": 1.0}))
    )


def notified(y):
    rates = (numpyro.sample(name, dist.LogNormal(-1.5, 1.0)) for name in ("beta", "gamma"))
    simba.SimBaCLFactor(spreading(*rates), simulation="mean_field").factor("y", y)


@pytest.fixture(scope="module")
def outbreaks():
    runs = (spreading(0.12, 0.25).simulate(key).observations for key in jax.random.split(KEY, 12))
    return [np.asarray(y) for y in runs if (y == 2).sum() > 40][:3]


@pytest.mark.slow
def test_local_outbreaks_are_doubted_early(outbreaks):
    assert len(outbreaks) == 3
    for y in outbreaks:
        result = route(notified, y)
        assert result.failure
        assert not result.estimates.z.size
        assert all(0.05 < value < 1 for value in np.exp(result.starts.modes[0]))


@pytest.mark.slow
def test_the_table_of_a_local_outbreak_carries_the_doubts(outbreaks):
    call = {"model_args": (outbreaks[0],), "progress_bar": False}
    with pytest.warns(simba.InferenceWarning, match="can then be far off"):
        params = simba.fit_map(KEY, notified, **call).params
    with pytest.warns(simba.InferenceWarning) as caught:
        laplace = simba.godambe_laplace(KEY, notified, params, **call)
    assert [str(each.message) for each in caught] == list(laplace.doubts)
    insistent = route(notified, outbreaks[0], can_sample=False, max_datasets=128).estimates
    for table in (laplace.summary(), insistent.summary(0.95)):
        assert table["doubts"].str.contains("signal lost|unlike simulations").all()


def test_real_data_that_say_less_than_the_simulated_widen_the_interval():
    def model(y):
        hmm = blank(size=400, num_times=8).initial({"I": 0.5})
        hmm = hmm.transition("S", "I", prob=numpyro.sample("p", dist.Uniform(0.0, 1.0)))
        simba.SimBaCLFactor(hmm.observe(PERFECT)).factor("y", y)

    # Half should start well, and only a twentieth do.
    y = np.where(np.arange(400) < 20, Y, 1.0)
    with pytest.warns(simba.InferenceWarning, match="unlike the real data: they determine"):
        assert_allclose(analyse(model, y).standard_error, exact_probability(y)[1], rtol=0.15)


def test_ordinary_data_identify_a_parameter_and_a_scale_does_not_shrink_its_error():
    def model(y):
        survival(y)
        with numpyro.handlers.scale(scale=4.0):
            mean = numpyro.param("mean", 0.0)
            numpyro.sample("weights", dist.Normal(mean, 2.0), obs=jnp.linspace(-1, 2, 25))

    laplace = analyse(model, Y)
    assert not laplace.doubts
    assert_allclose(laplace.standard_error, [ERROR, 2 / 5], rtol=0.12)


@pytest.mark.slow
def test_only_what_moves_along_a_flat_direction_is_marked_as_not_identified():
    def model(y):
        level, shift = (numpyro.sample(name, dist.Normal()) for name in ("level", "shift"))
        numpyro.deterministic("gap", level - shift)
        survival_factor(y, numpyro.deterministic("p", jax.nn.sigmoid(level + shift))).factor("y", y)

    with pytest.warns(simba.InferenceWarning, match="values of level, shift: not identified"):
        table = analyse(model, Y).summary()
    assert list(table["doubts"]) == ["not identified"] * 3 + [""]


@pytest.mark.slow
def test_a_parameter_with_a_flat_prior_that_nothing_identifies_is_no_reason_to_sample():
    def model(y):
        numpyro.param("unused", 1.0)
        survival(y)

    result = route(model, Y)
    assert result.failure is None
    table = result.estimates.summary(0.95)
    assert list(table["doubts"]) == ["not identified", "", ""]
    assert table.loc["unused", "high"] == np.inf
    assert_allclose(table.loc["p", "estimate"], stats.beta(*np.add(counts(Y), 1)).median(), 2e-3)


def test_responses_replace_the_sensitivity_only_where_they_clearly_differ():
    generator, sensitivity = np.random.default_rng(0), np.eye(6)
    slope = sensitivity - 0.6 * np.eye(6, k=5)
    responses = slope + generator.normal(0, 0.3, (20, 8, 6, 6))
    blended = np.array([with_responses(sensitivity, each, np.eye(6)) for each in responses])
    assert_allclose(blended[:, 0, 5].mean(), -0.6, atol=0.07)
    assert np.std(blended - slope) < 0.75 * np.std(responses.mean(axis=1) - slope)


def test_the_noise_of_the_keys_is_found_and_never_takes_over_half_the_variance():
    generator, mixing = np.random.default_rng(0), np.array([[1.0, 2.0], [0.0, 30.0]])
    simulated = generator.normal(size=(4000, 2)) @ mixing
    real = generator.normal(size=(4000, 2)) * np.sqrt([0.2, 3.0]) @ mixing
    expected = mixing.T @ np.diag([0.2 * 7 / 8, 0.5]) @ mixing
    assert_allclose(np.diag(key_noise(real, simulated)), np.diag(expected), rtol=0.1)
