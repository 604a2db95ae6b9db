"""The encoding of a text file."""

import codecs
import contextlib
import re

from jaxpool.errors import InputError
from jaxpool.files.messages import notify, quoted
from jaxpool.files.remarks import Question, Unsettled

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = {
    "cp1252": "Western",
    "cp1251": "Windows-1251, Cyrillic",
    "koi8-r": "Cyrillic",
    "cp866": "DOS Cyrillic",
    "cp1253": "Greek",
    "cp1255": "Hebrew",
    "cp1256": "Arabic",
    "cp874": "Thai",
    "cp932": "Shift-JIS, Japanese",
    "euc-jp": "Japanese",
    "cp949": "EUC-KR, Korean",
    "gb18030": "GBK, simplified Chinese",
    "big5": "traditional Chinese",
}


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
    # No double-byte encoding has one of these separators as its second byte.
    words = [x for x in dict.fromkeys(re.findall(rb'[^\0- ,;"]+', data)) if not x.isascii()]
    valid = [x for x in words if x.decode(errors="ignore").encode() == x]
    others = list(dict.fromkeys(words).keys() - set(valid))
    likely = _likely(data, b" ".join(sorted(others)))
    # A few words of any Asian encoding are valid UTF-8 by chance.
    length = sum(map(len, valid))
    if valid and (likely[0] == "cp1252" or length > max(5, sum(map(len, words)) / 4)):
        # Read either way, one label would split into two groups.
        first = _line(data, data.index(valid[0]))
        where = f"line {first} looks like UTF-8, but " + (f"line {line}" if line != first else "part of it")
        raise Unsettled(
            f"The file mixes encodings: {where} is not. Save it again as UTF-8, or give its --encoding, "
            f"which may be {likely[0]}.",
            Question("encoding", evidence=f"The file mixes encodings: {where} is not."),
        )
    text = _decode(data, likely[0])
    doubt = "".join(f", or if labels look wrong try {x} ({_CODE_PAGES[x]})" for x in likely[1:2])
    advice = "If labels look wrong, give --encoding."
    if likely[0] != "cp1252":
        advice = f"That is {_CODE_PAGES[likely[0]]}. Confirm it with --encoding {likely[0]}{doubt}."
    notify(f"Line {line} is not UTF-8, so the file was read as {likely[0]}. {advice}")
    return text


def _likely(data: bytes, words: bytes) -> list[str]:
    """Encodings that fit, the likeliest first, from the words that are not ASCII."""
    # Statistics fail on a few Western names. But those are mostly plain letters, and other scripts are not.
    high, plain = (len(re.findall(x, words)) for x in (rb"[\x80-\xff]", rb"[A-Za-z]"))
    several = re.search(rb"[\x80-\xff]{2}|[\x81-\x9f][@-~][\x81-\x9f]|[\xa4-\xc6][@-~][\xa4-\xc6]", words)
    if high < 0.8 * plain or not several:
        return ["cp1252"]
    import chardet

    guesses = chardet.detect_all(words[:20_000], ignore_threshold=True, include_encodings=list(_CODE_PAGES))
    known = {codecs.lookup(name).name: name for name in _CODE_PAGES} | {
        "shift_jis": "cp932",
        "euc_kr": "cp949",
    }
    fitting = []
    # DOS Cyrillic fits any bytes, and is far rarer than the Japanese that it resembles.
    for guess in sorted(guesses, key=lambda x: -x["confidence"] / (2 if "866" in str(x["encoding"]) else 1)):
        with contextlib.suppress(LookupError, UnicodeError):
            name = known[codecs.lookup(guess["encoding"] or "").name]
            data.decode(name)
            fitting.append(name)
    return list(dict.fromkeys(fitting)) or ["cp1252"]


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
