"""Routes, infectors and offspring along known histories."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm
from support import households
from support.chains import blank
from support.histories import sources_along

import numpyro_simba as simba
from numpyro_simba.answers.infections import draw_jumps
from numpyro_simba.hmm.transitions.laws import Jump

HOMES = simba.Groups(np.arange(12) // 4)
SPELLINGS = [
    lambda p: p["I"] + 0.5 * p["A"],
    lambda p: 3 * (p["I"] + 0.5 * p["A"]) / jnp.maximum(p["alive"], 1),
    lambda p: 3 * (p["I"] + 0.3 * p["A"]) / (p["S"] + p["I"] + p["A"] + p["R"] + 0.1),
    lambda p: jnp.sqrt(p["I"] + p["A"]) * jnp.exp(-0.2 * p["R"]),
    lambda p: (p["I"] + p["A"] > 0) * (1 + p["alive"]) / 5,
    lambda p: p["I"] * p["A"] + p["A"] / (1 + p["I"]),
]


def random_model(seed):
    """S, and perhaps R, are infected into E or A. E leads through L to I, and I and A end in R."""
    draw, shape = np.random.default_rng(seed), (8, 24)
    labels, ties = draw.integers(4, size=shape), draw.random((24, 24)) < 0.2
    mixings = [simba.Groups(labels[0]), simba.Groups(labels), simba.Network(1.0 * ties)]
    mixing, force = mixings[draw.integers(3)], SPELLINGS[seed % len(SPELLINGS)]
    beta, background = draw.uniform(0.1, 0.4), draw.choice([0.0, 0.05])
    hmm = blank(tuple("SELIAR"), 24, 8).initial(dict.fromkeys("ELIAR", 0.08))
    if draw.random() < 0.5:
        hmm = hmm.present(draw.random(shape) < 0.85)
    for state in "SIAR":
        hmm = hmm.pressure(state, source=state, mixing=mixing, weight=draw.uniform(0.5, 1.5, 24))
    hmm = (
        hmm.pressure("alive", source=tuple("SELIAR"), mixing=mixing)
        .transition("S", "E", rate=lambda t, p: beta * force(p) + background)
        .transition("S", "A", rate=lambda t, p: 0.3 * beta * force(p))
        .transition("S", "R", rate=0.03)
        .transition("E", "L", rate=1.5, stages=int(draw.integers(1, 3)))
        .transition("L", "I", prob=0.8)
        .transition("I", "R", rate=lambda t, p: 0.4 / (1 + p["I"]))
        .transition("A", "R", rate=lambda t, p: 0.05 * p["alive"])
        .transition("R", "S", rate=0.3)
    )
    if draw.random() < 0.5:
        hmm = hmm.transition("S", "I", rate=0.04)
    if draw.random() < 0.5:
        hmm = hmm.transition("R", "E", rate=lambda t, p: 0.2 * beta * force(p))
    return hmm


@pytest.mark.parametrize(
    "seed", [1, 2, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (0, 3, 4, 5))]
)
def test_the_routes_add_up_to_the_incidence(seed):
    hmm = random_model(seed)
    states = np.array([hmm.simulate(jax.random.key(k)).states for k in range(10)])
    sources = sources_along(hmm, states)
    is_case, there = np.isin(states, [1, 2, 3, 4]), states >= 0
    caught = is_case[:, 1:] & ~is_case[:, :-1] & there[:, :-1]
    assert caught.sum() > 30
    assert list(sources.counts.indexes["route"][:4]) == ["I", "A", "background", "initial"]
    assert_array_equal(sources.counts[:, 1:, :3].sum("route"), caught.sum(axis=2))
    assert_array_equal(sources.counts[:, 0].sum("route"), is_case[:, 0].sum(axis=1))
    arrived = (is_case[:, 1:] & ~there[:, :-1]).sum(axis=2)
    assert_array_equal(sources.counts[:, 1:, 3:].sum("route"), arrived)
    table, passed_on = sources.reproduction_number(), sources.summary()["mean"][["I", "A"]].sum()
    assert_allclose(sources.offspring.sum(), passed_on)
    assert_allclose(table["cases"].sum(), sources.summary()["mean"].sum())


def test_frequencies_are_split_exactly_even_where_everyone_else_is_infected():
    def rate(t, p):
        return 0.05 + sum(
            beta * (p[f"I{at}"] + 0.3 * p[f"A{at}"]) / sum(p[k + at] for k in "SIA")
            for at, beta in (("_home", 0.6), ("_all", 0.9))
        )

    hmm = blank(("S", "I", "A"), 12, 2)
    for at, mixing in (("_home", HOMES), ("_all", simba.Homogeneous())):
        for state in "SIA":
            hmm = hmm.pressure(state + at, source=state, mixing=mixing)
    before = np.array([0, 1, 2, 2, 1, 1, 0, 0, 0, 0, 0, 0])
    history = [before, before + (np.arange(12) == 0)]
    found = sources_along(hmm.transition("S", "I", rate=rate), [history] * 1500).individuals.loc[0]
    parts = {"I_home": 0.2, "A_home": 0.12, "I_all": 2.7 / 11, "A_all": 0.54 / 11}
    parts = pd.Series(parts | {"background": 0.05, "initial": 0})
    assert_allclose(found[parts.index], parts / parts.sum(), atol=0.035)
    assert len(found) == len(parts)


def test_a_rate_that_is_nan_without_its_pressures_is_an_error():
    hmm = blank(("S", "I", "A"), 3, 2).pressure("I", source="I").pressure("A", source="A")
    hmm = hmm.transition(
        "S", "I", rate=lambda t, p: (p["I"] ** 2 + p["A"] ** 2) / (p["I"] + p["A"])
    )
    with pytest.raises(ValueError, match="S -> I is not a positive number for individual 0 at row"):
        sources_along(hmm, [[[0, 1, 2], [1, 1, 2]]])


def expected_jumps(generator, source, target):
    """Of one kind within a step, by its two ends: Van Loan's integral."""
    size, one = len(generator), np.zeros_like(generator)
    one[source, target] = generator[source, target]
    whole = expm(np.block([[generator, one], [0 * one, generator]]))
    return whole[:size, size:] / np.maximum(whole[:size, :size], 1e-300)


