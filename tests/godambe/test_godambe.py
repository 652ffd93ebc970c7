import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import expit, logit
from support.chains import PERFECT, sis
from support.survival import counts, exact_probability, survival, survival_data, survival_factor

import numpyro_simba as simba
from numpyro_simba.godambe import tails
from numpyro_simba.godambe.bootstrap import Draws

KEY = jax.random.key(0)
Y = survival_data()
PAIRS = simba.Groups(np.arange(2000) // 2)
P, ERROR = exact_probability(Y)


def godambe(model, params, *args, **options):
    return simba.godambe_laplace(KEY, model, params, model_args=args, progress_bar=False, **options)


def analyse(model, *args, **options):
    fit = simba.fit_map(KEY, model, model_args=args, progress_bar=False)
    return godambe(model, fit.params, *args, **options)


@pytest.fixture(scope="module")
def laplace():
    return godambe(survival, {"p": P}, Y, num_datasets=600)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["total", "hessian", "bartlett", "observed"])
def test_each_method_gives_the_fisher_error_when_the_likelihood_is_exact(method):
    result = godambe(survival, {"p": P}, Y, method=method, num_datasets=400)
    assert_allclose(result.standard_error, ERROR, rtol=0.12)
    assert_allclose(result.sensitivity, ERROR**-2, rtol=0.06)
    assert 0.01 < result.standard_error_mc_error / ERROR < 0.08


def test_simulated_data_keep_the_missing_tests():
    sparse = np.where(np.arange(400) < 100, Y, np.nan)
    p, error = exact_probability(sparse)
    assert_allclose(godambe(survival, {"p": p}, sparse).standard_error, error, rtol=0.15)


def test_counting_the_data_four_times_does_not_shrink_the_error():
    def model(y):
        with numpyro.handlers.scale(scale=4.0):
            survival(y)

    for method in ("total", "observed"):
        result = godambe(model, {"p": P}, Y, method=method)
        assert_allclose(result.standard_error, ERROR, rtol=0.15)


@pytest.mark.slow
def test_several_factors_other_data_and_the_prior_all_add_information():
    other = survival_data(seed=1)

    def model():
        p = numpyro.sample("p", dist.Beta(41.0, 201.0))
        numpyro.factor("first", survival_factor(Y, p).log_prob(Y))
        numpyro.sample("second", survival_factor(other, p), obs=other)
        numpyro.sample("survey", dist.Binomial(2000, p), obs=300)

    p, error = exact_probability(np.hstack([Y, other]), 340, 1900)
    result = analyse(model)
    assert_allclose(result.params["p"], p, rtol=2e-3)
    assert_allclose(result.standard_error, error, rtol=0.08)
    exported = result.to_arviz(KEY, num_draws=3)
    sites = {"first", "second", "survey"}
    assert set(exported.log_likelihood.data_vars) == sites
    for group in ("observed_data", "posterior_predictive"):
        assert set(exported[group].variables) >= sites | {"first_tested", "second_tested"}
        assert not any(each.isnull().any() for each in exported[group].data_vars.values())


@pytest.mark.slow
def test_the_total_sensitivity_moves_the_simulations():
    shape = (12, 60)

    def factor(log_beta, key=None):
        hmm = sis(shape, jnp.exp(log_beta), infected=0.05)
        return simba.SimBaCLFactor(hmm, num_simulations=16, rng_key=key)

    def model(y):
        factor(numpyro.param("log_beta", 0.0)).factor("y", y)

    @jax.jit
    @jax.vmap
    def difference(key):
        y, score = factor(0.0).sample(key), jax.grad(lambda b, y: factor(b, key).log_prob(y))
        return (score(-0.2, y) - score(0.2, y)) / 0.4

    expected = difference(jax.random.split(KEY, 300)).mean()
    unseen = np.full(shape, 0.0)
    with pytest.warns(
        simba.InferenceWarning, match="not a root of the score: log_beta|Too few simulations"
    ):
        total, fixed = (
            godambe(model, {"log_beta": 0.0}, unseen, method=m) for m in ("total", "hessian")
        )
    assert_allclose(total.sensitivity, expected, rtol=0.2)
    assert fixed.sensitivity < 0.7 * total.sensitivity


