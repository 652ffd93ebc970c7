"""A future joins the past, and its randomness is drawn for each future."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support.chains import PERFECT, blank

import numpyro_simba as simba
from numpyro_simba.answers.forecasts import future_times, row_of

KEY, T, N = jax.random.key(0), 5, 40
THERE = (np.arange(T)[:, None] < 3) | (np.arange(N) >= 20)


def herd(rate, num_times=T):
    return blank(size=N, num_times=num_times).transition("S", "I", rate=rate).observe(PERFECT)


def ahead(hmm, y, future, num_steps=5):
    def model():
        numpyro.sample("rate", dist.LogNormal())
        simba.SimBaCLFactor(hmm, simulation="mean_field").factor("y", y)

    return simba.forecast(KEY, model, {"rate": 0.1}, num_steps=num_steps, future=future)


def test_the_absent_stay_away_unless_they_arrive():
    past, y = herd(0.1).present(THERE), np.where(THERE, 0.0, np.nan)
    found = ahead(past, y, lambda sites: herd(sites["rate"]), 10)
    assert (found.states[..., :20] == -1).all()
    assert_allclose(found.incidence("I")["mean"].sum(), -20 * np.expm1(-1), atol=0.5)
    with pytest.raises(ValueError, match="mask of future has individual 0 at time 4, who was abs"):
        ahead(past, y, lambda sites: herd(0.1, 10).present(np.ones((10, N), bool)))


def meeting(days, num_times):
    """Farm 1 meets farm 0 on those days, and day 2 is a market."""
    times = np.append(days, np.full(19, 2))
    edges = np.vstack([np.tile([0, 1], (len(days), 1)), np.arange(2, N).reshape(-1, 2)])
    network = simba.Network(edges, times=times, symmetric=True)
    hmm = blank(size=N, num_times=num_times).initial({"I": 0.1}).observe(PERFECT)
    hmm = hmm.pressure("met", source="I", mixing=network)
    return hmm.transition("S", "I", rate=lambda t, p: 0.1 * p["met"])


@pytest.mark.slow
def test_contacts_carry_on_or_the_message_says_that_they_end():
    past, y = meeting(range(T), T), np.tile(np.eye(N)[0], (T, 1))
    found = ahead(past, y, lambda sites: meeting(range(9), 10))
    assert_allclose(found.probabilities[-1, 1, 1], -np.expm1(-0.5), atol=0.11)
    with pytest.warns(simba.InferenceWarning, match="contacts of 'met' end at row 4"):
        ahead(past, y, lambda sites: meeting([0, 4], 10), 2)
    with pytest.raises(ValueError, match="the contact list of 'met' ends too soon"):
        ahead(past, y, None)


def sampled(sites):
    return herd(numpyro.sample("rate", dist.Delta(9.0)) * numpyro.sample("more", dist.LogNormal()))


def keyed(sites):
    return herd(sites["rate"] * jnp.exp(jax.random.normal(numpyro.prng_key())))


@pytest.mark.slow
@pytest.mark.parametrize("future", [sampled, numpyro.handlers.seed(keyed, 0)])
def test_each_future_has_a_draw_of_its_own(future):
    shares = ahead(herd(0.1), np.zeros((T, N)), future).states[:, -1].mean("individual")
    chances = -np.expm1(-0.5 * stats.lognorm(1).ppf(np.arange(0.5, 1000) / 1000))
    variance = chances.var() + np.mean(chances * (1 - chances)) / N
    assert_allclose([shares.mean(), shares.std()], [chances.mean(), variance**0.5], atol=0.06)


def test_randomness_that_would_be_frozen_is_refused():
    generator = np.random.default_rng(0)
    with pytest.raises(ValueError, match="future builds another model at each call"):
        ahead(herd(0.1), np.zeros((T, N)), lambda sites: herd(generator.random() * sites["rate"]))


def test_a_start_is_a_position_or_a_date():
    dates = pd.date_range("2022-03-25", periods=4, tz="Europe/London")
    starts = [1, -3, "2022-03-26", dates[1], dates[1].date(), np.datetime64("2022-03-26")]
    assert {row_of(start, dates) for start in starts} == {1}
    assert row_of(1, pd.Index([1, 8, 15])) == 1
    for start in (4, True, 1.0, "2022-03", "2023-01-01", "soon"):
        with pytest.raises(ValueError, match="start is .* must be one row"):
            row_of(start, dates)


@pytest.mark.parametrize(
    ("times", "dt", "rows", "expected"),
    [
        ([0, 7, 20, 27], 1, range(1, 6), [7, 20, 27, 34, 41]),
        ([0, 7, 14, 21], 2, range(1, 4), [7, 21, 35]),
        (list("abcd"), 1, range(1, 3), ["b", "c"]),
    ],
)
def test_an_earlier_start_has_the_labels_of_the_data(times, dt, rows, expected):
    models = blank(num_times=4), blank(num_times=4, dt=dt)
    assert_array_equal(future_times(pd.Index(times), *models, np.array(rows)), expected)


DATE_AS_STEPS = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (12 * 10**9,) * 2)
import jax, numpy as np, numpyro_simba as simba
from support.survival import survival, survival_data
call = {"model_args": (survival_data(),)}
analysis = simba.Analysis.from_draws(jax.random.key(0), survival, {"p": np.full(9, 0.2)}, **call)
for ask in (
    lambda: analysis.forecast(20211231),
    lambda: simba.forecast(jax.random.key(0), survival, {"p": 0.2}, num_steps=20211231, **call),
    lambda: analysis.check(num_draws=20211231),
):
    try:
        ask()
    except MemoryError as error:
        print(str(error).partition(",")[0])
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on memory")
def test_a_date_as_the_number_of_steps_is_refused_and_the_process_lives():
    tests = Path(__file__).resolve().parents[1]
    script = f"import sys; sys.path[:0] = {[str(tests), str(tests.parent)]}{DATE_AS_STEPS}"
    printed = subprocess.check_output([sys.executable, "-c", script], text=True, timeout=200)
    assert printed.splitlines() == ["num_steps is 20211231"] * 2 + ["num_draws is 20211231"]
