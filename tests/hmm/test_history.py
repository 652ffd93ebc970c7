"""Whole paths with ages, entries and introductions, against enumeration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support.ages import Design
from support.chains import blank

from numpyro_simba.hmm.ages import history
from numpyro_simba.hmm.ages.history import Memory
from numpyro_simba.hmm.model import process_of
from numpyro_simba.hmm.simulation import simulate
from numpyro_simba.likelihood.observations import PathEvidence


@pytest.mark.slow
@pytest.mark.parametrize(
    "features",
    ["stay fork cut second start present own titre entry", "stay introduce profile entry"],
)
def test_paths_have_their_probability_and_are_drawn_with_it(features):
    design, count = Design(features), 40_000
    process, rows = process_of(design.hmm()), np.arange(design.T, dtype=np.int32)
    keys = jax.random.split(jax.random.key(0), count)
    drawn = jax.vmap(lambda key: simulate(key, *process[:3], rows, hidden=True))(keys)
    paths, first, counts = np.unique(drawn.states, True, False, True, axis=0)
    common = np.argsort(-counts)[:40]
    paths, data = paths[common], np.asarray(drawn.observations)[first[common]]

    @jax.jit
    @jax.vmap
    def logs(path, y):
        evidence = PathEvidence.of(process, y)
        seen = evidence.log_terms(process.dynamics, path).sum() + evidence.shared.sum()
        return history.log_probabilities(Memory.of(process), process.initial, path).sum(), seen

    prior, seen = logs(paths, data)
    for path, y, found in zip(paths, data, prior + seen, strict=True):

        def follows(t, people, path=path):
            codes = [x.state + 3 * x.age * bool(design.endings(0, x.state)) for x in people]
            return codes == list(path[t])

        assert found == pytest.approx(design.exact(y, follows), abs=2e-4)
    means = count * np.exp(prior)
    assert stats.chi2.sf(((counts[common] - means) ** 2 / means).sum(), len(common)) > 1e-4


def test_each_group_has_one_introduction_on_any_step_and_to_any_member():
    groups = np.repeat(np.arange(3000), 3)
    hmm = blank(("S", "I", "R"), len(groups), 6).introduce({"I": 1.0}, groups=groups)
    states = hmm.transition("S", "R", rate=50.0).simulate(jax.random.key(0)).states
    states = np.asarray(states).reshape(6, -1, 3)
    assert ((states[-1] == 1).sum(axis=1) == 1).all()
    row, member = (states == 1).any(axis=2).argmax(axis=0), (states[-1] == 1).argmax(axis=1)
    assert stats.chisquare(np.bincount(3 * (row - 1) + member)).pvalue > 1e-3
    assert ((states == 2).any(axis=2) == (np.arange(6)[:, None] > row)).all()


def test_a_long_stay_keeps_its_flow_in_a_simulation_that_is_carried_on():
    """Four rows see only the start of a stay of 50, so most ages are at the cap."""
    process = process_of(blank(size=20_000, num_times=4).transition("S", "I", stay=50))
    keys, rows = jax.random.split(jax.random.key(0)), np.arange(60, dtype=np.int32)
    paths = simulate(keys[0], *process[:3], rows[:4], hidden=True).states
    last = jax.tree.map(lambda x: x[-1], history.snapshots(Memory.of(process), paths))
    later = simulate(keys[1], *process[:3], rows[3:], start=last).states
    assert_allclose(later.mean(axis=1), jnp.minimum(rows[3:] / 50, 1), atol=0.015)
