"""CSV and TSV files, in whatever encoding and with whatever separator they were saved."""

import codecs
import csv
import io
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path

from numpyro_simba.data.header import SEARCHED_ROWS, Row, collect, find_header, no_header
from numpyro_simba.data.table import Table, warn

_DELIMITERS = ",;\t|"
_SEARCHED_CHARACTERS = 1_000_000
# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def read_delimited(path: Path, wanted: Sequence[Hashable], encoding: str | None) -> Table:
    """Read with the separator under which some row names the wanted columns."""
    text = _decode(path, encoding).lstrip("\ufeff").rstrip("\x1a")
    seen: list[Row] = []
    for delimiter in _DELIMITERS:
        top = _top_rows(text, delimiter)
        at = find_header(top, wanted)
        if at is not None:
            body = _body(text, delimiter, at + 1, path.name)
            return Table(collect(path.name, top[at], body, at + 1), path.name, delimiter)
        seen += top
    raise no_header(path.name, seen, wanted)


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


def _decode(path: Path, encoding: str | None) -> str:
    raw = path.read_bytes()
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    known = marked or encoding or _unmarked_utf16(raw)
    try:
        return raw.decode(known or "utf-8")
    except LookupError:
        raise ValueError(
            f"encoding={encoding!r} is not known. Use a name such as 'utf-8' or 'cp1252'."
        ) from None
    except UnicodeDecodeError as error:
        line = len(raw[: error.start + 1].splitlines())
        problem = f"{path.name}, line {line}: byte {raw[error.start]:#x} is not {known or 'UTF-8'}"
    remedy = "Pass the file's code page, such as encoding='cp1252', 'cp1250' or 'shift_jis'."
    if known is None:
        with suppress(UnicodeDecodeError):
            text = raw.decode("cp1252")
            warn(f"{problem}, so the file is read as Western European (cp1252). {remedy}")
            return text
    raise ValueError(f"{problem}. {remedy}")


def _unmarked_utf16(raw: bytes) -> str | None:
    """In UTF-16, digits and separators have a zero byte, always on the same side."""
    even, odd = raw[0:1000:2].count(0), raw[1:1000:2].count(0)
    if even + odd <= len(raw[:1000]) / 10:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"
