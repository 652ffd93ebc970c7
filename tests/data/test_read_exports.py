"""Exports of hospitals, sensors and trials, and one study in many spellings."""

import datetime
import io

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import numpyro_simba as simba
from numpyro_simba.data.assembly.contact_edges import timed_edges

COLUMNS = {"individual": "id", "time": "date", "value": "result"}
STAYS = {"admitted": "in", "discharged": "out"}
SPELLS = {"between": ("a", "b"), "time": "in", "until": "out"}
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def frame(text):
    return pd.read_csv(io.StringIO(text.replace(" / ", "\n")), dtype=str)


def march(step=1):
    tests = frame("id,date,result / a,2021-03-01,0 / b,2021-03-01,0")
    return simba.read_panel(tests, **COLUMNS, step=step, end="2021-03-15")


def exposure(spells, panel, **options):
    edges = timed_edges(spells, panel, **SPELLS, **options)
    return np.bincount(edges["row"], edges["weight"], len(panel.times)).tolist()


def study(rng):
    """Three weeks about a change of the clocks: a stay each, tests in it, and some partnerships."""
    zone, start = [("Europe/London", "2021-03-18"), ("Australia/Sydney", "2021-03-25")][
        rng.integers(2)
    ]
    start, ids = pd.Timestamp(start, tz=zone), [f"P{n}" for n in range(1, 13)]

    def moments(days):
        return start + pd.to_timedelta(np.round(np.asarray(days) * 1440), "min")

    ends = np.c_[rng.uniform(0, 3, 12), rng.uniform(18, 21, 12)]
    stays = pd.DataFrame({"id": ids, "in": moments(ends[:, 0]), "out": moments(ends[:, 1])})
    stays["ward"] = rng.choice(["North", "South"], 12)
    days = np.array([3, 7, 12, 16]) + rng.uniform(0, 2, (12, 4))
    tests = pd.DataFrame({"id": np.repeat(ids, 4), "date": moments(days.ravel())})
    tests["result"] = rng.integers(2, size=48)
    spans = np.sort(rng.uniform(3, 18, (6, 2)))
    spells = pd.DataFrame(
        {"a": ids[:6], "b": ids[6:], "in": moments(spans[:, 0]), "out": moments(spans[:, 1])}
    )
    return tests, stays, spells


def respelled(rng, table, zones):
    table = table.sample(frac=1, random_state=rng)[rng.permutation(table.columns)]
    for name in table.select_dtypes("datetimetz"):
        cells = [x.tz_convert(zones[rng.integers(len(zones))]) for x in table[name]]
        table[name] = cells if rng.random() < 0.3 else [x.isoformat() for x in cells]
    return table


def split(rng, table):
    middle = table["in"] + ((table["out"] - table["in"]) * rng.uniform(0.1, 0.9)).dt.round("s")
    return pd.concat([table.assign(out=middle), table.assign(**{"in": middle})])


@pytest.mark.parametrize("seed", range(12))
def test_one_study_in_many_spellings_gives_one_panel(seed):
    rng = np.random.default_rng(seed)
    tests, stays, spells = study(rng)
    local, period = tests["date"].dt.tz, {"start": stays["in"].min(), "end": stays["out"].max()}

    def read(tests, stays, spells, **options):
        panel = simba.read_panel(tests, **COLUMNS, step=1, **period, **options)
        panel = simba.read_stays(stays, panel, **STAYS, group="ward")
        edges = timed_edges(spells, panel, **SPELLS)
        return (
            panel.times,
            panel.individuals,
            panel.observations,
            panel.present,
            panel.groups,
            edges,
        )

    plain = (
        x.apply(lambda c: c.dt.tz_localize(None) if c.dtype.kind == "M" else c)
        for x in (tests, stays, spells)
    )
    expected, is_wide = read(*plain), rng.random() < 0.5
    tests = respelled(rng, tests, [local])
    if is_wide:
        suffixes = rng.permutation(["", "_2", ".3", "_6mo"])
        tests["visit"] = suffixes[tests.groupby("id").cumcount()]
        tests = tests.pivot(index="id", columns="visit")
        tests = tests.set_axis(map("".join, tests.columns), axis=1).reset_index()
    others = (
        respelled(rng, split(rng, x), [local, "UTC", "America/Lima"]) for x in (stays, spells)
    )
    for found, wanted in zip(read(tests, *others, wide=is_wide), expected, strict=True):
        assert_array_equal(found, wanted)


