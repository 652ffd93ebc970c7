"""The study designs in every variant of the likelihood, against brute force."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.designs import MASK, design
from support.enumeration import members_of

import numpyro_simba as simba

KEY = jax.random.key(3)
SINGLES, PAIR, ALL = [0, 1, 2], [0, 1, 0], [0, 0, 0]
MANY, TOLERANCE = 200_000, 0.015
EVERYTHING = "present arrive wards weighted stages continuous"


def terms(features, beta=1.5, **options):
    hmm, y, _ = design(features, beta)
    return simba.SimBaCLFactor(hmm, rng_key=KEY, **options).block_log_prob(y)


def twin(features, beta=1.5):
    return design(features, beta)[2]()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("features", "blocks"),
    [
        ("present", SINGLES),
        ("present arrive contacts stages", PAIR),
        ("wards continuous", PAIR),
        ("contacts", ALL),
        (EVERYTHING, ALL),
    ],
    ids=str,
)
def test_mean_field_and_its_gradient(features, blocks, float64):
    def expected(beta):
        return twin(features, beta).mean_field(members_of(blocks)).sum()

    def value(beta):
        return terms(features, beta, blocks=blocks, simulation="mean_field").sum()

    slope = (expected(1.5001) - expected(1.4999)) / 0.0002
    assert_allclose(jax.jit(jax.value_and_grad(value))(1.5), (expected(1.5), slope), rtol=1e-6)


@pytest.mark.slow
def test_unconditional_and_relaxed_simulation():
    expected = [twin(EVERYTHING).without_feedback([n]) for n in SINGLES]
    assert_allclose(terms(EVERYTHING, num_simulations=MANY // 10), expected, atol=2 * TOLERANCE)
    features = "present contacts stages"
    relaxed = terms(features, gradient="gumbel", temperature=0.01, num_simulations=MANY)
    assert_allclose(relaxed, [twin(features).without_feedback([n]) for n in SINGLES], atol=0.03)


@pytest.mark.slow
def test_conditional_simulation():
    features = "present arrive wards"
    actual = terms(features, simulation="conditional", num_simulations=MANY)
    assert_allclose(actual, twin(features).conditional(members_of(SINGLES)), atol=TOLERANCE)


def test_simulate_gives_declared_states_of_those_present():
    hmm, _, maker = design(EVERYTHING)
    states, y = jax.vmap(hmm.simulate)(jax.random.split(KEY, 20_000))
    prior = maker().state_probabilities(observed=[], smooth=False)[..., 1:].sum(axis=-1)
    assert_allclose((states == 1).mean(axis=0), np.where(MASK, prior, 0), atol=0.015)
    assert set(np.unique(states[:, MASK])) == {0, 1}
    assert (states[:, ~MASK] == -1).all()
    assert (np.isnan(y) == ~MASK).all()


@pytest.mark.slow
def test_a_particle_filter_finds_the_exact_likelihood():
    hmm, y, maker = design("present arrive contacts stages")
    result = simba.baselines.lookahead_particle_filter(KEY, hmm, y, num_particles=20_000)
    assert result.log_likelihood == pytest.approx(maker().exact(), abs=0.03)
