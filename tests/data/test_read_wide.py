import re
from datetime import datetime

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

pytestmark = pytest.mark.filterwarnings("error")


def table(*headers):
    return f"id,age,{','.join(headers)},pen1\nb,30,pos,,neg,4\na,40,neg,,,5\nc,50,,,,5\n"


@pytest.mark.parametrize(
    ("headers", "wide"),
    [
        (["0", "7", "14"], True),
        (["Day 0", "Day 7", "Day 14"], True),
        (["V0", "V7", "V14"], True),
        (["result_0", "result_7", "Result 14"], True),
        (["day 0 result", "day 7 result", "day 14 result"], True),
        (["2021-03-01", "2021-03-08", "2021-03-15"], True),
        (["01/03/2021", "08/03/2021", "15/03/2021"], True),
        (["X2021.03.01", "X2021.03.08", "X2021.03.15"], True),
        (["2021-W01", "2021-W02", "2021-W03"], True),
        (["s0", "s7", "s14"], ["s14", "s0", "s7"]),
        (["before", "during", "after"], {"before": 0, "during": 7, "after": 14}),
    ],
)
def test_headers(read, headers, wide):
    panel = read(table(*headers), wide=wide)
    assert_array_equal(panel.observations, [[0, 1, nan], [nan] * 3, [nan, 0, nan]])
    assert_array_equal(panel.dt, [7, 7])
    assert panel.covariates.to_dict("list") == {"age": [40, 30, 50], "pen1": [5, 4, 5]}


def test_wide_reads_as_long(read, tmp_path):
    rng = np.random.default_rng(0)
    days = [datetime(2021, 3, day) for day in (1, 2, 9, 20)]
    wide = pd.DataFrame(rng.choice([0, 1, nan], (6, 4)), columns=days).rename_axis("id")
    long = read(wide.reset_index().melt("id", var_name="time", value_name="result"), step=1)
    wide.to_excel(tmp_path / "wide.xlsx", startrow=2)
    for source in (wide, tmp_path / "wide.xlsx"):
        panel = read(source, wide=True, step=1)
        assert_array_equal(panel.observations, long.observations)
        assert panel.times.equals(long.times)


@pytest.mark.parametrize(
    "wide", [True, {"pcr_1": 1, "pcr_2": 2, "culture_02": 2}, ["pcr_1", "pcr_2", "culture_02"]]
)
def test_several_channels_and_a_varying_covariate(read, wide):
    text = "id,pcr_1,kg_1,pcr_2,culture_02,kg_2\n1,pos,50,neg,pos,52"
    panel = read(text, value=["pcr", "culture"], varying="kg", wide=wide)
    assert_array_equal(panel.observations[:, 0], [[1, nan], [0, 1]])
    assert panel.varying["kg"].tolist() == [[50], [52]]


def test_each_visit_with_its_own_date(read):
    text = "id,date1,result1,date2,result2\n1,2021-03-01,0,2021-03-04,1\n2,2021-03-02,1,,"
    panel = read(text, time="date", wide=True, step=1)
    assert_array_equal(panel.observations.T, [[0, nan, nan, 1], [nan, 1, nan, nan]])


@pytest.mark.parametrize(
    ("headers", "odd"),
    [
        (["Baseline", "Day 7", "Day 14"], 0),
        (["Day 0", "Dya 7", "Day 14"], 1),
        (["Day 0", "Day 7", "Day 7 (repeat)"], 2),
        (["Jan 2021", "Feb 2021", "Mar-21"], 2),
    ],
)
def test_a_visit_without_a_time_is_named(read, headers, odd):
    with pytest.warns(UserWarning, match=re.escape(f"{headers[odd]!r} has no time")):
        read(table(*headers), wide=True)


def test_a_covariate_numbered_like_the_visits(read):
    panel = read("id,Day 0,Day 7,kg_0,kg_7\n1,1,0,3,4", wide=True, varying="kg")
    assert panel.varying["kg"].tolist() == [[3], [4]]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("id,Day 0,Day 7\n1,pos,odd", {}, "row 2 under 'Day 7': 'odd'"),
        ("id,7,7\n1,pos,neg", {}, "row 2.*conflict"),
        (table("Day 0", "Day 7", "Week 2"), {}, "'Week 2'.*one unit"),
        (table("2021-02-27", "2021-02-28", "2021-02-30"), {}, "'2021-02-30' is not a date"),
        ("id,a1,a2,b1,b2\n1,0,0,0,0", {}, "no one set.*wide="),
        ("id,time,result\n1,0,1", {}, "no one set"),
        ("id,a1,a2\n1,0,0", {"value": ["a", "b"]}, "no columns for 'b'"),
        ("id,a1,b1,c1\n1,0,0,0", {"value": ["a", "b"], "wide": ["a1", "b1", "c1"]}, "'c1'"),
        ("id,a1,a2\n1,0,0", {"wide": "a1"}, "must be True"),
        ("id,0,1\n1,0,1\nTotal,0,1", {}, "'Total'"),
    ],
)
def test_bad_wide_tables(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **{"wide": True} | options)
