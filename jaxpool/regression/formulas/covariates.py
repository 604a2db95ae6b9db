"""From columns of cells to the matrix of covariates, for the fit and for new rows."""

import dataclasses
import re
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxpool.core.arrays import HostArray
from jaxpool.errors import InputError
from jaxpool.files.cells.labels import read_labels
from jaxpool.files.cells.numbers import is_missing, read_numbers
from jaxpool.files.messages import listed, notify, quoted
from jaxpool.files.table import Column, Table, key_of, text_of
from jaxpool.regression.formulas import days
from jaxpool.regression.formulas.formula import Formula, as_input_errors
from jaxpool.regression.formulas.width import check_terms, check_width

if TYPE_CHECKING:
    from formulaic import ModelSpec
    from formulaic.parser.types import Term

_MISSING = "A covariate cannot be missing, and no row is dropped for it. Fill it in, or remove the row."


@dataclasses.dataclass(frozen=True)
class Encoding:
    """How the fit's rows were turned into covariates."""

    formula: Formula
    spec: "ModelSpec"
    levels: dict[str, list[str]]  # of each column of labels
    dates: dict[str, str | None]  # the order of day and month in each column of dates, if it is known
    decimal: str | None
    frame: pd.DataFrame  # the columns as they were read
    matrix: Float[HostArray, "row coefficient"]  # the covariates

    @property
    def names(self) -> list[str]:
        return list(self.spec.column_names)

    @property
    def terms(self) -> dict["Term", list[int]]:
        return dict(self.spec.term_indices)

    def apply(self, table: Table) -> Float[HostArray, "row coefficient"]:
        """The covariates of new rows."""
        from formulaic.errors import DataMismatchWarning

        values = {name: self._known(table, name) for name in self.formula.columns}
        frame = pd.DataFrame(values, index=range(len(table)))
        with as_input_errors("Cannot apply the formula to the new rows"), warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            warnings.simplefilter("error", DataMismatchWarning)
            try:
                return _finite(table, self._matrix(frame), self.names)
            except DataMismatchWarning as warning:
                unseen = re.sub(r"np\.\w+\((.*?)\)", r"\1", str(warning).partition("{")[2].rpartition("}")[0])
                raise InputError(f"The new rows have a level that the fit has not seen: {unseen}.") from None

    def _matrix(self, frame: pd.DataFrame) -> Float[HostArray, "row coefficient"]:
        """A term such as `x - x.mean()` looks at the other rows, so it is computed beside the fit's."""
        if not self.formula.computed:
            return self.spec.get_model_matrix(frame, context={})
        both = self.spec.get_model_matrix(pd.concat([self.frame, frame], ignore_index=True), context={})
        again, new = np.split(np.asarray(both, float), [len(self.frame)])
        moved = ~(abs(again - self.matrix).max(0) <= 1e-13 * abs(self.matrix).max(0))
        for column in np.flatnonzero(moved)[:1]:
            raise InputError(
                f"The term {quoted(self.names[column])} depends on the other rows, so it would mean "
                "something else in new ones. Use center(x) or scale(x), which remember the fit's, or write "
                "the number in."
            )
        return new

    def _known(self, table: Table, name: str) -> Float[HostArray, "row"] | pd.Categorical:
        column = table.column(name, "The formula").as_labels()
        if name in self.dates:
            return _days(table, column, self.dates[name])
        if name not in self.levels:
            values = _numbers(table, column, self.decimal)
            table.refuse(
                np.isnan(values), column, "The fit took this column as numbers, none of them missing."
            )
            seen = self.spec.encoder_state.get(f"C({name})", (None, {}))[1].get("categories")
            if seen is not None:
                table.refuse(~np.isin(values, seen), column, _unseen(seen))
            return _whole(values) if name in self.formula.coded else values
        table.refuse(_missing(column), column, _MISSING)
        position = {key_of(level): code for code, level in enumerate(self.levels[name])}
        codes = column.spread([position.get(key_of(cell), -1) for cell in column.cells], int)
        table.refuse(codes < 0, column, _unseen(self.levels[name]))
        return pd.Categorical.from_codes(codes, self.levels[name])


def _unseen(levels: Sequence[object]) -> str:
    shown = listed([quoted(text_of(level)) for level in levels], 12)
    return f"That is an unseen level, which has no coefficient. The fit's levels are {shown}."


