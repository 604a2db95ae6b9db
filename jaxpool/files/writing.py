"""A table of results as aligned text, CSV, JSON or xlsx. A user's text stays text in each."""

import codecs
import csv
import io
import json
import math
import re
import unicodedata

import pandas as pd

from jaxpool.errors import InputError
from jaxpool.files.table import text_of

_SHEET_ROWS = 1_048_575
_CAPTIONS = {"per": "Prevalence is per {:,} individuals.", "method": "Method: {}."}


def render(frame: pd.DataFrame, format: str) -> bytes:
    return FORMATS[format](frame)


def as_file(frame: pd.DataFrame, format: str) -> bytes:
    data = render(frame, format)
    # Without the mark, Excel reads UTF-8 as the local code page.
    return codecs.BOM_UTF8 * (format == "csv" and not data.isascii()) + data


def _rows(frame: pd.DataFrame) -> list[tuple[object, ...]]:
    """Plain Python values, with None for a missing one."""
    columns = [series.astype(object).where(series.notna(), None).tolist() for _, series in frame.items()]
    return list(zip(*columns, strict=True))


def printable(text: str) -> str:
    """With control characters spelt out, since a terminal would obey them."""
    if text.isprintable():
        return text
    return "".join(
        ascii(x)[1:-1] if unicodedata.category(x) in ("Cc", "Cf", "Cs") and x not in "\n\u200c\u200d" else x
        for x in text
    )


def _table(frame: pd.DataFrame) -> bytes:
    from rich.cells import cell_len

    same = [name for name in _CAPTIONS if name in frame and frame[name].nunique(dropna=False) == 1]
    same = [name for name in same if name != "per" or pd.api.types.is_numeric_dtype(frame[name])]
    notes = [_CAPTIONS[name].format(frame[name].iloc[0]) for name in same]
    frame = frame.drop(columns=same)
    # Rich's own tables cut cells to fit the window, and take seconds for thousands of rows.
    cells = [
        [printable(str(name)) for name in frame.columns],
        *([_shown(x) for x in row] for row in _rows(frame)),
    ]
    numeric, columns = [pd.api.types.is_numeric_dtype(kind) for kind in frame.dtypes], []
    for texts, right in zip(zip(*cells, strict=True), numeric, strict=True):
        lengths = [len(text) if text.isascii() else cell_len(text) for text in texts]
        width = max(lengths)
        pads = [" " * (width - length) for length in lengths]
        columns.append([pad + text if right else text + pad for pad, text in zip(pads, texts, strict=True)])
    lines = ["  ".join(row).rstrip() for row in zip(*columns, strict=True)]
    return "\n".join([*lines, *map(printable, notes), ""]).encode()


def _shown(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    return "-" if value is None else printable(text_of(value))


def _csv(frame: pd.DataFrame) -> bytes:
    stream = io.StringIO()
    rows = (
        [_inert(x) if isinstance(x, str) else x for x in row] for row in [tuple(frame.columns), *_rows(frame)]
    )
    csv.writer(stream, lineterminator="\n").writerows(rows)
    return stream.getvalue().encode()


def _inert(text: str) -> str:
    """An apostrophe stops a spreadsheet from running the cell. A plain number or a lone sign needs none."""
    runs = text.lstrip().startswith(("=", "+", "-", "@")) and not re.fullmatch(r"[-+]\d*\.?\d*", text)
    return "'" + text if runs else text


def _json(frame: pd.DataFrame) -> bytes:
    def plain(value: object) -> object:
        return None if isinstance(value, float) and math.isinf(value) else value

    encode = json.JSONEncoder(allow_nan=False, default=text_of).encode
    names = [str(name) for name in frame.columns]
    rows = [encode(dict(zip(names, map(plain, row), strict=True))) for row in _rows(frame)]
    return ("[\n" + ",\n".join(rows) + "\n]\n").encode()


def _xlsx(frame: pd.DataFrame) -> bytes:
    import xlsxwriter

    if len(frame) > _SHEET_ROWS:
        raise InputError(
            f"A sheet holds {_SHEET_ROWS:,} rows, but there are {len(frame):,}. Use --format csv."
        )
    stream = io.BytesIO()
    with xlsxwriter.Workbook(stream, {"in_memory": True}) as book:
        sheet = book.add_worksheet("jaxpool")
        sheet.set_row(0, None, book.add_format({"bold": True}))
        for i, row in enumerate([tuple(frame.columns), *_rows(frame)]):
            for j, value in enumerate(row):
                if isinstance(value, int | float) and math.isfinite(value):
                    sheet.write(i, j, value)
                elif value is not None:
                    sheet.write_string(i, j, text_of(value))
        sheet.freeze_panes(1, 0)
        sheet.autofit()
    return stream.getvalue()


FORMATS = {"table": _table, "csv": _csv, "json": _json, "xlsx": _xlsx}
