"""Forecasts, checks, surfaces and plots."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support.chains import PERFECT, blank, sis
from support.survival import counts, exact_probability, survival, survival_data

import numpyro_simba as simba

KEY = jax.random.key(0)
Y = pd.DataFrame(survival_data(), pd.date_range("2021-03-01", periods=8, freq="7D"))
P = exact_probability(Y.to_numpy())[0]
DATA = {"model_args": (Y,)}


@pytest.fixture(scope="module")
def laplace():
    return simba.godambe_laplace(KEY, survival, {"p": P}, **DATA, progress_bar=False)


@pytest.mark.slow
def test_forecast_follows_the_closed_form_and_carries_parameter_uncertainty(laplace):
    known, uncertain = (
        simba.forecast(KEY, survival, params, num_steps=5, num_draws=2000, **DATA)
        for params in ({"p": P}, laplace)
    )
    well = 1 - Y.iloc[-1].mean()
    curve = known.prevalence("S")
    assert_allclose(curve["mean"], well * (1 - P) ** np.arange(6), atol=0.002)
    assert curve.index[-1] == pd.Timestamp("2021-05-24")
    spreads = [(each.states[:, -1] == 0).mean("individual").var() for each in (known, uncertain)]
    extra = (well * 5 * (1 - P) ** 5 * P * laplace.standard_error[0]) ** 2
    assert_allclose(spreads[1] - spreads[0], extra, rtol=0.5)


def test_an_intervention_acts_on_the_future_only():
    def halved(sites):
        return blank(size=400, num_times=8).transition("S", "I", prob=sites["p"] / 2)

    result = simba.forecast(KEY, survival, {"p": P}, num_steps=3, future=halved, **DATA)
    expected = (1 - Y.iloc[-1].mean()) * (1 - P / 2) ** np.arange(4)
    assert_allclose(result.prevalence("S")["mean"], expected, atol=0.004)


def test_a_series_that_ends_too_soon_is_not_silently_extended():
    def seasonal(sites):
        return blank(size=400, num_times=8).transition("S", "I", prob=np.full((8, 1), 0.1))

    with pytest.raises(ValueError, match="needs row 9.*num_times=11"):
        simba.forecast(KEY, survival, {"p": P}, num_steps=3, future=seasonal, **DATA)


def test_a_forecast_goes_on_with_the_even_steps_of_a_panel():
    def weekly(sites):
        hmm = simba.IndividualHMM(("S", "I"), num_individuals=400, num_times=8, dt=np.full(7, 7.0))
        return hmm.transition("S", "I", rate=0.02)

    future = simba.forecast(KEY, survival, {"p": P}, num_steps=3, future=weekly, **DATA)
    well = future.prevalence("S")["mean"].to_numpy()
    assert_allclose(well / well[0], np.exp(-0.14 * np.arange(4)), atol=0.01)


@pytest.mark.slow
def test_the_fit_check_sees_a_wrong_rate_and_an_odd_individual():
    def model(y):
        gamma = numpyro.sample("gamma", dist.LogNormal())
        hmm = sis(y.shape, gamma=gamma).observe(PERFECT | {"I": dist.Bernoulli(0.5)})
        simba.SimBaCLFactor(hmm, num_simulations=4).factor("y", y)

    y = numpyro.infer.Predictive(
        lambda: numpyro.sample(
            "y", simba.SimBaCLFactor(sis((30, 100)).observe(PERFECT | {"I": dist.Bernoulli(0.5)}))
        ),
        num_samples=1,
    )(KEY)["y"][0]
    y = np.array(y)
    y[:, 17], y[4], y[:, 2] = [0, 1], np.nan, np.nan
    right, wrong = (simba.check_fit(KEY, model, {"gamma": g}, model_args=(y,)) for g in (0.3, 0.7))
    inside = [each.positives.eval("low <= observed <= high").mean() for each in (right, wrong)]
    assert inside[0] > 0.8 > 0.4 > inside[1]
    assert right.positives.loc[(1, 3), "observed"] == np.nansum(y[3, :, 1])
    assert len(right.positives) == 2 * 29
    assert right.individuals.index[0] == 17
    assert 2 not in right.individuals.index
    assert right.individuals["z"][1:].std() == pytest.approx(1, abs=0.25)


@pytest.mark.slow
def test_the_simulation_check_asks_for_more_until_there_are_enough():
    y = sis((20, 60)).simulate(KEY).observations

    def check(count):
        def model():
            simba.SimBaCLFactor(sis(y.shape), num_simulations=count).factor("y", y)

        return simba.check_simulations(KEY, model, {}, num_keys=30)

    few, many = check(4), check(256)
    assert few.suggested_simulations > 4
    assert f"num_simulations={few.suggested_simulations}" in few.advice
    assert many.suggested_simulations == 256
    assert 4 < few.mc_error / many.mc_error < 20
    assert few.effective_simulations.between(1, 4).all()


def test_the_surface_is_the_likelihood_without_the_prior():
    grid = np.linspace(0.1, 0.2, 11)
    surface = simba.likelihood_surface(
        KEY, survival, {"p": 0.5}, {"p": grid}, **DATA, model_kwargs={"prior": dist.Beta(9.0, 2.0)}
    )
    assert_allclose(surface, np.log([grid, 1 - grid]).T @ counts(Y.to_numpy()), rtol=1e-5)
    assert simba.plots.surface(surface).lines[1].get_xdata() == pytest.approx(P, abs=0.005)


@pytest.mark.slow
def test_plots_draw_their_numbers_on_the_given_axes():
    def model(y):
        rates = numpyro.sample("rates", dist.LogNormal(-1.0, 1.0).expand([2]))
        simba.SimBaCLFactor(sis(y.shape, *rates), simulation="mean_field").factor("y", y)

    y = np.asarray(sis((12, 60)).simulate(KEY).observations)
    data = {"model_args": (y,)}
    fit = simba.fit_map(KEY, model, **data, progress_bar=False)
    laplace = simba.godambe_laplace(KEY, model, fit.params, **data, progress_bar=False)
    states, check = (
        f(KEY, model, laplace, **data) for f in (simba.estimate_states, simba.check_fit)
    )
    grid = {"rates[0]": [0.5, 0.8, 1.1], "rates[1]": [0.2, 0.3]}
    surface = simba.likelihood_surface(KEY, model, laplace, grid, **data)
    calls = {
        "trace": (fit,),
        "prevalence": (states, "I"),
        "positives": (check,),
        "heatmap": (states, "I"),
        "risk_map": (states, np.argwhere(np.ones((6, 10))), "I"),
        "surface": (surface,),
        "ellipse": (laplace, "rates[0]", "rates[1]"),
    }
    axes = dict(zip(calls, plt.subplots(len(calls))[1], strict=True))
    for name, args in calls.items():
        assert getattr(simba.plots, name)(*args, ax=axes[name]) is axes[name]
    assert_allclose(
        axes["prevalence"].lines[0].get_ydata(), states.smoothed[..., 1].mean(axis=1), rtol=1e-5
    )
    assert_allclose(axes["positives"].lines[1].get_ydata(), y.sum(axis=1))
    assert len(axes["heatmap"].collections[1].get_offsets()) == y[:, :50].sum()
    assert axes["heatmap"].get_ylabel() == "individual, the first 50 of 60"
    assert_allclose(axes["risk_map"].collections[0].get_array(), np.sort(states.smoothed[-1, :, 1]))
    offsets = np.log(axes["ellipse"].lines[0].get_xydata()) - laplace.mean
    assert_allclose(
        (offsets @ np.linalg.inv(laplace.covariance) * offsets).sum(axis=1), 5.991, rtol=1e-3
    )
    plt.close("all")
