"""PathGibbs under NumPyro's MCMC, on models whose posterior is known in closed form."""

import pickle

import arviz
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.infer import MCMC, init_to_value
from scipy import stats
from support.chains import PERFECT, blank
from support.posterior import gap
from support.survival import counts, survival, survival_data, survival_factor

import numpyro_simba as simba

KEY = jax.random.key(0)
Y = survival_data(size=40)
POSTERIOR = stats.beta(*np.add(counts(Y), 1))


def run(model=survival, *args, kernel=None, extra_fields=(), **options):
    options = {"num_warmup": 100, "num_samples": 600, "progress_bar": False} | options
    mcmc = MCMC(kernel or simba.PathGibbs(model), **options)
    mcmc.run(KEY, *(args or (Y,)), extra_fields=extra_fields)
    return mcmc


@pytest.mark.slow
@pytest.mark.parametrize("chain_method", ["vectorized", "sequential", "parallel"])
def test_each_chain_method_gives_distinct_chains_from_the_posterior(chain_method, capsys):
    mcmc = run(num_chains=2, chain_method=chain_method, thinning=2, extra_fields=("counts",))
    draws = mcmc.get_samples(group_by_chain=True)
    assert {name: value.shape for name, value in draws.items()} == dict.fromkeys(
        ("p", "mean_time"), (2, 300)
    )
    assert (draws["p"][0] != draws["p"][1]).all()
    assert max(gap(chain, POSTERIOR.mean()) for chain in draws["p"]) < 4
    assert_allclose(draws["p"].std(), POSTERIOR.std(), rtol=0.15)
    assert (mcmc.get_extra_fields()["counts"]["y"][..., 1] == Y.sum(axis=1)).all()
    assert_allclose(mcmc.last_state.probabilities["y"][..., 1], [Y, Y], atol=1e-5)
    mcmc.print_summary()
    assert "r_hat" in capsys.readouterr().out
    assert arviz.from_numpyro(mcmc).posterior["p"].shape == (2, 300)


@pytest.mark.slow
def test_a_run_goes_on_from_its_warm_up_and_gives_paths_when_asked(capsys, monkeypatch):
    for name in ("CI", "PYTEST_XDIST_WORKER"):  # either turns NumPyro's progress bar off
        monkeypatch.delenv(name, raising=False)
    hidden = np.where(np.arange(8)[:, None] % 7, np.nan, Y)
    kernel = simba.PathGibbs(survival, init_strategy=init_to_value(values={"p": 0.9}))
    assert_allclose(kernel.init(KEY, 50, None, (hidden,), {}).z["p"], np.log(9), rtol=1e-5)
    mcmc = MCMC(kernel, num_warmup=50, num_samples=20)
    mcmc.warmup(KEY, hidden, collect_warmup=True)
    assert mcmc.get_samples()["p"].shape == (50,)
    assert "acc. prob" in capsys.readouterr().err
    mcmc.run(KEY, hidden, extra_fields=("paths", "adapt_state.step_size"))
    fields = mcmc.get_extra_fields()
    assert mcmc.last_state.i == 70
    assert np.ptp(fields["adapt_state.step_size"]) == 0
    assert (fields["paths"]["y"][:, ::7] == Y[::7]).all()
    shares = mcmc.last_state.probabilities["y"][..., 1]
    assert_allclose(shares, fields["paths"]["y"].mean(axis=0), atol=1e-5)
    assert_array_equal(pickle.loads(pickle.dumps(mcmc)).get_samples()["p"], mcmc.get_samples()["p"])


def test_a_state_is_not_resumed_on_other_data():
    mcmc = MCMC(simba.PathGibbs(survival), num_warmup=50, num_samples=20, progress_bar=False)
    early = np.where(np.arange(8)[:, None] < 3, Y, np.nan)
    mcmc.post_warmup_state = mcmc.sampler.init(KEY, 50, None, (early,), {})
    with pytest.raises(ValueError, match="comes from a run on other data"):
        mcmc.run(KEY, Y)


@pytest.mark.slow
def test_two_factors_and_an_ordinary_likelihood_share_a_parameter():
    other = survival_data(size=25, p=0.3, seed=1)[:5]

    def model(y):
        p = numpyro.sample("p", dist.Beta(2.0, 3.0))
        survival_factor(y, p).factor("y", y)
        numpyro.sample("other", survival_factor(other, p), obs=other)
        numpyro.sample("survey", dist.Binomial(50, p), obs=20)

    exact = stats.beta(*np.sum([counts(Y), counts(other), (2, 3), (20, 30)], axis=0))
    draws = run(model).get_samples()["p"]
    assert gap(draws, exact.mean()) < 4
    assert_allclose(draws.std(), exact.std(), rtol=0.15)


def line(y):
    """Infection can only pass from each individual to the next, starting with the first."""
    size = y.shape[1]
    edges = np.c_[np.arange(1, size), np.arange(size - 1)]
    beta = numpyro.sample("beta", dist.LogNormal(-2.0, 1.0))
    hmm = blank(size=size, num_times=len(y)).initial({"I": np.arange(size) == 0})
    hmm = hmm.pressure("last", source="I", mixing=simba.Network(edges))
    hmm = hmm.transition("S", "I", rate=lambda t, p: beta * p["last"]).observe(PERFECT)
    simba.SimBaCLFactor(hmm).factor("y", y)


@pytest.mark.slow
def test_first_paths_are_found_along_an_unseen_chain_or_the_case_is_named():
    y = np.full((12, 10), np.nan)
    y[9, 9] = 1
    paths = run(line, y, num_samples=5, extra_fields=("paths",)).get_extra_fields()["paths"]["y"]
    assert (paths == (np.arange(12)[:, None] >= np.arange(10))).all()
    y[8, 9] = 1
    with pytest.raises(ValueError, match="No hidden paths .* individual 9 at time 8"):
        run(line, y)


def test_what_has_no_exact_posterior_is_refused():
    with pytest.raises(ValueError, match="scaled by 0.5"):
        run(numpyro.handlers.scale(survival, 0.5))
    with pytest.raises(ValueError, match="target_accept_prob is 1.5"):
        simba.PathGibbs(survival, target_accept_prob=1.5)
