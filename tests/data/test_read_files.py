import io
from datetime import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

CLEAN = "id,time,result,age\nZoë,1,1,3.5\nZoë,2.5,0,3.5\nAl,2.5,1,40\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def frame():
    return pd.read_csv(io.StringIO(CLEAN))


def assert_clean(panel):
    assert_array_equal(np.asarray(panel), [[np.nan, 1], [1, 0]])
    assert panel.shape == (2, 2)
    assert list(panel.individuals) == ["Al", "Zoë"]
    assert list(panel.times) == [1, 2.5]
    assert panel.covariates.to_dict("list") == {"age": [40, 3.5]}


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        EUROPEAN,
        "sep=;\n" + EUROPEAN,
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "|"),
        CLEAN.replace(",", " ,\xa0"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",,\r\n\r\n,,,\r\n"),
        "Survey, spring; 2021\n\n" + CLEAN,
        CLEAN.replace("id,time,result", "ID, Time ,RESULT"),
        CLEAN.replace("Zoë", "Zoe\u0308\0", 1),
        CLEAN + CLEAN,
    ],
)
def test_layouts(read, text):
    assert_clean(read(text))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_encodings(read, save, encoding):
    assert_clean(read(save(CLEAN, encoding=encoding)))


def test_code_page_is_assumed_with_a_warning(read, save):
    with pytest.warns(UserWarning, match="line 2.*encoding=") as caught:
        assert_clean(read(save(CLEAN, encoding="cp1252")))
    assert caught[0].filename.endswith("conftest.py")
    assert_clean(read(save(CLEAN, encoding="cp850"), encoding="cp850"))


def test_frames_and_parquet(read, frame, tmp_path):
    original = frame.copy()
    frame.set_index("id").to_parquet(tmp_path / "tests.parquet")
    assert_clean(read(frame))
    assert_clean(read(frame.convert_dtypes()))
    assert_clean(read(frame.astype("category")))
    assert_clean(read(frame.set_index(["id", "time"])))
    assert_clean(read(tmp_path / "tests.parquet"))
    pd.testing.assert_frame_equal(frame, original)


def test_workbook_holding_both_tables(read, frame, tmp_path):
    path = tmp_path / "study.xlsx"
    with pd.ExcelWriter(path) as book:
        frame.iloc[[2, 0]][["id", "age"]].to_excel(book, sheet_name="People", index=False)
        frame.drop(columns="age").to_excel(
            book, sheet_name="Tests", index=False, startrow=2, startcol=1
        )
    assert_clean(read(path, individuals=path))


def test_choosing_a_sheet(read, frame, tmp_path):
    path = tmp_path / "study.xlsx"
    with pd.ExcelWriter(path) as book:
        draft = frame.assign(result=[1, "#DIV/0!", 0])
        draft.to_excel(book, sheet_name="Draft", index=False, startrow=2)
        frame.to_excel(book, sheet_name="Final", index=False)
    assert_clean(read(path, sheet="Final"))
    assert_clean(read(path, sheet=1))
    with pytest.raises(ValueError, match=r"'Draft', 'Final'.*sheet="):
        read(path)
    with pytest.raises(ValueError, match="sheet 'Draft', row 5: '#DIV/0!'"):
        read(path, sheet="Draft")
    with pytest.raises(ValueError, match="no sheet 'Last'"):
        read(path, sheet="Last")


def test_dates_half_converted_by_a_spreadsheet(read):
    frame = pd.DataFrame({"id": 1, "time": [datetime(2021, 4, 3), "25/03/2021"], "result": 1})
    with pytest.warns(UserWarning, match="row 0.*swapped"):
        read(frame)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "is empty"),
        ("id,time,result\n", {}, "no rows"),
        ("Title\nid;time;outcome\n1;1;1", {}, "no column 'result'.*'id', 'time', 'outcome'"),
        ("id,time,result,result\n1,1,1,0", {}, "2 columns called 'result'"),
        ("id,time,result\n1,1,1\n1,2,0,5", {}, "row 3.*more cells"),
        ('id,time,result,note\n1,1,1,"open\n2,1,0,', {}, "row 2: a quotation mark"),
        ("Title\n\nid,time,result\n\n1,1,odd", {}, "tests.csv, row 5: 'odd'"),
        (CLEAN, {"sheet": 0}, "needs a workbook"),
        (CLEAN, {"encoding": "ascii"}, "line 2.*not ascii"),
        (CLEAN, {"encoding": "western"}, "'western' is not known"),
        (CLEAN, {"decimal": ";"}, "decimal=';'"),
        (CLEAN, {"value": None}, "names no column"),
        (CLEAN, {"value": "Time"}, "one column twice"),
    ],
)
def test_bad_files_and_options(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


def test_frame_errors_use_its_index(read, frame):
    with pytest.raises(ValueError, match="row 'b': 'odd'"):
        read(frame.assign(result=[1, "odd", 0]).set_axis(["a", "b", "c"]))
    with pytest.raises(ValueError, match="needs a text file"):
        read(frame, encoding="cp1252")


def test_repr(read):
    assert repr(read(CLEAN)) == "Panel(2 times, 2 individuals, channels=('result',), 3 observed)"
