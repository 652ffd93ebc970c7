"""Rows of cells: those of CSV and TSV text, however it was saved, and the header among any."""

import codecs
import csv
import io
import re
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from numpyro_simba._reporting import warn
from numpyro_simba.data.files.table import (
    MAX_LISTED,
    Table,
    are_positions,
    header_key,
    is_missing,
    listing,
    tidy,
)
from numpyro_simba.data.parsing.dates import is_date
from numpyro_simba.data.parsing.values import is_number

_DELIMITERS = ",;\t| "
# Lists with spaces often have their header as a comment.
_COMMENT_MARK = re.compile(r"^[#%] *", re.MULTILINE)
_SEARCHED_CHARACTERS = 1_000_000
_CODE_PAGE = "Pass the file's code page, such as encoding='cp1252', 'cp1250' or 'shift_jis'."
# Python keeps a byte that it cannot decode as one of these.
_STRAY = re.compile("[\udc80-\udcff]")
_AS_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_DECODED = re.compile("[^\0-\x7f\udc80-\udcff]")
_ACCENT_IN_A_WORD = re.compile("[A-Za-z][\xc0-\u017f]|[\xc0-\u017f][a-z]")
_CONTROL = re.compile("[\0-\x08\x0e-\x19\x1c-\x1f]")
_SAMPLED_BYTES = 4096
# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
SEARCHED_ROWS = 100
Row = Sequence[Any]
# The names of the columns, and how many rows come before the first record.
Header = tuple[Row, int]
_COMMENTS = ("#", "%")


def read_delimited(
    raw: bytes, origin: str, wanted: Sequence[Hashable], encoding: str | None
) -> Table:
    """Read with the separator under which some row names the wanted columns."""
    text = _decode(raw, origin, encoding).lstrip("\ufeff").rstrip("\x1a")
    has_strays = not text.isascii() and _STRAY.search(text) is not None
    seen: list[Row] = []
    for delimiter in _DELIMITERS:
        if delimiter == " ":
            text = text if are_positions(wanted) else _COMMENT_MARK.sub("", text, SEARCHED_ROWS)
            text = text.replace("\t", " ")
        top = _top_rows(text, delimiter)
        mended = [list(map(_mend, row)) for row in top] if has_strays else top
        if (found := find_header(mended, wanted)) is not None:
            break
        if delimiter != " " or max(map(len, seen), default=0) < 2:
            seen += mended
    else:
        raise no_header(origin, seen, wanted)
    header, above = found
    body: Iterable[Row] = _body(text, delimiter, above, origin)
    if has_strays:
        is_named = above and header == mended[above - 1]
        raw_header = top[above - 1] if is_named else list(map(str, header))
        header, *body = _mended([raw_header, *body], above, origin)
    return Table(collect(origin, header, body, above), origin, delimiter)


def _mended(rows: Sequence[Row], header_row: int, origin: str) -> Iterable[Row]:
    """The header and the rows under it, with a warning that names the cells with stray bytes."""
    names = dict(enumerate(map(_mend, rows[0])))
    cells = [
        f"row {number}, {listing([_mend(cell)])} in column {names.get(at, '')!r}"
        for number, row in enumerate(rows, start=header_row)
        for at, cell in enumerate(row)
        if _STRAY.search(cell)
    ]
    if cells:
        warn(
            f"{origin}, {'; '.join(cells[:MAX_LISTED])}: a byte is not UTF-8, and is read as "
            f"Western European (cp1252). Cells affected: {len(cells)}. Retype them if they are "
            f"wrong. Is the whole file in another encoding? {_CODE_PAGE}"
        )
    return ([_mend(cell) for cell in row] for row in rows)


def _top_rows(text: str, delimiter: str) -> list[Row]:
    lines = io.StringIO(text[:_SEARCHED_CHARACTERS], newline="")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows: list[Row] = []
    with suppress(csv.Error):  # A wrong separator can upset the quoting; the next is tried.
        rows.extend(islice(reader, SEARCHED_ROWS))
    return rows


def _body(text: str, delimiter: str, skipped: int, origin: str) -> Iterator[Row]:
    lines = io.StringIO(text, newline="")
    for _ in islice(csv.reader(lines, delimiter=delimiter, skipinitialspace=True), skipped):
        pass
    # Strict, or an unclosed quote would swallow the rest of the file.
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    number = skipped + 1
    try:
        for row in reader:
            yield row
            number += 1
    except csv.Error as error:
        raise ValueError(
            f"{origin}, row {number}: a quotation mark is not closed at the end of its cell "
            f"({error}). Close it or remove it."
        ) from None


def _decode(raw: bytes, origin: str, encoding: str | None) -> str:
    """Stray bytes in a UTF-8 file are left for `_mend`, so that their cells can be named."""
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    known = marked or encoding or _unmarked_utf16(raw)
    try:
        _reject_binary(raw, origin, known)
        return raw.decode(known or "utf-8")
    except LookupError:
        raise ValueError(
            f"encoding={encoding!r} is not known. Use a name such as 'utf-8' or 'cp1252'."
        ) from None
    except UnicodeDecodeError as error:
        line = len(raw[: error.start + 1].splitlines())
        problem = f"{origin}, line {line}: byte {raw[error.start]:#x} is not {known or 'UTF-8'}"
    if known is None or codecs.lookup(known).name.startswith("utf-8"):
        text = raw.decode("utf-8", "surrogateescape")
        if marked or _is_mostly_utf8(text):
            return text
    if known is None:
        with suppress(UnicodeDecodeError):
            text = raw.decode("cp1252")
            warn(f"{problem}, so the file is read as Western European (cp1252). {_CODE_PAGE}")
            return text
    raise ValueError(f"{problem}. {_CODE_PAGE}")


