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
from numpyro_simba.analysis.approximation import Approximation, Bootstrap
from numpyro_simba.godambe.importance import posterior_moments
from numpyro_simba.program.objective import Objective

KEY = jax.random.key(0)
LOGS = np.linspace(-60, 20, 16001)


def route(model, *args, **options):
    return composite.composite_route(KEY, space_of(model, *args), progress_bar=False, **options)


def falling_ill(y, prior):
    hmm = blank(size=y.shape[1], num_times=len(y))
    hmm = hmm.transition("S", "I", rate=numpyro.sample("rate", prior))
    simba.SimBaCLFactor(hmm.observe(PERFECT)).factor("y", y)


def log_rate_masses(log_likelihood, prior):
    """The posterior on `LOGS`."""
    masses = np.exp(log_likelihood + prior.logpdf(np.exp(LOGS)) + LOGS)
    return masses / masses.sum()


def median_and_sd(masses):
    mean = masses @ LOGS
    return np.interp(0.5, np.cumsum(masses), LOGS), np.sqrt(masses @ (LOGS - mean) ** 2)


@pytest.mark.parametrize("weighted", [True, False], ids=["importance", "bootstrap"])
def test_a_rate_that_may_be_zero_gets_its_posterior_median(weighted, monkeypatch):
    if not weighted:
        monkeypatch.setattr(composite, "has_exact_mean_field", lambda _: False)
    y = survival_data(size=60, p=0.003, seed=3)
    events, escapes = counts(y)
    likelihood = events * np.log(-np.expm1(-np.exp(LOGS))) - escapes * np.exp(LOGS)
    median, sd = median_and_sd(log_rate_masses(likelihood, stats.lognorm(2.5, scale=0.01)))
    found = route(falling_ill, y, dist.LogNormal(np.log(0.01), 2.5))
    assert events <= 1
    assert not found.caveats
    assert_allclose(found.laplace.mean, median, atol=0.25 * sd)
    assert_allclose(found.laplace.standard_error, sd, rtol=0.3)


@pytest.mark.parametrize("seed", range(3))
def test_importance_sampling_finds_the_moments_of_skewed_densities(seed):
    generator = np.random.default_rng(seed)
    shapes, mixing = generator.uniform(1, 6, 4), np.eye(4) + np.tri(4, k=-1) * generator.normal()
    target, unmixing = stats.loggamma(shapes), np.linalg.inv(mixing)
    found = posterior_moments(
        lambda z: target.logpdf(z @ unmixing.T).sum(axis=1),
        *(mixing @ np.log(shapes), mixing / np.sqrt(shapes), 1600, generator),
    )
    draws = target.rvs((40_000, 4), random_state=generator) @ mixing.T
    assert (abs(found.median - np.median(draws, axis=0)) < 0.3 * draws.std(axis=0)).all()
    assert_allclose(np.sqrt(np.diag(found.covariance)), draws.std(axis=0), rtol=0.2)


@pytest.mark.parametrize(
    ("ill", "prior", "is_decided"),
    [
        (1.0, dist.Uniform(0.0, 100.0), True),
        (1.0, dist.LogNormal(0.0, 10.0), True),
        (0.0, dist.LogNormal(0.0, 10.0), True),
        (0.0, dist.Gamma(0.001, 0.001), True),
        (0.0, dist.Uniform(0.0, 100.0), False),
        (0.0, dist.LogNormal(-6.0, 1.0), False),
    ],
)
def test_data_that_only_bound_a_rate_leave_it_to_a_vague_prior(ill, prior, is_decided):
    y = np.where(np.arange(8)[:, None] > 0, np.full(60, ill), 0.0)
    found = composite.composite_start(KEY, space_of(falling_ill, y, prior), progress_bar=False)
    assert [each.label for each in found.caveats] == ["prior decides"] * is_decided


def test_infer_passes_on_that_the_prior_decides():
    y = np.where(np.arange(8)[:, None] > 0, np.ones(60), 0.0)
    call = {"model_args": (y, dist.Uniform(0.0, 100.0)), "progress_bar": False}
    with pytest.warns(simba.InferenceWarning, match="prior decides the answer for rate"):
        assert 35 < simba.infer(KEY, falling_ill, **call).params["rate"] < 70


def test_every_mode_is_kept_for_the_chains_with_its_share():
    def model(y):
        x = numpyro.sample("x", dist.Normal(0.5, 2.0))
        survival_factor(y, jax.nn.sigmoid(x**2 / 2 - 3)).factor("y", y)

    y = survival_data()
    events, escapes = counts(y)
    root = np.sqrt(2 * (np.log(events / escapes) + 3))
    found = route(model, y)
    assert_allclose(found.starts, [[root], [-root]], atol=0.02)
    assert f"holds about {1 / (1 + np.exp(root / 4)):.0%}" in found.doubts[0]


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
    median, sd = median_and_sd(log_rate_masses(terms.sum(axis=1), stats.lognorm(1, scale=np.e**-4)))
    found = route(seen, GROWING, PERFECT)
    assert not found.doubts
    assert "mean field is exact" in found.reason
    assert_allclose(found.centre, median, atol=0.25 * sd)
    assert_allclose(found.laplace.standard_error, sd, rtol=0.15)


def test_an_epidemic_from_one_hidden_case_is_given_up_without_a_gradient(monkeypatch):
    monkeypatch.delattr(Objective, "__call__")
    found = route(seen, np.where(np.arange(8)[:, None] == 3, np.nan, GROWING), PERFECT)
    assert "so few cases" in found.doubts[0]
    assert 0.008 < np.exp(found.start) < 0.03


@pytest.mark.parametrize(("limit", "why"), [(0, "slow to check"), (np.inf, "failed its checks")])
def test_mean_field_stands_in_for_a_factor_that_is_dear_or_fails(limit, why, monkeypatch):
    def model(y):
        hmm = sis(y.shape, numpyro.sample("beta", dist.LogNormal()))
        simba.SimBaCLFactor(hmm, num_simulations=4).factor("y", y)

    run, tried = Bootstrap.run, []

    def failing_if_simulated(self, mode, give_up_early):
        tried.append(self.search.objective.is_simulated)
        return Approximation.failed(mode) if tried[-1] else run(self, mode, give_up_early)

    monkeypatch.setattr(composite, "_DEAR", limit)
    monkeypatch.setattr(Bootstrap, "run", failing_if_simulated)
    found = route(model, np.asarray(sis((12, 200), 0.6).simulate(KEY).observations))
    assert tried == [True, False][limit == 0 :]
    assert f"{why}, so mean field was used" in found.reason
    assert found.laplace.contains({"beta": 0.6}, 0.999)
