"""The encoding of a text file."""

import codecs
import re

from jaxpool.errors import InputError
from jaxpool.files.messages import notify, quoted

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UTF8_LETTER = re.compile(rb"[\xc2-\xc5][\x80-\xbf]|\xe2\x80[\x80-\xbf]")


def to_utf8(data: bytes, encoding: str | None) -> bytes:
    """The text as UTF-8 with no byte-order mark."""
    encoding = encoding or _marked(data)
    if encoding is not None or not data.isascii():
        data = (_guess(data) if encoding is None else _decode(data, encoding)).encode(errors="replace")
    # Old Windows programs end a file with Ctrl-Z.
    data = data.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a\0")
    if b"\0" in data:  # fixed-width exports pad a text with zero bytes
        data = re.sub(rb'(?<=[A-Za-z])\0{1,64}(?=[,;\t|"\r\n])', b"", data)
    if b"\0" in data:
        raise InputError(
            f"Line {_line(data, data.index(0))} holds a zero byte, so this is not a table or a workbook. "
            "If it is text, give its --encoding."
        )
    return data


def _marked(data: bytes) -> str | None:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    # UTF-16 without a mark has a zero in every other byte of digits, commas and Latin letters.
    even, odd, length = data[:2000:2].count(0), data[1:2000:2].count(0), len(data[:2000])
    if max(even, odd) > length / 8 and min(even, odd) <= length / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _guess(data: bytes) -> str:
    try:
        return data.decode()
    except UnicodeDecodeError as error:
        line = _line(data, error.start)
    if b"\0" in data:
        return data.decode("latin-1")  # to be refused as not text
    if other := _UTF8_LETTER.search(data):
        # Read either way, one label would split into two groups.
        raise InputError(
            f"The file mixes encodings: line {_line(data, other.start())} looks like UTF-8, but line {line} "
            "is not. Save it again as UTF-8, or give its --encoding."
        )
    text = _decode(data, "cp1252")
    notify(
        f"Line {line} is not UTF-8, so the file was read as cp1252. If labels look wrong, give --encoding."
    )
    return text


def _decode(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except LookupError:
        raise InputError(
            f"--encoding {quoted(encoding)} is not known. Try utf-8, utf-16 or cp1252."
        ) from None
    except UnicodeError as error:
        before = data[: getattr(error, "start", 0)].decode(encoding, "ignore").encode(errors="replace")
        line = _line(before, len(before))
        raise InputError(f"Line {line} is not valid {encoding}. Give the file's --encoding.") from None


def _line(data: bytes, offset: int) -> int:
    return 1 + max(data.count(b"\n", 0, offset), data.count(b"\r", 0, offset))
