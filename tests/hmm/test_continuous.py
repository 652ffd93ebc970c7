"""Steps in continuous time against SciPy's matrix exponential, and stays with a shape."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats
from support.chains import blank

from numpyro_simba.hmm.model import process_of
from numpyro_simba.hmm.transitions.step_length import long_step_warning

GRAPHS = {
    "two states": [(0, 1), (1, 0)],
    "a chain": [(0, 1), (1, 2), (2, 3)],
    "cycles": [(0, 1), (1, 0), (1, 2), (2, 0)],
}


def cases(count):
    """A column for each individual: equal, zero, tiny and stiff rates, then random ones."""
    chosen = [[1, 1, 1, 1], [0, 0, 0, 0], [0, 2, 2, 0], [3, 0, 1, 1], [1e-7, 1e-6, 1e-7, 1e-5]]
    chosen += [[1e-3, 1e4, 1, 50], [1e5, 1e5, 0.1, 1e-2], [40, 40, 40, 40]]
    spread = 10 ** np.random.default_rng(0).uniform(-4, 3, (30, 4))
    return np.concatenate([chosen, spread]).T[:count]


def step(moves, rates):
    """The matrices of one step, shape (N, K, K)."""
    states = range(np.max(moves) + 1)
    hmm = blank(tuple(map(str, states)), rates.shape[1], dt=0.5, continuous=True)
    for (source, target), rate in zip(moves, rates, strict=True):
        hmm = hmm.transition(str(source), str(target), rate=rate)
    law = process_of(hmm).dynamics.law_under(jnp.int32(0), [])
    ones = jnp.ones(rates.shape[1])
    return jnp.array([[row.get(j, 0.0) * ones for j in states] for row in law]).transpose(2, 0, 1)


def generators(moves, rates):
    result = np.zeros((rates.shape[1], *[np.max(moves) + 1] * 2))
    for (source, target), rate in zip(moves, rates, strict=True):
        result[:, source, target] += 0.5 * rate
        result[:, source, source] -= 0.5 * rate
    return result


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("graph", GRAPHS)
def test_values_and_gradients_are_those_of_the_matrix_exponential(graph, x64):
    moves, rates = GRAPHS[graph], cases(len(GRAPHS[graph]))
    q = generators(moves, rates)
    weights = np.random.default_rng(1).normal(size=q.shape[1:])

    def summary(rates):
        return ((matrices := step(moves, rates)) * weights).sum(), matrices

    with jax.enable_x64(x64):
        slopes, matrices = map(np.asarray, jax.jit(jax.grad(summary, has_aux=True))(rates))
    tolerance = 1e-8 if x64 else 1e-4
    assert_allclose(matrices, linalg.expm(q), rtol=tolerance, atol=1e-15)
    assert (matrices >= 0).all()
    assert (matrices[1] == np.eye(len(weights))).all()
    for slope, direction in zip(slopes, generators(moves, np.eye(len(moves))), strict=True):
        expected = [(linalg.expm_frechet(each, direction)[1] * weights).sum() for each in q]
        assert_allclose(slope, expected, rtol=tolerance, atol=tolerance / 100)


def test_a_rare_run_of_moves_keeps_its_digits_and_its_second_derivative():
    def log_chance(rate):
        return jnp.log(step(GRAPHS["a chain"], jnp.full((3, 1), rate))[0, 0, 3])

    def expected(rate):
        return stats.gamma.logcdf(0.5, 3, scale=1 / rate)

    assert jax.jit(log_chance)(1e-5) == pytest.approx(expected(1e-5), abs=1e-4)
    assert np.isnan(jax.jit(log_chance)(-1.0))
    curvature = (expected(2.001) - 2 * expected(2.0) + expected(1.999)) / 1e-6
    assert jax.jit(jax.grad(jax.grad(log_chance)))(2.0) == pytest.approx(curvature, rel=1e-3)


def test_a_staged_stay_is_erlang_and_other_exits_compete_with_it():
    hmm = (
        blank(("E", "I", "A", "D"), size=40_000, num_times=6, dt=1.5, continuous=True)
        .transition("E", "I", rate=0.15, stages=3)
        .transition("E", "A", rate=0.05, stages=3)
        .transition("E", "D", rate=0.04)
    )
    states, times = np.asarray(hmm.simulate(jax.random.key(0)).states), 1.5 * np.arange(6)
    waiting = stats.gamma.sf(times, 3, scale=5 / 3) * np.exp(-0.04 * times)
    assert_allclose((states == 0).mean(axis=1), waiting, atol=0.008)
    assert (states[-1] == 1).sum() / (states[-1] == 2).sum() == pytest.approx(3, rel=0.05)
    assert states.max() == 3


@pytest.mark.parametrize("seed", range(4))
def test_any_number_of_stages_pass_within_a_step_and_only_one_move_is_made(seed):
    rng = np.random.default_rng(seed)
    count, rates = int(rng.integers(2, 13)), np.c_[cases(3), np.zeros(3)]
    hmm = blank(("E", "I", "A", "D"), size=rates.shape[1]).transition("I", "D", rate=9.0)
    hmm = hmm.transition("E", "I", rate=rates[0], stages=count).transition("E", "D", rate=rates[2])
    hmm = hmm.transition("E", "A", rate=rates[1], stages=count)
    law, chain = process_of(hmm).dynamics.law_under(jnp.int32(0), []), [0, *range(4, count + 3)]
    q = np.zeros((rates.shape[1], count + 3, count + 3))
    q[:, chain[:-1], chain[1:]] = count * (rates[0] + rates[1])[:, None]
    q[:, chain[-1], 1:3], q[:, chain, 3] = count * rates[:2].T, rates[2][:, None]
    expected = linalg.expm(q - q.sum(axis=2)[..., None] * np.eye(count + 3))
    for i in chain:
        for j, prob in law[i].items():
            assert_allclose(prob, expected[:, i, j], rtol=2e-4, atol=1e-8)
        assert_allclose(sum(law[i].values()), 1, atol=1e-5)


def test_stages_keep_the_mean_of_a_stay():
    """It ends on the first row after its time, as a stay at a plain rate does."""
    hmm = blank(size=20_000, num_times=40).transition("S", "I", rate=0.1, stages=8)
    rows = (np.asarray(hmm.simulate(jax.random.key(0)).states) == 0).sum(axis=0)
    assert rows.mean() == pytest.approx(10.5, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("returns", [False, True])
def test_shared_rates_beside_personal_ones_give_the_matrix_exponential(returns):
    moves = [(0, 1), (1, 2), (2, 3), *[(3, 0)] * returns]
    personal, shared = cases(1)[0], np.array([0.7, 30.0, 0.2])[: len(moves) - 1]

    def matrices(personal, shared):
        hmm = blank(tuple("0123"), len(personal), dt=0.5, continuous=True)
        for (source, target), rate in zip(moves, [personal, *shared], strict=True):
            hmm = hmm.transition(str(source), str(target), rate=rate)
        law, ones = process_of(hmm).dynamics.law_under(jnp.int32(0), []), jnp.ones(len(personal))
        return jnp.array([[row.get(j, 0.0) * ones for j in range(4)] for row in law]).T

    q = generators(moves, np.r_[personal[None], np.outer(shared, np.ones(len(personal)))])
    found, slopes = jax.jvp(matrices, (personal, shared), (0 * personal, np.eye(len(shared))[0]))
    direction = generators(moves, np.eye(len(moves)))[1]
    assert_allclose(found.mT, linalg.expm(q), rtol=1e-4, atol=1e-15)
    assert_allclose(slopes.mT, [linalg.expm_frechet(x, direction)[1] for x in q], atol=1e-5)


def test_long_steps_are_named():
    def warning(dt, stages=1, **options):
        hmm = blank(dt=dt, **options).transition("S", "I", rate=0.03)
        return long_step_warning(hmm.transition("I", "S", rate=1 / 7, stages=stages))

    assert "99% of those in 'I' leave it within one" in warning(30.0)
    assert "of those in 'I' leave it" in warning(30.0, stages=2)
    assert warning(1.0, stages=8) is None
    assert warning(3.0) is None
    assert warning(30.0, continuous=True) is None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stay", "onwards", "state"),
    [
        (dist.Gamma(4.0, 4 / 3), 0.01, "E"),
        (3.0, 0.01, "E"),
        (dist.Gamma(4.0, 4 / 21), 1 / 3, "I"),
        (dist.Gamma(4.0, 4 / 21), 0.01, None),
        (7.0, 0.01, None),
    ],
)
def test_long_steps_are_named_in_a_model_with_ages(stay, onwards, state):
    hmm = blank(("S", "E", "I"), dt=7.0).transition("S", "E", rate=0.03)
    found = long_step_warning(
        hmm.transition("E", "I", stay=stay).transition("I", "S", rate=onwards)
    )
    if state is None:
        assert found is None
    else:
        assert f"in '{state}'" in found
        assert "continuous" not in found