def test_a_weekly_series_stays_on_its_weekday_and_hourly_steps_stay_even():
    mondays = pd.date_range("2021-03-15", periods=4, freq="7D", tz="Europe/London")
    tests = pd.DataFrame({"id": 1, "date": [x.isoformat() for x in mondays], "result": 0})
    assert simba.read_panel(tests, **COLUMNS).times.equals(mondays.tz_localize(None))
    hours = pd.date_range("2021-10-30 23:00", periods=5, freq="h", tz="Europe/London")
    panel = simba.read_panel(
        pd.DataFrame({"id": 1, "date": hours, "result": 0}), **COLUMNS, step="1h"
    )
    assert panel.observations.ravel().tolist() == [0] * 5


def test_a_stay_within_the_repeated_hour_keeps_its_order():
    tests = pd.DataFrame(
        {"id": 1, "date": [pd.Timestamp("2021-10-31", tz="Europe/London")], "result": 0}
    )
    stays = frame("id,in,out / 1,2021-10-31T01:40+01:00,2021-10-31T01:10+00:00")
    assert simba.read_stays(stays, simba.read_panel(tests, **COLUMNS), **STAYS).present.all()


@pytest.mark.parametrize("day", ["2021-03-03", datetime.date(2021, 3, 3), 44258])
def test_an_end_includes_its_day_or_not_cell_by_cell(day):
    ends = [day, "2021-03-06 00:00", "2021-03-08 09:30"]
    starts = ["2021-03-03 15:17", "2021-03-05 10:00", "2021-03-08"]
    spells = pd.DataFrame({"a": "a", "b": "b", "in": starts, "out": ends})
    assert exposure(spells, march())[:9] == [0, 0, 1, 0, 1, 0, 0, 1, 0]


def test_a_typed_midnight_beside_times_of_day_is_a_date_and_is_named():
    spells = frame(
        "a,b,in,out / a,b,2021-03-01 09:10,2021-03-02 00:00 / a,b,2021-03-04 09:10,2021-03-04 09:25"
    )
    with pytest.warns(UserWarning, match="row 0: column 'out' is at midnight"):
        found = exposure(spells.astype({"in": "M8[s]", "out": "M8[s]"}), march())
    assert found[:4] == [1, 1, 0, 1]


def test_spells_that_meet_are_one_but_single_meetings_and_durations_add_up():
    def weekly(text, **options):
        return exposure(frame(f"a,b,in,out,hours / {text}"), march(step=7), **options)[0]

    meeting = "a,b,2021-03-01,2021-03-03,2 / b,a,2021-03-04,2021-03-05,3"
    assert weekly(meeting) == weekly(f"{meeting} / a,b,2021-03-04,2021-03-05,3") == 1
    assert weekly(meeting, weight="hours") == 5
    assert weekly("a,b,2021-03-01,2021-03-01,1 / a,b,2021-03-02,2021-03-02,1") == 2


def test_a_closing_row_ends_a_visit_and_a_doubtful_one_is_named():
    log = "id,event,ward,in,out / a,admit,N,2021-03-01 10:00,2021-03-03 16:44 / "
    log += "a,discharge,,2021-03-03 16:44, / a,admit,N,2021-03-14, / b,admit,{},2021-03-01,"
    for group in ("ward", None):
        panel = simba.read_stays(frame(log.format("S")), march(), **STAYS, group=group, varying=[])
        assert np.flatnonzero(panel.present[:, 0]).tolist() == [0, 1, 2, 13, 14]
    with pytest.warns(UserWarning, match="row 3: a stay with no end has no place"):
        simba.read_stays(frame(log.format("")), march(), **STAYS, group="ward", varying=[])


