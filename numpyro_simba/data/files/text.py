"""From a file's bytes to its text."""

import codecs
import re
from contextlib import suppress

from numpyro_simba.data.files.table import warn

CODE_PAGE = "Pass the file's code page, such as encoding='cp1252', 'cp1250' or 'shift_jis'."
# Python keeps a byte that it cannot decode as one of these.
STRAY = re.compile("[\udc80-\udcff]")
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


def decode(raw: bytes, origin: str, encoding: str | None) -> str:
    """Stray bytes in a UTF-8 file are left for `mend`, so that their cells can be named."""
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
            warn(f"{problem}, so the file is read as Western European (cp1252). {CODE_PAGE}")
            return text
    raise ValueError(f"{problem}. {CODE_PAGE}")


def mend(text: str) -> str:
    """Read each stray byte as Western European, which is where most of them come from."""
    return text.translate(_AS_WESTERN)


def _is_mostly_utf8(text: str) -> bool:
    """Other code pages form valid UTF-8 only by chance."""
    few = len(STRAY.findall(text)) <= max(len(_DECODED.findall(text)), 1)
    return few or _ACCENT_IN_A_WORD.search(text) is not None


def _reject_binary(raw: bytes, origin: str, encoding: str | None) -> None:
    sample = raw[:_SAMPLED_BYTES].decode(encoding or "latin-1", "replace").rstrip("\0")
    if raw.startswith(b"%PDF") or len(_CONTROL.findall(sample)) > max(2, len(sample) / 50):
        raise not_a_table(origin)


def not_a_table(origin: str) -> ValueError:
    return ValueError(
        f"{origin} is a binary file of a kind that is not read. Save it as CSV, xlsx, Parquet or "
        "Stata, or read it with pandas and pass the data frame."
    )


def _unmarked_utf16(raw: bytes) -> str | None:
    """In UTF-16, digits and separators have a zero byte, always on the same side."""
    even, odd = raw[0:1000:2].count(0), raw[1:1000:2].count(0)
    if abs(even - odd) <= len(raw[:1000]) / 10:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"
