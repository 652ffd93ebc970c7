"""Transformations, precision, exact zeros and long series."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support.chains import blank, forward, sis
from support.tiny import Y, tiny

import numpyro_simba as simba

KEY = jax.random.key(0)
SIMULATIONS = ["unconditional", "conditional", "mean_field"]


def log_prob(hmm, y, **options):
    return simba.SimBaCLFactor(hmm, **{"rng_key": KEY, "num_simulations": 5, **options}).log_prob(y)


def sir(shape, emission, beta=1.0, gamma=0.2, infected=0.0, background=0.0):
    return (
        blank("S I R".split(), shape[1], shape[0])  # noqa: SIM905
        .initial({"I": infected})
        .pressure("all", source="I")
        .transition("S", "I", rate=lambda t, p: beta * p["all"] + background)
        .transition("I", "R", rate=gamma)
        .observe(emission)
    )


@pytest.mark.parametrize(
    "simulation",
    [pytest.param(x, marks=[pytest.mark.slow] * (x != "unconditional")) for x in SIMULATIONS],
)
def test_derivatives_in_every_mode_match_finite_differences(simulation, float64):
    def value(z):
        emission = {"S": dist.Bernoulli(0.05), "I": dist.Bernoulli(z[3])}
        hmm = sis(Y.shape, beta=z[0], gamma=z[1], infected=z[2], emission=emission)
        return log_prob(hmm, Y, simulation=simulation, chunk_size=2)

    # Steps this small change no draw, so differences see the fixed gradient.
    z, steps = jnp.array([0.8, 0.3, 0.2, 0.9]), 1e-6 * jnp.eye(4)
    both = jax.jit(jax.vmap(jax.value_and_grad(value)))
    values, gradients = both(jnp.concatenate([z + steps, z - steps]))
    slope = (values[:4] - values[4:]) / 2e-6
    assert_allclose(gradients.mean(axis=0), slope, rtol=1e-6)
    assert_allclose(jax.jit(jax.jacfwd(value))(z), slope, rtol=1e-6)
    assert_allclose(
        jax.jit(jax.hessian(value))(z), (gradients[:4] - gradients[4:]) / 2e-6, rtol=1e-5, atol=1e-7
    )


@pytest.mark.slow
def test_gradient_through_large_blocks_and_edge_weights(float64):
    def value(weights):
        mixing = simba.Network([(0, 1), (1, 2), (2, 3)], weights, symmetric=True)
        return log_prob(
            sis(Y.shape, mixing=mixing), Y, blocks=[0, 0, 0, 1], simulation="mean_field"
        )

    weights, steps = jnp.array([1.0, 2.0, 0.5]), 1e-6 * jnp.eye(3)
    slope = [(value(weights + step) - value(weights - step)) / 2e-6 for step in steps]
    assert_allclose(jax.jit(jax.grad(value))(weights), slope, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("simulation", SIMULATIONS)
def test_exact_zeros_give_finite_derivatives(simulation):
    def value(z):
        hmm = sir((5, 3), simba.Reported({"I": z[2], "R": 1.0}), z[0], z[1])
        return log_prob(hmm, -np.ones((5, 3)), simulation=simulation)

    z = jnp.array([1.0, 0.2, 0.5])
    hessian, gradient = jax.jit(jax.jacfwd(lambda z: (jax.grad(value)(z),) * 2, has_aux=True))(z)
    # Nobody can be infected, so nothing being reported is certain.
    assert_allclose(np.append(hessian, gradient), 0, atol=1e-6)


def test_an_unreachable_state_that_fits_better_leaves_the_gradient_finite():
    y = np.ones((2000, 2))
    value = jax.value_and_grad(lambda b: log_prob(sis(y.shape, b, infected=0.0, background=0.0), y))
    assert_allclose(value(1.0), (4000 * np.log(0.05), 0), rtol=1e-6)


def test_padding_with_nan_equals_the_separate_series():
    y = np.random.default_rng(0).integers(2, size=(8, 3)).astype(float)
    lengths = (2, 5, 8)
    padded = np.where(np.arange(8)[:, None] < lengths, y, np.nan)

    def both(y):
        def value(rate):
            hmm = blank(size=y.shape[1], num_times=len(y)).initial({"I": 0.3})
            hmm = hmm.transition("S", "I", rate=rate).transition("I", "S", prob=0.4)
            return log_prob(hmm.observe({"S": dist.Bernoulli(0.1), "I": dist.Bernoulli(0.8)}), y)

        return np.array(jax.jit(jax.value_and_grad(value))(0.2))

    separate = sum(both(y[:length, n : n + 1]) for n, length in enumerate(lengths))
    assert_allclose(both(padded), separate, rtol=1e-5)


def test_no_observations_give_exactly_zero():
    y = np.full((5, 3), np.nan)
    assert jax.value_and_grad(lambda beta: log_prob(sis(y.shape, beta), y))(0.8) == (0, 0)


@pytest.mark.slow
@pytest.mark.parametrize("simulation", ["unconditional", "mean_field"])
def test_sharp_emissions_over_2000_rows_agree_across_precisions(simulation):
    def build(z):
        emission = {"S": dist.Normal(0.0, 0.03), "I": dist.Normal(z[2], 0.03)}
        # An interaction too weak for the rare draws that rounding changes to matter.
        return sis((2000, 4), beta=z[0], gamma=z[1], background=0.1, emission=emission)

    z = np.array([0.01, 0.3, 1.0])
    y = np.asarray(build(z).simulate(KEY).observations)

    def both():
        value = jax.value_and_grad(lambda z: log_prob(build(z), y, simulation=simulation))
        return np.append(*jax.jit(value)(jnp.asarray(z)))

    single = both()
    with jax.enable_x64():
        # The scores have standard deviations of 20 to 2000, so 0.02 is nothing.
        assert_allclose(single, both(), rtol=1e-3, atol=0.02)


def test_a_state_that_was_all_but_ruled_out_can_come_back():
    # Early data favour I by e^1000 and more, and there is no way back from I. Later data favour S.
    y = np.concatenate([np.ones((3, 1)), np.zeros((20, 1)), [[3.0]]])
    hmm = blank(("S", "I", "unreachable"), 1, len(y)).transition("S", "I", prob=0.1)
    means = np.array([0.0, 1.0, 3.0])
    hmm = hmm.observe({s: dist.Normal(m, 0.02) for s, m in zip(hmm.states, means, strict=True)})
    matrix = [[0.9, 0.1, 0], [0, 1, 0], [0, 0, 1]]
    expected = forward([1, 0, 0], matrix, stats.norm.logpdf(y[..., None], means, 0.02))
    assert_allclose(log_prob(hmm, y), expected.sum(), rtol=1e-5)


def test_an_outlier_in_a_large_block_is_finite():
    y = np.zeros((4, 3))
    y[2, 1] = 100.0
    emission = {"S": dist.Normal(0, 1), "I": dist.Normal(1, 1), "R": dist.Normal(100, 1)}
    value = jax.value_and_grad(lambda b: log_prob(sir(y.shape, emission, b), y, blocks=[0] * 3))
    assert_allclose(value(1.0), (stats.norm.logpdf(y).sum(), 0), rtol=1e-6)


@pytest.mark.parametrize("log_space", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_long_random_chains_match_the_forward_algorithm(seed, log_space):
    generator = np.random.default_rng(seed)
    matrix, table = generator.dirichlet(np.ones(3), 3), generator.dirichlet(np.ones(4), 3)
    hmm = blank(("a", "b", "c"), 5, 2000).initial({"b": 0.5, "c": 0.5})
    for i, j in np.argwhere(1 - np.eye(3)):
        hmm = hmm.transition(hmm.states[i], hmm.states[j], prob=matrix[i, j])
    hmm = hmm.observe(dict(zip(hmm.states, map(dist.Categorical, table), strict=True)))
    y = generator.integers(4, size=(2000, 5))
    actual = simba.SimBaCLFactor(hmm, log_space=log_space).block_log_prob(y)
    assert_allclose(actual, forward([0, 0.5, 0.5], matrix, np.log(table.T[y])), rtol=3e-6)


def test_channels_multiply_and_each_state_keeps_its_own_support():
    counts, titres = (
        np.array([[0, 2], [np.nan, 0], [1, 0]]),
        np.array([[0.5, np.nan], [2, 1], [3, -1]]),
    )
    hmm = blank(size=2, num_times=3).initial({"I": 0.4}).transition("I", "S", prob=0.3)
    hmm = hmm.observe({"S": dist.Delta(0.0), "I": dist.Poisson(1.5)})
    hmm = hmm.observe({"S": dist.Normal(0.0, 1.0), "I": dist.LogNormal(np.array([0.0, 1.0]), 1.0)})
    first = np.stack([np.where(counts == 0, 0, -np.inf), stats.poisson.logpmf(counts, 1.5)], -1)
    second = np.stack(
        [stats.norm.logpdf(titres), stats.lognorm.logpdf(titres, 1, 0, [1, np.e])], -1
    )
    logs = np.where(np.isnan(counts)[..., None], 0, first) + np.where(np.isnan(second), 0, second)
    expected = forward([0.6, 0.4], [[1, 0], [0.3, 0.7]], logs)
    assert_allclose(log_prob(hmm, np.stack([counts, titres], -1)), expected.sum(), rtol=1e-5)


def test_a_single_row_observes_the_initial_state():
    assert_allclose(log_prob(sis((1, 2)), [[1, 0]]), np.log(0.22 * 0.78), rtol=1e-6)


def test_permuting_the_individuals_permutes_the_terms():
    y, order = (
        np.asarray(sis((6, 9)).simulate(KEY).observations),
        np.random.default_rng(1).permutation(9),
    )
    labels = np.array(list("abacbdaee"))

    def terms(order):
        hmm = sis(y.shape, infected=np.linspace(0.1, 0.5, 9)[order], mixing=simba.Groups(order % 2))
        factor = simba.SimBaCLFactor(hmm, blocks=labels[order], simulation="mean_field")
        return factor.block_log_prob(y[:, order])

    assert_allclose(terms(order), terms(np.arange(9)), rtol=1e-5)


@pytest.mark.slow
def test_a_model_passes_through_jit_with_its_closures():
    def terms(hmm):
        return log_prob(hmm, Y, feedback=True)

    hmm = tiny("sparse")[0]
    assert_allclose(jax.jit(terms)(hmm), terms(hmm), rtol=1e-5)
    assert jax.tree.structure(tiny("sparse", beta=3.0)[0]) == jax.tree.structure(hmm)
