"""The one reader: a file, a stream or a data frame becomes a `Table`."""

import contextlib
import os
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxpool.errors import InputError
from jaxpool.files import limits
from jaxpool.files.formats.decoding import to_utf8
from jaxpool.files.formats.delimited import read_delimited
from jaxpool.files.header import Header, Wanted
from jaxpool.files.summaries import Summed, without_summaries
from jaxpool.files.table import Column, Table, text_of

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_OTHERS = {b"\x1f\x8b": "compressed", b"\xfd7zXZ": "compressed", b"%PDF-": "a PDF", b"PAR1\x15": "Parquet"}


def read_table(
    source: Any,
    wanted: Sequence[str],
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    every: bool = False,
    summed: Summed | None = None,
) -> Table:
    """The columns named in `wanted`, which also show where the header is, or `every` column.

    A name that is not there is reported by `Table.column`, so ask for the columns before using the rows.
    """
    request = Wanted(wanted, every, summed.words if summed else ())
    if not isinstance(source, str | os.PathLike) and not hasattr(source, "read"):
        if sheet is not None or encoding is not None:
            raise InputError("--sheet and --encoding are for files, but this is a data frame.")
        return without_summaries(_from_frame(source, request), summed)
    data = _load(source)
    if isinstance(data, str):
        data, encoding = data.encode(errors="replace"), "utf-8"
    if data.startswith(_WORKBOOKS):
        from jaxpool.files.formats.workbooks import read_workbook

        return without_summaries(read_workbook(data, request, sheet), summed)
    for start, kind in _OTHERS.items():
        if data.startswith(start):
            raise InputError(f"The file is {kind}. Give a CSV, TSV, xlsx, xls or ods file.")
    if sheet is not None:
        raise InputError("--sheet is for workbooks, but this is a text file.")
    return without_summaries(read_delimited(to_utf8(data, encoding), request), summed)


def _load(source: Any) -> bytes | str:
    if source == "-":
        if sys.stdin is None:
            raise InputError("Standard input is closed.")
        source = getattr(sys.stdin, "buffer", sys.stdin)
    try:
        if hasattr(source, "read"):
            return _drain(source)
        with Path(os.path.expanduser(source)).open("rb") as stream:
            limits.check_bytes(os.fstat(stream.fileno()).st_size, "The file")
            return _drain(stream)
    except (OSError, UnicodeError) as error:
        raise InputError(
            f"Cannot read {str(source)!r}: {getattr(error, 'strerror', None) or error}."
        ) from None


def _drain(stream: Any) -> bytes | str:
    blocks, total = [], 0
    while block := stream.read(2**22):
        blocks.append(block)
        total += len(block)
        limits.check_bytes(total, "The input")
    return blocks[0][:0].join(blocks) if blocks else b""


def _from_frame(frame: Any, wanted: Wanted) -> Table:
    polars = type(frame).__module__.startswith("polars") and hasattr(frame, "lazy")
    frame = frame.lazy().collect() if polars else _as_pandas(frame)
    limits.check_rows(len(frame))
    names = [text_of(name) for name in frame.columns]
    if not names:
        raise InputError("The table is empty.")

    def column(i: int) -> Column:
        return _column(names[i], _from_polars(frame.to_series(i)) if polars else frame.iloc[:, i])

    columns = {i: column(i) for i in Header(0, 0, names).kept(wanted)}
    text = [
        i
        for i, dtype in enumerate(frame.dtypes)
        if str(dtype).lower().startswith(("str", "object", "categor"))
    ]
    unread = []
    for i in set(text) - columns.keys():
        with contextlib.suppress(TypeError):  # cells that cannot be hashed are no labels
            unread.append(column(i))
    places = np.arange(len(frame)) if polars else frame.index.to_numpy()
    return Table(names, columns, places, unread=tuple(unread))


def _as_pandas(frame: Any) -> pd.DataFrame:
    if isinstance(frame, Mapping):
        try:
            return pd.DataFrame(frame)
        except ValueError as error:
            raise InputError(f"The columns do not make a table: {error}.") from None
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"Give a path, an open file or a data frame, not {type(frame).__name__}.")
    levels = [name for name in frame.index.names if isinstance(name, str) and name not in frame.columns]
    return frame.assign(**{name: frame.index.get_level_values(name) for name in levels}) if levels else frame


def _from_polars(series: Any) -> pd.Series:
    # Through NumPy, whole numbers with a gap among them would become floats.
    plain = series.dtype.is_numeric() and not series.null_count()
    return pd.Series(series.to_numpy()) if plain else pd.Series(series.to_list(), dtype=object)


def _column(name: str, series: pd.Series) -> Column:
    try:
        codes, distinct = pd.factorize(series)
    except TypeError:  # cells that are lists
        codes, distinct = pd.factorize(series.map(lambda x: tuple(x) if pd.api.types.is_list_like(x) else x))
    cells = distinct.tolist()
    if series.dtype.kind not in "biuf":
        cells = [cell.item() if isinstance(cell, np.number | np.bool_) else cell for cell in cells]
    return Column(name, [*cells, None], np.where(codes < 0, len(cells), codes), dtype=series.dtype)
