import pytest

from numpyro_simba.data.assembly.contact_edges import timed_edges
from numpyro_simba.data.files.loading import ReadOptions

pytestmark = pytest.mark.filterwarnings("error")

TESTS = "id,time,result\nann,2021-03-01,1\nbob,2021-03-01,0\ncy,2021-03-05,0"


@pytest.fixture
def edges(read, save):
    """The weight of each (row, sender, receiver)."""

    def edges(text, tests=TESTS, step=1, **options):
        columns = {"between": ("a", "b"), "time": "from"}
        frame = timed_edges(save(text, "contacts.csv"), read(tests, step=step), **columns | options)
        return frame.set_index(["row", "sender", "receiver"])["weight"].to_dict()

    return edges


def test_a_contact_acts_on_the_step_that_holds_it(edges):
    text = "a;b;from\nann;bob;2021-03-01 23:00\nbob;ann;2021-03-01 08:00\ncy;ann;2021-03-04"
    assert edges(text) == {(0, 0, 1): 2, (3, 0, 2): 1}
    assert edges(text, step=4) == {(0, 0, 1): 2, (0, 0, 2): 1}
    assert edges(text, symmetric=False) == {(0, 0, 1): 1, (0, 1, 0): 1, (3, 2, 0): 1}


def test_a_meeting_recorded_by_both_counts_once(edges):
    text = "a;b;from;hours\nann;bob;2021-03-02;1,5\nbob;ann;2021-03-02;2"
    assert edges(text, weight="hours") == {(1, 0, 1): 2}


@pytest.mark.parametrize(
    ("span", "step", "rows"),
    [
        ("2021-02-01,2021-03-02", 1, [0, 1]),
        ("2021-03-04,2021-04-01", 1, [3, 4]),
        ("2021-03-02,2021-03-02", "12h", [2, 3]),
        ("2021-03-01 09:00,2021-03-01 12:00", "12h", [0]),
        ("2021-03-01 12:00,2021-03-01 12:00", "12h", [1]),
        ("2021-03-01 23:00,2021-03-02 01:00", 1, [0, 1]),
    ],
)
def test_a_contact_with_an_end(edges, span, step, rows):
    found = edges(f"a,b,from,to\nann,bob,{span}", step=step, until="to")
    assert found == {(row, 0, 1): 1 for row in rows}


def test_steps_that_floating_point_cannot_hold(edges):
    text = "a,b,from\n1,2,0.3\n1,2,0.69"
    assert list(edges(text, "id,time,result\n1,0,1\n2,1,1", step=0.1)) == [(3, 0, 1), (6, 0, 1)]


@pytest.mark.parametrize(
    ("row", "message", "count"),
    [
        ("ann,cy,2021-03-04,", "row 3.*lasts to the end", 3),
        ("ann,dee,2021-03-06,2021-03-07", "row 3: contacts wholly outside", 1),
        ("cy,cy,2021-03-02,2021-03-02", "row 3: a contact with oneself", 1),
    ],
)
def test_doubtful_contacts_are_named(edges, row, message, count):
    with pytest.warns(UserWarning, match=message):
        assert len(edges(f"a,b,from,to\nann,bob,2021-03-01,2021-03-01\n{row}", until="to")) == count


@pytest.mark.parametrize(
    ("row", "options", "message"),
    [
        ("ann,dee,2021-03-01,1", {}, "row 2: 'dee' in column 'b' is not an id in the panel"),
        ("ann,bob,,1", {}, "row 2: column 'from' has no time"),
        ("ann,bob,2021-03-01,-1", {"weight": "x"}, "row 2: '-1'.*not a weight"),
        ("ann,bob,2021-03-01,", {"weight": "x"}, "not a weight"),
        ("ann,bob,2021-03-02,2021-03-01", {"until": "x"}, "row 2.*is before"),
        (
            "ann,bob,2021-03-01,2021-03-05",
            {"until": "x", "options": ReadOptions(max_cells=4)},
            "5 steps",
        ),
        ("ann,bob,2021-03-01,1", {"between": "ab"}, "two columns"),
        ("ann,bob,2021-03-01,1", {"between": ("a", "a")}, "one id twice"),
    ],
)
def test_bad_contacts(edges, row, options, message):
    with pytest.raises(ValueError, match=message):
        edges(f"a,b,from,x\n{row}", **options)
