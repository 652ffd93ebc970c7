"""An analysis of given draws, its counterfactuals, its groups and its copies."""

import copy
import pickle

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from jax.example_libraries import stax
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.infer import MCMC, SVI, Trace_ELBO, autoguide
from support import households
from support.chains import PERFECT, blank

import numpyro_simba as simba

KEY, T, N, START = jax.random.key(0), 8, 60, 3
ARM = pd.Series(np.where(np.arange(N) % 3, "control", "$vaccine^"), name="arm")
BETA = np.random.default_rng(0).lognormal(-0.7, 0.1, (2, 50))


def epidemic(beta):
    hmm = blank(size=N, num_times=T).initial({"I": 0.3}).pressure("all", source="I", weight=1 / N)
    hmm = hmm.transition("S", "I", rate=lambda t, p: beta * p["all"])
    return hmm.transition("I", "S", rate=0.2).observe(PERFECT)


def model(y):
    beta = numpyro.sample("beta", dist.LogNormal())
    numpyro.deterministic("noise", jax.random.normal(numpyro.prng_key()))
    simba.SimBaCLFactor(epidemic(beta), simulation="mean_field").factor("y", y)


@pytest.fixture(scope="module")
def y():
    dates = pd.date_range("2026-01-01", periods=T)
    return pd.DataFrame(np.asarray(epidemic(0.5).simulate(KEY).observations), dates)


@pytest.fixture(scope="module")
def analysis(y):
    return simba.Analysis.from_draws(KEY, model, {"beta": BETA}, model_args=(y,))


def test_the_summary_is_that_of_the_draws_with_fresh_noise_for_each(analysis):
    table = analysis.summary()
    assert_allclose(table.loc["beta", ["low", "high"]], np.quantile(BETA, [0.025, 0.975]), 1e-5)
    assert_allclose(table.loc["noise", "std_error"], 1, atol=0.25)
    assert analysis.method == "draws"
    assert "nothing here has checked" in repr(analysis).replace("\n", " ")
    assert_allclose(analysis.to_arviz().posterior["beta"], BETA, rtol=1e-5)


@pytest.mark.parametrize(
    ("draws", "message"),
    [
        ({"bata": BETA}, r"draws lacks \['beta'\]"),
        ({"beta": 0.5}, r"draws of 'beta' have shape \(\)"),
        ({"beta": BETA.T}, r"draws of 'beta' have shape \(50, 2\)"),
        ({"beta": [0.5, -1.0, np.nan]}, "2 of the 3 draws of 'beta' are not strictly inside"),
    ],
)
def test_bad_draws_are_refused_by_name(y, draws, message):
    with pytest.raises(ValueError, match=message):
        simba.Analysis.from_draws(KEY, model, draws, model_args=(y,))


@pytest.mark.slow
def test_a_counterfactual_without_transmission_follows_the_closed_form(analysis, y):
    found = analysis.forecast(6, lambda sites: epidemic(0.0), start="2026-01-04")
    assert (found.states[:, 0] == y.iloc[START].to_numpy()).all()
    curve = found.prevalence("I")["mean"]
    assert_allclose(curve, y.iloc[START].mean() * np.exp(-0.2 * np.arange(7)), atol=0.012)
    assert list(curve.index) == list(pd.date_range("2026-01-04", periods=7))


def test_forecasts_share_their_draws_and_their_random_numbers(analysis):
    plain = analysis.forecast(4, start=START).states
    same, weaker = (
        analysis.forecast(4, lambda sites, k=k: epidemic(k * sites["beta"]), start=START).states
        for k in (1.0, 0.8)
    )
    xr.testing.assert_equal(plain, same)
    assert (plain - weaker)[:, 1].min() == 0 < (plain - weaker)[:, 1].max()


def test_the_groups_add_up_to_the_whole(analysis, y):
    states, sources, sizes = analysis.states(), analysis.sources(), ARM.value_counts()
    for result in (states, analysis.forecast(4, start=START)):
        entries, shares = result.incidence("I", by=ARM), result.prevalence("I", by=ARM)
        assert entries.index.names == ["arm", "time"]
        assert_allclose(entries["mean"].groupby("time").sum(), result.incidence("I")["mean"])
        assert_allclose(shares["mean"].unstack(0) @ sizes / N, result.prevalence("I")["mean"])
    own = y.loc[:, ARM == "control"]
    for smoothed in (True, False):
        found = states.prevalence("I", smoothed=smoothed, by=list(ARM)).loc["control", "mean"]
        assert_allclose(found, own.mean(axis=1), atol=1e-6)
    table = sources.summary(by=ARM)
    assert_allclose(table["mean"].groupby("route", sort=False).sum(), sources.summary()["mean"])
    assert table.loc[("control", "all"), "mean"] == (own.diff() > 0).sum(axis=None).sum()
    whole, parts = (analysis.check(num_draws=20, by=by).positives for by in (None, ARM))
    columns = ["tested", "observed", "mean"]
    assert_allclose(parts[columns].groupby(["channel", "time"]).sum(), whole[columns])
    assert_array_equal(parts.loc["control", "observed"], own.sum(axis=1))
    with pytest.raises(ValueError, match=r"by has shape \(59,\)"):
        states.incidence("I", by=ARM[1:])


