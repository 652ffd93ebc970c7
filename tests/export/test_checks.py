"""ArviZ's own checks give the right answers on the export, on either version."""

import arviz
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from support.chains import blank
from support.survival import counts, survival, survival_data, survival_factor

import numpyro_simba as simba
from numpyro_simba.export.arviz_data import arviz_groups, as_arviz
from numpyro_simba.program.objective import Objective
from numpyro_simba.program.space import space_at

IS_OLD = arviz.__version__.startswith("0.")
COMPLETE = survival_data(40)
DAYS = pd.date_range("2022-03-24", periods=8, tz="Europe/London")
Y = pd.DataFrame(COMPLETE, DAYS)
Y.iloc[5:, ::2] = np.nan
# The posterior of p is a beta distribution.
POSTERIOR = stats.beta(*np.add(counts(Y.to_numpy()), (2, 5)))
Z = special.logit(POSTERIOR.rvs((4, 150, 1), random_state=0))


def model():
    p = numpyro.sample("p", dist.Beta(2.0, 5.0))
    numpyro.deterministic("is_fast", p > 0.15)
    survival_factor(Y, p).factor("y", Y)


def export(model, params, z, **options):
    objective = Objective(space_at(model, params, (), None))
    return as_arviz(arviz_groups(objective, z, jax.random.key(0), **options))


@pytest.fixture(scope="module")
def idata():
    yield export(model, {"p": 0.2}, Z, log_likelihood=True, posterior_predictive=True, prior=True)
    plt.close("all")


def test_the_tested_cells_are_listed_with_their_labels(idata):
    tested = idata.observed_data["y_tested"]
    assert tested.dtype.kind == "i"
    assert tested.size == Y.count().sum()
    for group in ("observed_data", "posterior_predictive", "prior_predictive"):
        at = {"time": tested["y_test_time"], "individual": tested["y_test_individual"]}
        assert_array_equal(idata[group]["y"].sel(at), idata[group]["y_tested"])


@pytest.mark.filterwarnings("ignore:.*binary")
def test_predictive_plots_accept_the_true_model(idata):
    tested = {"var_names": ["y_tested"]}
    if IS_OLD:
        ax = arviz.plot_bpv(idata, kind="t_stat", t_stat="mean", **tested)
        assert 0.05 < float(ax.get_legend().get_texts()[0].get_text()[4:]) < 0.95
        arviz.plot_ppc(idata, group="prior", num_pp_samples=5, **tested)
        arviz.plot_dist_comparison(idata, var_names=["p"])
    else:
        arviz.plot_ppc_pava(idata, **tested)
        arviz.plot_ppc_rootogram(idata, group="prior_predictive", **tested)
        arviz.plot_prior_posterior(idata, var_names=["p"])


def test_the_prior_groups_follow_the_prior(idata):
    p = idata.prior["p"].to_numpy().ravel()
    assert stats.kstest(p, stats.beta(2, 5).cdf).pvalue > 1e-3
    assert_array_equal(idata.prior["is_fast"], idata.prior["p"] > 0.15)
    ill = idata.prior_predictive["y"].isel(time=1).mean("individual").to_numpy().ravel()
    assert_allclose(np.polyfit(p, ill, 1), [1, 0], atol=0.07)
    assert_allclose(idata.log_prior["p"], stats.beta(2, 5).logpdf(idata.posterior["p"]), atol=1e-4)


def test_the_answer_is_sensitive_to_the_data_and_not_to_the_prior(idata):
    def sensitivity(part):
        if IS_OLD:
            return float(arviz.psens(idata, component=part, var_names=["p"]))
        return float(arviz.psense(idata, group=part, var_names=["p"])["p"])

    assert sensitivity("prior") < 0.05 < sensitivity("likelihood")


def test_a_truth_value_is_summarised_as_its_probability(idata):
    mean = float(arviz.summary(idata).loc["is_fast", "mean"])
    assert_allclose(mean, POSTERIOR.sf(0.15), atol=0.07)


