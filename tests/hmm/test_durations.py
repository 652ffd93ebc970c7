"""Rounded times and the tables of stays, against SciPy's distribution functions."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support.chains import blank
from support.times import COUNTS, FAMILIES, mixed, moved

import numpyro_simba as simba
from numpyro_simba.hmm.ages.history import Memory
from numpyro_simba.hmm.model import process_of

AGES = 40
LAWS = {
    "peaked gamma": (lambda a: dist.Gamma(50 * a, 6.0), lambda a: stats.gamma(50 * a, scale=1 / 6)),
    "pole": (lambda a: dist.Gamma(0.2 * a, 0.02), lambda a: stats.gamma(0.2 * a, scale=50)),
    "long": (lambda a: dist.LogNormal(5 * a, 0.5), lambda a: stats.lognorm(0.5, 0, np.exp(5 * a))),
    "steep": (lambda a: dist.Weibull(14 * a, 5.0), lambda a: stats.weibull_min(5, scale=14 * a)),
    "signed": (lambda a: dist.Normal(2 * a, 3.0), lambda a: stats.norm(2 * a, 3)),
    "bounded": (lambda a: dist.Uniform(1.3, 6.2 * a), lambda a: stats.uniform(1.3, 6.2 * a - 1.3)),
    "counts": (lambda a: dist.Poisson(4 * a), lambda a: stats.poisson(4 * a)),
}


def table(stay, dt=1.0):
    hmm = blank(size=1, dt=dt).transition("S", "I", stay=stay)
    found = Memory.of(process_of(hmm), AGES).stays[0]
    return jnp.stack([found.goes_on, found.ends[1], found.first])[..., 0]


def expected(law, dt):
    edges = (np.arange(1, 40_000) + 0.5) * dt
    surviving, ended = np.append(1, law.sf(edges)), np.append(0, law.cdf(edges))
    ending = np.where(ended[1:] < 0.5, np.diff(ended), -np.diff(surviving))[: AGES - 1]
    rows = np.append(surviving[: AGES - 1], surviving[AGES - 1 :].sum())
    going_on = np.append(surviving[1:AGES], surviving[AGES:].sum())
    with np.errstate(all="ignore"):
        ends = np.append(ending, surviving[AGES - 1])
        return np.log([going_on / rows, ends / rows, rows / rows.sum()])


@pytest.mark.slow
@pytest.mark.parametrize(("name", "dt"), [(name, 0.7) for name in LAWS] + [("counts", 2.0)])
def test_tables_and_their_slopes_keep_their_digits_in_the_tails(name, dt):
    ours, theirs = LAWS[name]
    truth = expected(theirs(1.0), dt)
    is_read, is_possible = ~np.isnan(truth), np.isfinite(truth)
    weights = np.random.default_rng(0).uniform(size=truth.shape) * is_possible

    def summary(a):
        found = table(ours(a), dt)
        return (jnp.where(is_possible, found, 0.0) * weights).sum(), found

    slope, found = jax.jit(jax.grad(summary, has_aux=True))(1.0)
    assert_allclose(found[is_read], truth[is_read], rtol=1e-4, atol=5e-4)
    above, below = (expected(theirs(a), dt)[is_possible] for a in (1.0001, 0.9999))
    assert slope == pytest.approx((above - below) @ weights[is_possible] / 2e-4, rel=2e-3)


@pytest.mark.parametrize(
    ("stay", "rows"),
    [(3.4, 3), (3.5, 3), (0.0, 1), (dist.Delta(7.0), 7), (dist.Normal(5, 0.01), 5)],
)
def test_a_fixed_stay_is_rounded(stay, rows):
    goes_on, ends, first = np.exp(table(stay))
    assert_allclose(first, (np.arange(AGES) < rows) / rows, atol=1e-6)
    assert_allclose([goes_on[:rows], ends[:rows]], [np.arange(rows) < rows - 1, np.eye(rows)[-1]])


@pytest.mark.slow
def test_a_gamma_stay_has_second_derivatives_and_a_bad_shape_gives_nan():
    def ends(shape):
        return table(dist.Gamma(shape, 0.5, validate_args=False))[1, 6]

    truth = [expected(stats.gamma(a, scale=2), 1.0)[1, 6] for a in (3.99, 4.0, 4.01)]
    curvature = jax.jit(jax.grad(jax.grad(ends)))
    assert curvature(4.0) == pytest.approx(np.diff(truth, 2)[0] / 1e-4, rel=2e-3)
    assert np.isnan(jax.jit(ends)(-1.0))
    with pytest.raises(ValueError, match="a Gamma, does not sum to 1"):
        ends(-1.0)


def masses(law, kind, size=1):
    """Without `jit`, every family runs on the same few compiled operations."""
    hmm = blank(size=size, dt=0.7)
    if kind == "profile":
        profile = (
            process_of(hmm.pressure("p", source="I", profile=law)).dynamics.declared[0].profile
        )
        return 0.7 * profile.table(20)[:, None]
    (stay,) = process_of(hmm.transition("S", "I", stay=law)).dynamics.stays
    return jnp.exp(stay.length.rounded(20).masses)


def assert_rounds_as(function, cdfs, transform=lambda f: f):
    def truth(a):
        edges = (np.arange(1, 21) + 0.5) * 0.7
        return np.diff(np.transpose([cdf(edges) for cdf in cdfs(a)]), axis=0, prepend=0)

    weights = np.random.default_rng(0).normal(size=truth(1.0).shape)

    def summary(a):
        found = function(a)
        return (found * weights).sum(), found

    slope, found = transform(jax.grad(summary, has_aux=True))(1.0)
    assert_allclose(found, truth(1.0), atol=2e-5)
    differences = (truth(1 + 1e-5) - truth(1 - 1e-5)) / 2e-5
    assert slope == pytest.approx((differences * weights).sum(), abs=1e-3)


@pytest.mark.slow
def test_every_family_is_rounded_plain_shifted_scaled_and_mixed():
    """One test, because the compiled operations that they share are cleared between tests."""
    for name in FAMILIES | COUNTS:
        print(name)  # shown if it fails
        assert_family_is_rounded(name)


def assert_family_is_rounded(name):
    ours, theirs = (FAMILIES | COUNTS)[name]
    transform = jax.jit if name == "MixtureSameFamily" else lambda f: f  # it has shapes of its own
    assert_rounds_as(lambda a: masses(ours(a), "profile"), lambda a: [theirs(a)], transform)

    def scale(a):
        return 3.3 if name in COUNTS else 3.3 * a  # a count's cannot be fitted

    def stay(a):
        return masses(mixed(0.2 * a, dist.Delta(3.0), moved(ours(a), 2.13 * a, scale(a))), "stay")

    def cdf(a, x):
        return 0.2 * a * (x >= 3) + (1 - 0.2 * a) * theirs(a)((x - 2.13 * a) / scale(a))

    assert_rounds_as(stay, lambda a: [lambda x: cdf(a, x)], transform)


@pytest.mark.slow
def test_a_shifted_count_a_hurdle_and_a_fitted_minimum_in_one_mixture():
    def law(a):
        delayed = moved(dist.HurdleGamma(0.3, 0.4 * a, 0.5), 2.2 * a, 1.0)
        return mixed(0.4 * a, moved(dist.Poisson(2 * a), 1.0, 1.0), delayed)

    def cdf(a, x):
        delayed = 0.3 * (x >= 2.2 * a) + 0.7 * stats.gamma.cdf(x, 0.4 * a, 2.2 * a, 2)
        return 0.4 * a * stats.poisson.cdf(x - 1, 2 * a) + (1 - 0.4 * a) * delayed

    assert_rounds_as(lambda a: masses(law(a), "stay"), lambda a: [lambda x: cdf(a, x)], jax.jit)


def test_poles_and_narrow_peaks_on_an_edge_keep_their_mass():
    shapes, means = np.array([0.002, 0.05, 1.0, 800.0, 800.0]), np.array([5, 5, 0.01, 3.85, 365])
    assert_rounds_as(
        lambda a: masses(dist.Gamma(shapes, shapes / (a * means)), "stay", size=5),
        lambda a: [stats.gamma(k, scale=a * m / k).cdf for k, m in zip(shapes, means, strict=True)],
        jax.jit,
    )


class Misdeclared(dist.Distribution):
    """Counts that call themselves real. Their formula, read as a density, integrates to 1."""

    support = dist.constraints.positive

    def log_prob(self, value):
        return value * np.log(9.0) - 9.0 - jax.scipy.special.gammaln(value + 1)

    def sample(self, key, sample_shape=()):
        return jnp.floor(9.5 + 3 * jax.random.normal(key, sample_shape))


class Unnormalised(dist.Distribution):
    support = dist.constraints.positive

    def __init__(self, rate):
        self.rate = rate
        super().__init__()

    def log_prob(self, value):
        return -self.rate * value


def test_a_distribution_that_disagrees_with_itself_is_refused():
    with pytest.raises(ValueError, match=r"S -> I, a Misdeclared, is at most .* by its log_prob"):
        jax.eval_shape(lambda: masses(Misdeclared(), "stay"))
    with pytest.raises(ValueError, match="profile of 'p', a Unnormalised, does not sum to 1"):
        masses(Unnormalised(0.9), "profile")
    assert np.isnan(jax.jit(lambda rate: masses(Unnormalised(rate), "stay"))(0.9)).all()
    with pytest.raises(ValueError, match="whole numbers"):
        jax.eval_shape(lambda a: masses(moved(dist.Poisson(2.0), 0.0, a), "stay"), 2.0)


@pytest.mark.slow
def test_old_ages_are_kept_or_else_the_likelihood_is_nan():
    y = np.array([[4.0], [np.nan]])

    def log_likelihood(stay, slope=0.01):
        titre = {"S": dist.Normal(0.0, 0.5), "I": lambda age: dist.Normal(8 - slope * age, 0.5)}
        hmm = blank(size=1, num_times=2).initial({"I": 0.5}).transition("I", "S", stay=stay)
        return simba.SimBaCLFactor(hmm.observe(titre), simulation="mean_field").log_prob(y)

    ages = np.arange(5000)
    weights = stats.gamma.sf(ages + 0.5, 4.0, scale=100)
    truth = np.log(0.5 * weights @ stats.norm.pdf(4.0, 8 - 0.01 * ages, 0.5) / weights.sum())
    assert log_likelihood(dist.Gamma(4.0, 0.01)) == pytest.approx(truth, abs=1e-3)
    fitted = jax.jit(lambda rate, slope: log_likelihood(dist.Gamma(4.0, rate), slope))
    assert np.isnan(fitted(0.01, 0.01))
    assert np.isfinite([fitted(0.01, 0.0), fitted(1.0, 0.01)]).all()
    with pytest.raises(ValueError, match="may be older than the 8194 steps"):
        log_likelihood(20_000)


def fit_long_stay(family, by=simba.fit_map, **options):
    """Its mean is 150 steps, and an emission reads the age in it."""

    def build(stay):
        titre = {"S": dist.Normal(-5.0, 0.5), "I": lambda age: dist.Normal(8 - 0.01 * age, 0.5)}
        hmm = blank(size=60, num_times=3).initial({"I": 0.7})
        return hmm.transition("I", "S", stay=stay).observe(titre)

    def model():
        mean = numpyro.sample("mean", dist.LogNormal(3.5, 1.5))
        simba.SimBaCLFactor(build(family(4.0, 4 / mean))).factor("y", y)

    key = jax.random.key(0)
    y = np.asarray(build(dist.Gamma(4.0, 4 / 150)).simulate(key).observations)
    return by(key, model, progress_bar=False, **options)


@pytest.mark.slow
@pytest.mark.study
def test_chains_that_need_older_ages_name_the_stay():
    with pytest.warns(simba.InferenceWarning, match="beyond the draws. A stay in 'I' .* bound"):
        fit_long_stay(dist.Gamma, simba.infer, method="exact", min_ess=20)


@pytest.mark.slow
def test_a_fit_that_needs_older_ages_names_the_stay_and_a_bound_mends_it():
    with pytest.warns(simba.InferenceWarning, match="stay in 'I' .* 131 steps .* upper bound"):
        assert not fit_long_stay(dist.Gamma).converged
    bounded = fit_long_stay(lambda shape, rate: dist.TruncatedGamma(shape, rate, high=1000.0))
    assert bounded.converged
    assert bounded.params["mean"] == pytest.approx(150, rel=0.3)


def test_a_curve_that_is_singular_at_age_0_has_its_derivatives():
    def weights(a):
        def curve(age):
            law, steep = dist.LogNormal(1.0, 0.6 * a), dist.Weibull(4 * a, 0.7 * a)
            bump = jnp.exp(dist.Gamma(3 * a, validate_args=False).log_prob(age))
            return law.cdf(age + 1) - law.cdf(age) + steep.cdf(jnp.maximum(age - 1.4, 0)) + bump

        return masses(curve, "profile").sum() / 0.7

    def truth(a):
        age = np.arange(20, dtype=np.float32) * np.float32(0.7)
        law, steep = stats.lognorm(0.6 * a, 0, np.e), stats.weibull_min(0.7 * a, 0, 4 * a)
        bump = stats.gamma.pdf(age, 3 * a)
        return (law.cdf(age + 1) - law.cdf(age) + steep.cdf(age - np.float32(1.4)) + bump).sum()

    values = [truth(a) for a in (0.999, 1.0, 1.001)]
    slope, curvature = jax.jit(lambda a: jax.jvp(jax.grad(weights), (a,), (1.0,)))(1.0)
    assert slope == pytest.approx((values[2] - values[0]) / 2e-3, rel=1e-3)
    assert curvature == pytest.approx(np.diff(values, 2)[0] / 1e-6, rel=1e-2)
