"""The rows of a trend: every period from the first to the last, for every series of labels."""

import dataclasses
import datetime

import numpy as np
import pandas as pd
from jaxtyping import Int, Real

from jaxpool.core.arrays import HostArray
from jaxpool.errors import InputError
from jaxpool.files.cells.dates import PERIODS, period_start
from jaxpool.files.cells.labels import examples, number_pairs
from jaxpool.files.messages import notify
from jaxpool.files.remarks import Remark
from jaxpool.files.table import Codes
from jaxpool.tables.rows.survey import Survey

DAYS = {"day": 1, "week": 7, "epiweek": 7, "month": 31, "year": 366}  # at most
_MOST_ROWS = 200_000
_STRAY = 5  # times as long as all the rest of the record, and over two years: such a gap is likely a slip


@dataclasses.dataclass(frozen=True)
class Grid:
    """A survey's groups are some of its rows, which run through the series within each period."""

    period: str
    periods: list[str]
    last: int  # the last period of the table; those after it are forecasts
    names: pd.DataFrame  # one row a series
    time: Int[HostArray, " group"]
    series: Int[HostArray, " group"]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.periods), len(self.names)

    def labels(self) -> pd.DataFrame:
        time, series = np.indices(self.shape).reshape(2, -1)
        first = pd.Series(self.periods, name=self.period).iloc[time].reset_index(drop=True)
        return pd.concat([first, self.names.iloc[series].reset_index(drop=True)], axis=1)

    def spread(self, values: Real[HostArray, " group"], fill: float) -> Real[HostArray, "time series"]:
        table = np.full(self.shape, fill, values.dtype)
        table[self.time, self.series] = values
        return table


def numbered(labels: pd.DataFrame) -> Codes:
    """A code for each distinct row, in the order in which they first occur."""
    codes = np.zeros(len(labels), np.int64)
    for _, column in labels.items():
        codes = number_pairs(codes, pd.factorize(column, use_na_sentinel=False)[0])
    return pd.factorize(codes)[0]


def dated(survey: Survey) -> Survey:
    kept = survey.labels.iloc[:, 0].notna().to_numpy()
    if not survey.count[kept[survey.group]].any():
        raise InputError("No tested pool has a date. Check --date.")
    if kept.all():
        return survey
    rows = ~kept[survey.group]
    notify(
        Remark(
            f"Left out {survey.table.locate(rows)}, with no date.",
            survey.table.left_out(rows, "with no date"),
        )
    )
    return survey.only(kept)


def grid_of(labels: pd.DataFrame, order: Int[HostArray, " group"], period: str, ahead: int) -> Grid:
    """From a survey's labels, of which the first is the period. `order` ranks the groups' other labels."""
    present = labels.iloc[:, 0]
    periods, day = [present.min()], period_start(present.min())
    last, final = 0, present.max()
    series = np.unique(order, return_inverse=True)[1]
    while periods[last] != final or len(periods) <= last + ahead:
        if (len(periods) + 1) * (series.max() + 1) > _MOST_ROWS or day.year > 9000:
            raise InputError(
                f"A trend from {periods[0]} to {final}, and {ahead:,} ahead, has too many rows. Check those "
                "dates, or choose a longer --period or fewer groups."
            )
        last += periods[last] != final
        periods.append(PERIODS[period](day + datetime.timedelta(DAYS[period])))
        day = period_start(periods[-1])
    time = pd.Index(periods).get_indexer(present)
    return Grid(period, periods, last, labels.iloc[examples(series), 1:].reset_index(drop=True), time, series)


def mention_stray_dates(grid: Grid) -> None:
    times, periods, days = np.unique(grid.time), grid.periods, DAYS[grid.period]
    gaps = np.diff(times)
    if len(gaps) > 1 and gaps.max() > max(_STRAY * (gaps.sum() - gaps.max()), 730 / days):
        before, after = (periods[x] for x in times[gaps.argmax() :][:2])
        notify(f"There is nothing between {before} and {after}. Check the dates for a mistyped year.")
