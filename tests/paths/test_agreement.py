"""The diagnostics, on made-up chains whose mixing is known."""

import arviz
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support.posterior import space_of
from support.survival import survival

from numpyro_simba.analysis.convergence import _markov_entropy, judge_parameters
from numpyro_simba.paths.diagnostics import ChainDiagnostics, disagreement
from numpyro_simba.paths.driver import Thinned
from numpyro_simba.paths.population import Grid

TIMES, SIZE = 100, 5000


@pytest.fixture(scope="module")
def compare():
    evaluations = space_of(survival, np.zeros((TIMES, SIZE))).evaluations
    grids = [Grid((0, 1), SIZE, None, None)]

    def compare(onsets, most_r_hat=1.2):
        """From each chain's, draw's and individual's first infected row."""
        histories = [
            [((np.arange(TIMES) >= draw[:, None]).astype(np.int8),) for draw in chain]
            for chain in onsets
        ]
        return disagreement(histories, grids, evaluations, most_r_hat)

    return compare


def mixed_onsets(seed, num_sweeps=2500):
    """300 cases are redrawn often, and the rarely infected rest in 2% of the sweeps."""
    rng, is_case = np.random.default_rng(seed), np.arange(SIZE) < 300
    centres = rng.integers(10, 80, SIZE)

    def fresh():
        occult = np.where(rng.random((2, SIZE)) < 0.01, rng.integers(85, TIMES, (2, SIZE)), TIMES)
        return np.where(is_case, centres + rng.integers(-5, 6, (2, SIZE)), occult)

    draws = [fresh()]
    for _ in range(99):
        is_redrawn = rng.random((2, SIZE)) < np.where(is_case, 0.7, 1 - 0.98 ** (num_sweeps / 100))
        draws.append(np.where(is_redrawn, fresh(), draws[-1]))
    return np.stack(draws, axis=1)


@pytest.mark.parametrize("seed", range(2))
def test_half_a_million_cells_that_mix_raise_no_doubt(compare, seed):
    assert compare(mixed_onsets(seed)) is None
    # So few sweeps are too few for the number of hidden cases, but no cell is taken for stuck.
    assert compare(mixed_onsets(seed, 500), most_r_hat=np.inf) is None


def test_stuck_pens_are_named_although_the_counts_agree(compare):
    onsets = mixed_onsets(0)
    onsets[:, :, 1000:1008] = TIMES
    onsets[0, :, 1000:1004] = onsets[1, :, 1004:1008] = 60
    assert "individual 1000 at time 60 is 'S' in 100% of one chain's draws" in compare(onsets)


def test_a_slow_drift_of_the_whole_epidemic_shows_in_the_counts(compare):
    onsets = mixed_onsets(0)
    onsets[1, 50:, :300] += 3
    assert "the number who are" in compare(onsets)


def test_the_estimates_are_those_of_arviz_and_tell_spreads_apart():
    draws = np.random.default_rng(0).normal(size=(2, 1000, 30))
    names = [f"x{i}" for i in range(30)]
    assert judge_parameters(draws, names, 400).fault is None
    draws[1, :, 17] *= 10
    assert "R-hat of x17" in judge_parameters(draws, names, 400).fault
    one, found = draws[..., 17], ChainDiagnostics.of(draws[..., 17:18])
    tail = arviz.ess(one, method="tail", prob=(0.05, 0.95))
    assert_allclose(np.ravel(found), [arviz.ess(one), tail, arviz.rhat(one)])
    assert ChainDiagnostics.of(np.ones((2, 100, 1))).least_ess == 0


def test_the_entropy_of_markov_paths_is_that_of_their_steps():
    flips = np.random.default_rng(0).random((200, 20, 10)) < 0.3
    paths = (flips.cumsum(axis=2) % 2).astype(np.int32)
    assert_allclose(_markov_entropy(paths), 200 * stats.bernoulli(0.3).entropy(), rtol=0.03)


def test_a_thinned_record_stays_even_when_it_is_continued():
    record = Thinned(5, [0, 3, 6], stride=3)
    for number in range(9, 100):
        record.offer(lambda number=number: number)
    assert record.every(1) == list(range(0, 100, 12))