def test_plots_show_a_colour_or_a_panel_for_each_group(analysis):
    states, check = analysis.states(), analysis.check(num_draws=20)
    figure, axes = plt.subplots(4, figsize=(8, 12), layout="constrained")
    simba.plots.prevalence(states, "I", data=check, by=ARM, ax=axes[0])
    simba.plots.incidence(states, "I", by=ARM, ax=axes[1])
    simba.plots.positives(check, by=ARM, ax=axes[2])
    simba.plots.sources(analysis.sources(), by=ARM, ax=axes[3])
    figure.canvas.draw()
    assert [len({line.get_color() for line in ax.lines}) for ax in axes[:3]] == [2, 2, 2]
    assert_allclose(
        axes[1].lines[1].get_ydata(), states.incidence("I", by=ARM).loc["control", "mean"]
    )
    assert [ax.get_title() for ax in figure.axes[3:]] == [r"\$vaccine^", "control"]
    plt.close(figure)


@pytest.mark.slow
def test_a_pickle_keeps_the_model_if_it_can(analysis, y):
    returned = pickle.loads(pickle.dumps(analysis))
    assert repr(returned) == repr(copy.deepcopy(analysis)) == repr(analysis)
    xr.testing.assert_equal(*(x.forecast(4, start=START).states for x in (returned, analysis)))
    local = simba.Analysis.from_draws(KEY, lambda: model(y), {"beta": BETA})
    returned = pickle.loads(pickle.dumps(local))
    assert repr(returned) == repr(analysis)
    with pytest.raises(ValueError, match="states needs the model, which .* could not be pickled"):
        returned.states()


def test_ctrl_c_loses_nothing(analysis):
    def interrupted(values):
        raise KeyboardInterrupt

    before = analysis.check(num_draws=20).positives
    with pytest.raises(KeyboardInterrupt):
        analysis.check(positive=interrupted)
    pd.testing.assert_frame_equal(analysis.check(num_draws=20).positives, before)


def with_a_network(y):
    network = numpyro.module("net", stax.serial(stax.Dense(2), stax.Tanh, stax.Dense(1)), (N, 1))
    risk = jnp.exp(network(np.linspace(-1, 1, N)[:, None])[:, 0])
    beta = numpyro.sample("beta", dist.LogNormal()) * numpyro.param("scale", 1.0)
    simba.SimBaCLFactor(epidemic(beta * risk), simulation="mean_field").factor("y", y)


@pytest.mark.slow
def test_a_guide_and_a_module_give_answers_and_a_file(y, tmp_path):
    guide = autoguide.AutoNormal(with_a_network)
    svi = SVI(with_a_network, guide, numpyro.optim.Adam(0.02), Trace_ELBO())
    params = svi.run(KEY, 100, y, progress_bar=False).params
    draws = guide.sample_posterior(KEY, params, y, sample_shape=(100,))
    with pytest.raises(ValueError, match=r"net\$params.* pass them with"):
        simba.Analysis.from_draws(KEY, with_a_network, draws, model_args=(y,))
    analysis = simba.Analysis.from_draws(KEY, with_a_network, params | draws, model_args=(y,))
    analysis.save(tmp_path / "net.nc")
    loaded = simba.load(tmp_path / "net.nc", with_a_network, model_args=(y,))
    xr.testing.assert_equal(loaded.forecast(2).states, analysis.forecast(2).states)
    assert loaded.sources().summary().loc["all", "mean"] == (y.diff() > 0).to_numpy().sum()
    point = guide.median(params) | {name: params[name] for name in ("scale", "net$params")}
    check = simba.check_fit(KEY, with_a_network, point, model_args=(y,)).positives
    assert check.eval("low <= observed <= high").all()


@pytest.mark.slow
def test_the_draws_of_a_chain_give_the_answers_of_infer(analyses, tests):
    mcmc = MCMC(simba.PathGibbs(households.model), num_warmup=200, num_samples=600)
    mcmc.run(KEY, tests)
    own = simba.Analysis.from_draws(KEY, households.model, mcmc.get_samples(), model_args=(tests,))
    both = own, analyses["exact"].resume()  # for enough paths
    assert abs(np.subtract(*(each.states().smoothed for each in both))).mean() < 0.02
    ours, theirs = (each.sources().counts.sum("time") for each in both)
    assert (abs(ours.mean("draw") - theirs.mean("draw")) < 0.6 * theirs.std("draw")).all()


@pytest.mark.slow
def test_a_counterfactual_keeps_ages_presence_and_the_index_cases_still_due():
    homes, there = np.arange(N) // 3, (np.arange(T)[:, None] < 5) | (np.arange(N) % 3 < 2)

    def course(beta):
        hmm = blank(("S", "E", "I"), N, T).pressure("home", source="I", mixing=simba.Groups(homes))
        hmm = hmm.transition("S", "E", rate=lambda t, p: beta * p["home"])
        return hmm.transition("E", "I", stay=3).observe(simba.Reported(dict.fromkeys("SEI", 1.0)))

    def study(y):
        hmm = course(numpyro.sample("beta", dist.LogNormal())).present(there)
        hmm = hmm.introduce({"E": 1.0}, groups=homes)
        simba.SimBaCLFactor(hmm, simulation="mean_field").factor("y", y)

    y = np.array(numpyro.infer.Predictive(study, {"beta": jnp.ones(1)})(KEY, None)["y"][0])
    analysis = simba.Analysis.from_draws(KEY, study, {"beta": BETA}, model_args=(y,))
    found = analysis.forecast(T - 1 - START, lambda sites: course(0.0), start=START).states
    assert ((found >= 0) == there[START:]).all()
    is_case = y[START] > 0
    assert (found[..., is_case] == np.nan_to_num(y[START:, is_case], nan=-1)).all()
    waiting = ~np.isin(homes, homes[is_case])
    assert ((found[..., waiting] > 0).any("time").sum("individual") == waiting.sum() / 3).all()
