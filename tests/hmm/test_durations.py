"""Rounded times and the tables of stays, against SciPy's distribution functions."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support.chains import blank

from numpyro_simba.hmm.ages.memory import Memory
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


def test_a_gamma_stay_has_second_derivatives_and_a_bad_shape_gives_nan():
    def ends(shape):
        return table(dist.Gamma(shape, 0.5, validate_args=False))[1, 6]

    truth = [expected(stats.gamma(a, scale=2), 1.0)[1, 6] for a in (3.99, 4.0, 4.01)]
    curvature = jax.jit(jax.grad(jax.grad(ends)))
    assert curvature(4.0) == pytest.approx(np.diff(truth, 2)[0] / 1e-4, rel=2e-3)
    assert np.isnan(ends(-1.0))
