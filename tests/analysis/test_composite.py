"""The composite route against posteriors known in closed form or by quadrature."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support.chains import PERFECT, blank, sis
from support.posterior import space_of
from support.survival import counts, survival_data, survival_factor

import numpyro_simba as simba
from numpyro_simba.analysis import composite
from numpyro_simba.analysis.conclusion import decided_by_prior
from numpyro_simba.analysis.weighted_draws import pareto_k, weighted_draws
from numpyro_simba.fitting.applicability import lost_cause
from numpyro_simba.program.objective import Objective

KEY = jax.random.key(0)
LOGS = np.linspace(-60, 20, 16001)


def route(model, *args, **options):
    return composite.composite_route(KEY, space_of(model, *args), progress_bar=False, **options)


def falling_ill(y, prior):
    numpyro.sample("no effects", dist.Normal().expand([0]).to_event(1))
    hmm = blank(size=y.shape[1], num_times=len(y))
    hmm = hmm.transition("S", "I", rate=numpyro.sample("rate", prior))
    simba.SimBaCLFactor(hmm.observe(PERFECT)).factor("y", y)


def posterior_cdf(log_likelihood, prior):
    """Of the rate, from its likelihood on `LOGS`."""
    logs = log_likelihood + prior.logpdf(np.exp(LOGS)) + LOGS
    masses = np.cumsum(np.exp(logs - logs.max()))
    return lambda rate: np.interp(np.log(rate), LOGS + 0.0025, masses / masses[-1])


def assert_is_posterior(site, cdf, within=0.2):
    """The share beyond each end of the 95% interval is right to this relative error."""
    assert_allclose(cdf(site.estimate), 0.5, atol=within / 4)
    assert_allclose([cdf(site.low), 1 - cdf(site.high)], 0.025, rtol=within)


@pytest.mark.slow
@pytest.mark.parametrize(("weighted", "within"), [(True, 0.2), (False, 0.7)])
def test_a_rate_that_may_be_zero_gets_its_skewed_posterior(weighted, within, monkeypatch):
    """Without the knowledge that the likelihood is exact, simulation must find that out."""
    if not weighted:
        monkeypatch.setattr(composite, "has_exact_mean_field", lambda _: False)
    y = survival_data(size=60, p=0.003, seed=3)
    events, escapes = counts(y)
    likelihood = events * np.log(-np.expm1(-np.exp(LOGS))) - escapes * np.exp(LOGS)
    found = route(falling_ill, y, dist.LogNormal(np.log(0.01), 2.5))
    assert events <= 1
    assert found.failure is None
    cdf = posterior_cdf(likelihood, stats.lognorm(2.5, scale=0.01))
    assert_is_posterior(found.estimates.at_level(0.95)["rate"], cdf, within)


@pytest.mark.slow
def test_no_case_gives_the_closed_form_in_the_summary_the_export_and_the_file(tmp_path):
    call = {"model_args": (np.zeros((11, 100)), dist.Exponential(1.0)), "progress_bar": False}
    analysis = simba.infer(KEY, falling_ill, method="composite", **call)
    analysis.save(tmp_path / "fit.nc")
    exact = stats.expon(scale=1 / 1001)
    for each in (analysis, simba.load(tmp_path / "fit.nc")):
        assert_is_posterior(each.summary().loc["rate"], exact.cdf)
        ends = np.quantile(each.to_arviz().posterior["rate"], [0.025, 0.975])
        assert_allclose(exact.cdf(ends), exact.cdf(each.confidence_interval()["rate"]), atol=0.003)


@pytest.mark.parametrize("seed", range(3))
def test_weighted_draws_find_the_tails_of_skewed_densities(seed):
    generator = np.random.default_rng(seed)
    shapes, mixing = generator.uniform(1, 6, 4), np.eye(4) + np.tri(4, k=-1) * generator.normal()
    target, unmixing = stats.loggamma(shapes), np.linalg.inv(mixing)
    found = weighted_draws(
        lambda z: target.logpdf(z @ unmixing.T).sum(axis=1),
        *(mixing @ np.log(shapes), mixing / np.sqrt(shapes), 400, generator),
    )
    assert found.fault is None
    draws = target.rvs((100_000, 4), random_state=generator) @ mixing.T
    low, high = np.quantile(draws, [0.025, 0.975], axis=0)
    for beyond in (lambda z: z < low, lambda z: z > high):
        assert_allclose(found.weights @ beyond(found.z), 0.025, atol=0.015)
        assert_allclose(beyond(found.resampled(1000, generator)).mean(axis=0), 0.025, atol=0.015)


def test_weights_that_cannot_follow_a_density_are_a_fault():
    def funnel(z):
        return stats.norm.logpdf(z[:, 0], 0, 3) + stats.norm.logpdf(
            z[:, 1:], 0, np.exp(z[:, :1])
        ).sum(axis=1)

    with np.errstate(all="ignore"):
        found = weighted_draws(funnel, np.zeros(10), np.eye(10), 400, np.random.default_rng(0))
    assert "far from normal" in found.fault


@pytest.mark.parametrize("shape", [0.2, 1.0])
def test_pareto_k_is_the_shape_of_the_weights_tail(shape):
    weights = stats.genpareto(shape).ppf((np.arange(4000) + 0.5) / 4000)
    assert_allclose(pareto_k(weights / weights.sum()), shape, atol=0.1)


@pytest.mark.parametrize(
    ("prior", "twin", "ill", "is_decided"),
    [
        (dist.Uniform(0.0, 100.0), stats.uniform(0, 100), 1.0, True),
        (dist.HalfCauchy(25.0), stats.halfcauchy(0, 25), 1.0, True),
        (dist.LogNormal(0.0, 10.0), stats.lognorm(10), 1.0, True),
        (dist.LogNormal(0.0, 10.0), stats.lognorm(10), 0.0, True),
        (dist.Gamma(0.1, 0.1), stats.gamma(0.1, 0, 10), 0.0, True),
        (dist.Uniform(0.0, 100.0), stats.uniform(0, 100), 0.0, False),
        (dist.Uniform(0.0, 5.0), stats.uniform(0, 5), 1.0, False),
        (dist.LogNormal(3.0, 0.7), stats.lognorm(0.7, 0, np.e**3), 1.0, False),
        (dist.LogNormal(-6.0, 1.0), stats.lognorm(1, 0, np.e**-6), 0.0, False),
    ],
)
def test_data_that_only_bound_a_rate_leave_it_to_a_vague_prior(prior, twin, ill, is_decided):
    y = np.where(np.arange(8)[:, None] > 0, np.full(60, ill), 0.0)
    (events, escapes), space = counts(y), space_of(falling_ill, y, prior)
    cdf = posterior_cdf(events * np.log(-np.expm1(-np.exp(LOGS))) - escapes * np.exp(LOGS), twin)
    rates = np.exp(np.interp(np.linspace(0.005, 0.995, 400), cdf(np.exp(LOGS)), LOGS))
    assert (
        decided_by_prior(
            space, space.unconstrain({"rate": rates, "no effects": np.zeros((400, 0))})
        )
        == ["rate"] * is_decided
    )


def test_infer_passes_on_that_the_prior_decides():
    y = np.where(np.arange(8)[:, None] > 0, np.ones(60), 0.0)
    call = {"model_args": (y, dist.Uniform(0.0, 100.0)), "progress_bar": False}
    with pytest.warns(simba.InferenceWarning, match="prior decides the answer for rate"):
        assert 35 < simba.infer(KEY, falling_ill, method="composite", **call).params["rate"] < 70


def test_every_mode_is_kept_for_the_chains_with_its_share():
    def model(y):
        x = numpyro.sample("x", dist.Normal(0.5, 2.0))
        survival_factor(y, jax.nn.sigmoid(x**2 / 2 - 3)).factor("y", y)

    y = survival_data()
    events, escapes = counts(y)
    root = np.sqrt(2 * (np.log(events / escapes) + 3))
    found = route(model, y)
    assert_allclose(found.starts.modes, [[root], [-root]], atol=0.02)
    assert f"holds about {1 / (1 + np.exp(root / 4)):.0%}" in found.failure


def seen(y, emission):
    beta = numpyro.sample("beta", dist.LogNormal(-4.0, 1.0))
    hmm = blank(size=y.shape[1], num_times=len(y)).initial({"I": 0.02}).pressure("all", source="I")
    hmm = hmm.transition("S", "I", rate=lambda t, p: beta * p["all"])
    simba.SimBaCLFactor(hmm.observe(emission)).factor("y", y)


CASES = np.array([1, 1, 2, 2, 4, 7, 9, 14])
GROWING = (np.arange(40) < CASES[:, None]).astype(float)


def test_known_pressures_give_the_chain_binomial_posterior():
    hazards = np.exp(LOGS)[:, None] * CASES[:-1]
    terms = np.diff(CASES) * np.log(-np.expm1(-hazards)) - (40 - CASES[1:]) * hazards
    cdf = posterior_cdf(terms.sum(axis=1), stats.lognorm(1, scale=np.e**-4))
    found = route(seen, GROWING, PERFECT).estimates
    assert "mean field is exact" in found.reason
    assert_is_posterior(found.at_level(0.95)["beta"], cdf)


HIDDEN = np.where(np.arange(8)[:, None] == 3, np.nan, GROWING)


def test_an_epidemic_from_one_hidden_case_gets_its_start_without_a_gradient(monkeypatch):
    monkeypatch.delattr(Objective, "__call__")
    starts = composite.composite_start(KEY, space_of(seen, HIDDEN, PERFECT), progress_bar=False)
    assert 0.008 < np.exp(starts.modes[0]) < 0.03


@pytest.mark.parametrize(("waning", "is_lost"), [(1e-4, True), (0.1, False)])
def test_only_waning_that_happens_keeps_a_local_outbreak_on_the_composite_route(waning, is_lost):
    def model():
        ring = simba.Network((np.arange(500), (np.arange(500) + 1) % 500), symmetric=True)
        hmm = blank(("S", "I", "R"), size=500, num_times=20).initial({"I": 0.01})
        hmm = hmm.pressure("near", source="I", mixing=ring)
        hmm = hmm.transition("S", "I", rate=lambda t, p: 0.3 * p["near"])
        hmm = hmm.transition("I", "R", rate=0.2).transition("R", "S", rate=waning)
        simba.SimBaCLFactor(hmm.observe(simba.Reported({"R": 1.0}))).factor("y", unreported)

    unreported = np.full((20, 500), float(simba.UNREPORTED))
    assert ("spreads locally" in str(lost_cause(space_of(model).evaluations))) == is_lost


@pytest.mark.slow
def test_every_composite_answer_says_when_the_form_of_the_model_defeats_it():
    def model():
        beta = numpyro.sample("beta", dist.LogNormal(-4.0, 1.0))
        hmm = blank(size=40, num_times=8).initial({"I": 0.02}).pressure("all", source="I")
        hmm = hmm.transition("S", "I", rate=lambda t, p: beta * p["all"]).observe(PERFECT)
        simba.SimBaCLFactor(hmm, simulation="mean_field").factor("y", HIDDEN)

    for call in (
        lambda: simba.fit_map(KEY, model, progress_bar=False),
        lambda: simba.godambe_laplace(KEY, model, {"beta": 0.02}, progress_bar=False),
        lambda: simba.infer(KEY, model, method="composite", max_datasets=128, progress_bar=False),
    ):
        with pytest.warns(simba.InferenceWarning) as caught:
            call()
        assert any("so few cases" in str(x.message) and "`infer`" in str(x.message) for x in caught)


@pytest.mark.parametrize("can_sample", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_simulated_factor_is_fitted_by_mean_field_unless_it_was_asked_for(can_sample):
    def model(y):
        hmm = sis(y.shape, numpyro.sample("beta", dist.LogNormal()))
        simba.SimBaCLFactor(hmm, num_simulations=4).factor("y", y)

    y = np.asarray(sis((12, 200), 0.6).simulate(KEY).observations)
    found = route(model, y, can_sample=can_sample)
    assert found.failure is None
    assert ("Mean field was used" in found.estimates.reason) == can_sample
    assert found.estimates.contains(np.log([0.6]), 0.999)
    assert not found.estimates.contains(np.log([1.2]), 0.999)
