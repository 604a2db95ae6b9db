"""Data frames of pandas and polars, and mappings of columns."""

import contextlib
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxpool.errors import InputError
from jaxpool.files import limits
from jaxpool.files.header import Header, Wanted
from jaxpool.files.table import Column, Table, text_of

if TYPE_CHECKING:
    import polars


def read_frame(source: object, wanted: Wanted) -> Table:
    lazy = getattr(source, "lazy", None) if type(source).__module__.startswith("polars") else None
    frame = lazy().collect() if lazy else _as_pandas(source)
    limits.check_rows(len(frame))
    names = [text_of(name) for name in frame.columns]
    if not names:
        raise InputError("The table is empty.")

    def columns(positions: set[int], rows: int | None = None) -> dict[int, Column]:
        found = {}
        for i in sorted(positions):
            # Cells that cannot be hashed are no labels, and matter only in a column that was asked for.
            with contextlib.suppress(TypeError):
                series = _from_polars(frame.to_series(i)[:rows]) if lazy else frame.iloc[:rows, i]
                found[i] = _column(names[i], series)
            if i in kept and i not in found:
                cells = map(str, frame.to_series(i) if lazy else frame.iloc[:, i])
                found[i] = Column.of(names[i], list(cells))
        return found

    kept = set(Header(0, 0, names).kept(wanted))
    others = set(range(len(names))) - kept
    kinds = [str(dtype).lower() for dtype in frame.dtypes]
    text = {i for i in others if kinds[i].startswith(("str", "object", "categor", "enum"))}
    return Table(
        names,
        columns(kept),
        np.arange(len(frame)) if lazy else frame.index.to_numpy(),
        unread=tuple(columns(text).values()),
        glimpse=columns(others, limits.glimpsed_rows(len(names))),
    )


def _as_pandas(frame: object) -> pd.DataFrame:
    if isinstance(frame, Mapping):
        try:
            return pd.DataFrame(frame)
        except ValueError as error:
            raise InputError(f"The columns do not make a table: {error}.") from None
    if not isinstance(frame, pd.DataFrame):
        raise InputError(
            f"Give a path, an open file, a data frame or a list of those, not {type(frame).__name__}."
        )
    levels = [name for name in frame.index.names if isinstance(name, str) and name not in frame.columns]
    return frame.assign(**{name: frame.index.get_level_values(name) for name in levels}) if levels else frame


def _from_polars(series: "polars.Series") -> pd.Series:
    if (order := getattr(series.dtype, "categories", None)) is not None and str(series.dtype)[:4] == "Enum":
        return pd.Series(pd.Categorical(series.to_list(), order.to_list(), ordered=True))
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