def test_intervals_summary_samples_and_the_ellipsoid_agree(laplace):
    ends = logit(P) + np.array([-1, 1]) * 1.644854 * laplace.standard_error
    intervals = laplace.confidence_interval(0.9)
    assert_allclose(intervals["p"], expit(ends), rtol=1e-5)
    assert_allclose(intervals["mean_time"], 1 / expit(ends[::-1]), rtol=1e-3)
    assert_allclose(
        laplace.derived_interval(lambda s: s["p"] ** 2, 0.9), expit(ends) ** 2, rtol=1e-3
    )
    assert_allclose(laplace.summary(0.9).loc["p", ["low", "high"]], expit(ends), rtol=1e-5)
    draws = laplace.sample(KEY, 20_000)["p"]
    assert_allclose(np.quantile(draws, [0.05, 0.95]), expit(ends), rtol=0.005)
    inside, outside = (expit(logit(P) + k * laplace.standard_error[0]) for k in (1.94, 1.98))
    assert laplace.contains({"p": inside})
    assert not laplace.contains({"p": outside})
    with pytest.raises(ValueError, match="level is 95"):
        laplace.confidence_interval(95)


def test_a_pickle_gives_the_same_answers(laplace):
    returned = pickle.loads(pickle.dumps(laplace))
    assert returned.summary().equals(laplace.summary())
    assert returned.likelihood_ratio_test({"p": 0.12}) == laplace.likelihood_ratio_test({"p": 0.12})
    assert (returned.sample(KEY, 5)["p"] == laplace.sample(KEY, 5)["p"]).all()


@pytest.mark.slow
def test_vector_and_simplex_sites():
    def model(y):
        shares = numpyro.sample("shares", dist.Dirichlet(jnp.ones(3)))
        survival_factor(y, jnp.repeat(shares[:2], 200)).factor("y", y)

    result = analyse(model, Y)
    table = result.summary()
    assert result.covariance.shape == (2, 2)
    assert list(table.index) == ["shares[0]", "shares[1]", "shares[2]"]
    p, error = exact_probability(Y[:, 200:])
    assert_allclose(
        table.loc["shares[1]", ["estimate", "std_error"]], [p, error * p * (1 - p)], rtol=0.2
    )


def test_a_product_of_parameters_is_not_identified():
    def model(y):
        flat = dist.ImproperUniform(dist.constraints.positive, (), ())
        rate = numpyro.deterministic("rate", numpyro.sample("a", flat) * numpyro.sample("b", flat))
        survival_factor(y, -jnp.expm1(-rate)).factor("y", y)

    with pytest.warns(simba.InferenceWarning, match="values of a, b: not identified"):
        result = analyse(model, Y)
    assert np.isinf(result.standard_error).all()
    intervals = result.confidence_interval()
    assert intervals["a"] == (0, np.inf)
    assert 0.1 < intervals["rate"][0] < -np.log1p(-P) < intervals["rate"][1] < 0.25
    with pytest.raises(ValueError, match="a, b: not identified"):
        result.sample(KEY, 5)


def test_accept_drops_data_sets():
    typical = np.mean([survival_data(seed=seed, p=P)[-1].sum() for seed in range(200)])
    result = godambe(survival, {"p": P}, Y, accept=lambda y: abs(y[-1].sum() - typical) < 3)
    assert result.variability < 0.4 * ERROR**-2
    with pytest.raises(ValueError, match="accept kept 0 of 250"):
        godambe(survival, {"p": P}, Y, accept=lambda y: False, num_datasets=5)


