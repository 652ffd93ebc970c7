"""Published studies, checked against a pivot of the same file."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from numpyro_simba.data import read_panel

DATA = Path(__file__).resolve().parents[3] / "shared" / "data"
pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="the reference data are not installed")


def pivot(path, panel, value):
    wide = pd.read_csv(path).pivot_table(value, panel.times.name, panel.individuals.name)
    return wide.reindex(index=panel.times, columns=panel.individuals)


def test_antidote():
    tests, people = DATA / "antidote" / "tests.csv", DATA / "antidote" / "individuals.csv"
    panel = read_panel(
        tests,
        individual="id",
        time="week",
        value="result",
        individuals=people,
        step=1,
        start=0,
        varying=[],
    )
    assert list(panel.times) == list(range(63))
    assert_array_equal(panel.observations, pivot(tests, panel, "result"))
    assert np.isnan(panel.observations).all(axis=0).sum() == 9
    pd.testing.assert_frame_equal(panel.covariates, pd.read_csv(people, index_col="id"))


def test_cattle():
    tests = DATA / "cattle" / "tests.csv"
    panel = read_panel(
        tests, individual="animal", time="day", value=["rams", "faecal"], step=1, varying=[]
    )
    assert panel.observations.shape == (99, 160, 2)
    for at, channel in enumerate(["rams", "faecal"]):
        assert_array_equal(panel.observations[..., at], pivot(tests, panel, channel))
    assert list(panel.covariates["pen"].value_counts()) == [8] * 20


def test_tomato():
    field = DATA / "tomato" / "field_1929.csv"
    panel = read_panel(field, individual="id", time="t", value="diseased")
    assert panel.observations.shape == (3, 1440)
    assert_array_equal(panel.observations, pivot(field, panel, "diseased"))
    assert_array_equal(panel.covariates, pd.read_csv(field).groupby("id")[["x", "y"]].first())
