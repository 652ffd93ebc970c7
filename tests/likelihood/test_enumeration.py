"""Every variant of the likelihood against brute force on tiny models."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from support.enumeration import Enumeration, members_of
from support.tiny import Y, tiny

import numpyro_simba as simba

KEY = jax.random.key(7)
SINGLES, PAIRS, UNEQUAL = [0, 1, 2, 3], [0, 0, 1, 1], ["b", "a", "b", "b"]
# With this many simulations a block's Monte Carlo error is at most about 0.003.
MANY, TOLERANCE = 400_000, 0.012

CASES = [
    ("homogeneous", 2, SINGLES, "builder"),
    ("homogeneous", 3, PAIRS, "builder"),
    ("groups", 3, SINGLES, "builder"),
    ("nested", 2, UNEQUAL, "builder"),
    ("weighted", 2, [1, 0, 2, 1], "builder"),
    ("sparse", 3, SINGLES, "builder"),
    ("dense", 2, UNEQUAL, "builder"),
    ("spatial", 2, SINGLES, "builder"),
    ("cutoff", 2, PAIRS, "builder"),
    ("own", 2, PAIRS, "builder"),
    ("dense", 3, SINGLES, "kernel"),
    ("homogeneous", 2, [1, 0, 2, 1], "kernel"),
]


def terms(hmm, y=Y, **options):
    return simba.SimBaCLFactor(hmm, rng_key=KEY, **options).block_log_prob(y)


def all_but_the_first_slow(cases):
    return [cases[0], *(pytest.param(*x, marks=pytest.mark.slow) for x in cases[1:])]


@pytest.mark.parametrize(
    ("kind", "num_states", "blocks", "style"),
    all_but_the_first_slow(CASES),
    ids=str,
)
def test_simulation_converges_to_the_marginals(kind, num_states, blocks, style):
    hmm, twin = tiny(kind, num_states, style=style)
    exact = np.array([twin().exact(members) for members in members_of(blocks)])
    approximate = np.array([twin().without_feedback(members) for members in members_of(blocks)])
    assert abs(exact - approximate).max() > 3 * TOLERANCE
    options = {"blocks": blocks, "num_simulations": MANY}
    assert_allclose(terms(hmm, **options), approximate, atol=TOLERANCE)
    assert_allclose(terms(hmm, **options, feedback=True), exact, atol=TOLERANCE)


@pytest.mark.parametrize(("kind", "num_states", "blocks", "style"), CASES[1::2], ids=str)
def test_mean_field(kind, num_states, blocks, style):
    hmm, twin = tiny(kind, num_states, style=style)
    expected = twin().mean_field(members_of(blocks))
    assert_allclose(terms(hmm, blocks=blocks, simulation="mean_field"), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("num_states", "blocks"), [(3, SINGLES), (2, PAIRS), (2, UNEQUAL)], ids=str
)
def test_conditional(num_states, blocks):
    hmm, twin = tiny("nested", num_states, y=Y[:3])
    actual = terms(hmm, Y[:3], blocks=blocks, simulation="conditional", num_simulations=MANY)
    assert_allclose(actual, twin().conditional(members_of(blocks)), atol=TOLERANCE)


@pytest.mark.parametrize(("log_space", "num_tables"), [(None, 1), (True, 3)])
def test_blocks_of_several_sizes_share_a_table(log_space, num_tables):
    blocks, generator = np.array([0, 1, 2, 0, 3, 1, 1, 0, 1, 3]), np.random.default_rng(0)
    contacts = generator.uniform(size=(10, 10)) * (1 - np.eye(10))
    y, positive = generator.integers(2, size=(4, 10)), np.array([0.1, 0.8])
    hmm = (
        simba.IndividualHMM(("S", "I"), num_individuals=10, num_times=4)
        .initial({"I": 0.3})
        .pressure("near", source="I", mixing=simba.Network(contacts))
        .transition("S", "I", rate=lambda t, p: 0.4 * p["near"])
        .transition("I", "S", prob=0.3)
        .observe({"S": dist.Bernoulli(positive[0]), "I": dist.Bernoulli(positive[1])})
    )

    def next_law(t, x, n, own):
        well = 0.3 if own else np.exp(-0.4 * contacts[n] @ x[:, 1])
        return [well, 1 - well]

    emission = np.where(y[..., None], positive, 1 - positive)
    twin = Enumeration(np.tile([0.7, 0.3], (10, 1)), next_law, emission)
    factor = simba.SimBaCLFactor(hmm, blocks=blocks, simulation="mean_field", log_space=log_space)
    assert len(factor._likelihood.layout.buckets) == num_tables
    assert_allclose(factor.block_log_prob(y), twin.mean_field(members_of(blocks)), atol=1e-5)


@pytest.mark.parametrize(("num_states", "style"), [(2, "kernel"), (3, "builder"), (2, "stacked")])
def test_one_block_of_everyone_is_exact(num_states, style, float64):
    hmm, twin = tiny("sparse and homogeneous", num_states, style=style)
    assert_allclose(terms(hmm, blocks=["all"] * 4, feedback=True), [twin().exact()], rtol=1e-10)


@pytest.mark.parametrize(
    ("kind", "blocks", "simulation", "general"),
    all_but_the_first_slow(
        [
            ("homogeneous", SINGLES, "unconditional", "dense"),
            ("nested", [0, 0, 1, 2], "conditional", "dense"),
            ("nested", SINGLES, "unconditional", "kernel"),
            ("sparse and homogeneous", UNEQUAL, "unconditional", "dense"),
            ("sparse", PAIRS, "unconditional", "stacked"),
            ("crossed", SINGLES, "unconditional", "dense"),
        ]
    ),
    ids=str,
)
def test_fast_feedback_equals_the_general_route(kind, blocks, simulation, general, float64):
    def value(beta, style):
        # With no background rate, removing the only infected makes a move impossible.
        hmm, _ = tiny(kind, beta=beta, style=style, background=0.0)
        return terms(hmm, blocks=blocks, simulation=simulation, feedback=True, num_simulations=40)

    fast, slow = (jax.jvp(lambda b, s=s: value(b, s), (2.0,), (1.0,)) for s in ("builder", general))
    assert np.isfinite(fast).all()
    assert_allclose(fast, slow, rtol=1e-8)


@pytest.mark.slow
def test_local_feedback_stays_inside_the_split_block():
    def run(hmm, blocks, feedback):
        return terms(hmm, blocks=blocks, max_block_size=1, feedback=feedback)

    everyone, _ = tiny("nested")
    full, none = run(everyone, PAIRS, True), run(everyone, PAIRS, False)
    assert_allclose(run(everyone, [0] * 4, "local"), full, atol=1e-5)
    # The last individual has no other part to hear from; the first three have.
    local = run(everyone, [0, 0, 0, 1], "local")
    assert local[3] == pytest.approx(float(none[3]), abs=1e-5)
    assert abs(local - full)[:3].max() > 1e-3
    assert abs(local - none)[:3].max() > 1e-2
    assert_allclose(run(tiny("nested", style="kernel")[0], [0, 0, 0, 1], "local"), local, atol=1e-4)


@pytest.mark.slow
def test_gumbel_value_and_gradient_approach_the_true_ones():
    def value(beta, temperature):
        options = {"gradient": "gumbel", "temperature": temperature, "num_simulations": MANY}
        return terms(tiny(beta=beta)[0], **options).sum()

    def truth(beta):
        return sum(tiny(beta=beta)[1]().without_feedback([n]) for n in range(4))

    relaxed, slope = jax.value_and_grad(value)(1.0, 0.05)
    fixed = jax.grad(lambda beta: terms(tiny(beta=beta)[0], num_simulations=MANY).sum())(1.0)
    true_slope = (truth(1.001) - truth(0.999)) / 0.002
    assert relaxed == pytest.approx(truth(1.0), abs=0.1)
    assert abs(slope - true_slope) < 0.3 * abs(fixed - true_slope)


@pytest.mark.slow
@pytest.mark.parametrize("simulation", ["unconditional", "conditional"])
def test_cold_gumbel_draws_with_blocks_are_the_discrete_ones(simulation):
    hmm, twin = tiny("sparse", 3, y=Y[:2])
    # Over one step only the draws at row 0 matter, and there a block's members are independent.
    blocks = members_of(PAIRS)
    expected = twin().conditional(blocks)
    if simulation == "unconditional":
        expected = [twin().without_feedback(members) for members in blocks]
    options = {"gradient": "gumbel", "temperature": 0.005, "num_simulations": MANY}
    assert_allclose(
        terms(hmm, Y[:2], blocks=PAIRS, simulation=simulation, **options), expected, atol=TOLERANCE
    )