@pytest.mark.slow
def test_too_few_data_sets_or_simulations_are_reported():
    with pytest.raises(ValueError, match="With 1 parameters, num_datasets must be .* at least 3"):
        godambe(survival, {"p": P}, Y, num_datasets=2)
    with pytest.warns(simba.InferenceWarning, match="Too few simulated data sets: .* of p"):
        godambe(survival, {"p": P}, Y, num_datasets=3)

    def model(y):
        beta = numpyro.sample("beta", dist.LogNormal())
        hmm = sis(y.shape, beta, infected=0.1, background=0.0, emission=PERFECT)
        simba.SimBaCLFactor(hmm, num_simulations=1).factor("y", y)

    with pytest.warns(simba.InferenceWarning) as caught:
        godambe(model, {"beta": 0.8}, np.zeros((4, 20)))
    assert any("simulated data sets had zero likelihood" in str(each.message) for each in caught)


@pytest.mark.slow
def test_the_bias_of_a_simulated_factor_is_measured_unless_data_sets_are_selected():
    def model(y):
        hmm = sis(y.shape, numpyro.param("beta", 1.0), mixing=PAIRS, weight=1)
        simba.SimBaCLFactor(hmm, num_simulations=2).factor("y", y)

    # Simulated mates have nothing to do with the real ones, so they seem to matter little.
    y = sis((10, 2000), 0.25, mixing=PAIRS, weight=1).simulate(KEY).observations
    params = simba.fit_map(KEY, model, model_args=(y,), progress_bar=False).params
    assert params["beta"] < 0.15
    with pytest.warns(simba.InferenceWarning) as caught:
        whole, selected = (
            godambe(model, params, y, num_datasets=40, accept=accept)
            for accept in (None, lambda y: True)
        )
    assert whole.bias < -0.05
    assert selected.bias == 0
    assert sum("beta is biased by over two" in str(each.message) for each in caught) == 1


def test_the_sensitivity_is_steady_along_a_ridge():
    # On the log scale a Hessian holds the score on its diagonal. Its size varies with the data too.
    information = 400 * np.array([[1, 0.98], [0.98, 1]])
    generator, across = np.random.default_rng(0), []
    for _ in range(50):
        scores = generator.multivariate_normal([0, 0], information, 200)
        hessians = np.array([information * (1 + s[0] / 200) - np.diag(s) for s in scores[:10]])
        sensitivity = Draws("total", scores, hessians, scores[:10], 0).sensitivity
        across.append([1, -1] @ sensitivity @ [1, -1])
    assert_allclose(across, 16, rtol=0.15)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::numpyro_simba.InferenceWarning")
def test_a_simulated_factor_does_not_overstate_what_it_knows_of_a_small_rate():
    shape, known, small = (6, 400), 0.1, 0.01

    def build(rate):
        # The trace of contact makes the factor simulate.
        return sis(shape, 1e-6, 0.0, background=known + rate, infected=0.0, emission=PERFECT)

    def model(y):
        hmm = build(jnp.exp(numpyro.param("log_rate", 0.0)))
        simba.SimBaCLFactor(hmm, num_simulations=2).factor("y", y)

    stay = np.exp(-known - small)
    at_risk = shape[1] * (stay ** np.arange(shape[0] - 1)).sum()
    information = at_risk * small**2 * stay / (1 - stay)
    assert 1 < information < 2
    result = godambe(model, {"log_rate": np.log(small)}, build(small).simulate(KEY).observations)
    assert_allclose(result.sensitivity, [[information]], rtol=0.2)


def test_the_tail_of_a_likelihood_that_is_normal_in_the_rate():
    def score(z):
        return -(np.exp(z) - 1.1) * np.exp(z) / 0.16

    assert_allclose(tails.fitted_power(score(-0.4), score(0), score(0.4), 0.4), 1)
    assert_allclose(tails.confirmed_power(1.25, score(0), 0.4, score(0.4), score(-1.2)), 1)
    mass, square = (
        integrate.quad(lambda z, k=k: z**k * stats.norm.pdf(np.exp(z), 1, 0.4), -3.2, 3.2)[0]
        for k in (0, 2)
    )
    offsets, density = tails.tail_density(0.4, 1.0, 0.0, 0.0)
    assert_allclose(np.average(offsets**2, weights=density), square / mass, rtol=0.02)