def test_zoned_dates_are_stored_on_their_own_clock(idata, tmp_path):
    idata.to_netcdf(tmp_path / "fit.nc")
    times = arviz.from_netcdf(tmp_path / "fit.nc").observed_data["time"]
    assert_array_equal(times, pd.date_range("2022-03-24", periods=8))


def test_loo_and_compare_read_terms_by_group():
    pens = [counts(Y.to_numpy()[:, first : first + 4]) for first in range(0, 40, 4)]
    ill, well = np.transpose(pens)

    def by_pen(z):
        p = special.expit(z)
        terms = {"y": ill * np.log(p) + well * np.log1p(-p)}
        return export(model, {"p": 0.2}, z, log_likelihood=True, group_terms=terms)

    good, (a, b) = by_pen(Z), POSTERIOR.args
    assert good.log_likelihood["y"].dims == ("chain", "draw", "group")
    loo = arviz.loo(good)
    expected = (special.betaln(a, b) - special.betaln(a - ill, b - well)).sum()
    assert_allclose(loo.elpd_loo if IS_OLD else loo.elpd, expected, atol=0.2)
    assert arviz.compare({"shifted": by_pen(Z + 1), "good": good}).index[0] == "good"


@pytest.mark.slow
def test_each_channel_is_listed_apart_and_a_prior_may_have_plates_and_events():
    y = np.stack([COMPLETE, COMPLETE + 0.5], axis=-1)
    y[::2, :, 1] = np.nan

    def two_channels():
        top = numpyro.sample("top", dist.Normal(3.0, 1.0))
        with numpyro.plate("farm", 2):
            numpyro.sample("effect", dist.Normal(top, 0.01))
            numpyro.sample("shares", dist.Dirichlet(jnp.ones(3)))
        hmm = blank(size=40, num_times=8).transition("S", "I", prob=0.2)
        pcr = {"S": dist.Bernoulli(0.1), "I": dist.Bernoulli(0.9)}
        titre = {"S": dist.Normal(0.5), "I": dist.Normal(1.5)}
        simba.SimBaCLFactor(hmm.observe(pcr).observe(titre)).factor("y", y)

    params = {"top": 0.0, "effect": 0.0, "shares": np.full((2, 3), 1 / 3)}
    idata = export(two_channels, params, np.zeros((2, 3, 7)), prior=True)
    assert idata.prior_predictive["y_0_tested"].dtype.kind == "i"
    assert_array_equal(idata.observed_data["y_1_tested"], y[1::2, :, 1].ravel())
    assert abs(idata.prior["effect"] - idata.prior["top"]).max() < 0.1
    assert idata.log_prior["shares"].dims == ("chain", "draw", "farm")
    assert_allclose(idata.log_prior["shares"], np.log(2), rtol=1e-5)


def test_an_improper_prior_is_refused_by_name():
    flat = dist.ImproperUniform(dist.constraints.unit_interval, (), ())
    with pytest.raises(ValueError, match="'p' has none that can be sampled"):
        export(lambda: survival(COMPLETE, flat), {"p": 0.2}, Z[:, :2], prior=True)


@pytest.mark.slow
def test_an_analysis_adds_the_prior_after_it_is_saved_and_loaded(tmp_path):
    draws = {"p": special.expit(Z[0, :8, 0])}
    simba.Analysis.from_draws(jax.random.key(0), model, draws).save(path := tmp_path / "fit.nc")
    assert_array_equal(simba.load(path).to_arviz().observed_data["time"], DAYS.tz_localize(None))
    with pytest.raises(ValueError, match="needs the model"):
        simba.load(path).to_arviz(prior=True)
    log_prior = simba.load(path, model).to_arviz(prior=True).log_prior["p"]
    assert_allclose(log_prior.to_numpy().ravel(), stats.beta(2, 5).logpdf(draws["p"]), atol=1e-4)
