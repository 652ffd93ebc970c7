"""The counter-based generator, and what is drawn with it."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support.chains import blank, sis
from support.tiny import tiny

import numpyro_simba as simba
from numpyro_simba.hmm import draws
from numpyro_simba.hmm.draws import draw
from numpyro_simba.hmm.transitions.laws import compete

KEY = jax.random.key(3)


@pytest.fixture(scope="module")
def cube():
    """Uniforms by simulation, row and individual."""
    words = draws.key_words(KEY)
    individuals = draws.individual_words(words, 256)
    seeds = jax.vmap(lambda s: draws.row_seeds(words, s, 128))(jnp.arange(128))
    one_row = jax.vmap(jax.vmap(lambda seed: draws.Noise(individuals, seed).uniform()))
    return np.asarray(one_row(seeds), float)


def test_uniformity(cube):
    assert stats.kstest(cube.ravel(), "uniform").pvalue > 1e-3


@pytest.mark.parametrize("axis", range(3))
def test_independence_along_each_counter(cube, axis):
    lines = np.moveaxis(cube, axis, 0).reshape(cube.shape[axis], -1)
    cells = (lines * 16).astype(int)
    triples = 256 * cells[:-2:3] + 16 * cells[1:-1:3] + cells[2::3]
    assert stats.chisquare(np.bincount(triples.ravel())).pvalue > 1e-3
    correlations = np.corrcoef(lines)[np.triu_indices(len(lines), 1)] * np.sqrt(lines.shape[1])
    assert abs(correlations).max() < 5.5
    # A population's count of rare events must have the binomial variance.
    counts = (lines < 0.02).sum(axis=0)
    assert counts.var() / (len(lines) * 0.02 * 0.98) == pytest.approx(1, abs=0.05)


def test_a_probability_of_1e_8_keeps_its_share_beside_a_large_one():
    words = draws.key_words(KEY)
    individuals = draws.individual_words(words, 2**16)

    def counts(seed):
        bits, rare = draws.Noise(individuals, seed).bits(), jnp.float32(1e-8)
        alone = draw(bits, {0: 1 - rare, 1: rare}, default=0)
        beside = draw(bits, {0: jnp.float32(0.5), 1: jnp.float32(0.5), 2: rare}, default=0)
        return jnp.any(alone == 1), jnp.any(beside == 2)

    hits = jax.lax.map(counts, draws.row_seeds(words, jnp.int32(0), 2**15))
    # 2^31 draws: 21.5 are expected.
    assert all(8 <= each.sum() <= 38 for each in hits)


@pytest.mark.slow
def test_hazards_are_accurate_at_every_size():
    hazard = np.concatenate([[0], np.geomspace(1e-30, 80, 5000)]).astype(np.float32)
    stay, (leave,) = compete([jnp.asarray(hazard)])
    assert_allclose(leave, -np.expm1(-hazard.astype(float)), rtol=6e-7)
    assert_allclose(stay, np.exp(-hazard.astype(float)), rtol=6e-6)
    _, shares = compete([jnp.asarray(hazard) / 4, jnp.asarray(hazard) * 0.75])
    assert_allclose(shares, [leave / 4, leave * 0.75], rtol=2e-6)
    assert compete([jnp.array(jnp.inf)]) == (0, [1])
    assert_allclose(jax.grad(lambda h: compete([h, 2 * h])[1][1])(0.0), 2)


def test_simulated_states_follow_the_enumerated_law():
    hmm, twin = tiny("sparse and homogeneous", 3)
    states = jax.vmap(hmm.simulate)(jax.random.split(KEY, 40_000)).states
    expected = twin().state_probabilities(observed=[])
    assert_allclose(np.eye(3)[states].mean(axis=0), expected, atol=0.01)


def test_simulated_observations_follow_their_channels():
    hmm = sis((20, 1000), emission=simba.Reported({"I": 0.4}))
    states, y = hmm.observe({"S": dist.Normal(0, 1), "I": dist.Poisson(5.0)}).simulate(KEY)
    assert y.shape == (20, 1000, 2)
    assert (y[states == 0, 0] == simba.UNREPORTED).all()
    assert_allclose(
        [(y[states == 1, 0] == 1).mean(), y[states == 1, 1].mean()], [0.4, 5], rtol=0.04
    )


def test_certain_moves_and_rates_by_row():
    rate = np.array([0, 0, 1e9, 0, 0])[:, None]
    hmm = blank(("S", "I", "R")).transition("S", "I", rate=rate).transition("I", "R", prob=1.0)
    assert hmm.simulate(KEY).states[:, 0].tolist() == [0, 0, 0, 1, 2]
