"""From a path or a data frame to a table of raw cells, with a limit on what a file unpacks to."""

import bz2
import gzip
import io
import lzma
import os
import re
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import islice
from numbers import Real
from pathlib import Path
from typing import Any, Literal, TypeAlias
from zipfile import ZipFile

import numpy as np
import pandas as pd

from numpyro_simba._limits import require_room
from numpyro_simba.data.files import rows
from numpyro_simba.data.files.table import Column, Table, are_positions, listing
from numpyro_simba.data.parsing.dates import ORDERS
from numpyro_simba.data.parsing.times import PERIODS

DateOrder: TypeAlias = Literal["dmy", "mdy", "ymd", "yw", "ym"]
Wanted: TypeAlias = Sequence[Hashable]
Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame

_XLS = b"\xd0\xcf\x11\xe0"
_ZIP = b"PK\x03\x04"
_STREAMS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_TYPED_FORMATS: dict[bytes, tuple[str, Callable[[io.BytesIO], pd.DataFrame]]] = {
    rb"PAR1[\x00-\x1f]": ("Parquet", pd.read_parquet),
    rb"ARROW1\x00": ("Feather", pd.read_feather),
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01": ("Stata", pd.read_stata),
}
_BYTES_PER_CELL = 4
_ALWAYS_ALLOWED = 32_000_000
_MEMORY_PER_BYTE = 10
_CHUNK = 1 << 20


@dataclass(frozen=True)
class ReadOptions:
    """How to read a table. `read_panel` says what each means."""

    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    max_cells: int = 100_000_000
    max_times: int = 10_000

    def __post_init__(self) -> None:
        for name, choices in ("date_order", ORDERS + PERIODS), ("decimal", (".", ",")):
            if (choice := getattr(self, name)) not in (None, *choices):
                raise ValueError(f"{name}={choice!r} is not known. Use one of {listing(choices)}.")
        for name, limit in ("max_cells", self.max_cells), ("max_times", self.max_times):
            if not (isinstance(limit, Real) and limit >= 1):
                raise ValueError(f"{name}={limit!r} must be a number, at least 1.")

    def check_size(self, num_times: int, num_individuals: int, num_channels: int) -> None:
        size = num_times * num_individuals * num_channels
        if size > self.max_cells:
            raise ValueError(
                f"{num_times:,} times x {num_individuals:,} individuals x {num_channels} channels "
                f"is {size:,} cells, more than max_cells={self.max_cells:,}. Look for a mistyped "
                "time, use a longer step=, or raise max_cells."
            )


def load_tables(
    source: Source, individuals: Source | None, wanted: Wanted, ids: Wanted, options: ReadOptions
) -> tuple[Table, Table | None]:
    """Load the table with the `wanted` columns, and that of the individuals with the `ids`."""
    results, roster = _load(source, "source", wanted, options), None
    sheet, encoding = options.sheet, options.encoding
    if sheet is not None and results.sheet is None:
        raise ValueError(f"sheet={sheet!r} needs a workbook, not {results.origin}. Leave it out.")
    if individuals is not None:
        files = [x for x in (source, individuals) if isinstance(x, str | os.PathLike)]
        is_one_file = len({Path(x).expanduser().resolve() for x in files}) < len(files)
        taken = results.sheet if is_one_file else None
        roster = _load(individuals, "individuals", ids, replace(options, sheet=None), taken)
    if encoding is not None and not (results.delimiter or (roster and roster.delimiter)):
        raise ValueError(
            f"encoding={encoding!r} needs a text file, not {results.origin}. Leave it out."
        )
    return results, roster


def _load(
    source: Source, argument: str, wanted: Wanted, options: ReadOptions, taken: str | None = None
) -> Table:
    if isinstance(source, pd.DataFrame):
        table = Table(_index_as_columns(source), f"the {argument} data frame")
    elif isinstance(source, str | os.PathLike):
        table = _read_file(Path(source).expanduser(), wanted, options, taken)
    else:
        raise TypeError(
            f"{argument} must be a path or a pandas DataFrame, got {type(source).__name__}."
        )
    is_labelled = all(name in table.frame.columns for name in wanted)
    table = replace(table, by_position=are_positions(wanted) and not is_labelled)
    table = _without_empty_rows(table, table.locate(wanted[0]))
    if table.frame.empty:
        raise ValueError(f"{table.origin} has a header but no rows. Give at least one.")
    return replace(table, date_order=options.date_order, decimal=options.decimal)


