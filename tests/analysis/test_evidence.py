"""Evidence and terms by pen, against a filter over each pen's joint states and quadrature."""

import arviz
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import interpolate, special, stats
from support.enumeration import Enumeration

import numpyro_simba as simba

NUM_PENS, NUM_TIMES, POSITIVE = 12, 8, np.array([0.05, 0.85])
PENS = np.arange(3 * NUM_PENS) // 3
GRID = np.linspace(-4, 2, 25)


def epidemic(beta, num_times=NUM_TIMES):
    return (
        simba.IndividualHMM(("S", "I"), num_individuals=len(PENS), num_times=num_times)
        .initial({"I": 0.3})
        .pressure("pen", source="I", mixing=simba.Groups(PENS))
        .transition("S", "I", rate=lambda t, p: beta * p["pen"])
        .transition("I", "S", rate=0.3)
        .observe({"S": dist.Bernoulli(POSITIVE[0]), "I": dist.Bernoulli(POSITIVE[1])})
    )


def model(y, prior=None):
    beta = numpyro.sample("beta", prior or dist.LogNormal(-1.0, 1.0))
    # It has no bearing on the data, and so none on the evidence.
    numpyro.sample("idle", dist.Gamma(3.0, 100.0))
    simba.SimBaCLFactor(epidemic(beta), simulation="mean_field").factor("y", y)


def fit(y, model=model, method="exact"):
    options = {"method": method, "min_ess": 200, "progress_bar": False}
    return simba.infer(jax.random.key(0), model, model_args=(y,), **options)


def from_draws(model, y, **draws):
    draws = {"idle": np.geomspace(0.01, 0.06, 20), "beta": np.geomspace(0.2, 0.7, 20)} | draws
    draws["idle"] = np.random.default_rng(0).permutation(draws["idle"])
    return simba.Analysis.from_draws(
        jax.random.key(0), model, draws, model_args=(y,), progress_bar=False
    )


@pytest.fixture(scope="module")
def y():
    results = np.array(epidemic(0.4).simulate(jax.random.key(1)).observations)
    results = results.reshape(NUM_TIMES, -1)
    return np.where(np.random.default_rng(0).random(results.shape) < 0.6, results, np.nan)


@pytest.fixture(scope="module")
def exact(y):
    """From log(beta) to each pen's log likelihood."""
    seen = np.where(y[..., None] == 1, POSITIVE, np.where(y[..., None] == 0, 1 - POSITIVE, 1))

    def by_pen(beta):
        def law(t, x, n, own):
            stays = np.exp(-0.3 if own else -beta * x[:, 1].sum())
            return [1 - stays, stays] if own else [stays, 1 - stays]

        pens = [
            Enumeration(np.tile([0.7, 0.3], (3, 1)), law, x) for x in np.split(seen, NUM_PENS, 1)
        ]
        matrix = pens[0].population_matrix(0)
        for pen in pens:
            pen.population_matrix = lambda t: matrix
        return [pen.exact() for pen in pens]

    return interpolate.CubicSpline(GRID, [by_pen(beta) for beta in np.exp(GRID)])


@pytest.fixture(scope="module")
def evidence(exact):
    grid, step = np.linspace(GRID[0], GRID[-1], 200, retstep=True)
    return special.logsumexp(exact(grid).sum(axis=1) + stats.norm.logpdf(grid, -1), b=step)


@pytest.fixture(scope="module")
def analysis(y):
    return fit(y)


@pytest.mark.slow
def test_the_evidence_is_the_enumerated_one(analysis, evidence):
    found = analysis.log_evidence()
    assert 0.01 < found.error < 0.2
    assert abs(found.value - evidence) < 4 * found.error


@pytest.mark.slow
def test_a_loaded_analysis_has_the_same_evidence(analysis, y, tmp_path):
    analysis.save(path := tmp_path / "fit.nc")
    loaded = simba.load(path, model, model_args=(y,), progress_bar=False)
    with pytest.raises(TimeoutError, match="larger max_seconds"):
        loaded.log_evidence(max_seconds=1e-3)
    assert_allclose(loaded.log_evidence(), analysis.log_evidence(), atol=0.01)
    with pytest.raises(ValueError, match="needs the model"):
        simba.load(path).log_evidence()


