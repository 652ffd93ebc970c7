"""A run can be stopped and continued, and chains that disagree never pass silently."""

import itertools
import os
import signal

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support.posterior import prepared, space_of
from support.survival import counts, survival, survival_data, survival_factor

import numpyro_simba as simba
from numpyro_simba.analysis.exact import Budget, ExactRoute
from numpyro_simba.analysis.identity import FrozenModel
from numpyro_simba.paths import driver
from numpyro_simba.paths.driver import Driver

KEY = jax.random.key(0)
Y = survival_data(size=40)
POSTERIOR = stats.beta(*np.add(counts(Y), 1))


def infer(model=survival, y=Y, **options):
    return simba.infer(KEY, model, model_args=(y,), method="exact", progress_bar=False, **options)


def draws_of(analysis):
    return analysis.to_arviz().posterior["p"].to_numpy()


@pytest.fixture
def time_for_1000_iterations(monkeypatch):
    """A clock that does not depend on the machine: it is read before each, and at each look."""
    readings = itertools.count()
    monkeypatch.setattr(Driver, "is_late", property(lambda _: next(readings) > 1000))


@pytest.mark.slow
def test_ctrl_c_returns_the_draws_so_far_and_they_can_be_continued(monkeypatch):
    advance, calls = driver.advance, itertools.count()

    def pressed(*args):
        if next(calls) == 900:
            os.kill(os.getpid(), signal.SIGINT)
        return advance(*args)

    monkeypatch.setattr(driver, "advance", pressed)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.warns(simba.InferenceWarning, match=r"interrupted .* \.resume\(\)"):
            stopped = infer(min_ess=10**7)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert draws_of(stopped).shape[1] >= 200
    assert_allclose(stopped.params["p"], POSTERIOR.median(), atol=0.4 * POSTERIOR.std())
    assert not stopped.resume().doubts


@pytest.mark.slow
def test_a_run_is_continued_alike_from_memory_and_from_its_file(tmp_path):
    first = infer(min_ess=100, num_chains=3)
    first.save(path := tmp_path / "fit.nc")
    longer = first.resume(min_ess=2000)
    before, after = draws_of(first), draws_of(longer)
    assert_array_equal(after[:, : before.shape[1]], before)
    assert len(after) == 3
    assert len(np.unique(after[:, -10:].sum(axis=1))) == 3
    table = longer.summary()
    assert 2000 <= table.loc["p", ["ess", "ess_tail"]].min() < 2600
    assert_allclose(after.mean(), POSTERIOR.mean(), atol=0.1 * POSTERIOR.std())
    assert_allclose(after.std(), POSTERIOR.std(), rtol=0.07)
    loaded = simba.load(path, survival, model_args=(Y,)).resume(min_ess=2000)
    pd.testing.assert_frame_equal(loaded.summary(), table)
    with pytest.raises(ValueError, match="resume needs the model"):
        simba.load(path).resume()


def test_a_run_cut_off_in_its_warm_up_is_continued_without_those_draws():
    with pytest.warns(simba.InferenceWarning, match=r"ran out.* \.resume\(\)"):
        short = infer(max_seconds=0.001)
    longer = short.resume()
    assert (longer.doubts, longer.reason) == ((), short.reason)
    assert not np.isin(draws_of(short), draws_of(longer)).any()


@pytest.mark.slow
@pytest.mark.usefixtures("time_for_1000_iterations")
def test_paths_that_never_move_are_a_doubt_although_the_parameters_mix(monkeypatch):
    advance, y = driver.advance, np.where(np.arange(40) < 30, Y, np.nan)

    def frozen(key, target, chain, *options):
        moved, info = advance(key, target, chain, *options)
        return moved._replace(paths=chain.paths), info

    def unrelated(y):
        numpyro.sample("x", dist.Normal())
        survival_factor(y, 0.15).factor("y", y)

    monkeypatch.setattr(driver, "advance", frozen)
    with pytest.warns(
        simba.InferenceWarning, match="disagree about the hidden paths.*individual 3"
    ):
        infer(unrelated, y, min_ess=20)


def two_modes(share):
    """The data say nothing about x, and its prior gives this share to a mode at 30."""
    weights = dist.Categorical(jnp.stack([1 - share, share]))
    numpyro.sample("x", dist.MixtureSameFamily(weights, dist.Normal(jnp.array([0.0, 30.0]), 0.5)))
    survival_factor(Y, 0.15).factor("y", Y)


def sample_two_modes(share):
    route = ExactRoute(KEY, *prepared(two_modes, share), Budget.from_now(100, 600), False)
    return route.start([np.array([30.0]), np.array([0.0])], None, 2)


