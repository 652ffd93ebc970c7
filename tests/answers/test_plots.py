"""Pictures of transmission, and of every kind of time."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from support.chains import blank
from support.histories import sources_along

import numpyro_simba as simba

TIMES = {
    "numbers": np.arange(4) * 7,
    "dates": pd.date_range("2026-01-01", periods=4),
    "durations": pd.to_timedelta([0, 12, 24, 36], unit="h"),
    "text": ["$a^", "b", "c", "d"],
}


def chain_of_cases(times):
    """a infects b, who infects c three times in four and is still ill at the end. d escapes."""
    ties = np.zeros((4, 4))
    ties[[1, 2, 2], [0, 0, 1]] = 1, 1, 3
    hmm = blank(("S", "I", "R"), 4, 4).pressure("ties", source="I", mixing=simba.Network(ties))
    hmm = hmm.transition("S", "I", rate=lambda t, p: p["ties"]).transition("I", "R", rate=0.5)
    history = [[1, 0, 0, 0], [1, 1, 0, 0], [2, 1, 1, 0], [2, 1, 2, 0]]
    return sources_along(hmm, [history] * 200, times, list("abcd"))


@pytest.fixture(autouse=True)
def closing():
    yield
    plt.close("all")


def test_transmission_plots_draw_their_numbers():
    sources, coords = chain_of_cases(TIMES["numbers"]), np.array([[0, 0], [1, 2], [5, 3], [9, 9]])
    curve = simba.plots.reproduction_number(sources)
    assert_allclose(curve.lines[0].get_xydata(), [[0, 1.25], [7, 0.75], [14, 0]], atol=0.1)
    assert_allclose(curve.collections[-1].get_offsets(), [[7, 0.75]], atol=0.1)
    for places, given in ((coords, coords), (np.array([[0, 0], [7, 1], [14, 2]]), None)):
        arrows = simba.plots.infectors(sources, given).collections[-1]
        assert_allclose(np.c_[arrows.X, arrows.Y], places[:2])
        assert_allclose(np.c_[arrows.U, arrows.V], np.diff(places[:3], axis=0))
        assert_allclose(arrows.get_array(), [1, 0.75], atol=0.1)
    with pytest.raises(ValueError, match=r"coords has shape \(3, 2\)"):
        simba.plots.infectors(sources, coords[:3])


@pytest.mark.parametrize("kind", TIMES)
def test_every_kind_of_time_is_drawn(kind):
    sources, (figure, axes) = chain_of_cases(TIMES[kind]), plt.subplots(5)
    coords = {"time": sources.counts["time"], "individual": [0, 1], "state": ["S", "I"]}
    shares = xr.DataArray(np.full((4, 2, 2), 0.5), coords, tuple(coords))
    states = simba.StateEstimates(shares, shares, shares.isel(state=0).round())
    simba.plots.heatmap(states, "I", ax=axes[0])
    simba.plots.prevalence(states, "I", ax=axes[1])
    for name, ax in zip(("sources", "reproduction_number", "infectors"), axes[2:], strict=True):
        assert getattr(simba.plots, name)(sources, ax=ax) is ax
    figure.canvas.draw()
    if kind == "durations":
        assert_allclose(axes[1].lines[0].get_xdata(), [0, 0.5, 1, 1.5])
        assert all(ax.get_xlabel().endswith("(days)") for ax in axes)
