import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

SIR = ("S", "I", "R")
LINE_LIST = {"value": None, "event": "I", "states": SIR, "step": 1}


def results(*cells):
    return "id;time;result\n" + "".join(f"1;{time};{cell}\n" for time, cell in enumerate(cells))


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["Positive", " pos", "+", "TRUE", "1", "-", "Not detected"], {}, [1, 1, 1, 1, 1, 0, 0]),
        (["0", "", "NA", "not done"], {}, [0, nan, nan, nan]),
        (["1.234,5", "0,25", "\u22123", "1e3"], {}, [1234.5, 0.25, -3, 1000]),
        (["1,234", "0,5"], {}, [1.234, 0.5]),
        (["1,234"], {"decimal": "."}, [1234]),
        (["1,234"], {"decimal": ","}, [1.234]),
        (["Weak", "neg", "void"], {"codes": {"weak": 1, "void": None}}, [1, 0, nan]),
        (["1", "2.0", "9"], {"codes": {2: 0, "9": None}}, [1, 0, nan]),
        (["neg", "31.5"], {"codes": {"neg": 40}}, [40, 31.5]),
        (["s", "R", "1", "not reported", ""], {"states": SIR}, [0, 2, 1, -1, nan]),
        (["N", "S"], {"states": ("S", "I", "N")}, [2, 0]),
        (["i", "I"], {"states": ("I", "i")}, [1, 0]),
        (["culled"], {"states": SIR, "codes": {"culled": "R"}}, [2]),
    ],
)
def test_values(read, cells, options, expected):
    assert_array_equal(read(results(*cells), **options).observations[:, 0], expected)


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (["pos", "maybe", "maybe"], {}, "rows 3, 4: 'maybe'.*codes="),
        (["pos", "9"], {}, "row 3: '9'"),
        (["P", "N", "9"], {"codes": {"P": 1, "N": 0}}, "row 4: '9'"),
        (["pos", "neg", "-"], {}, "row 4: '-'"),
        (["inf"], {}, "row 2: 'inf'"),
        (["1,234"], {}, "ambiguous.*decimal="),
        (["1.234"], {}, "ambiguous.*decimal="),
        (["1,5", "2,5", "3.5"], {}, "row 4: '3.5'"),
        (["1,5"], {"decimal": "."}, "does not fit decimal='.'"),
        (["S", "3"], {"states": SIR}, "row 3: '3'.*states"),
        (["pos"], {"states": SIR}, "row 2: 'pos'.*states"),
        (["a"], {"codes": {"a": "E"}, "states": SIR}, "state 'E'"),
        (["a"], {"codes": {"other": {"a": 1}}}, "entry 'other'"),
        (["S"], {"states": "SIR"}, "distinct names"),
    ],
)
def test_bad_values(read, cells, options, message):
    with pytest.raises(ValueError, match=message):
        read(results(*cells), **options)


def test_channels_follow_the_order_asked_for(read):
    panel = read(
        "id,time,pcr,state,score\n1,1,pos,R,2\n2,1,neg,,\n2,1,,S,1",
        value=["state", "pcr", "score"],
        states=SIR,
        codes={"score": {1: 10}},
    )
    assert panel.channels == ("state", "pcr", "score")
    assert panel.observations.tolist() == [[[2, 1, 2], [0, 0, 10]]]


def test_booleans_with_gaps(read):
    frame = pd.DataFrame({"id": [1, 2, 3], "time": 0, "result": pd.array([True, None, False])})
    assert_array_equal(read(frame).observations, [[1, nan, 0]])


def test_repeats(read):
    assert read("id,time,result\n1,1,pos\n1,1,1\n1,1,").observations.tolist() == [[1]]
    with pytest.raises(ValueError, match="rows 2, 4: individual 1 has 'pos', 'neg'"):
        read("id,time,result\n1,1,pos\n2,1,pos\n1,1,neg")


def test_column_with_no_results_warns(read):
    with pytest.warns(UserWarning, match="no results"):
        read(results("", ""))


def test_line_list(read):
    farms = pd.DataFrame({"id": ["A", "B", "C"]})
    panel = read("id,time\nB,2\nC,\nB,2", individuals=farms, start=1, end=3, **LINE_LIST)
    assert panel.observations.tolist() == [[-1, -1, -1], [-1, 1, -1], [-1, -1, -1]]


@pytest.mark.parametrize(("start", "end"), [(1, 2), ("2021-03-01", "2021-03-02")])
def test_line_list_without_events(read, start, end):
    panel = read("id,time\nA,", start=start, end=end, **LINE_LIST)
    assert panel.observations.tolist() == [[-1], [-1]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "rows 2, 3.*one event each"),
        ({"step": None}, "needs step="),
        ({"states": None}, "states="),
        ({"value": "result"}, "Leave out event="),
    ],
)
def test_bad_line_lists(read, options, message):
    with pytest.raises(ValueError, match=message):
        read("id,time\nA,1\nA,2", **LINE_LIST | options)


@pytest.mark.parametrize(
    ("censored", "expected"),
    [
        ("limit", [0.5, 250, 10, 1280]),
        ("half", [0.25, 250, 5, 1280]),
        ("missing", [nan] * 4),
        ((0, "limit"), [0, 250, 0, 1280]),
    ],
)
def test_values_past_a_limit(read, censored, expected):
    cells = results("<0,5", "> 250", "\u22641:10", ">=1:1280", "3,5")
    assert_array_equal(read(cells, censored=censored).observations[:, 0], [*expected, 3.5])


def test_dilutions(read):
    cells = results("1:160", "1/40", "1 : 1,280", "1 in 20", "80", "<1:10", "neg")
    panel = read(cells, codes={"<1:10": 5, "neg": 0})
    assert_array_equal(panel.observations[:, 0], [160, 40, 1280, 20, 80, 5, 0])


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (["3", "<0.5", ">250"], {}, "rows 3, 4: '<0.5', '>250'.*censored="),
        (["3"], {"censored": "zero"}, "censored='zero'"),
        (["<LOD"], {"censored": "half"}, "row 2: '<LOD'.*codes="),
        (["pos", "<5"], {"censored": "limit"}, "row 3: '<5'.*positive or negative"),
        (["2:160"], {}, "row 2: '2:160'"),
    ],
)
def test_bad_laboratory_values(read, cells, options, message):
    with pytest.raises(ValueError, match=message):
        read(results(*cells), **options)