@pytest.mark.slow
def test_a_chain_leaves_a_mode_that_holds_next_to_nothing():
    found = sample_two_modes(1e-12)
    assert not found.doubts
    assert_allclose([found.z.mean(), found.z.std()], [0, 0.5], atol=0.15)


@pytest.mark.slow
@pytest.mark.usefixtures("time_for_1000_iterations")
def test_modes_of_like_mass_are_a_doubt():
    found = sample_two_modes(0.1)
    assert "started at different modes" in found.doubts[0]
    assert_allclose(found.z.mean(axis=(1, 2)), [30, 0], atol=0.3)


@pytest.mark.slow
def test_a_site_with_no_elements_and_dates_of_the_plague_years_are_saved(tmp_path):
    def model(y):
        numpyro.sample("effects", dist.Normal().expand([0]).to_event(1))
        survival(y)

    y = pd.DataFrame(Y, pd.date_range("1666-06-19", periods=len(Y), unit="s"))
    analysis = infer(model, y, min_ess=20)
    analysis.save(path := tmp_path / "plague.nc")
    loaded = simba.load(path)
    assert list(loaded.summary().index) == ["p", "mean_time"]
    assert loaded.contains(analysis.params)
    assert_array_equal(loaded.to_arviz().observed_data["time"], y.index)


@pytest.mark.slow
def test_an_analysis_refuses_a_model_that_has_changed_but_is_saved_as_fitted(tmp_path):
    now = fitted = {"y": Y, "scale": 1.0, "power": 1, "link": jnp.positive}

    def model(_):
        p = now["link"](numpyro.sample("p", dist.Uniform())) ** now["power"]
        survival_factor(now["y"], now["scale"] * p).factor("y", now["y"])

    analysis = infer(model, min_ess=20)
    relabelled = pd.DataFrame(Y, columns=np.arange(1, 41))
    changes = [("y", each) for each in (Y[:, ::-1], Y[:5], relabelled)]
    for name, value in (*changes, ("power", 2), ("link", jnp.sqrt), ("scale", 0.5)):
        now = fitted | {name: value}
        for question in (analysis.states, analysis.check, analysis.resume):
            with pytest.raises(ValueError, match="the model that was fitted has changed"):
                question()
    analysis.save(path := tmp_path / "fit.nc")
    now = fitted
    assert simba.load(path, model, model_args=(None,)).params == analysis.params
    assert analysis.contains(analysis.params)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::numpyro_simba.InferenceWarning")
def test_more_ages_than_a_filter_holds_are_sampled_saved_and_recognised(tmp_path):
    def epidemic(beta):
        home = simba.Groups(np.arange(12) // 4)
        return (
            simba.IndividualHMM(("S", "E", "I", "R"), num_individuals=12, num_times=365)
            .pressure("home", source=("E", "I"), mixing=home, profile=dist.Gamma(4.0, 1.0))
            .transition("S", "E", rate=lambda t, p: beta * p["home"] + 0.01)
            .transition("E", "I", stay=dist.Gamma(4.0, 1.3))
            .transition("I", "R", stay=dist.Gamma(5.0, 1.0))
            .observe(simba.Reported({"I": 0.9}, on_entry=True))
        )

    def model():
        simba.SimBaCLFactor(epidemic(numpyro.sample("beta", dist.LogNormal(-1.0)))).factor("y", y)

    key = jax.random.key(0)
    y = np.array(epidemic(0.4).simulate(key).observations)
    analysis = simba.infer(key, model, min_ess=20, progress_bar=False)
    assert analysis.method == "exact"
    analysis.save(path := tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(simba.load(path, model).summary(), analysis.summary())
    with pytest.raises(ValueError, match="no filter can hold. Use the exact route"):
        simba.SimBaCLFactor(epidemic(0.4), simulation="mean_field").log_prob(y)


@pytest.mark.slow
def test_a_value_fixed_in_a_model_with_a_profile_is_no_change_of_the_model():
    def model():
        mean = numpyro.sample("mean", dist.LogNormal(1.0, 0.3))
        beta = numpyro.sample("beta", dist.LogNormal())
        hmm = simba.IndividualHMM(("S", "I"), num_individuals=4, num_times=3).initial({"I": 0.5})
        hmm = hmm.pressure("all", source="I", profile=dist.Gamma(2.0, 2 / mean))
        hmm = hmm.transition("S", "I", rate=lambda t, p: beta * p["all"])
        hmm = hmm.observe({"S": dist.Bernoulli(0.1), "I": dist.Bernoulli(0.9)})
        simba.SimBaCLFactor(hmm, simulation="mean_field").factor("y", np.ones((3, 4)))

    FrozenModel(space_of(numpyro.handlers.condition(model, {"mean": 3.0}))).require_unchanged("It")
