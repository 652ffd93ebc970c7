"""Answers describe the study that was done."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support.chains import PERFECT, blank
from support.histories import sources_along

import numpyro_simba as simba
from numpyro_simba.answers.sources import last_rows_followed
from numpyro_simba.program.space import space_at

KEY, HOME = jax.random.key(0), np.arange(160) // 4


def model(hmm, y):
    simba.SimBaCLFactor(hmm, simulation="mean_field").factor("y", y)


def check(hmm, y):
    return simba.check_fit(KEY, model, {}, model_args=(hmm, y), num_draws=20)


@pytest.mark.slow
def test_a_check_warns_where_results_decided_who_was_tested():
    hmm = blank(size=200, num_times=8).initial({"I": 0.2}).transition("S", "I", rate=0.1)
    hmm = hmm.observe({("S", "I"): dist.Bernoulli(0.5)}).observe(PERFECT)
    y = np.array(hmm.simulate(KEY).observations)
    had_positive = np.cumsum(y[..., 1], axis=0) > y[..., 1]
    rules = {
        "beside a negative result in channel 0": y[..., 0] == 0,
        "after a positive result in channel 1": had_positive,
    }
    for rule, untested in rules.items():
        with pytest.warns(simba.InferenceWarning, match=f"Channel 1 is hardly ever .* {rule}"):
            check(hmm, np.dstack([y[..., 0], np.where(untested, np.nan, y[..., 1])]))
    check(hmm, np.where(np.random.default_rng(0).random(y.shape) < 0.6, np.nan, y))


@pytest.mark.slow
def test_a_check_warns_where_each_clock_starts_at_the_first_case():
    hmm = blank(size=160, num_times=12).introduce({"I": 1.0}, groups=HOME)
    hmm = hmm.pressure("home", source="I", mixing=simba.Groups(HOME))
    hmm = hmm.transition("S", "I", rate=lambda t, p: 0.1 * p["home"]).observe(PERFECT)
    y = np.array(hmm.simulate(KEY).observations)
    check(hmm, y)
    first = np.where(y.any(axis=0), y.argmax(axis=0), 99).reshape(-1, 4).min(axis=1)[HOME]
    rows = np.arange(12)[:, None] + first - 1
    aligned = np.where(rows < 12, np.take_along_axis(y, np.minimum(rows, 11), axis=0), np.nan)
    with pytest.warns(simba.InferenceWarning, match="In 40 of 40 groups .* at time 1"):
        check(hmm, aligned)


@pytest.mark.slow
def test_a_check_warns_where_one_outbreak_starts_at_its_first_case():
    hmm = blank(size=30, num_times=300).introduce({"I": 1.0}, groups=np.zeros(30, int))
    hmm = hmm.pressure("all", source="I").observe(PERFECT)
    hmm = hmm.transition("S", "I", rate=lambda t, p: 0.003 * p["all"])
    y = np.array(hmm.simulate(KEY).observations)
    check(hmm, y)
    rows = np.minimum(np.arange(300) + y.any(axis=1).argmax() - 1, 299)
    with pytest.warns(simba.InferenceWarning, match="at time 1, and only 0 of 20 simulations"):
        check(hmm, y[rows])


def test_follow_up_ends_where_the_tests_stop_for_longer_than_usual():
    tests = ["x..x..x..x", "x..x..x...", "x..x...x..", "x..x......", "..........", "x.      x."]
    cells = np.array([list(each) for each in tests]).T
    hmm = blank(size=6, num_times=10).present(cells != " ").observe(PERFECT)
    space = space_at(model, {}, (hmm, np.where(cells == "x", 0.0, np.nan)), None)
    assert_array_equal(last_rows_followed(space.evaluations[0]), [9, 9, 9, 3, -1, 9])


def test_infections_after_follow_up_are_counted_apart():
    hmm = blank(size=3, num_times=3).pressure("all", source="I")
    hmm = hmm.transition("S", "I", rate=lambda t, p: p["all"])
    history = [[1, 0, 0], [1, 1, 0], [1, 1, 1]]
    sources = sources_along(hmm, [history] * 4, last_rows=[2, 1, 1])
    table = sources.summary().loc["all"]
    assert (table["mean"], table["after_follow_up"], sources.offspring.sum()) == (1, 1, 1)
    assert list(sources.infectors["infected"]) == [1]
    assert sources.reproduction_number()["cases"].sum() == 3
    assert "after_follow_up" not in sources_along(hmm, [history] * 4).summary()
    nothing = sources_along(hmm, [np.zeros((3, 3), int)] * 2)
    assert nothing.summary(by=[0, 0, 1])["mean"].sum() == len(nothing.infectors) == 0
    assert nothing.reproduction_number()["mean"].isna().all()


def test_a_move_that_a_stay_or_a_rate_can_make_is_an_infection_only_by_the_rate():
    hmm = blank(("S", "L", "I"), 101, 2).pressure("all", source="I")
    hmm = hmm.transition("S", "L", rate=lambda t, p: p["all"])
    hmm = hmm.transition("L", "I", rate=lambda t, p: 0.2 * p["all"])
    hmm = hmm.transition("L", "I", stay=dist.Exponential(0.5))
    history = [[2] + [1] * 100, [2] * 101]
    by_rate, by_stay = -np.expm1(-0.2), np.exp(-0.2) * -np.expm1(-0.5 * 1.5)
    found = sources_along(hmm, [history] * 100).summary().loc["all", "mean"]
    assert_allclose(found, 100 * by_rate / (by_rate + by_stay), atol=1.5)
