"""Each `.nc` file here was saved by a release. Its `.json` holds the data and the answers then."""

import json
import tomllib
from pathlib import Path

import h5netcdf
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro import handlers
from support import saved_models

import numpyro_simba as simba
from numpyro_simba.analysis import storage
from numpyro_simba.analysis.stored_paths import StoredPaths
from numpyro_simba.hmm import slots
from numpyro_simba.paths.population import Grid

HERE = Path(__file__).parent


def opened(name, path=None):
    expected = json.loads((HERE / f"{name}.json").read_text())
    model, y = getattr(saved_models, name.split("_")[-1]), np.array(expected["y"], float)
    return simba.load(path or HERE / f"{name}.nc", model, model_args=(y,)), expected


def assert_same_states(analysis, expected):
    found = analysis.states().smoothed.sel(state="I")
    then = np.array(expected["infected"], float)
    if analysis.method == "exact":
        assert_allclose(found, then, atol=1e-4)
    else:
        # The file has no paths. Two sets of 200 draws differ by this much on average.
        error = np.sqrt(2 * (then * (1 - then) + 0.01) / 200)
        assert np.nanmax(abs(found.to_numpy() - then) / error) < 4


@pytest.mark.parametrize("name", ["format_1_ward", "format_2_ward"])
def test_a_ward_is_read_right_whatever_becomes_of_the_packing(name, monkeypatch, tmp_path):
    seat = slots._seat
    monkeypatch.setattr(slots, "_seat", lambda mask: seat(mask)[:, ::-1])
    simba.load(HERE / f"{name}.nc").save(copy := tmp_path / "copy.nc")
    analysis, expected = opened(name, copy)
    pd.testing.assert_frame_equal(
        analysis.summary(), pd.DataFrame(expected["summary"]), check_dtype=False
    )
    assert_same_states(analysis, expected)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["format_2_aged", "format_2_staged", "format_3_aged"])
def test_a_file_with_ages_or_stages_gives_the_answers_that_it_gave(name):
    analysis, expected = opened(name)
    assert (analysis.method, list(analysis.doubts)) == (expected["method"], expected["doubts"])
    pd.testing.assert_frame_equal(
        analysis.summary(), pd.DataFrame(expected["summary"]), check_dtype=False
    )
    assert_same_states(analysis, expected)


def test_an_old_file_with_stages_opens_with_its_model_and_asks_for_a_refit():
    with pytest.warns(simba.InferenceWarning, match="Fit the model again"):
        analysis, expected = opened("format_1_staged")
    assert "refit" in analysis.summary().loc["mean", "doubts"]
    assert_same_states(analysis, expected)
    other = np.array(expected["y"], float)

    def with_another_prior(y):
        with handlers.scale(scale=2.0):
            saved_models.staged(y)

    with pytest.raises(ValueError, match="with another model"):
        simba.load(HERE / "format_1_staged.nc", with_another_prior, model_args=(other,))


@pytest.mark.slow
def test_an_old_file_is_resumed_and_saved_in_the_present_format(tmp_path):
    old, _ = opened("format_1_ward")
    old.resume(min_ess=50).save(path := tmp_path / "new.nc")
    with h5netcdf.File(path) as file:
        versions = dict(file["numpyro_simba"].attrs)
    assert versions == {"format_version": storage.FORMAT, "package_version": simba.__version__}
    new = opened("format_1_ward", path)[0].resume()
    assert abs(new.params["beta"] - old.params["beta"]) < 0.5 * old.summary()["std_error"].iloc[0]


def test_stages_and_ages_are_stored_beside_the_states_of_each_individual():
    occupant, present = np.array([[2, 0], [2, 1]]), np.array([[True, False], [True, True]])
    packed = Grid((0, 1, 1), 3, present, occupant)
    paths = np.array([[[2 + 3 * 99, 2 + 3 * 100], [0, 1]]], np.int16)
    stored = StoredPaths.of(paths, packed)
    assert [np.ravel(x).tolist() for x in stored] == [[3, 4, 5], [1, 1, 1], [0, 1, 1], [0, 99, 100]]
    assert_array_equal(stored.on(packed, 2), paths)
    whole = Grid((0, 1, 1), 3, np.array([[False, False, True], [False, True, True]]), None)
    assert_array_equal(stored.on(whole, 2), [[[0, 0], [0, 1], [299, 302]]])
    with pytest.raises(ValueError, match="other stays, states or stages"):
        stored.on(Grid((0, 1), 3, present, occupant), 2)


def test_the_version_is_that_of_the_project():
    project = tomllib.loads((HERE.parents[1] / "pyproject.toml").read_text())["project"]
    assert simba.__version__ == project["version"]
