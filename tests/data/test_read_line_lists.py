import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from numpyro_simba.data import read_panel, read_stays

pytestmark = pytest.mark.filterwarnings("error")

SIR = {"value": None, "event": {"onset": "I", "out": "R"}, "states": ("S", "I", "R"), "step": 1}


@pytest.mark.parametrize("seed", range(5))
def test_against_a_loop_over_the_rows(read, seed):
    rng = np.random.default_rng(seed)
    expected, rows = np.full((30, 25), -1.0), []
    for person in range(25):
        onset, out, left = np.cumsum(rng.integers([0, 1, 0], [12, 9, 20]))
        seen = rng.random(3) < 0.7
        expected[onset, person] = 1 if seen[0] else -1
        expected[out, person] = 2 if seen[1] else -1
        expected[left + 1 if seen[2] else 30 :, person] = nan
        rows.append([person, *np.where(seen, [onset, out, left], nan)])
    frame = pd.DataFrame(rows, columns=["id", "onset", "out", "left"])
    frame = frame.sample(frac=1, random_state=seed)
    panel = read(frame, until="left", start=0, end=29, **SIR)
    assert_array_equal(panel.observations, expected)
    assert (panel.times.name, panel.channels) == ("time", ("I/R",))
    for name in ("onset", "out", "left"):
        days = pd.Timestamp("2021-03-01") + pd.to_timedelta(frame[name], "D")
        frame[name] = days.dt.strftime("%d/%m/%Y")
    backwards = SIR | {"event": {"out": "R", "onset": "I"}}
    panel = read(frame, until="left", start="2021-03-01", end="2021-03-30", **backwards)
    assert_array_equal(panel.observations, expected)


def test_follow_up_in_the_table_of_individuals_sets_the_end(read):
    people = pd.DataFrame({"id": [1, 2, 3], "left": [4, 2, -3]})
    panel = read("id,onset,out\n1,1,2", individuals=people, until="left", **SIR)
    assert_array_equal(panel.observations.T, [[1, 2, -1, -1], [-1, -1, nan, nan], [nan] * 4])


def test_an_event_may_end_the_follow_up(read):
    panel = read("id,onset,out\n1,0,1\n2,2,", until="out", **SIR)
    assert_array_equal(panel.observations.T, [[1, 2, nan], [-1, -1, 1]])


def test_follow_up_to_a_date_includes_its_day(read):
    text = "id,onset,out,left\n1,2021-03-01 00:00,2021-03-01 12:00,2021-03-01"
    panel = read(text, until="left", end="2021-03-02 12:00", **SIR | {"step": "12h"})
    assert_array_equal(panel.observations[[0, 1, 3], 0], [1, 2, nan])


def test_a_return_to_an_earlier_state_and_events_on_separate_rows(read):
    sis = SIR | {"event": {"onset": "I", "out": "S"}}
    assert read("id,onset,out\n1,0,\n1,,2", **sis).observations.tolist() == [[1], [-1], [0]]


def test_results_beside_the_events_survive_the_stays(read):
    event = {"onset": "I", "swab": {"pcr": "pos"}}
    options = SIR | {"event": event, "value": "pcr", "wide": {"final": 2}, "start": 0}
    panel = read("id,onset,swab,final\n1,1,0,neg", **options)
    stays = pd.DataFrame({"id": [1, 2], "in": [0, 1], "out": 2})
    panel = read_stays(stays, panel, admitted="in", discharged="out")
    assert panel.channels == ("I", "pcr")
    assert_array_equal(
        panel.observations.T, [[[-1, 1, -1], [nan, -1, -1]], [[1, nan, 0], [nan] * 3]]
    )


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ("2,3,3,", {}, r"row 4: individual 2 has 'onset' \(3\) and 'out' \(3\) on the same row"),
        ("2,8,9,", {"step": 4}, "row 4.*same row.*shorter step"),
        ("2,3,2,", {}, r"row 4: individual 2 has 'out' \(2\) before 'onset' \(3\).*order"),
        ("2,3,2,", {"event": {"out": "R", "onset": "I"}}, "row 4.*impossible order"),
        ("2,1,3,2", {"until": "left"}, "row 4: individual 2.*time 3, after their follow-up"),
        ("2,1,3,2021-03-01", {"until": "left"}, "holds dates"),
        ("2,1,soon,", {}, "row 4 under 'out': 'soon'"),
        ("1,2,5,", {}, "rows 3, 4.*'onset'.*one event each"),
        ("2,1,9,", {"end": 8}, "row 4 under 'out'.*after end=8"),
        ("", {"until": "gone"}, "no column 'gone'"),
        ("", {"event": {"onset": "X"}}, "state 'X'"),
        ("", {"event": {}}, "must be a state"),
        ("", {"value": "left"}, "Leave out event="),
        ("", {"repeats": "any"}, "no column of results for repeats="),
        ("", {"varying": "left"}, "no one time"),
        ("", {"event": None, "time": "out", "value": "onset", "until": "left"}, "needs event="),
    ],
)
def test_bad_line_lists(read, rows, options, message):
    with pytest.raises(ValueError, match=message):
        read(f"id,onset,out,left\n0,0,4,\n1,1,5,\n{rows}", **SIR | options)


REPEATED = "id,time,result\n1,2,0\n1,0,1\n1,1,1\n1,3,\n2,1,0\n2,1,1\n3,0,0"


@pytest.mark.parametrize(
    ("rule", "expected"),
    [("any", [1, 1, 0]), ("all", [0, 0, 0]), ("last", [0, 1, 0]), ("mean", [2 / 3, 0.5, 0])],
)
def test_repeats(read, rule, expected):
    assert read(REPEATED, step=7, repeats=rule).observations.tolist() == [expected]


def test_a_rule_for_each_column(read):
    text, rules = "id,time,pcr,ct\n1,0,pos,20\n1,0,neg,40", {"pcr": "any", "ct": "mean"}
    assert read(text, value=["pcr", "ct"], repeats=rules).observations.tolist() == [[[1, 30]]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"repeats": "first"}, "repeats='first' is not known"),
        ({"repeats": {"ct": "any"}}, "not known"),
        ({"repeats": "any", "codes": {0: 35}}, "rows 2, 6, 8.*neither positive nor negative"),
        ({"repeats": "mean", "states": ("S", "I")}, "no mean"),
        ({}, "conflict.*repeats="),
    ],
)
def test_bad_repeats(read, options, message):
    with pytest.raises(ValueError, match=message):
        read(REPEATED, **options)


def test_uk_households(shared_data):
    path = shared_data / "uk_households" / "people.csv"
    panel = read_panel(
        path,
        individual="id",
        time="day",
        event={"onset": "I", "first_positive": {"infected": 1}},
        value="infected",
        wide={"infected": 60},
        states=("S", "E", "I", "A"),
        step=1,
        start=-90,
    )
    people, days = pd.read_csv(path), np.arange(-90, 61)[:, None]
    infected = np.where(days == people.first_positive.to_numpy(), 1, nan)
    infected[-1] = people.infected
    assert_array_equal(panel.observations[..., 0], np.where(days == people.onset.to_numpy(), 2, -1))
    assert_array_equal(panel.observations[..., 1], infected)
    assert list(panel.covariates) == ["household", "household_size"]