def _mend(text: str) -> str:
    """Read each stray byte as Western European, which is where most of them come from."""
    return text.translate(_AS_WESTERN)


def _is_mostly_utf8(text: str) -> bool:
    """Other code pages form valid UTF-8 only by chance."""
    few = len(_STRAY.findall(text)) <= max(len(_DECODED.findall(text)), 1)
    return few or _ACCENT_IN_A_WORD.search(text) is not None


def _reject_binary(raw: bytes, origin: str, encoding: str | None) -> None:
    sample = raw[:_SAMPLED_BYTES].decode(encoding or "latin-1", "replace").rstrip("\0")
    if raw.startswith(b"%PDF") or len(_CONTROL.findall(sample)) > max(2, len(sample) / 50):
        raise ValueError(
            f"{origin} is a binary file of a kind that is not read. Save it as CSV, xlsx, Parquet "
            "or Stata, or read it with pandas and pass the data frame."
        )


def _unmarked_utf16(raw: bytes) -> str | None:
    """In UTF-16, digits and separators have a zero byte, always on the same side."""
    even, odd = raw[0:1000:2].count(0), raw[1:1000:2].count(0)
    if abs(even - odd) <= len(raw[:1000]) / 10:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def find_header(rows: Sequence[Row], wanted: Sequence[Hashable]) -> Header | None:
    """The first row that names every wanted column. Columns given by position need none."""
    if are_positions(wanted):
        return _above_the_records(rows, wanted)
    found = ((row, at + 1) for at, row in enumerate(rows) if not _absent(row, wanted))
    return next(found, None)


def _above_the_records(rows: Sequence[Row], positions: Sequence[Any]) -> Header | None:
    """The first row is a header if it has a word above a column of numbers or dates."""
    filled = [at for at, row in enumerate(rows) if row and not str(row[0]).startswith(_COMMENTS)]
    filled = [at for at in filled if len(rows[at]) > max(positions) >= min(positions) >= 0]
    if not filled:
        return None
    first, *rest = (rows[at] for at in filled)

    def is_value(cell: object) -> bool:
        return is_number(tidy(cell)) or is_date(tidy(cell)) or is_missing(tidy(cell))

    numbers = range(max(len(row) for row in (first, *rest)))
    is_named = any(
        not is_value(first[at]) and all(is_value(row[at]) for row in rest) for at in positions
    )
    # pandas writes the positions themselves as a header.
    is_numbered = bool(rest) and list(map(str, first)) == list(map(str, numbers))
    if is_numbered:
        warn(f"The first row, {listing(first)}, is read as a header. If it is a record, add one.")
    if rest and (is_named or is_numbered):
        return first, filled[0] + 1
    return list(numbers), filled[0]


def no_header(origin: str, rows: Sequence[Row], wanted: Sequence[Hashable]) -> ValueError:
    """Describe the row that comes closest to being the header."""
    filled = [cells for row in rows if (cells := [cell for cell in row if tidy(cell) != ""])]
    if not filled:
        return ValueError(f"{origin} is empty. Give a table with a header and at least one row.")
    closest = min(filled, key=lambda row: (len(_absent(row, wanted)), -len(row)))
    return ValueError(
        f"{origin} has no column {listing(_absent(closest, wanted))}. The closest to a header in "
        f"its first {SEARCHED_ROWS} rows is {listing(closest, 30)}. Use the names in the header, "
        "which must be on one row. If there is none, give every column by its position, from 0."
    )


def collect(origin: str, header: Row, body: Iterable[Row], header_row: int) -> pd.DataFrame:
    """The rows under the header, indexed by their number in a spreadsheet."""
    width = len(header)
    # One flat list: a million small ones would keep the garbage collector busy.
    cells: list[Any] = []
    numbers = []
    for number, row in enumerate(body, start=header_row + 1):
        if row and len(row) != width:
            if any(tidy(cell) != "" for cell in row[width:]):
                raise ValueError(
                    f"{origin}, row {number}: {listing(row, 30)} has more cells than the "
                    f"header's {width}. Name every column, and put quotes around any value "
                    "that contains the separator."
                )
            row = [*row[:width], *[""] * (width - len(row))]
        if row and row != header:  # Exports joined end to end repeat it.
            cells.extend(row)
            numbers.append(number)
    return pd.DataFrame(
        np.array(cells, dtype=object).reshape(-1, width),
        index=np.array(numbers, dtype=int),
        columns=[tidy(name) for name in header],
        dtype=object,
    )


def _absent(row: Row, wanted: Sequence[Hashable]) -> list[Hashable]:
    keys = {header_key(cell) for cell in row}
    return [name for name in wanted if header_key(name) not in keys]
