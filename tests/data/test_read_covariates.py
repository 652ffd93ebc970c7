import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

pytestmark = pytest.mark.filterwarnings("error")

WEIGHED = """id,time,result,weight,pen
1,1,0,50,a
1,3,,55,
1,4,1,,b
2,0,0,,
2,2,1,70,a
3,0,1,,
"""


def test_covariate_filled_in_on_one_row(read):
    text = "id,time,result,age,sex\n1,0,1,34,\n1,1,1,,f\n2,0,1,NA,m\n2,1,1,6,m\n2,2,1,6.0,\n3,0,1,,"
    covariates = read(text).covariates
    assert_array_equal(covariates["age"], [34, 6, nan])
    assert list(covariates["sex"].dropna()) == ["f", "m"]


def test_columns_left_out_are_named(read):
    with pytest.warns(UserWarning, match="changing within an individual: 'weight', 'pen'"):
        assert read(WEIGHED).covariates.empty
    assert read(WEIGHED, varying=[]).varying == {}


def test_records_hold_until_the_next(read):
    varying = read(WEIGHED, varying=["weight", "pen"]).varying
    assert_array_equal(varying["weight"].T, [[50, 50, 50, 55, 55], [70] * 5, [nan] * 5])
    assert varying["pen"].T.tolist() == [list("aaaab"), ["a"] * 5, [None] * 5]


def test_the_latest_record_of_a_step_counts(read):
    panel = read("id,time,result,w\n1,8,,3\n1,6,,2\n1,0,1,1", step=7, varying="w")
    assert panel.varying["w"].tolist() == [[1], [3]]


def test_records_in_the_table_of_individuals(read, save):
    people = save("id,time,dose,sex\n1,-9,0,f\n1,-5,1,\n1,2,2,\n1,99,3,\n2,,,m", "people.csv")
    panel = read("id,time,result\n1,0,1\n1,3,1", individuals=people, varying="dose", step=1)
    assert_array_equal(panel.varying["dose"].T, [[1, 1, 2, 2], [nan] * 4])
    assert panel.covariates.to_dict("list") == {"sex": ["f", "m"]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,time,result,w\n1,0,1,5\n1,0,1,6", "rows 2, 3.*two values of 'w'"),
        ("id,time,result,w\n1,0,1,5\n1,,,6", "row 3.*no time"),
        ("id,time,result\n1,0,1", "no column 'w'"),
    ],
)
def test_bad_records(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text, varying="w", individuals=pd.DataFrame({"id": [1]}))


def born(*cells, time="0"):
    return "id,time,result,born\n" + "".join(f"{at},{time},1,{c}\n" for at, c in enumerate(cells))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (born("1990-04-03", ""), {}),
        (born("3 April 1990", "NA"), {}),
        (born("19900403", ""), {}),
        (born("03/04/1990", ""), {"date_order": "dmy"}),
        (born("04/03/1990", "", time="03/25/2021"), {}),
    ],
)
def test_dates_among_covariates(read, text, options):
    dates = read(text, **options).covariates["born"].to_numpy()
    assert_array_equal(dates, np.array(["1990-04-03", "NaT"], "datetime64[us]"))


@pytest.mark.parametrize(
    ("cells", "message"),
    [(["03/04/1990"], "date_order="), (["1990-04-03", "1990-04-04", "spring"], "row 4: 'spring'")],
)
def test_doubtful_dates_stay_text(read, cells, message):
    with pytest.warns(UserWarning, match=f"{message}.*kept as text"):
        assert list(read(born(*cells)).covariates["born"]) == cells


def test_a_birth_is_not_put_in_the_future(read):
    with pytest.warns(UserWarning, match="row 2: '25/03/68'.*century"):
        panel = read(born("25/03/68", "25/03/05"), date_order="dmy")
    assert list(panel.covariates["born"].dt.year) == [1968, 2005]