@pytest.mark.parametrize("seed", range(6))
def test_jumps_within_a_step_have_the_right_means(seed):
    draw = np.random.default_rng(seed)
    rates = draw.lognormal(seed - 3, 1, (4, 4)) * (draw.random((4, 4)) < 0.6) * (1 - np.eye(4))
    generator = rates - np.diag(rates.sum(axis=1))
    arrows, ends = np.argwhere(rates), np.argwhere(expm(generator) > 1e-12)
    hazards = np.tile(rates[rates > 0][:, None], 2000 * len(ends))
    jumps = [Jump(0, i, j, 1) for i, j in arrows]
    cells, made = draw_jumps(draw, jumps, hazards, *np.repeat(ends, 2000, axis=0).T)
    found = np.zeros((len(arrows), len(ends)))
    np.add.at(found, (made, cells // 2000), 1 / 2000)
    expected = np.array([expected_jumps(generator, *arrow)[*ends.T] for arrow in arrows])
    assert (abs(found - expected) < 0.002 + 5 * np.sqrt(abs(expected) / 2000)).all()


def test_in_continuous_time_infections_are_counted_between_the_rows():
    hmm = (
        blank(("S", "I", "R"), 91, 2, dt=2.0, continuous=True)
        .pressure("all", source="I", weight=np.eye(91)[90])
        .transition("S", "I", rate=lambda t, p: 0.3 * p["all"] + 0.1)
        .transition("S", "R", rate=0.3)
        .transition("I", "R", rate=0.2)
        .transition("R", "S", rate=0.5)
    )
    ends = np.repeat(np.argwhere(np.ones((3, 3))), 10, axis=0)
    found = sources_along(hmm, [np.vstack([ends, [1, 1]]).T] * 200).individuals
    generator = 2 * np.array([[-0.7, 0.4, 0.3], [0, -0.2, 0.2], [0.5, 0, -0.5]])
    by_ends = found[["all", "background"]][:90].to_numpy().reshape(3, 3, 10, 2).mean(axis=2)
    assert_allclose(by_ends, expected_jumps(generator, 0, 1)[..., None] * [0.75, 0.25], atol=0.045)


def test_a_chain_of_cases_gives_its_offspring_to_the_right_infection():
    # 0 infects 1 and 2 and recovers; 2 infects 0 again, who infects 3 and is ill at the end.
    ties = np.zeros((4, 4))
    ties[[1, 2, 0, 3], [0, 0, 2, 0]] = 1
    hmm = blank(size=4, num_times=6).pressure("ties", source="I", mixing=simba.Network(ties))
    hmm = hmm.transition("S", "I", rate=lambda t, p: p["ties"]).transition("I", "S", rate=0.5)
    history = [[1, 0, 0, 0], [1, 1, 0, 0], [0, 0, 1, 0], [1, 0, 0, 0], [1, 0, 0, 1], [1, 0, 0, 0]]
    sources = sources_along(hmm, [history] * 3)
    table = sources.reproduction_number()
    assert list(sources.offspring) == [3, 0, 1, 0]
    for column in ("mean", "low", "high"):
        assert_array_equal(table[column], [2, 0, 1, 1, 0, np.nan])
    assert list(table["cases"]) == [1, 1, 1, 1, 1, 0]
    assert list(table.index[table["cut_short"]]) == [3]


def test_offspring_agree_with_simulations_in_which_the_infectors_are_known():
    hmm, inside, errors, pairs = households.epidemic((15, 150), **households.TRUTH), [], [], []
    for seed in range(12):
        states, _, infections = households.simulate(seed, 15, 150)
        rows, _, infectors, _ = infections[infections[:, 2] >= 0].T
        is_new = np.diff(states, axis=0, prepend=0) > 0
        since = np.maximum.accumulate(is_new * np.arange(15)[:, None])[rows - 1, infectors]
        real = pd.Series(np.bincount(since, minlength=15)) / is_new.sum(axis=1)
        sources = sources_along(hmm, [states] * 40)
        table = sources.reproduction_number(0.9).assign(real=real).dropna()
        inside += list(table.eval("low <= real <= high"))
        errors += list(table["real"] - table["mean"])
        pairs += zip(sources.offspring, np.bincount(infectors, minlength=150), strict=True)
        assert table["cut_short"].iloc[-1]
    assert np.mean(inside) > 0.85
    assert abs(np.mean(errors)) < 0.05
    assert_allclose(np.polyfit(*np.transpose(pairs), 1), [1, 0], atol=0.05)
