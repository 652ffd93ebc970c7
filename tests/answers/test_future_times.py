import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from support.chains import blank
from support.survival import survival_data, survival_factor

import numpyro_simba as simba
from numpyro_simba.answers.forecasts import future_times
from numpyro_simba.plots import _on_time_axis

DAYS = np.array([0, 7, 14, 42])
DATES = pd.Timestamp("2021-03-01") + pd.to_timedelta(DAYS, unit="D")


@pytest.mark.parametrize(
    ("times", "past", "future", "expected"),
    [
        (DAYS, [7, 7, 28], 7, [42, 49, 56]),
        (DAYS, [1, 1, 4], [1, 1, 4, 2, 0.5], [42, 56, 59.5]),
        (DAYS, 1, 1, [42, 49, 56]),
        ([0, 0.5, 1, 1.5], 0.1, 0.2, [1.5, 2.5, 3.5]),
        (DATES, np.diff(DAYS) / 365, 1 / 365, pd.date_range("2021-04-12", periods=3)),
        (DATES.date, [7, 7, 28], 1, pd.date_range("2021-04-12", periods=3)),
        (
            pd.date_range("2021-01-01", periods=4, freq="MS"),
            1,
            2,
            pd.to_datetime(["2021-04-01", "2021-06-01", "2021-08-01"]),
        ),
        (pd.period_range("2021-09", periods=4, freq="M"), 1, 1, ["2021-12", "2022-01", "2022-02"]),
        (list("abcd"), 1, 1, [3, 4, 5]),
    ],
)
def test_the_future_steps_set_the_labels(times, past, future, expected):
    models = blank(num_times=4, dt=past), blank(num_times=6, dt=future)
    found = future_times(pd.Index(times), *models, np.arange(3, 6))
    np.testing.assert_array_equal(found, np.asarray(expected))


LONDON = pd.date_range("2022-03-20", periods=12, tz="Europe/London")


@pytest.mark.parametrize(
    ("dates", "dtype"),
    [
        (LONDON, LONDON.dtype),
        (LONDON, "timestamp[us, tz=Europe/London][pyarrow]"),
        (LONDON.tz_localize(None), "timestamp[us][pyarrow]"),
        (LONDON.tz_localize(None), "date32[pyarrow]"),
        (LONDON.tz_localize(None), "category"),
    ],
)
def test_dates_stay_dates_however_they_are_stored(dates, dtype):
    times = pd.Index(pd.Series(dates[[0, 1, 3, 5]]).astype(dtype))
    models = blank(num_times=4, dt=[1, 2, 2]), blank(num_times=6, dt=3)
    found = pd.Index(future_times(times, *models, np.arange(3, 6)))
    assert list(found) == list(dates[[5, 8, 11]])


def test_answers_keep_the_time_zone():
    y = pd.DataFrame(survival_data(5), LONDON[2:10])
    states = simba.estimate_states(
        jax.random.key(0), lambda: survival_factor(y, 0.2).factor("y", y), {}
    )
    joined = states.prevalence("I").join(y.mean(axis=1).rename("seen"))
    assert_allclose(joined["mean"], joined["seen"], atol=1e-5)
    assert_allclose(states.smoothed.sel(time=LONDON[9], state="I"), y.iloc[-1], atol=1e-5)
    drawn = _on_time_axis(Figure().gca(), states.smoothed["time"])
    np.testing.assert_array_equal(drawn, y.index.tz_localize(None))


def test_a_model_without_sites_takes_an_intervention():
    y = survival_data()
    result = simba.forecast(
        jax.random.key(0),
        lambda: survival_factor(y, 0.2).factor("y", y),
        {},
        num_steps=3,
        future=lambda sites: blank(size=400, num_times=8, dt=2).transition("S", "I", prob=0.1),
    ).prevalence("S")
    assert list(result.index) == [7, 9, 11, 13]
    assert_allclose(result["mean"], (1 - y[-1].mean()) * 0.9 ** np.arange(4), atol=0.004)
