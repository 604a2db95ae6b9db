"""The one reader: files, streams and data frames become a `Table`."""

import contextlib
import hashlib
import io
import os
import posixpath
import sys
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, Protocol, TypeAlias

import pandas as pd

from jaxpool.errors import InputError
from jaxpool.files import limits
from jaxpool.files.formats import kinds, stored
from jaxpool.files.formats.decoding import to_utf8
from jaxpool.files.formats.delimited import read_delimited
from jaxpool.files.formats.frames import read_frame
from jaxpool.files.header import Wanted
from jaxpool.files.messages import about, listed, notify, quoted
from jaxpool.files.stacking import stack
from jaxpool.files.summaries import Summed, without_summaries
from jaxpool.files.table import Table, positions


class PolarsFrame(Protocol):
    def lazy(self) -> object: ...


OneSource: TypeAlias = (
    str | os.PathLike[str] | kinds.Stream | pd.DataFrame | PolarsFrame | Mapping[str, object]
)
Source: TypeAlias = OneSource | Sequence[OneSource]

# In a zip, other endings are notes and pictures.
_ENDINGS = ".csv .tsv .tab .txt .dat .xlsx .xlsm .xlsb .xls .ods .parquet .dta .rds .rda .rdata .gz"


class _Part(NamedTuple):
    name: str
    kind: str
    content: object  # bytes, or a data frame
    encoding: str | None = None  # where the stream was text already
    zipped: bool = False


def read_table(
    source: Source,
    wanted: Sequence[str],
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    every: bool = False,
) -> Table:
    """The columns named in `wanted`, which also show where the header is, or `every` column.

    A name that is not there is reported by `Table.column`, so ask for the columns before using the rows.
    """
    return read_tables(source, Wanted(wanted, every), sheet, encoding, None)


def read_tables(
    source: Source, wanted: Wanted, sheet: str | int | None, encoding: str | None, summed: Summed | None
) -> Table:
    """Several tables are stacked by column name."""
    sources = list(source) if isinstance(source, list | tuple) else [source]
    tables: dict[str, Table] = {}
    seen, found, skipped = dict[bytes, str](), set[str](), list[str]()
    for part in _parts(sources, skipped):
        found.add(part.kind)
        several = len(sources) > 1 or part.zipped
        with about(part.name if several else None):
            table = without_summaries(_read(part, wanted, sheet, encoding), summed)
        if part.zipped and wanted.names and not any(positions(table.names, x) for x in wanted.names):
            skipped.append(part.name)
            continue
        name = part.name if part.name not in tables else f"{part.name} ({len(tables) + 1})"
        tables[name] = table
        data = part.content if several else None
        twin = seen.setdefault(hashlib.sha256(data).digest(), name) if isinstance(data, bytes) else name
        if twin != name:
            notify(f"{quoted(name)} is a copy of {quoted(twin)}, so those rows count twice.")
    if not tables:
        raise InputError(
            f"No file in the zip has the columns {listed(list(map(quoted, wanted.names)))}. It holds "
            f"{listed(list(map(quoted, skipped))) or 'nothing'}."
            if sources
            else "The list of tables is empty."
        )
    if skipped:
        notify(f"Left out {listed(list(map(quoted, skipped)))} in the zip, with none of the columns.")
    if sheet is not None and not found & {"workbook", "r"}:
        raise InputError(
            f"--sheet is for workbooks, but this is a {'text file' if 'text' in found else 'data frame'}."
        )
    if encoding is not None and found == {"frame"} and not wanted.partial:
        raise InputError("--encoding is for files, but this is a data frame.")
    return stack(tables, wanted)


def name_of(source: object) -> str | None:
    """A path, or the name of a file that is open."""
    if isinstance(source, str | os.PathLike):
        return os.fspath(source)
    name = getattr(source, "name", None) if isinstance(source, io.IOBase) else None
    return name if isinstance(name, str) else None


def _parts(sources: Sequence[object], skipped: list[str]) -> Iterator[_Part]:
    """One at a time, so that only one file's bytes are held."""
    paths = [os.path.realpath(os.path.expanduser(x)) for x in sources if isinstance(x, str | os.PathLike)]
    for path in paths if len(set(paths)) < len(paths) else ():
        if paths.count(path) > 1:
            raise InputError(
                f"{quoted(os.path.basename(path))} is given twice, so its rows would count twice."
            )
    for number, source in enumerate(sources, 1):
        name = name_of(source) or f"table {number}"
        if not isinstance(source, str | os.PathLike) and not hasattr(source, "read"):
            yield _Part(name, "frame", source)
            continue
        data, encoding = _load(source)
        with about(name if len(sources) > 1 else None):
            kind = kinds.kind_of(data := kinds.unpacked(data))
        yield from _unzipped(data, skipped) if kind == "zip" else [_Part(name, kind, data, encoding)]


def _unzipped(data: bytes, skipped: list[str]) -> Iterator[_Part]:
    total = 0
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        for member in sorted(archive.infolist(), key=lambda member: member.filename):
            name, base = member.filename, posixpath.basename(member.filename).lower()
            if member.is_dir() or base.startswith((".", "~$")) or name.startswith("__MACOSX/"):
                continue
            if posixpath.splitext(base)[1] not in _ENDINGS.split() or base.startswith(("readme", "licen")):
                skipped.append(name)
                continue
            with about(name):
                try:
                    content = kinds.unpacked(archive.read(member))
                except kinds.ZIP_FAULTS as error:
                    raise InputError(f"It is damaged, or protected by a password ({error}).") from None
                limits.check_bytes(total := total + len(content), "The unpacked zip")
                if (kind := kinds.kind_of(content)) == "zip":
                    raise InputError("It is a zip within a zip. Unpack it.")
            yield _Part(name, kind, content, zipped=True)


def _load(source: object) -> tuple[bytes, str | None]:
    """The bytes, and their encoding if the stream gave text."""
    if source == "-":
        if sys.stdin is None:
            raise InputError("Standard input is closed.")
        source = getattr(sys.stdin, "buffer", sys.stdin)
    try:
        with contextlib.ExitStack() as opened:
            if isinstance(source, str | os.PathLike):
                file = opened.enter_context(Path(os.path.expanduser(source)).open("rb"))
                limits.check_bytes(os.fstat(file.fileno()).st_size, "The file")
                return kinds.drain(file, "The input"), None
            assert isinstance(source, kinds.Stream)
            encoding = "utf-8" if isinstance(source.read(0), str) else None
            return kinds.drain(source, "The input"), encoding
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {str(source)!r}: {cause}.") from None


def _read(part: _Part, wanted: Wanted, sheet: str | int | None, encoding: str | None) -> Table:
    data = part.content
    if not isinstance(data, bytes) or part.kind == "frame":
        return read_frame(data, wanted)
    if part.kind == "text":
        return read_delimited(to_utf8(data, part.encoding or encoding), wanted)
    if part.kind == "workbook":
        from jaxpool.files.formats.workbooks import read_workbook

        return read_workbook(data, wanted, sheet)
    if part.kind == "r":
        return read_frame(stored.read_r(data, sheet), wanted)
    return read_frame(
        stored.read_parquet(data) if part.kind == "parquet" else stored.read_stata(data), wanted
    )