def test_serial_dates_are_read_only_within_the_period():
    stays = pd.DataFrame({"id": ["a", "b"], "in": [44250, 44256.4], "out": [44257, None]})
    assert simba.read_stays(stays, march(), **STAYS).present.sum(axis=0).tolist() == [2, 15]
    with pytest.raises(ValueError, match="holds numbers, but the panel's times are dates"):
        simba.read_stays(stays.assign(**{"in": 1, "out": 3}), march(), **STAYS)


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("result,result_2,result_3", [1, 2, 3]),
        ("result,result.1,result.2", [0, 1, 2]),
        ("result_bl,result_m1,result_m3", [0, 1, 3]),
        ("result_baseline,result_3mo,result_6mo", [0, 3, 6]),
    ],
)
def test_the_first_visit_of_a_wide_table_needs_no_number(header, times):
    panel = simba.read_panel(frame(f"id,{header} / a,1,0,0"), **COLUMNS, wide=True)
    assert (panel.times.tolist(), panel.observations.ravel().tolist()) == (times, [1, 0, 0])


@pytest.mark.parametrize("odd", ["result_3mo", "result", "ResultFinal", "home_result"])
def test_a_column_that_looks_like_a_result_is_never_left_without_a_word(odd):
    with pytest.warns(UserWarning, match=f"'{odd}' has no time"):
        simba.read_panel(frame(f"id,result_0,result_7,{odd} / a,1,0,0"), **COLUMNS, wide=True)


def test_a_trial_database_keeps_its_enrolment_forms_as_covariates():
    rows = "id,date,age,result / 1,enrolment_arm_1,34, / 1,baseline_arm_1,,0 / 1,day_7_arm_1,,1 / "
    panel = simba.read_panel(frame(rows + "2,,6, / 2,day_7_arm_2,,0 / 3,,50,"), **COLUMNS)
    assert_array_equal(panel.observations, [[0, np.nan, np.nan], [1, 0, np.nan]])
    assert (panel.times.tolist(), panel.covariates["age"].tolist()) == ([0, 7], [34, 6, 50])


@pytest.mark.parametrize(
    ("top", "gap", "columns"),
    [
        ("t i j\n", " ", "ijt"),
        ("# t  i  j\n", "  \t", "ijt"),
        ("", "\t", (1, 2, 0)),
        ("% a list\n", " ", (1, 2, 0)),
        ("t,i,j\n", ",", (1, 2, 0)),
    ],
)
def test_sensor_lists_are_read_with_spaces_and_by_position(top, gap, columns, tmp_path):
    panel = simba.read_panel(frame("id,date,result / 1,0,0 / 2,20,1"), **COLUMNS, step=10)
    (path := tmp_path / "list.dat").write_text(top + "5 1 2\n0 2 1\n12 1 2\n".replace(" ", gap))
    edges = timed_edges(path, panel, between=tuple(columns[:2]), time=columns[2])
    assert edges["weight"].tolist() == [2, 1]


@pytest.mark.parametrize("kind", ["groups", "coords", "weight", "rate", "mask", "times", "blocks"])
def test_input_labelled_in_another_order_is_refused(kind):
    tests = frame("id,date,result / P1,2021-03-01,1 / P2,2021-03-02,0 / P10,2021-03-01,0")
    panel = simba.read_panel(tests, **COLUMNS)

    def log_prob(ids, days):
        ones = pd.DataFrame(1.0, days, ids)
        row = ones.iloc[0]
        hmm = simba.IndividualHMM(("S", "I"), num_individuals=3, num_times=2).initial({"I": 0.5})
        hmm = hmm.present(ones > 0) if kind in ("mask", "times") else hmm
        mixings = {"groups": simba.Groups(ones), "coords": simba.Spatial(ones.T, lambda d: d + 1)}
        mixing = mixings.get(kind, simba.Homogeneous())
        hmm = hmm.pressure("p", source="I", mixing=mixing, weight=row if kind == "weight" else 1.0)
        hmm = hmm.transition("I", "S", rate=row if kind == "rate" else 1.0)
        hmm = hmm.observe({"S": dist.Bernoulli(0.1), "I": dist.Bernoulli(0.9)})
        return simba.SimBaCLFactor(hmm, blocks=row if kind == "blocks" else None).log_prob(panel)

    ids, days = ["P1", "P2", "P10"], ["2021-03-01", "2021-03-02"]
    assert np.isfinite(log_prob(ids, days))
    with pytest.raises(
        ValueError, match="in another order than those of obs: it has (P10|2021-03-02)"
    ):
        log_prob(*((ids, days[::-1]) if kind == "times" else (sorted(ids), days)))
