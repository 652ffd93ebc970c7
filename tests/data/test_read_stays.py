import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from numpyro_simba.data import read_stays

pytestmark = pytest.mark.filterwarnings("error")

TESTS = "id,time,result\nP2,2021-03-01,neg\nP2,2021-03-03 16:00,pos\nP10,2021-03-07,neg"
STAYS = """id,in,out,ward,age
P2,20/02/2021,02/03/2021,ICU,71
P2,02/03/2021,03/03/2021,A,
P10,05/03/2021,,A,35
P3,04/03/2021,04/03/2021,,8
P2,06/03/2021,09/03/2021,B,71
"""


@pytest.fixture
def join(read, save):
    def join(stays, tests="id,time,result\n1,1,0\n1,5,", reading=None, **options):
        panel = read(tests, **{"step": 1} | (reading or {}))
        source = save(stays, "stays.csv") if isinstance(stays, str) else stays
        return read_stays(source, panel, admitted="in", discharged="out", **options)

    return join


def drawn(mask):
    return ["".join(".x"[cell] for cell in column) for column in mask.T.tolist()]


def test_transfers_readmissions_and_patients_never_tested(join):
    panel = join(STAYS, TESTS, group="ward")
    assert list(panel.individuals) == ["P2", "P3", "P10"]
    assert drawn(panel.present) == ["xxx..xx", "...x...", "....xxx"]
    assert panel.groups[:, 0].tolist() == ["ICU", "A", "A", None, None, "B", "B"]
    assert panel.groups[:, 1].tolist() == [None] * 7
    assert np.argwhere(~np.isnan(panel.observations)).tolist() == [[0, 0], [2, 0], [6, 2]]
    assert panel.covariates["age"].to_dict() == {"P2": 71, "P3": 8, "P10": 35}


@pytest.mark.parametrize("step", [1, 3, 7, "12h", "5h", None])
def test_every_test_within_a_stay_finds_its_patient_present(join, step):
    rng = np.random.default_rng(0)
    first = pd.Timestamp("2021-03-01") + pd.to_timedelta(rng.integers(0, 900, 60), "h")
    last = first + pd.to_timedelta(rng.integers(0, 100, 60), "h")
    tests = pd.DataFrame({"id": range(60), "time": np.where(rng.random(60) < 0.5, first, last)})
    for out in (last, last.normalize()):
        stays = pd.DataFrame({"id": range(60), "in": first, "out": out})
        panel = join(stays, tests.assign(result=1), {"step": step})
        assert (panel.present & (panel.observations == 1)).sum() == 60


def test_against_a_loop_over_the_stays(join):
    rng = np.random.default_rng(1)
    rows, expected = [], np.full((30, 20), nan)
    for patient in range(20):
        day = rng.integers(-1, 3)
        while day < 30:
            end, ward = day + rng.integers(1, 6), rng.integers(4)
            rows.append((patient, day, end, ward))
            expected[max(day, 0) : end + 1, patient] = ward
            day = end + rng.integers(0, 4)
    stays = pd.DataFrame(rows, columns=["id", "in", "out", "ward"]).sample(frac=1, random_state=0)
    panel = join(stays, "id,time,result\n0,3,1", {"start": 0, "end": 29}, group="ward")
    assert_array_equal(panel.groups, expected)
    assert_array_equal(panel.present, ~np.isnan(expected))


def test_times_of_day(join):
    stays = "id,in,out,ward\n1,2021-03-01 09:00,2021-03-01 11:00,A\n1,2021-03-01 11:00,,B"
    tests = "id,time,result\n1,2021-03-01,1\n1,2021-03-02,1"
    assert join(stays, tests, group="ward").groups.tolist() == [["B"], ["B"]]
    with pytest.raises(ValueError, match="overlap"):
        join(stays.replace("11:00,,", "10:00,,"), tests)


def test_stays_outside_the_panel_are_named(join):
    with pytest.warns(UserWarning, match="rows 3, 4: stays wholly outside.*start= and end="):
        panel = join("id,in,out,age\n1,1,2,4\n2,-3,0,5\n3,6,,6\n4,5,9,7\n1,1,2,4")
    assert panel.covariates["age"].to_dict() == {1: 4, 4: 7}
    assert drawn(panel.present) == ["xx...", "....x"]


def test_the_panels_order_and_covariates_are_kept(join):
    people = pd.DataFrame({"id": ["09", "01"], "age": [9, 1]})
    tests = "id,time,result,kg\n1,1,0,50\n1,2,0,51"
    stays = "patient,in,out,age,bed\n1,1,1,1,4\n1,2,2,1,6\n5,2,2,5,7"
    reading = {"individuals": people, "varying": "kg"}
    panel = join(stays, tests, reading, individual="patient", varying="bed")
    assert panel.covariates["age"].to_dict() == {"09": 9, "01": 1, "5": 5}
    assert drawn(panel.present) == ["..", "xx", ".x"]
    assert_array_equal(panel.varying["kg"], [[nan, 50, nan], [nan, 51, nan]])
    assert_array_equal(panel.varying["bed"], [[nan, 4, 7], [nan, 6, 7]])


def test_id_in_two_columns(join):
    tests = "farm,cow,time,result,pcr\n1,1,0,1,0"
    reading = {"individual": ["farm", "cow"], "value": ["result", "pcr"]}
    panel = join("cow,farm,in,out\n1,1,0,\n1,2,0,", tests, reading)
    assert panel.covariates["farm"].to_dict() == {"1/1": 1, "2/1": 2}
    assert_array_equal(panel.observations, [[[1, 0], [nan, nan]]])


def test_line_list_reports_nothing_only_of_those_present(join):
    reading = {"value": None, "event": "I", "states": ("S", "I"), "start": 0, "end": 2}
    panel = join("id,in,out\n1,0,1\n2,1,", "id,time\n1,1", reading)
    assert_array_equal(panel.observations.T, [[-1, 1, nan], [nan, -1, -1]])


def test_wards_that_differ_in_case_are_named(join):
    with pytest.warns(UserWarning, match="'ICU', 'icu'.*differ only in case"):
        join("id,in,out,ward\n1,1,2,ICU\n2,1,2,icu", group="ward")


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1,1,4\n2,1,2\n1,3,5", "stays.csv, rows 2, 4.*overlap"),
        ("1,1,\n1,3,5", "rows 2, 3.*has no end"),
        ("1,1,2\n2,4,3", r"row 3: 'out' \(3\) is before 'in' \(4\)"),
        ("1,1,2\n2,,3", "row 3: column 'in' has no time"),
        ("1,1,2\n2,1,died", "row 3: 'died'"),
        ("1,2,3", r"Individual 1 has a result at time 1, outside their stays \(stays.csv, row 2"),
        ("2,1,3", "Individual 1.*no stay in stays.csv"),
        ("1,2021-03-01,", "holds dates, but the panel's times are numbers"),
        ("1,20,30", "None of the stays"),
        ("1,1,2\n01,3,4", "leading zeros"),
    ],
)
def test_bad_stays(join, rows, message):
    with pytest.raises(ValueError, match=message):
        join("id,in,out\n" + rows)


def test_an_empty_column_of_wards_is_refused(join):
    with pytest.raises(ValueError, match="'ward' of stays.csv is empty"):
        join("id,in,out,ward\n1,1,2,", group="ward")


def test_size_is_checked_with_everyone_added(join):
    with pytest.raises(ValueError, match="10 cells, more than max_cells=9"):
        join("id,in,out\n1,1,2\n2,1,2", max_cells=9)