def _read_file(path: Path, wanted: Wanted, options: ReadOptions, taken: str | None) -> Table:
    """Content decides, since laboratory systems often export text under the name ".xls"."""
    raw = _decompress(path.read_bytes(), path.name, options.max_cells)
    if raw.startswith(_ZIP):
        return _read_workbook(raw, path.name, wanted, options, taken)
    if raw.startswith(_XLS):
        raise ValueError(
            f"{path.name} is an old or encrypted Office file. Save it as plain xlsx or CSV, "
            "or read it with pandas and pass the data frame."
        )
    if (frame := _read_typed(raw, path.name, options.max_cells)) is not None:
        return Table(_index_as_columns(frame).set_axis(pd.RangeIndex(1, len(frame) + 1)), path.name)
    return rows.read_delimited(raw, path.name, wanted, options.encoding)


def _index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(named).set_axis(frame.index.to_flat_index()) if named else frame


def _without_empty_rows(table: Table, id_position: int) -> Table:
    def are_blank(column: Column) -> np.ndarray:
        return np.array([cell == "" for cell in column.cells], dtype=bool)[column.codes]

    # The id rules out nearly every row, which leaves little to check in the other columns.
    blank = np.flatnonzero(are_blank(table.column_at(id_position)))
    cells = table.frame.iloc[blank].to_numpy(object)
    all_in_one = Table(pd.DataFrame(cells.ravel(), dtype=object), table.origin).column_at(0)
    empty = blank[are_blank(all_in_one).reshape(cells.shape).all(axis=1)]
    return table.only(np.delete(np.arange(len(table.frame)), empty)) if empty.size else table


def _decompress(raw: bytes, origin: str, max_cells: int) -> bytes:
    """The file inside, or `raw` itself if it is not compressed or is a workbook."""
    if (stream := _open(raw, origin, max_cells)) is None:
        return raw
    content = io.BytesIO()
    while True:
        with _blaming_the_file(origin, "compressed"):
            if not content.write(stream.read(_CHUNK)):
                return content.getvalue()
        _check_expansion(origin, content.tell(), max_cells)


def _open(raw: bytes, origin: str, max_cells: int) -> Any:
    if not raw.startswith(_ZIP):
        opener = next((each for mark, each in _STREAMS.items() if re.match(mark, raw)), None)
        return opener and opener(io.BytesIO(raw))
    with _blaming_the_file(origin, "zip or xlsx"):
        archive = ZipFile(io.BytesIO(raw))
    if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):  # An office document.
        # A cell takes about five times as much in a sheet's XML as in a line of text.
        _check_expansion(origin, sum(part.file_size for part in archive.infolist()) / 5, max_cells)
        return None
    # macOS adds hidden files of its own.
    names = [name for name in archive.namelist() if not re.search(r"/$|(^|/)\.", name)]
    if len(names) != 1:
        raise ValueError(
            f"{origin} holds {len(names)} files ({listing(names)}). Unpack it, and pass one."
        )
    with _blaming_the_file(origin, "zip"):
        return archive.open(names[0])


def _read_typed(raw: bytes, origin: str, max_cells: int) -> pd.DataFrame | None:
    """A file that stores the type of each column, if it is one."""
    for signature, (kind, read) in _TYPED_FORMATS.items():
        if re.match(signature, raw):
            for num_bytes in _unpacked_sizes(raw, origin, kind):
                _check_expansion(origin, num_bytes, max_cells)
            with _blaming_the_file(origin, kind):
                return read(io.BytesIO(raw))
    return None


