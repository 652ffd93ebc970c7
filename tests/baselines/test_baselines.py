import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.chains import PERFECT, blank, sis
from support.tiny import Y, tiny

from benchmarks import paper_models as paper
from benchmarks import reproduce
from numpyro_simba import baselines

KEY = jax.random.key(0)
LOOKAHEAD = functools.partial(baselines.lookahead_particle_filter, horizon=2)


def test_exact_equals_enumeration_and_refuses_a_crowd():
    hmm, twin = tiny("nested")
    assert_allclose(baselines.exact_log_likelihood(hmm, Y), twin().exact(), rtol=1e-5)
    with pytest.raises(MemoryError, match=r"2\^50 joint states"):
        baselines.exact_log_likelihood(sis((3, 50)), np.zeros((3, 50)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "style"),
    [
        (baselines.auxiliary_particle_filter, "builder"),
        (LOOKAHEAD, "builder"),
        (LOOKAHEAD, "kernel"),
    ],
)
def test_the_likelihood_estimate_is_unbiased_with_few_particles(method, style):
    hmm, twin = tiny("sparse", 3, style=style)
    logs = [
        method(key, hmm, Y, num_particles=8).log_likelihood for key in jax.random.split(KEY, 400)
    ]
    ratios = np.exp(np.array(logs) - twin().exact())
    assert abs(ratios.mean() - 1) < 3.5 * ratios.std() / 20 < 0.25


def test_the_block_filter_is_exact_when_its_blocks_do_not_interact():
    hmm, twin = tiny("groups")
    result = baselines.block_particle_filter(KEY, hmm, Y, num_particles=50_000, blocks=[0, 0, 1, 1])
    assert_allclose(result.log_likelihood, twin().exact(), atol=0.04)


@pytest.mark.slow
def test_a_collapse_names_its_time_and_looking_ahead_avoids_it():
    hmm = blank(size=20).transition("S", "I", prob=0.5).observe(PERFECT)
    y = np.full((5, 20), np.nan)
    y[3] = 0
    with pytest.warns(RuntimeWarning, match="collapsed at time 3"):
        result = baselines.auxiliary_particle_filter(KEY, hmm, y)
    assert (result.log_likelihood, result.collapsed_at) == (-np.inf, 3)
    assert_allclose(LOOKAHEAD(KEY, hmm, y).log_likelihood, 60 * np.log(0.5), rtol=1e-5)


@pytest.mark.slow
def test_the_block_filter_gives_the_value_of_the_paper(shared_data):
    covariates, y = paper.load(shared_data, "sis_1000")
    result = baselines.block_particle_filter(KEY, paper.build(covariates, len(y), paper.SIS), y)
    assert result.log_likelihood == pytest.approx(-79558.4, abs=3 * 4.0)


@pytest.mark.slow
def test_looking_ahead_comes_near_the_paper_under_its_stated_sis_model(shared_data):
    covariates, y = paper.load(shared_data, "sis_1000")
    result = LOOKAHEAD(KEY, paper.build(covariates, len(y), paper.SIS), y, horizon=5)
    assert result.log_likelihood == pytest.approx(-79552.2, abs=3.5 * 1.6)


@pytest.mark.slow
def test_the_auxiliary_filter_gives_the_value_of_the_paper(shared_data):
    covariates, y = paper.load(shared_data, "sis_1000")
    hmm = reproduce.earlier_model(covariates, len(y), seir=False)
    result = baselines.auxiliary_particle_filter(KEY, hmm, y)
    assert result.log_likelihood == pytest.approx(-81047, abs=3 * 50)


@pytest.mark.parametrize(
    ("name", "horizon", "initial", "published", "sd"),
    [("sis_1000", 5, 0.01, -79552.2, 1.6), ("seir_1000", 50, 0.001, -42998.1, 2.7)],
)
@pytest.mark.slow
def test_looking_ahead_gives_the_values_of_the_paper(
    shared_data, name, horizon, initial, published, sd
):
    # docs/reproduction.md says why they need this model, and row 0's term taken off.
    covariates, y = paper.load(shared_data, name)
    hmm = reproduce.earlier_model(covariates, len(y), seir=name == "seir_1000")
    result = baselines.lookahead_particle_filter(KEY, hmm, y, num_particles=128, horizon=horizon)
    omitted = reproduce.first_term(0, hmm, y, initial, 1024)
    assert result.log_likelihood - omitted == pytest.approx(published, abs=3 * sd)
