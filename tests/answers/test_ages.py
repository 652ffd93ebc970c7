"""Answers for models with stays, profiles, emissions by age, entries and introductions."""

import math

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support.ages import Design, E, I, S
from support.chains import blank
from support.histories import sources_along

import numpyro_simba as simba

KEY = jax.random.key(0)
SIZE, DAYS, BETA = 120, 24, 0.7
HOME = np.arange(SIZE) // 4
# The chance of each generation time, from 1 day up.
GENERATION = np.diff(np.append(0, stats.gamma(3.0).cdf(np.arange(DAYS) + 1.5)))


def households():
    return (
        blank(("S", "E", "I"), SIZE, DAYS)
        .introduce({"E": 1.0}, groups=HOME)
        .pressure("home", source=("E", "I"), mixing=simba.Groups(HOME), profile=dist.Gamma(3.0))
        .transition("S", "E", rate=lambda t, p: BETA * p["home"])
        .transition("E", "I", stay=2)
    )


def branching(seed):
    """Each case meets each housemate at Poisson times, and the first to meet one infects them."""
    draw = np.random.default_rng(seed)
    infected, infectors = np.full(SIZE, np.inf), np.full(SIZE, -1)
    infected[::4] = draw.integers(1, DAYS, SIZE // 4)
    for day in range(DAYS - 1):
        cases = np.flatnonzero(infected <= day)
        rates = BETA * GENERATION[day - infected[cases].astype(int)]
        waits = draw.exponential(1 / rates, (SIZE, len(cases)))
        waits[(HOME[:, None] != HOME[cases]) | np.isfinite(infected)[:, None]] = np.inf
        for n in np.flatnonzero(waits.min(axis=1, initial=np.inf) < 1):
            infected[n], infectors[n] = day + 1, cases[waits[n].argmin()]
    ages = np.arange(DAYS)[:, None] - infected
    return (ages >= 0) + 1 * (ages >= 2), infectors


@pytest.mark.slow
def test_links_and_offspring_agree_with_simulations_in_which_the_infectors_are_known():
    hmm, links, offspring = households(), [], []
    for seed in range(15):
        states, infectors = branching(seed)
        sources = sources_along(hmm, [states] * 30)
        by_route = {"home": (infectors >= 0).sum(), "background": 0, "initial": 0}
        assert sources.summary()["mean"].to_dict() == by_route | {"introduction": SIZE // 4}
        assert_array_equal(sources.individuals["introduction"], np.arange(SIZE) % 4 == 0)
        pairs = sources.infectors.query("probability < 1")
        links += zip(pairs.probability, infectors[pairs.infected] == pairs.infector, strict=True)
        real = np.bincount(infectors[infectors >= 0], minlength=SIZE)
        offspring += zip(sources.offspring, real, strict=True)
    assert len(links) > 400
    assert_allclose(np.polyfit(*np.transpose(links), 1), [1, 0], atol=0.2)
    assert_allclose(np.polyfit(*np.transpose(offspring), 1), [1, 0], atol=0.05)


def test_a_profile_weighs_the_infectors_and_says_which_times_are_cut_short():
    infected = np.full(SIZE, np.inf)
    infected[:3], infected[4::4] = (1, 5, 7), np.arange(SIZE // 4 - 1) % (DAYS - 1) + 1
    ages = np.arange(DAYS)[:, None] - infected
    sources = sources_along(households(), [(ages >= 0) + 1 * (ages >= 2)] * 400)
    share = GENERATION[5] / GENERATION[[5, 1]].sum()
    assert_allclose(sources.offspring[:3], [1 + share, 1 - share, 0], atol=0.05)
    left = 1 - np.append(0, GENERATION.cumsum())[DAYS - 1 - np.arange(1, DAYS)]
    assert_array_equal(sources.reproduction_number()["cut_short"][1:], left > 0.05)


def enumerated(design, y, num_steps):
    """Each one's chance of each state given all the data, and then over some further steps."""
    total, cells = design.exact(y), np.ndindex(design.T, design.N, 3)
    with np.errstate(divide="ignore"):
        logs = [
            design.exact(y, lambda t, people, c=c: t != c[0] or people[c[1]].state == c[2])
            for c in cells
        ]
    smoothed = np.exp(np.reshape(logs, (design.T, design.N, 3)) - total)
    masses, rows = design.first_populations(), np.zeros((design.T + num_steps, design.N, 3))
    design.there = np.vstack([design.there, np.ones((num_steps + 1, design.N), bool)])
    for t, row in enumerate(rows):
        onward = {}
        for key, mass in masses.items():
            if t < design.T:
                mass *= math.prod(design.seen(t, n, x, y) for n, x in enumerate(key[0]))
            row[range(design.N), [x.state for x in key[0]]] += mass
            for after, chance in design.next_populations(t, *key).items() if mass else ():
                onward[after] = onward.get(after, 0) + mass * chance
        masses = onward
    design.there = design.there[: design.T]
    return smoothed, rows[design.T - 1 :] / np.exp(total)


FEATURES = "stay second profile titre entry introduce"
# Titres, and reports of entry into I.
Y = np.full((4, 2, 2), np.nan)
Y[2:, :, 0], Y[..., 1] = [[1.2, 0.1], [1.9, 0.9]], simba.UNREPORTED
Y[3, 0, 1] = I


def model(y, features=FEATURES):
    """Its one parameter is independent of the hidden paths, so that enumeration needs no prior."""
    numpyro.sample("other", dist.Normal(numpyro.sample("mean", dist.Normal())), obs=0.5)
    simba.SimBaCLFactor(Design(features).hmm(), simulation="mean_field").factor("y", y)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::numpyro_simba.InferenceWarning")
@pytest.mark.parametrize("method", ["exact", pytest.param("composite", marks=pytest.mark.study)])
def test_the_answers_of_an_analysis_match_enumeration(method, tmp_path):
    smoothed, future = enumerated(Design(FEATURES), Y, 3)
    analysis = simba.infer(KEY, model, model_args=(Y,), method=method, progress_bar=False)
    analysis.save(tmp_path / "ages.nc")
    analysis = simba.load(tmp_path / "ages.nc", model, model_args=(Y,))
    states, forecast, sources = analysis.states(), analysis.forecast(3), analysis.sources()
    assert_allclose(states.smoothed, smoothed, atol=0.11)
    assert_allclose(forecast.probabilities, future, atol=0.11)
    assert_allclose(states.filtered.sum("state"), 1, atol=1e-5)
    assert (sources.counts.sel(route="introduction").sum("time") == 1).all()
    caught = (states.incidence("E")["mean"] + 0).sum()
    assert_allclose(sources.summary()["mean"].sum(), caught, atol=0.4)
    check = analysis.check()
    assert check.positives.loc[1, "observed"].tolist() == [0, 0, 0, 1]
    assert check.positives.loc[(1, 0), "high"] == 0
    simba.plots.heatmap(states, "E")
    simba.plots.prevalence(forecast, "I", data=check)
    simba.plots.infectors(sources).figure.canvas.draw()
    plt.close("all")


@pytest.mark.slow
def test_a_forecast_without_an_analysis_goes_on_from_the_ages_reached():
    features = FEATURES.removesuffix(" introduce")  # which no filter of one individual gets right
    _, future = enumerated(Design(features), Y, 3)
    call = {"num_steps": 3, "model_args": (Y, features), "num_draws": 900}
    found = simba.forecast(KEY, model, {"mean": 0.0}, **call)
    assert found.states.sizes["draw"] == 900
    assert_allclose(found.probabilities, future, atol=0.1)
    # One who has only just entered I is far from leaving it, as a typical one is not.
    assert future[1, 0, S] < 0.7
    assert future[0, 0, E] == 0


@pytest.mark.slow
def test_a_future_with_ages_must_keep_the_length_of_a_step():
    def weekly(sites):
        hmm = simba.IndividualHMM(("S", "E", "I"), num_individuals=2, num_times=4, dt=7.0)
        return hmm.transition("E", "I", stay=14.0)

    with pytest.raises(ValueError, match="future has dt=7, but the ages .* steps of 0.5"):
        simba.forecast(KEY, model, {"mean": 0.0}, num_steps=2, model_args=(Y,), future=weekly)
