"""Files that hold a data frame: Parquet, Stata's and R's."""

import io
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Real

from jaxpool.core.arrays import HostArray
from jaxpool.errors import InputError
from jaxpool.files import limits
from jaxpool.files.formats.sheets import named_sheet
from jaxpool.files.messages import listed, quoted
from jaxpool.files.remarks import Question, Unsettled

if TYPE_CHECKING:
    import polars


def read_parquet(data: bytes) -> "polars.DataFrame":
    import polars

    try:
        # A few bytes can stand for any number of rows, so count them first.
        limits.check_rows(polars.scan_parquet(io.BytesIO(data)).select(polars.len()).collect().item())
        return polars.read_parquet(io.BytesIO(data))
    except (polars.exceptions.PolarsError, polars.exceptions.PanicException, OSError) as error:
        raise _damaged("Parquet", error) from None


def read_stata(data: bytes) -> pd.DataFrame:
    """A value that has a label is read as its label, as Stata shows it."""
    try:
        with warnings.catch_warnings(action="ignore"):
            try:
                frame = pd.read_stata(io.BytesIO(data))
            except ValueError:  # two values have one label
                frame = pd.read_stata(io.BytesIO(data), convert_categoricals=False)
    except Exception as error:  # the parser raises whatever a damaged file leads it to
        raise _damaged("Stata", error) from None
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))


def read_r(data: bytes, sheet: str | int | None) -> pd.DataFrame:
    """The data frame of an RDS or RData file. Nothing in the file is run."""
    try:
        import rdata
    except ImportError:
        raise InputError("The file is R's RDS or RData. To read it, pip install 'jaxpool[r]'.") from None
    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": _days, "POSIXct": _times}
    try:
        with warnings.catch_warnings(action="ignore"):  # of classes, such as a tibble's, that add nothing
            found = rdata.conversion.convert(rdata.parser.parse_data(data), classes, default_encoding="utf-8")
    except Exception as error:  # as for Stata
        raise _damaged("R data", error) from None
    objects = found if isinstance(found, Mapping) else {"data": found}
    frames = {str(name): x for name, x in objects.items() if isinstance(x, pd.DataFrame)}
    if not frames:
        raise InputError("The file of R data holds no data frame.")
    if sheet is None and len(frames) > 1:
        fault = f"The file holds the data frames {listed(list(map(quoted, frames)), 30)}."
        raise Unsettled(f"{fault} Choose one with --sheet.", Question("sheet", list(frames), fault))
    return frames[named_sheet(list(frames), 1 if sheet is None else sheet)]


def _days(days: Real[HostArray, " row"], _: Mapping[str, object]) -> pd.DatetimeIndex:
    return pd.to_datetime(np.floor(np.ma.filled(days.astype(float), np.nan)), unit="D")


def _times(seconds: Real[HostArray, " row"], attributes: Mapping[str, object]) -> pd.DatetimeIndex:
    """In the column's own zone, so that the date is the one that R shows."""
    times = pd.to_datetime(np.ma.filled(seconds.astype(float), np.nan), unit="s", utc=True)
    zone = np.ravel(np.asarray(attributes.get("tzone", "")))[0]
    return times.tz_convert(str(zone) or "UTC").tz_localize(None)


def _damaged(kind: str, error: BaseException) -> InputError:
    return InputError(f"The file cannot be read as {kind} ({quoted(error)}). It may be damaged.")
