"""The paths summed out, against the list of every history."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from support.enumeration import Enumeration
from support.random_models import RandomModel

import numpyro_simba as simba
from numpyro_simba._reporting import Progress
from numpyro_simba._tracing.staging import call_staged
from numpyro_simba.evidence import annealing
from numpyro_simba.evidence.annealing import log_ratio
from numpyro_simba.evidence.interaction import log_likelihoods, sum_out_paths
from numpyro_simba.paths.driver import Driver
from numpyro_simba.paths.target import Target
from numpyro_simba.program.sites import BoundModel
from numpyro_simba.program.space import ParameterSpace


def driver():
    return Driver(jax.random.key(0), 2, math.inf, Progress("", shown=False))


def prepared(hmm, y):
    def model():
        numpyro.sample("idle", dist.Normal())
        simba.SimBaCLFactor(hmm).factor("y", y)

    target = Target.of(ParameterSpace(BoundModel.of(model, (), None), {}, complete=False))
    return target.sweepers[0], call_staged(target.terms, jnp.zeros(1))[1][0]


def drawn_case(drawn, beta):
    """With possible paths, and the log likelihood less what the states share."""
    (sweeper, population), masses = prepared(drawn.hmm(beta), drawn.y), drawn.masses(beta)
    paths = jnp.asarray(drawn.paths(drawn.draws(masses, 1))[0], population.path_dtype)
    return sweeper, population, paths, np.log(masses.sum()) - population.likelihood.shared.sum()


def slow(*seeds):
    return [pytest.param(seed, marks=pytest.mark.slow) for seed in seeds]


# Between them: stays under way, ages in tests, reports on entry, absences and introductions.
@pytest.mark.parametrize("seed", [7, 25, 35, *slow(2, 13, 15, 23, 31)])
def test_the_filter_is_exact_where_nobody_acts_on_another(seed):
    drawn = RandomModel(seed)
    drawn.background, drawn.haste = 0.3, 0.0
    _, population, paths, expected = drawn_case(drawn, 0.0)
    assert_allclose(log_likelihoods(population, paths).sum(), expected, atol=2e-4)


@pytest.mark.parametrize("seed", slow(7, 23))
def test_the_bridge_reaches_the_enumerated_likelihood(seed):
    *case, expected = drawn_case(RandomModel(seed), 1.0)
    found = sum_out_paths(driver(), *case)
    assert not found.has_failed
    assert abs(found.value.sum() - expected) < 4 * found.error + 1e-3 < 0.8


@pytest.mark.slow
def test_the_bridge_takes_a_kernel():
    def law(xp, count):
        caught = 1 - xp.exp(-0.3 * count**2)
        return xp.array([[1 - caught, caught], [0.3, 0.7]])

    def kernel(t, x):
        return jnp.broadcast_to(law(jnp, x[:, 1].sum()), (4, 2, 2))

    initial, positive = np.tile([0.6, 0.4], (4, 1)), np.array([0.1, 0.8])
    hmm = simba.IndividualHMM.from_kernel(
        ("S", "I"), num_individuals=4, num_times=6, initial=initial, kernel=kernel
    ).observe({"S": dist.Bernoulli(positive[0]), "I": dist.Bernoulli(positive[1])})
    y = np.random.default_rng(0).integers(2, size=(6, 4)).astype(float)
    seen = np.where(y[..., None], positive, 1 - positive)
    oracle = Enumeration(initial, lambda t, x, n, own: law(np, x[:, 1].sum())[own], seen)
    sweeper, population = prepared(hmm, y)
    found = sum_out_paths(driver(), sweeper, population, jnp.ones((4, 6), jnp.int8))
    value = found.value.sum() + population.likelihood.shared.sum()
    assert abs(value - oracle.exact()) < 4 * found.error < 0.8


def test_an_introduction_beside_earlier_cases_is_refused():
    with pytest.raises(NotImplementedError, match="everyone starts"):
        sum_out_paths(driver(), *drawn_case(RandomModel(5), 1.0)[:3])


def normal_bridge(shifts, memory):
    """Densities exp(level * shift * x) N(x; 0, 1), so that the log ratios are shift**2 / 2."""

    def step(rng_key, x, level, onward):
        noise = np.random.default_rng(np.asarray(jax.random.key_data(rng_key))).normal(size=len(x))
        x = level * shifts + memory * (x - level * shifts) + np.sqrt(1 - memory**2) * noise
        return x, (onward - level) * shifts * x

    return log_ratio(driver(), step, (0 * shifts, shifts), lambda even: even, 10**6)


def test_the_stated_error_is_the_real_one():
    found = normal_bridge(np.full(400, 2.0), memory=0.5)
    assert not found.has_failed
    assert 0.85 < np.sqrt(((found.value - 2) ** 2).mean() / found.variance.mean()) < 1.2


def test_a_bridge_that_fails_says_so(monkeypatch):
    monkeypatch.setattr(annealing, "_MOST_STEPS", 64)
    found = normal_bridge(np.array([0.1, 12.0]), memory=0.999)
    assert found.has_failed
    assert abs(found.value.sum() - 72) < found.error
