"""The rows of a trial database that hold a form about a person, and no test."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from numpyro_simba.data.files.table import Column, Table, fold, is_missing

_FORM = re.compile(
    r"(?:enroll?ment|screening|baseline|consent|demographics?|registration|randomi[sz]ation)"
    r"|[^\W\d]+_arm_\d+"
)


def without_forms(times: Column, results: Sequence[Column]) -> Column:
    """A named visit, such as enrolment_arm_1, has no time if it has no result."""
    named = [
        at for at, x in enumerate(times.cells) if isinstance(x, str) and _FORM.fullmatch(fold(x))
    ]
    if not (named and results):
        return times
    forms = set(named) - set(times.codes[np.any(list(map(_filled, results)), axis=0)])
    return replace(times, cells=["" if at in forms else x for at, x in enumerate(times.cells)])


def are_enrolled(table: Table, slots: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """Whether each row is of someone with a dated row, or has more in it than an id."""
    known = np.isin(owners, owners[slots >= 0])
    if len(doubtful := np.flatnonzero(~known)):
        rest = table.only(doubtful)
        columns = map(rest.column_at, range(rest.frame.shape[1]))
        known[doubtful] = np.sum(list(map(_filled, columns)), axis=0) > 1
    return known


def _filled(column: Column) -> np.ndarray:
    return ~np.array([is_missing(cell) for cell in column.cells])[column.codes]