def encode(table: Table, formula: Formula, decimal: str | None, date_order: str | None) -> Encoding:
    columns = {name: table.column(name, "The formula").as_labels() for name in formula.columns}
    dated = [name for name, column in columns.items() if name in formula.uncoded and _dated(column)]
    values = {
        name: _days(table, column, date_order)
        if name in dated
        else _read(table, column, name, decimal, name in formula.coded)
        for name, column in columns.items()
    }
    dates = {name: date_order or days.order_shown(columns[name]) for name in dated}
    frame = pd.DataFrame(values, index=range(len(table)))
    levels = {name: list(x.categories) for name, x in values.items() if isinstance(x, pd.Categorical)}
    for name, labels in levels.items():
        if len(labels) == 1:
            raise InputError(f"Column {quoted(name)} has the one level {quoted(labels[0])}. Leave it out.")
    # With no context, the formula sees these columns and formulaic's functions, and none of our variables.
    with as_input_errors(f"Cannot apply the formula {formula.text!r}"), np.errstate(all="ignore"):
        from formulaic.errors import DataMismatchWarning

        with warnings.catch_warnings(action="error", category=DataMismatchWarning):
            check_terms(formula, frame)
            matrix = formula.fixed.get_model_matrix(frame, context={}, output="numpy", na_action="ignore")
        if not (names := list(matrix.model_spec.column_names)):
            raise InputError("The formula has no coefficient to estimate.")
        terms = matrix.model_spec.term_indices
        check_width({str(term): len(indices) for term, indices in terms.items()}, len(frame))
        return Encoding(
            formula, matrix.model_spec, levels, dates, decimal, frame, _finite(table, matrix, names)
        )


def _finite(table: Table, matrix: ArrayLike, names: list[str]) -> Float[HostArray, "row coefficient"]:
    values = np.asarray(matrix, float)
    for name, column in zip(names, values.T, strict=True):
        if (bad := ~np.isfinite(column)).any():
            raise InputError(f"The term {quoted(name)} is missing or infinite in {table.locate(bad)}.")
    return values


def _typed(column: Column) -> bool:
    return column.dtype is not None and pd.api.types.is_numeric_dtype(column.dtype)


def _numbers(table: Table, column: Column, decimal: str | None) -> Float[HostArray, "row"]:
    return (
        column.spread(column.cells, float)
        if _typed(column)
        else read_numbers(table, column, decimal, whole=False)
    )


def _whole(values: Float[HostArray, "row"]) -> Float[HostArray, "row"]:
    """So that a level is named 2020, not 2020.0."""
    return values.astype(np.int64) if np.all((values == np.floor(values)) & (abs(values) < 2**53)) else values


def _missing(column: Column) -> Bool[HostArray, "row"]:
    """In a data frame, the text "NA" is a label."""
    if column.dtype is None:
        return is_missing(column)
    return column.spread([not key_of(cell) for cell in column.cells], bool)


def _dated(column: Column) -> bool:
    """A frame's declared categories stay levels."""
    return not (_typed(column) or isinstance(column.dtype, pd.CategoricalDtype)) and days.holds_dates(column)


def _days(table: Table, column: Column, order: str | None) -> Float[HostArray, "row"]:
    table.refuse(_missing(column), column, _MISSING)
    return days.read_days(table, column, order)


def _read(
    table: Table, column: Column, name: str, decimal: str | None, coded: bool
) -> Float[HostArray, "row"] | pd.Categorical:
    if not _typed(column):
        table.refuse(_missing(column), column, _MISSING)
        used = [column.cells[code] for code in np.flatnonzero(column.occurrences())]
        declared = isinstance(column.dtype, pd.CategoricalDtype)
        if declared or (column.dtype is not None and all(isinstance(cell, str) for cell in used)):
            return _labels(column, coded)
    values = _numbers(table, column, decimal)
    words = np.isnan(values)
    if _typed(column):
        table.refuse(words, column, _MISSING)
    elif words.any():
        if words.mean() < 0.5 and not coded:
            rule = f"Most of the column is numbers. Correct the cell, or write C({name}) if they are labels."
            table.refuse(words, column, rule)
        return _labels(column, coded)
    return _whole(values) if coded else values


def _labels(column: Column, coded: bool) -> pd.Categorical:
    codes, labels = read_labels(column)
    texts = [text_of(label) for label in labels]
    digits = sum(bool(re.fullmatch(r"-?\d+([.,]\d+)?", text)) for text in texts)
    # Many numbers, or a stray word among a few.
    doubtful = digits > len(texts) / 2 and (digits > 10 or digits < len(texts))
    if doubtful and not coded and not isinstance(column.dtype, pd.CategoricalDtype):
        notify(f"Column {quoted(column.name)} is text, so each of its {len(texts):,} values is a level.")
    return pd.Categorical.from_codes(codes, texts)
