"""Each JSON file here is `surface()` at a release. All that it lists must still be accepted."""

import json
from pathlib import Path

import pytest
from support.surface import surface

RELEASES = sorted(Path(__file__).parent.glob("[0-9a-f]" * 7 + ".json"))


def breaks(released, present):
    """The ways in which a program written against `released` could fail on `present`."""
    for name, old in released.items():
        if name not in present:
            yield f"{name} is gone"
        elif old is not None:
            new = present[name] or []
            by_position = [each for each in old if "POSITIONAL" in each]
            if new[: len(by_position)] != by_position:
                yield f"{name} changed its positional arguments"
            yield from (f"{name} lost {each}" for each in old if each not in new)
            added = (each for each in new if each not in old)
            yield from (f"{name} now needs {each}" for each in added if " = " not in each)


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_all_that_a_release_offered_is_still_accepted(release):
    released = json.loads(release.read_text())
    assert len(released) > 100
    assert not list(breaks(released, surface()))


A, B = "a POSITIONAL_OR_KEYWORD", "b POSITIONAL_OR_KEYWORD"


@pytest.mark.parametrize(
    ("present", "is_broken"),
    [
        ({}, True),
        ({"f": [B, A, "c KEYWORD_ONLY = 1"]}, True),
        ({"f": [A, B, "c KEYWORD_ONLY = 2"]}, True),
        ({"f": [A, B, "c KEYWORD_ONLY = 1", "d KEYWORD_ONLY"]}, True),
        ({"f": [A, B, "d KEYWORD_ONLY = 0", "c KEYWORD_ONLY = 1"], "g": None}, False),
    ],
)
def test_the_comparison_tells_a_break_from_an_addition(present, is_broken):
    assert any(breaks({"f": [A, B, "c KEYWORD_ONLY = 1"]}, present)) == is_broken
