"""Covariates that change over time."""

import numpy as np
import pandas as pd

from numpyro_simba.data.files.table import Column, is_missing
from numpyro_simba.data.parsing.column_types import Conventions, typed_rows


def carry_forward(
    column: Column,
    moments: np.ndarray,
    slots: np.ndarray,
    owners: np.ndarray,
    shape: tuple[int, int],
    conventions: Conventions,
) -> np.ndarray:
    """Each record holds from its slot until the next; an individual's first also holds before it.

    `moments`, `slots` and `owners` have one entry for each row. A slot of T is after the panel.
    """
    filled = ~np.array([is_missing(cell) for cell in column.cells])[column.codes]
    if (untimed := np.flatnonzero(filled & pd.isna(moments))).size:
        raise ValueError(
            f"{column.table.rows(untimed)}: column {column.name!r} has a value but no time. "
            "Fill in the time, or empty the cell."
        )
    rows = np.flatnonzero(filled)
    rows = rows[np.lexsort((moments[rows], owners[rows]))]
    values = _with_blank(typed_rows(column, rows, conventions))
    owners, moments, slots = owners[rows], moments[rows], slots[rows]
    follows = owners[1:] == owners[:-1]
    clashes = follows & (moments[1:] == moments[:-1]) & (values[1:-1] != values[:-2])
    if clashes.any():
        pair = rows[clashes.argmax() :][:2]
        raise ValueError(
            f"{column.table.rows(pair)}: one individual has two values of {column.name!r} at one "
            "time. Keep one of them."
        )
    latest = np.full((shape[0] + 1, shape[1]), -1, dtype=np.int32)
    firsts = np.flatnonzero(~pd.Index(owners).duplicated())
    latest[0, owners[firsts]] = firsts
    np.maximum.at(latest, (slots, owners), np.arange(len(rows), dtype=np.int32))
    return values[np.maximum.accumulate(latest[:-1], axis=0)]


def _with_blank(values: pd.Series) -> np.ndarray:
    """Floats, dates or labels, followed by a missing one for the index -1 to pick."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    kind = pd.api.types.infer_dtype(values, skipna=True)
    if kind in ("boolean", "integer", "floating", "mixed-integer-float", "decimal", "empty"):
        array = values.to_numpy(float, na_value=np.nan)
    elif pd.api.types.is_datetime64_any_dtype(values):
        array = values.dt.tz_localize(None).to_numpy()
    else:
        array = values.to_numpy(object, na_value=None)
    return np.append(array, np.full(1, blank_of(array), array.dtype))


def blank_of(array: np.ndarray) -> float | np.datetime64 | None:
    if array.dtype.kind == "M":
        return np.datetime64("NaT", "us")
    return np.nan if array.dtype.kind == "f" else None
