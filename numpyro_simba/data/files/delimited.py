"""CSV and TSV files, in whatever encoding and with whatever separator they were saved."""

import csv
import io
import re
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice

from numpyro_simba.data.files.header import SEARCHED_ROWS, Row, collect, find_header, no_header
from numpyro_simba.data.files.table import MAX_LISTED, Table, are_positions, listing, warn
from numpyro_simba.data.files.text import CODE_PAGE, STRAY, decode, mend

_DELIMITERS = ",;\t| "
# Lists with spaces often have their header as a comment.
_COMMENT_MARK = re.compile(r"^[#%] *", re.MULTILINE)
_SEARCHED_CHARACTERS = 1_000_000


def read_delimited(
    raw: bytes, origin: str, wanted: Sequence[Hashable], encoding: str | None
) -> Table:
    """Read with the separator under which some row names the wanted columns."""
    text = decode(raw, origin, encoding).lstrip("\ufeff").rstrip("\x1a")
    has_strays = not text.isascii() and STRAY.search(text) is not None
    seen: list[Row] = []
    for delimiter in _DELIMITERS:
        if delimiter == " ":
            text = text if are_positions(wanted) else _COMMENT_MARK.sub("", text, SEARCHED_ROWS)
            text = text.replace("\t", " ")
        top = _top_rows(text, delimiter)
        mended = [list(map(mend, row)) for row in top] if has_strays else top
        if (found := find_header(mended, wanted)) is not None:
            break
        if delimiter != " " or max(map(len, seen), default=0) < 2:
            seen += mended
    else:
        raise no_header(origin, seen, wanted)
    header, above = found
    body = _body(text, delimiter, above, origin)
    if has_strays:
        is_named = above and header == mended[above - 1]
        raw_header = top[above - 1] if is_named else list(map(str, header))
        header, *rest = _mended([raw_header, *body], above, origin)
        body = iter(rest)
    return Table(collect(origin, header, body, above), origin, delimiter)


def _mended(rows: Sequence[Row], header_row: int, origin: str) -> Iterable[Row]:
    """The header and the rows under it, with a warning that names the cells with stray bytes."""
    names = dict(enumerate(map(mend, rows[0])))
    cells = [
        f"row {number}, {listing([mend(cell)])} in column {names.get(at, '')!r}"
        for number, row in enumerate(rows, start=header_row)
        for at, cell in enumerate(row)
        if STRAY.search(cell)
    ]
    if cells:
        warn(
            f"{origin}, {'; '.join(cells[:MAX_LISTED])}: a byte is not UTF-8, and is read as "
            f"Western European (cp1252). Cells affected: {len(cells)}. Retype them if they are "
            f"wrong. Is the whole file in another encoding? {CODE_PAGE}"
        )
    return ([mend(cell) for cell in row] for row in rows)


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