def _unpacked_sizes(raw: bytes, origin: str, kind: str) -> Iterator[float]:
    """Rising bounds on the size as text of a file that is compressed within."""
    from pyarrow import ipc, parquet  # Slow to import, and most tables do not need them.

    with _blaming_the_file(origin, kind):
        batches: Iterator[Any] = iter(())
        if kind == "Parquet":
            file = parquet.ParquetFile(io.BytesIO(raw))
            yield _BYTES_PER_CELL * file.metadata.num_rows * file.metadata.num_columns
            batches = file.iter_batches(1024, use_threads=False)
        elif kind == "Feather":
            file = ipc.open_file(raw)
            batches = map(file.get_batch, range(file.num_record_batches))
        total = 0
        for batch in batches:  # A long text may be stored once for all its rows.
            num_cells = batch.num_rows * batch.num_columns
            total += max(_BYTES_PER_CELL * num_cells, batch.get_total_buffer_size() // 2)
            yield total


def _read_workbook(
    raw: bytes, name: str, wanted: Wanted, options: ReadOptions, taken: str | None
) -> Table:
    """Read the one sheet that has the wanted columns, preferring any other to `taken`.

    `pandas.read_excel` would turn a cell such as #DIV/0! into "not tested".
    """
    import openpyxl  # Slow to import, and most tables do not need it.

    with _blaming_the_file(name, "xlsx"):
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    titles = [page.title for page in book.worksheets]
    chosen = [title for at, title in enumerate(titles) if options.sheet in (None, at, title)]
    if not chosen:
        remedy = f"Name one of {listing(titles, 30)}."
        raise ValueError(f"{name} has no sheet {options.sheet!r}. {remedy}")
    tops = {title: list(islice(_rows(book[title], name), rows.SEARCHED_ROWS)) for title in chosen}
    headers = {
        title: found for title, top in tops.items() if (found := rows.find_header(top, wanted))
    }
    if not headers:
        raise rows.no_header(name, [row for top in tops.values() for row in top], wanted)
    title, *others = [title for title in headers if title != taken] or list(headers)
    if others:
        raise ValueError(
            f"{name} has the columns {listing(wanted)} on the sheets "
            f"{listing([title, *others])}. Choose the results with sheet={title!r}, or "
            "the individuals with individuals=pandas.read_excel(path, sheet_name=...)."
        )
    (names, above), origin = headers[title], f"{name}, sheet {title!r}"
    body, width, num_filled = [], len(_trimmed(names)), 0
    for row in map(_trimmed, islice(_rows(book[title], name), above, None)):
        body.append(row)
        width, num_filled = max(width, len(row)), num_filled + bool(row)
        if len(body) % 100 == 0:
            _check_expansion(origin, _BYTES_PER_CELL * width * num_filled, options.max_cells)
    names = [*names, *[""] * width][:width]
    return Table(rows.collect(origin, names, body, above), origin, sheet=title)


def _rows(page: Any, origin: str) -> Iterator[rows.Row]:
    # Some programs record too small a size for the sheet, which would cut rows off.
    page.reset_dimensions()
    with _blaming_the_file(origin, "xlsx"):
        for row in page.iter_rows(values_only=True):
            yield ["" if cell is None else cell for cell in row]


def _trimmed(row: rows.Row) -> rows.Row:
    """Without the empty cells at its end, which formatting can carry out to column 16,384."""
    end = len(row)
    while end and row[end - 1] == "":
        end -= 1
    return row[:end]


def _check_expansion(origin: str, num_bytes: float, max_cells: int) -> None:
    """Refuse a file whose table, written as plain text, would have at least so many bytes."""
    if num_bytes > (limit := max(_BYTES_PER_CELL * max_cells, _ALWAYS_ALLOWED)):
        raise ValueError(
            f"{origin} expands to more than {limit:,.0f} bytes, the most that "
            f"max_cells={max_cells:,} allows. Raise max_cells, or save only the rows and columns "
            "that are needed."
        )
    size, remedy = f"{num_bytes / 1e6:,.0f} MB or more unpacked", "Save fewer rows or columns."
    require_room(origin, size, _MEMORY_PER_BYTE * num_bytes, remedy)


@contextmanager
def _blaming_the_file(origin: str, kind: str) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # Each library fails on a damaged file in its own ways.
        raise ValueError(
            f"{origin} is not a readable {kind} file ({' '.join(str(error).split())[:150]}). It "
            "may be damaged or encrypted: save it again, or as CSV."
        ) from None
