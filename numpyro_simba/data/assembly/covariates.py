"""What the tables say about each individual, constant or changing, and of what type it is."""

import re
from collections.abc import Collection, Hashable, Iterator
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from numpyro_simba._reporting import warn
from numpyro_simba.data.assembly.time_axis import Placement
from numpyro_simba.data.files.table import Column, Table, as_text, fold, is_missing, listing
from numpyro_simba.data.parsing.dates import ORDERS, is_date
from numpyro_simba.data.parsing.times import doubtful_dates, parse_dates
from numpyro_simba.data.parsing.values import is_number, loose_key, narrow, parse_numbers, to_number

# Each series is indexed by positions in the population.
Covariates: TypeAlias = dict[Hashable, pd.Series]
_PADDED_CODE = re.compile(r"0[0-9]+|[0-9]{16,}")
_PACKED_DATE = re.compile(r"(?:19|20)[0-9]{6}")
_SAMPLED_CELLS = 20


def roster_covariates(roster: Table, used: Collection[int], owners: np.ndarray) -> Covariates:
    """Every named column of the table of individuals."""
    covariates = {}
    for column in _other_columns(roster, used):
        roster.locate(column.name)  # Refuses a name that is used twice.
        firsts, changed = _first_records(column, owners)
        if changed is not None:
            rows = np.flatnonzero(owners == changed)
            cells = [column.cells[code] for code in column.codes[rows]]
            raise ValueError(
                f"{roster.rows(rows)}: one id has {listing(cells)} in column {column.name!r}. "
                "Keep one row for each individual, or name the column in varying=. A table of "
                "stays goes to read_stays."
            )
        covariates[column.name] = _typed_rows(column, firsts).set_axis(owners[firsts])
    return covariates


def add_constant_columns(
    earlier: Covariates, table: Table, used: Collection[int], owners: np.ndarray, warns: bool
) -> Covariates:
    """Join the columns of `table` that never change within an individual.

    If it `warns`, it names those that do.
    """
    covariates, left_out = dict(earlier), []
    for column in _other_columns(table, used):
        firsts, changed = _first_records(column, owners)
        if changed is not None:
            left_out.append(column.name)
        if changed is not None or column.cells == [""]:
            continue
        values = _typed_rows(column, firsts).set_axis(owners[firsts])
        kept = covariates.setdefault(column.name, values)
        if kept is values:
            continue
        kept, given = kept.dropna(), values.dropna()
        shared = given.index.intersection(kept.index)
        differs = shared[given[shared].astype(object) != kept[shared].astype(object)]
        table.doubt(
            np.isin(owners, differs),
            f"column {column.name!r} disagrees with the column of that name read before it, which "
            "is kept. Make them agree, or rename one.",
        )
        if len(shared) < len(given):
            added = given.drop(shared)
            covariates[column.name] = pd.concat([kept, added]) if len(kept) else added
    if left_out and warns:
        warn(
            f"{table.origin}: left out of the covariates, for changing within an individual: "
            f"{listing(left_out, 30)}. Pass varying={left_out[:1]} to keep a column over time, or "
            "varying=[] to keep none."
        )
    return covariates


def covariate_frame(covariates: Covariates, labels: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(covariates, index=pd.RangeIndex(len(labels))).set_axis(labels)


def _other_columns(table: Table, used: Collection[int]) -> Iterator[Column]:
    for position, name in enumerate(table.frame.columns):
        if position not in used and name != "":
            yield table.column_at(position)


def _first_records(column: Column, owners: np.ndarray) -> tuple[np.ndarray, int | None]:
    """Each individual's first row, filled if any is; and someone whose cells differ, if any."""
    blank = ~column.filled[column.codes]
    size = len(owners)
    ranks = np.full(owners.max() + 1, 2 * size)
    np.minimum.at(ranks, owners, np.arange(size) + size * blank)
    firsts = ranks[ranks < 2 * size] % size
    first_codes = column.codes[ranks[owners] % size]
    for row in np.flatnonzero(~blank & (column.codes != first_codes)):
        # 34 and 34.0 are one age.
        if loose_key(column.cells[column.codes[row]]) != loose_key(column.cells[first_codes[row]]):
            return firsts, owners[row]
    return firsts, None


def carry_forward(column: Column, placed: Placement) -> np.ndarray:
    """Each record holds from its slot until the next; an individual's first also before it."""
    times, individuals, moments, slots, owners = placed
    filled = column.filled[column.codes]
    column.table.reject(
        filled & pd.isna(moments),
        f"column {column.name!r} has a value but no time. Fill in the time, or empty the cell.",
    )
    rows = np.flatnonzero(filled)
    rows = rows[np.lexsort((moments[rows], owners[rows]))]
    values = _with_blank(_typed_rows(column, rows))
    owners, moments, slots = owners[rows], moments[rows], slots[rows]
    follows = owners[1:] == owners[:-1]
    clashes = follows & (moments[1:] == moments[:-1]) & (values[1:-1] != values[:-2])
    if clashes.any():
        pair = rows[clashes.argmax() :][:2]
        raise ValueError(
            f"{column.table.rows(pair)}: one individual has two values of {column.name!r} at one "
            "time. Keep one of them."
        )
    latest = np.full((len(times) + 1, len(individuals)), -1, dtype=np.int32)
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


def _typed_rows(column: Column, rows: np.ndarray) -> pd.Series:
    """The values in some rows. A data frame's own type is kept, unless it is text."""
    original = column.table.frame[column.name]
    if isinstance(original, pd.Series) and not pd.api.types.is_string_dtype(original.dtype):
        return original.iloc[rows]
    return _typed(column).iloc[column.codes[rows]]


def _typed(column: Column) -> pd.Series:
    present = [cell for cell in column.cells if not is_missing(cell)]
    if present and all(fold(cell) in ("true", "false") for cell in present):
        return pd.Series([None if is_missing(c) else fold(c) == "true" for c in column.cells])
    if (dates := _dates(column, present, column.table.date_order)) is not None:
        return dates
    # Codes such as 007 are labels: as numbers they would lose digits.
    if not any(_PADDED_CODE.fullmatch(str(cell)) for cell in present):
        odd = [at for at, c in enumerate(column.cells) if not (is_missing(c) or is_number(c))]
        if not odd:
            return pd.Series(narrow(parse_numbers(column)))
        if len(odd) < len(present) / 2:
            warn(
                f"{column.quote(odd)} is not a number, so the whole column is kept as text. "
                "If it should hold numbers, correct or empty the cell."
            )
    return pd.Series([None if is_missing(cell) else cell for cell in column.cells])


def _dates(column: Column, present: list, date_order: str | None) -> pd.Series | None:
    sample = [_unpacked(cell) for cell in present[:_SAMPLED_CELLS]]
    if sum(map(is_date, sample)) <= len(sample) / 2:
        return None
    column = replace(column, cells=[_unpacked(cell) for cell in column.cells])
    problems = []
    # A column that shows its own order needs no help, and may come from another system.
    for order in (None, date_order) if date_order in ORDERS else (None,):
        try:
            dates = parse_dates(column, order).values
        except ValueError as error:
            problems.append(error)
            continue
        for is_doubtful, reason in doubtful_dates(column, dates):
            column.doubt(is_doubtful, reason)
        return pd.Series(dates)
    if not all(map(is_number, present)):
        warn(f"{problems[-1]} Until then the column is kept as text.")
    return None


def _unpacked(cell: object) -> object:
    """20210325 is a date; other numbers are not."""
    if not is_number(cell):
        return cell
    return as_text(cell) if _PACKED_DATE.fullmatch(as_text(cell)) else to_number(cell, ".")