def test_wald_and_ratio_tests_match_their_closed_forms(laplace):
    wald = laplace.wald_test({"p": 0.12})
    assert_allclose(
        wald.statistic, ((logit(P) - logit(0.12)) / laplace.standard_error) ** 2, rtol=1e-4
    )
    assert_allclose(wald.p_value, stats.chi2.sf(wald.statistic, 1))
    delta = laplace.wald_test(lambda sites: sites["p"] - 0.12)
    assert_allclose(
        delta.statistic, ((P - 0.12) / (laplace.standard_error * P * (1 - P))) ** 2, rtol=1e-4
    )
    ratio = 2 * np.dot(counts(Y), np.log([P / 0.12, (1 - P) / 0.88]))
    assert_allclose(laplace.likelihood_ratio_test({"p": 0.12}).statistic, ratio, rtol=0.15)
    with pytest.raises(ValueError, match="At an edge"):
        laplace.likelihood_ratio_test({"p": 0.0})


@pytest.mark.slow
def test_the_ratio_test_refits_and_undoes_a_scale_and_compare_ranks():
    y = np.hstack([survival_data(200, 0.12), survival_data(200, 0.2, seed=1)])

    def model(y, size):
        beta = numpyro.param("beta", jnp.zeros(size))
        p = jax.nn.sigmoid(np.repeat([[1, 0], [1, 1]], 200, axis=0)[:, :size] @ beta)
        with numpyro.handlers.scale(scale=3.0):
            survival_factor(y, p).factor("y", y)

    def best(y):
        return np.dot(counts(y), np.log(np.divide(counts(y), sum(counts(y)))))

    one, two = (analyse(model, y, size, num_datasets=1500) for size in (1, 2))
    ratio = 2 * (best(y[:, :200]) + best(y[:, 200:]) - best(y))
    assert_allclose(two.likelihood_ratio_test({"beta[1]": 0.0})[:2], (ratio, 1), rtol=0.15)
    table = simba.compare({"one": one, "two": two})
    assert list(table.index) == ["two", "one"]
    assert_allclose(table["effective_parameters"], [6, 3], rtol=0.15)
    assert_allclose(table.loc["one", "log_likelihood"], 3 * best(y), rtol=1e-5)
    with pytest.raises(ValueError, match="differ in their data"):
        simba.compare({"one": one, "other": analyse(model, Y, 1)})


@pytest.mark.slow
def test_value_based_methods_refuse_a_simulated_factor():
    def model(y):
        hmm = sis(y.shape, numpyro.sample("beta", dist.LogNormal()))
        simba.SimBaCLFactor(hmm, num_simulations=16).factor("y", y)

    result = analyse(model, sis((12, 60)).simulate(KEY).observations, num_datasets=100)
    assert 0 < result.estimate_mc_error < result.standard_error
    for call in (
        lambda: result.likelihood_ratio_test({"beta": 1.0}),
        lambda: simba.compare({"m": result}),
    ):
        with pytest.raises(ValueError, match="simulation='mean_field'"):
            call()


def test_adjusted_draws_keep_their_centre_and_shape(laplace):
    z = logit(P) + 0.01 * np.random.default_rng(0).gamma(3.0, size=(2, 500))
    adjusted = laplace.adjust({"p": expit(z)})
    new = logit(np.asarray(adjusted["p"], float))
    assert_allclose([new.mean(), new.std(ddof=1)], [z.mean(), laplace.standard_error[0]], rtol=1e-3)
    assert np.corrcoef(new.ravel(), z.ravel())[0, 1] > 0.9999
    assert_allclose(adjusted["mean_time"], 1 / adjusted["p"], rtol=1e-6)


@pytest.mark.slow
def test_a_product_is_not_identified_in_a_simulated_model_either():
    def model(y):
        hmm = sis(y.shape, numpyro.param("a", 1.0) * numpyro.param("b", 0.5))
        simba.SimBaCLFactor(hmm, num_simulations=16).factor("y", y)

    with pytest.warns(simba.InferenceWarning, match="values of a, b: not identified"):
        result = analyse(model, sis((12, 60)).simulate(KEY).observations)
    assert np.isinf(result.standard_error).all()
    assert 0.4 < result.params["a"] * result.params["b"] < 1.4