@pytest.mark.slow
def test_each_pen_has_its_enumerated_term(analysis, exact):
    data = analysis.to_arviz(log_likelihood=True)
    terms, expected = data.log_likelihood["y"], exact(np.log(data.posterior["beta"]))
    assert terms.shape == expected.shape
    # The bridge and the reweighting of 100 paths each add an error of about 0.045.
    assert np.sqrt(((terms - expected) ** 2).mean()) < 0.1
    left_out = np.log(expected[..., 0].size) - special.logsumexp(-expected, axis=(0, 1))
    loo = arviz.loo(data)
    assert abs((loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) - left_out.sum()) < 0.5


@pytest.mark.slow
def test_models_are_ranked_and_a_fixed_value_brings_no_prior(analysis, exact, evidence, y):
    fixed = from_draws(numpyro.handlers.condition(model, {"beta": 0.1}), y)
    table = simba.compare({"slow": fixed, "free": analysis})
    assert list(table.index) == ["free", "slow"]
    assert list(table.columns) == ["log_evidence", "error", "probability"]
    expected = [evidence, exact(np.log(0.1)).sum()]
    assert_allclose(table["log_evidence"], expected, atol=0.4)
    assert_allclose(table["probability"], special.softmax(expected), rtol=0.6)


@pytest.mark.slow
@pytest.mark.study
@pytest.mark.filterwarnings("ignore::numpyro_simba.InferenceWarning")
def test_the_composite_route_gives_the_true_models_evidence(evidence, y):
    assert abs(fit(y, method="composite").log_evidence().value - evidence) < 0.4


def test_where_mean_field_is_exact_the_evidence_is_a_beta_function():
    """Each of 40 is watched until they leave S, or for 5 steps."""
    y = 1.0 * (np.arange(6)[:, None] > np.random.default_rng(0).geometric(0.2, 40) - 1)

    def survival(y):
        hmm = simba.IndividualHMM(("S", "I"), num_individuals=40, num_times=6)
        hmm = hmm.transition("S", "I", prob=numpyro.sample("p", dist.Beta(2.0, 3.0)))
        hmm = hmm.observe({"S": dist.Bernoulli(0.0), "I": dist.Bernoulli(1.0)})
        simba.SimBaCLFactor(hmm, simulation="mean_field").factor("y", y)

    analysis = fit(y, survival, "composite")
    with pytest.raises(TimeoutError, match="Raise max_seconds"):
        analysis.log_evidence(max_seconds=1e-9)
    value, error = analysis.log_evidence()
    exact = special.betaln(2 + y[-1].sum(), 3 + (y[1:] == 0).sum()) - special.betaln(2, 3)
    assert abs(value - exact) < 4 * error < 0.1


def test_other_data_and_other_things_are_not_compared(analysis, y):
    with pytest.raises(ValueError, match="'less' and 'all' were fitted to different data"):
        simba.compare({"all": analysis, "less": from_draws(model, np.where(PENS > 0, y, np.nan))})
    for fits in ({"all": analysis, "other": 1.0}, [analysis], {}):
        with pytest.raises(TypeError, match="compare takes a dict"):
            simba.compare(fits)


@pytest.mark.parametrize(
    "prior",
    [dist.ImproperUniform(dist.constraints.positive, (), ()), dist.LogNormal().mask(False)],
)
def test_an_improper_prior_is_refused(prior, y):
    with pytest.raises(ValueError, match="'beta' has no proper prior"):
        from_draws(lambda y: model(y, prior), y).log_evidence()


@pytest.mark.slow
@pytest.mark.study
def test_pens_that_take_turns_in_the_same_slots_keep_their_own_terms(exact, evidence, y):
    turn = np.arange(3 * NUM_TIMES)[:, None] // NUM_TIMES
    there = turn == PENS % 3

    def staggered(y):
        hmm = epidemic(numpyro.sample("beta", dist.LogNormal(-1.0, 1.0)), len(y)).present(there)
        simba.SimBaCLFactor(hmm, simulation="mean_field").factor("y", y)

    analysis = fit(np.where(there, np.tile(y, (3, 1)), np.nan), staggered)
    assert analysis._fitted_model.target.grids[0].occupant is not None
    data = analysis.to_arviz(log_likelihood=True)
    errors = data.log_likelihood["y"] - exact(np.log(data.posterior["beta"]))
    assert np.sqrt((errors**2).mean()) < 0.1
    value, error = analysis.log_evidence()
    assert abs(value - evidence) < 4 * error < 1.2
