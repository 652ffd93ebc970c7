"""From a path or a data frame to a table of raw cells."""

import os
from collections.abc import Hashable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from numpyro_simba.data.delimited import read_delimited
from numpyro_simba.data.table import Table
from numpyro_simba.data.workbook import read_workbook

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame

_XLSX, _XLS, _PARQUET, _GZIP = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1", b"\x1f\x8b"


def load_tables(
    source: Source,
    individuals: Source | None,
    wanted: Sequence[Hashable],
    *,
    encoding: str | None,
    sheet: str | int | None,
) -> tuple[Table, Table | None]:
    """Load the results and the individuals. The first wanted column is the id."""
    results = _load(source, "source", wanted, encoding, sheet=sheet)
    if sheet is not None and results.sheet is None:
        raise ValueError(f"sheet={sheet!r} needs a workbook, not {results.origin}. Leave it out.")
    roster = None
    if individuals is not None:
        taken = results.sheet if _same_file(source, individuals) else None
        roster = _load(individuals, "individuals", wanted[:1], encoding, taken=taken)
    if encoding is not None and not (results.delimiter or (roster and roster.delimiter)):
        raise ValueError(
            f"encoding={encoding!r} needs a text file, not {results.origin}. Leave it out."
        )
    return results, roster


def _load(
    source: Source,
    argument: str,
    wanted: Sequence[Hashable],
    encoding: str | None,
    *,
    sheet: str | int | None = None,
    taken: str | None = None,
) -> Table:
    if isinstance(source, pd.DataFrame):
        table = Table(_index_as_columns(source), f"the {argument} data frame")
    elif isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        # Content decides, since laboratory systems often export text under the name ".xls".
        with path.open("rb") as stream:
            signature = stream.read(4)
        if signature == _XLSX:
            table = read_workbook(path, wanted, sheet, taken)
        elif signature == _PARQUET:
            frame = _index_as_columns(pd.read_parquet(path))
            table = Table(frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), path.name)
        elif signature.startswith((_XLS, _GZIP)):
            raise ValueError(
                f"{path.name} is an old, encrypted or compressed file. Save it as plain xlsx or "
                "CSV, or read it with pandas and pass the data frame."
            )
        else:
            table = read_delimited(path, wanted, encoding)
    else:
        raise TypeError(
            f"{argument} must be a path or a pandas DataFrame, got {type(source).__name__}."
        )
    table = _without_empty_rows(table, table.locate(wanted[0]))
    if table.frame.empty:
        raise ValueError(f"{table.origin} has a header but no rows. Give at least one.")
    return table


def _same_file(first: Source, second: Source) -> bool:
    if isinstance(first, str | os.PathLike) and isinstance(second, str | os.PathLike):
        return Path(first).expanduser().resolve() == Path(second).expanduser().resolve()
    return False


def _index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(named).set_axis(frame.index.to_flat_index()) if named else frame


def _without_empty_rows(table: Table, id_position: int) -> Table:
    empty = np.arange(len(table.frame))
    # The id rules out nearly every row, which leaves little to check in the other columns.
    for position in (id_position, *range(table.frame.shape[1])):
        column = replace(table, frame=table.frame.iloc[empty, [position]]).column_at(0)
        empty = empty[np.array([cell == "" for cell in column.cells], dtype=bool)[column.codes]]
    if not empty.size:
        return table
    return replace(table, frame=table.frame.iloc[np.delete(np.arange(len(table.frame)), empty)])
