"""Numbers, with either decimal mark and any thousands separator."""

import decimal as decimals
import math
import numbers
import re
from collections.abc import Iterable

import numpy as np

from jaxpool.files.messages import notify, quoted
from jaxpool.files.remarks import Question
from jaxpool.files.table import Column, Mask, Numbers, Table, key_of

MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "<na>", "\\n"})
_OTHER = {".": ",", ",": "."}
_FORMS = {
    mark: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}([{other} '\u2019]\d{{3}})+|[1-9]\d?(,\d\d)+,\d{{3}})"
        rf"([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, other in _OTHER.items()
}


def parse(cell: object, mark: str) -> float:
    """The cell's value if `mark` is the decimal mark, or NaN."""
    if isinstance(cell, numbers.Real | decimals.Decimal):
        return float(cell)
    text = key_of(cell)
    if not _FORMS[mark].fullmatch(text) or (mark == "," and text.count(",") > 1):
        return math.nan
    return float(re.sub(f"[{_OTHER[mark]} '\u2019]", "", text).replace(mark, "."))


def shown_decimal(cells: Iterable[object]) -> str | None:
    """The decimal mark, if some cells can be read with only one of the two, and all those agree."""
    marks: set[str] = set()
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            fits = [mark for mark in _OTHER if not math.isnan(parse(cell, mark))]
            marks.update(fits if len(fits) == 1 else ())
    return marks.pop() if len(marks) == 1 else None


def read_numbers(table: Table, column: Column, decimal: str | None, *, whole: bool) -> Numbers:
    """Each row's number, or NaN. A cell such as 1.000 is read only if something shows what it means."""
    if decimal is not None:
        return column.spread([parse(cell, decimal) for cell in column.cells], float)
    point, comma = (np.array([parse(cell, mark) for cell in column.cells], float) for mark in ".,")
    used = column.occurrences() > 0
    doubtful = used & ((point < comma) | (point > comma))
    if doubtful.any():
        cells = [column.cells[i] for i in np.flatnonzero(used & ~(np.isnan(point) & np.isnan(comma)))]
        marks = {"." if "." in key_of(column.cells[i]) else "," for i in np.flatnonzero(doubtful)}
        decimal = shown_decimal(cells) or (
            _infer(table, cells, marks.pop(), whole) if len(marks) == 1 else None
        )
        rule = "That mark could be a decimal mark or separate thousands. Give --decimal '.' or --decimal ','."
        table.refuse(doubtful[column.codes] & (decimal is None), column, rule, Question("decimal"))
        first = int(np.argmax(doubtful))
        if decimal and decimal not in key_of(column.cells[first]):
            value = (point if decimal == "." else comma)[first]
            notify(f"Column {quoted(column.name)}: read {quoted(column.cells[first])} as {value:.0f}.")
    chosen, other = (comma, point) if decimal == "," else (point, comma)
    return np.where(np.isnan(chosen), other, chosen)[column.codes]


def _infer(table: Table, cells: list[object], mark: str, whole: bool) -> str | None:
    """The decimal mark, for a column whose only marks are `mark` before exactly three digits."""
    usual = table.decimal or {",": ".", ";": ","}.get(table.delimiter or "")
    # A program that writes 5 as 5.000 does so in every row.
    padded = all(key_of(cell).endswith(mark + "000") for cell in cells)
    if mark == usual:
        return mark if not whole or (padded and (table.decimal or mark == ".")) else None
    if padded:
        return usual if table.delimiter == "," == mark else None
    return usual or ("." if whole and mark == "," else None)


def is_missing(column: Column) -> Mask:
    return column.spread([key_of(cell) in MISSING for cell in column.cells], bool)


def constant(value: object) -> float | None:
    """The number given in place of a column's name, if it is one."""
    if isinstance(value, str):
        return float(value) if re.fullmatch(r"[-+]?\d+(\.\d{1,2})?([eE]\d+)?", value.strip()) else None
    return float(value) if isinstance(value, numbers.Real) else None
