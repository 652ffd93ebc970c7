"""Emissions of every family: the value, the gradient and the simulation."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support.chains import blank, forward

import numpyro_simba as simba
from numpyro_simba.hmm.observation.emissions import make_channel
from numpyro_simba.hmm.observation.families import finite_slopes

KEY = jax.random.key(0)
GRID = (40, 50)


class Assay(dist.Distribution):
    """As users write them: attributes that are not declared, and a closure."""

    support = dist.constraints.positive

    def __init__(self, level, spread):
        self.density, self.level, self.spread = lambda: dist.LogNormal(level, spread), level, spread
        super().__init__(jnp.shape(level))

    def log_prob(self, value):
        return self.density().log_prob(value)

    def sample(self, key, sample_shape=()):
        return jnp.exp(self.level + self.spread * jax.random.normal(key, self.shape(sample_shape)))


class Grades(dist.Distribution):
    support = dist.constraints.integer_interval(0, 2)

    def __init__(self, p):
        self.chances = jnp.stack([p / 2, p / 2, 1 - p])
        super().__init__()

    def log_prob(self, value):
        return jnp.log(self.chances[value])

    def sample(self, key, sample_shape=()):
        return jax.random.choice(key, 3, sample_shape, p=self.chances)


def halves(p):
    return dist.Categorical(jnp.stack([p, 1 - p]))


def logit_normal(p):
    return dist.TransformedDistribution(dist.Normal(p), dist.transforms.SigmoidTransform())


QUICK = {
    "logit-normal": logit_normal,
    "Kumaraswamy": lambda p: dist.Kumaraswamy(1 + p, 2.0),
    "DiscreteUniform": lambda p: dist.DiscreteUniform(1.0, 4.0),
    "own density": lambda p: Assay(p, 0.5),
    "own table": Grades,
}
OTHERS = {
    "AsymmetricLaplace": lambda p: dist.AsymmetricLaplace(0.0, p, 2.0),
    "Bernoulli": lambda p: dist.Bernoulli(logits=p),
    "Beta": lambda p: dist.Beta(p, 2.0),
    "BetaBinomial": lambda p: dist.BetaBinomial(p, 2.0, 6.0),
    "BetaNegativeBinomial": lambda p: dist.BetaNegativeBinomial(p, 5.0, 3.0),
    "BetaProportion": lambda p: dist.BetaProportion(p, 5.0),
    "Binomial": lambda p: dist.Binomial(6.0, p),
    "BinomialLogits": lambda p: dist.Binomial(6.0, logits=p),
    "Categorical": lambda p: dist.Categorical(logits=p * jnp.arange(3)),
    "Cauchy": lambda p: dist.Cauchy(p),
    "Dagum": lambda p: dist.Dagum(1 + p, 3.0, 1.0),
    "Exponential": dist.Exponential,
    "Folded": lambda p: dist.FoldedDistribution(dist.Normal(p)),
    "Gamma": dist.Gamma,
    "Geometric": dist.Geometric,
    "Gompertz": dist.Gompertz,
    "Gumbel": dist.Gumbel,
    "HalfNormal": dist.HalfNormal,
    "HurdleGamma": lambda p: dist.HurdleGamma(p, 1 + p, 1.0),
    "HurdlePoisson": lambda p: dist.HurdlePoisson(p, 5 * p),
    "InverseGamma": lambda p: dist.InverseGamma(3.0, p),
    "Levy": lambda p: dist.Levy(1.0, p),
    "Levy, mixed": lambda p: dist.MixtureGeneral(
        halves(p), [dist.Levy(0.0, p), dist.Exponential()], support=dist.constraints.positive
    ),
    "LogUniform": lambda p: dist.LogUniform(p, 3.0),
    "MixtureGeneral": lambda p: dist.Mixture(halves(p), [dist.Normal(p), dist.Laplace(2.0)]),
    "MixtureSameFamily": lambda p: dist.Mixture(halves(p), dist.Poisson(p * jnp.array([1, 9]))),
    "NegativeBinomial2": lambda p: dist.NegativeBinomial2(5 * p, 2.0),
    "NegativeBinomialLogits": lambda p: dist.NegativeBinomialLogits(3.0, p),
    "OrderedLogistic": lambda p: dist.OrderedLogistic(p, jnp.array([-1.0, 1.0])),
    "Pareto": lambda p: dist.Pareto(2.0, 2 + p),
    "PowerLaw": lambda p: dist.LowerTruncatedPowerLaw(-2 - p, 1.5),
    "RelaxedBernoulli": lambda p: dist.RelaxedBernoulliLogits(1.0, p),
    "StudentT": lambda p: dist.StudentT(4.0, p),
    "TruncatedNormal": lambda p: dist.TruncatedNormal(p, low=0.5, high=3.0),
    "Uniform": lambda p: dist.Uniform(p, 2.0),
    "VonMises": lambda p: dist.VonMises(p, 2.0),
    "Weibull": lambda p: dist.Weibull(p, 0.7 + p),
    "ZeroInflated": lambda p: dist.ZeroInflatedDistribution(halves(p), gate=p),
    "ZeroInflatedPoisson": lambda p: dist.ZeroInflatedPoisson(p, 5 * p),
    "shifted": lambda p: dist.TransformedDistribution(
        dist.LogNormal(p), dist.transforms.AffineTransform(3.0, 2.0)
    ),
}


def channel(family, grid=GRID):
    return make_channel({"S": family, "I": family}, ("S", "I"), grid, lambda _: 1.0)


@pytest.mark.parametrize(
    "name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in OTHERS)]
)
def test_a_family_with_missing_tests(name):
    build, taken = (QUICK | OTHERS)[name], np.arange(GRID[1]) % 3 > 0

    @jax.jit
    def results(p):
        y = channel(build(p)).sample(KEY, jnp.zeros(GRID, int))
        seen = y[:, taken].astype(int if build(p).support.is_discrete else float)

        def ours(p):
            return channel(build(p)).terms(jnp.where(taken, y, jnp.nan), log_space=True)[0].sum()

        def theirs(p):
            return build(p).log_prob(seen).sum()

        scores = jax.jacfwd(lambda p: build(p).log_prob(seen))(p)
        return jax.value_and_grad(ours)(p), jax.value_and_grad(theirs)(p), scores

    ours, theirs, scores = results(0.4)
    assert np.isfinite(ours).all()
    assert_allclose(ours, theirs, rtol=1e-4, atol=1e-2)
    if name not in ("Uniform", "LogUniform"):  # draws from the right law have a score of mean 0
        assert abs(scores.mean()) <= 4 * scores.std() / np.sqrt(scores.size)


EDGES = {
    "Poisson": lambda p: dist.Poisson(p),
    "Binomial": lambda p: dist.Binomial(3.0, p),
    "ZeroInflatedPoisson": lambda p: dist.ZeroInflatedPoisson(p, p),
    "Bernoulli": lambda p: dist.Bernoulli(p),
}


@pytest.mark.parametrize("name", EDGES)
def test_a_parameter_at_its_edge_or_unknown_where_nobody_looked(name):
    # The first individual can only give 0, and the last was never tested.
    y = jnp.array([[0.0, 1.0, np.nan], [1.0, 0.0, np.nan]])

    def ours(p):
        family = EDGES[name](p * jnp.array([0.0, 1.0, 1.0]) + jnp.array([0, 0, np.nan]))
        logs = channel(family, y.shape).terms(y, log_space=True)[0]
        return jnp.logaddexp(logs, 0.0).sum()

    def theirs(p):
        return jnp.logaddexp(EDGES[name](p).log_prob(y[:, 1]), 0.0).sum() + 3 * np.log(2)

    def derivatives(f):
        return jax.jit(lambda p: (f(p), jax.grad(f)(p), jax.hessian(f)(p)))(0.4)

    assert_allclose(derivatives(ours), derivatives(theirs), rtol=1e-3, atol=1e-4)


NO_MEAN = {
    "NegativeBinomial2": dist.NegativeBinomial2,
    "ZeroInflated": lambda m, k: dist.ZeroInflatedNegativeBinomial2(m, k, gate=k / 3),
    "NegativeBinomialProbs": lambda m, k: dist.NegativeBinomialProbs(k, m / (m + k)),
    "NegativeBinomialLogits": lambda m, k: dist.NegativeBinomialLogits(k, jnp.log(m) - k),
    "GammaPoisson": lambda m, k: dist.GammaPoisson(m * k, k),
    "BetaBinomial": lambda m, k: dist.BetaBinomial(m * k, k, 4),
    "BetaNegativeBinomial": lambda m, k: dist.BetaNegativeBinomial(m * k, 4 + k, 3.0),
    "GeometricLogits": lambda m, k: dist.GeometricLogits(k - jnp.log(m)),
    "Mixture": lambda m, k: dist.Mixture(
        halves(k), dist.NegativeBinomial2(m[..., None] * np.array([1, 3]), k)
    ),
}


@pytest.mark.parametrize(
    "name",
    [pytest.param(x, marks=[pytest.mark.slow] * (x != "NegativeBinomial2")) for x in NO_MEAN],
)
def test_counts_with_a_mean_of_zero_and_a_fitted_dispersion(name):
    y, means = jnp.array([[0.0, 2.0], [1.0, 0.0], [0.0, 1.0]]), np.array([0.0, 1.5])

    def ours(k):
        with finite_slopes(), numpyro.validation_enabled(False):
            emission = channel(NO_MEAN[name](means, k), y.shape)
        draws = emission.sample(KEY, jnp.zeros(y.shape, int))
        return jnp.exp(emission.terms(y, log_space=True)[0]).sum(), draws

    def theirs(k):
        return jnp.exp(NO_MEAN[name](means[1], k).log_prob(y[:, 1])).sum() + 2

    (value, draws), slope = jax.jit(jax.value_and_grad(ours, has_aux=True))(0.4)
    assert_allclose([value, slope], jax.jit(jax.value_and_grad(theirs))(0.4), rtol=1e-3, atol=1e-5)
    assert not draws[:, 0].any()


@pytest.mark.slow
def test_binomials_inside_a_mixture_can_be_simulated_with_a_float_count():
    parts = [dist.Binomial(6.0, 0.5), dist.Poisson(1.0)]
    family = dist.MixtureGeneral(halves(0.5), parts, support=dist.constraints.nonnegative_integer)
    assert_allclose(channel(family).sample(KEY, jnp.zeros(GRID, int)).mean(), 2, atol=0.15)


def chain(emission, shape):
    hmm = blank(size=shape[1], num_times=shape[0]).initial({"I": 0.4})
    return hmm.transition("S", "I", prob=0.2).transition("I", "S", prob=0.3).observe(emission)


class Floored(dist.Distribution):
    """A normal reading that is reported as 0 when it is negative."""

    support = dist.constraints.nonnegative

    def log_prob(self, value):
        return jnp.where(value > 0, dist.Normal(0.2, 0.1).log_prob(value), stats.norm.logcdf(-2))


READING = stats.norm(0.2, 0.1)


@pytest.mark.parametrize(
    ("ill", "at_zero", "share"),
    [
        (dist.Normal(0.2, 0.1), 0.0, 1.0),
        (Floored(), READING.cdf(0), 1.0),
        (
            dist.MixtureGeneral(
                halves(0.3), [dist.Delta(0.0), dist.Normal(0.2, 0.1)], support=dist.constraints.real
            ),
            0.3,
            0.7,
        ),
    ],
)
def test_a_density_is_no_rival_to_a_point_mass(ill, at_zero, share):
    y = np.array([[0.0, 0.3, 0.0], [0.1, np.nan, 0.0], [0.0, 0.0, 0.25]])
    terms = np.stack([y == 0, np.where(y == 0, at_zero, share * READING.pdf(y))], axis=-1)
    with np.errstate(divide="ignore"):
        logs = np.log(np.where(np.isnan(terms[..., 1:]), 1, terms))
    found = simba.SimBaCLFactor(chain({"S": dist.Delta(0.0), "I": ill}, y.shape)).block_log_prob(y)
    assert_allclose(found, forward([0.6, 0.4], [[0.8, 0.2], [0.3, 0.7]], logs), rtol=1e-5)


def test_rounded_readings_beside_a_count_are_pointed_out():
    y = np.arange(9.0).reshape(3, 3)
    hmm = chain({"S": dist.Poisson(2.0), "I": dist.Normal(6.0)}, y.shape)
    with pytest.warns(RuntimeWarning, match="discrete family in every state"):
        jax.eval_shape(lambda: simba.SimBaCLFactor(hmm).log_prob(y))


def test_a_family_without_a_sampler_says_so():
    with pytest.raises(ValueError, match="Floored cannot be simulated"):
        chain({"S": Floored(), "I": Floored()}, (3, 3)).simulate(KEY)


def test_a_reporting_probability_may_be_unknown_where_nobody_looked():
    q, y = np.array([[0.5, np.nan], [0.5, 0.5]]), np.array([[1, np.nan], [-1, 1]])

    def value(q):
        return simba.SimBaCLFactor(chain(simba.Reported({"I": q}), y.shape)).log_prob(y)

    found, slopes = jax.value_and_grad(value)(q)
    assert found == value(np.full((2, 2), 0.5))
    assert np.isfinite(slopes).all()


@pytest.mark.slow
def test_the_fit_check_compares_the_mean_of_a_titre():
    def build(level):
        return chain({"S": dist.LogNormal(0.0, 0.3), "I": Assay(level, 0.3)}, (6, 200))

    y = np.array(build(2.0).simulate(KEY).observations)
    y[2, ::2] = np.nan

    def model():
        simba.SimBaCLFactor(build(numpyro.sample("level", dist.Normal()))).factor("y", y)

    right, wrong = (simba.check_fit(KEY, model, {"level": v}).positives for v in (2.0, 1.2))
    assert_allclose(right["observed"], np.nanmean(y, axis=1), rtol=1e-5)
    assert right.eval("low <= observed <= high").sum() >= 5
    assert (wrong["observed"] > wrong["high"]).all()
    assert set(right["statistic"]) == {"mean"}
