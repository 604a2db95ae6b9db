"""What kind of file some bytes are. The contents decide, since names are often wrong."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from typing import Literal, NoReturn, Protocol, runtime_checkable

from jaxpool.errors import InputError
from jaxpool.files import limits

Kind = Literal["text", "workbook", "zip", "parquet", "stata", "r"]
READABLE = "a CSV, TSV, xlsx, xls, ods, Parquet, Stata, RDS or RData file"
ZIP_FAULTS = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, RuntimeError, EOFError, OSError)

_R = rb"RD[XAB][23]\r?\n|X\n\0\0\0[\x02\x03]|B\n[\x02\x03]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n"
_PACKED = {"gzip": rb"\x1f\x8b", "bzip2": rb"BZh\d1AY&SY", "xz": rb"\xfd7zXZ"}
_READ: dict[bytes, Kind] = {
    rb"\xd0\xcf\x11\xe0": "workbook",
    rb"PAR1[\0-\x08\x0e-\x1f]": "parquet",
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01": "stata",
    _R: "r",
}
_REFUSED = {
    rb"%PDF-": "a PDF",
    rb"\$FL[23]@": "an SPSS file",
    rb".{0,200}ASCII SPSS PORT FILE": "an SPSS portable file",
    rb"\0{12}\xc2\xea\x81": "a SAS data set",
    rb"HEADER RECORD\*{7}": "a SAS transport file",
    rb"(ARROW1|FEA1)[\0-\x08]": "a Feather (Arrow) file",
    rb"SQLite format 3": "an SQLite database",
    rb".{8}DUCK[\0-\xff]\0": "a DuckDB database",
    rb"\0\x01\0\0Standard (Jet|ACE) DB": "an Access database",
    rb"[\x03\x30\x83\x8b].[\x01-\x0c][\x01-\x1f].{8}\0\0": "a dBase (DBF) file",
    rb"\0\0\x27\x0a": "a shapefile",
    rb"MATLAB \d\.\d MAT": "a MATLAB file",
    rb"\x89HDF": "an HDF5 file",
    rb"CDF[\x01\x02\x05]": "a NetCDF file",
    rb"ORC[\0-\x08\x11]": "an ORC file",
    rb"Obj\x01": "an Avro file",
    rb"\x93NUMPY": "a NumPy file",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"\{\\rtf": "an RTF document",
    rb"\x89PNG": "a PNG picture",
    rb"\xff\xd8\xff": "a JPEG picture",
    rb"GIF8[79]a": "a GIF picture",
    rb"II\*\0|MM\0\*": "a TIFF picture",
    rb"7z\xbc\xaf": "a 7z archive",
    rb"Rar!\x1a": "a RAR archive",
    rb".{257}ustar[\0 ]": "a tar archive",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard (zstd)",
    rb"\x04\x22\x4d\x18": "compressed with LZ4",
}
_ZIPPED = {
    "word/document.xml": "a Word document",
    "ppt/presentation.xml": "a PowerPoint presentation",
    "Index/Document.iwa": "a Numbers document",
}


@runtime_checkable
class Stream(Protocol):
    def read(self, size: int, /) -> bytes | str: ...


def drain(stream: Stream, what: str) -> bytes:
    """All of a stream, with text as UTF-8."""
    blocks, total = [], 0
    while block := stream.read(2**22):
        blocks.append(block.encode(errors="replace") if isinstance(block, str) else block)
        total += len(block)
        limits.check_bytes(total, what)
    return b"".join(blocks)


def unpacked(data: bytes) -> bytes:
    """Without gzip, or the other two ways in which R compresses its own files."""
    name = next((name for name, start in _PACKED.items() if re.match(start, data)), None)
    if name is None:
        return data
    try:
        with _opened(name, io.BytesIO(data)) as stream:
            start = stream.read(32)
            if name != "gzip" and not re.match(_R, start):
                _refuse(f"compressed with {name}")
            return start + drain(stream, "The unpacked file")
    except ZIP_FAULTS as error:
        raise InputError(f"The file is compressed with {name}, but is damaged ({error}).") from None


def _opened(name: str, stream: io.BytesIO) -> io.BufferedIOBase:
    if name == "gzip":
        return gzip.GzipFile(fileobj=stream)
    return bz2.BZ2File(stream) if name == "bzip2" else lzma.LZMAFile(stream)


def kind_of(data: bytes) -> Kind:
    if data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _kind_of_zip(data)
    for start, name in _REFUSED.items():
        if re.match(start, data[:512], re.DOTALL):
            _refuse(name)
    return next((kind for start, kind in _READ.items() if re.match(start, data[:512])), "text")


def _kind_of_zip(data: bytes) -> Kind:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            names = archive.namelist()
            size = sum(part.file_size for part in archive.infolist())
            media = archive.read("mimetype") if "mimetype" in names and size <= limits.BYTES else b""
    except ZIP_FAULTS as error:
        raise InputError(f"The file is a workbook or a zip, but is damaged ({error}).") from None
    for part in _ZIPPED.keys() & names:
        _refuse(_ZIPPED[part])
    if b"opendocument" in media and b"spreadsheet" not in media:
        _refuse("an OpenDocument text or presentation")
    book = b"spreadsheet" in media or any(name.lower().startswith("xl/workbook.") for name in names)
    limits.check_bytes(size, "The unpacked workbook" if book else "The unpacked zip")
    return "workbook" if book else "zip"


def _refuse(what: str) -> NoReturn:
    raise InputError(f"The file is {what}. Give {READABLE}, or a gzip or zip of those.")
