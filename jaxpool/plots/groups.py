"""A table of estimates, by group or over time."""

import io
import textwrap

import matplotlib.dates as mdates
import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.typing import ColorType

from jaxpool.core.arrays import HostArray
from jaxpool.errors import InputError
from jaxpool.files.cells.dates import PERIODS, period_start
from jaxpool.files.cells.labels import label_of
from jaxpool.files.messages import notify, plural
from jaxpool.plots.canvas import GUIDE, MARKERS, axes, finish, legend, literal, reach

_MOST_LABELS = 80
_SOUND = ("converged", "boundary")


def estimates(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The prevalences and intervals in a table from `estimate`.

    A table grouped by date is drawn over time, with a series for each other label. A hollow marker is an
    estimate whose status says not to rely on it. An arrowhead is an upper limit beyond the axis.
    """
    if not isinstance(table, pd.DataFrame) or not {"pools", "prevalence", "lower", "upper"} <= set(table):
        raise InputError("plots.estimates takes the DataFrame that jaxpool.estimate returns.")
    if table.empty:
        raise InputError("The table has no rows to draw.")
    labels, ax = table.iloc[:, : list(table).index("pools")], axes(ax)
    results = table.iloc[:, labels.shape[1] :]
    scale = f"prevalence per {results['per'].iloc[0]:,}" if "per" in results else "prevalence"
    threshold = next((results[x].iloc[0] for x in ("threshold", "null") if x in results), 0)
    top, time = _top(results, threshold), _time(labels)
    if time is None:
        _by_group(ax, labels, results, top)
        finish(ax, scale, ", ".join(map(str, labels))).set_xlim(reach(ax, top, "x"))
    else:
        _over_time(ax, time, labels.drop(columns=time.name), results, top)
        finish(ax, str(time.name), scale).set_ylim(reach(ax, top, "y"))
    if threshold:
        (ax.axvline if time is None else ax.axhline)(threshold, **GUIDE)
    if "method" in results:
        ax.set_title(literal(textwrap.fill(results["method"].iloc[0], 70)), fontsize="small", loc="left")
    return ax


def estimates_picture(table: pd.DataFrame, format: str) -> bytes:
    """The plot as a file's contents. It needs no display."""
    labels = table.iloc[:, : list(table).index("pools")]
    rows = len(table) if _time(labels) is None and len(table) <= _MOST_LABELS else 12
    figure, stream = Figure((9, 1.8 + 0.24 * rows), layout="constrained"), io.BytesIO()
    estimates(table, ax=figure.subplots())
    figure.savefig(stream, format=format, dpi=150)
    return stream.getvalue()


def _time(labels: pd.DataFrame) -> pd.Series | None:
    """The first column of periods or dates, as days."""
    for name, column in labels.items():
        try:
            if pd.api.types.is_datetime64_any_dtype(column):
                return column.map(mdates.date2num, na_action="ignore").astype(float)
            if name in PERIODS and column.notna().any():
                return column.map(lambda x: mdates.date2num(period_start(str(x))), na_action="ignore").astype(
                    float
                )
        except ValueError:  # the user's own "week" of 1, 2, 3
            continue
    return None


def _top(results: pd.DataFrame, threshold: float) -> float:
    """The end of the axis. The wide limits of a few tiny groups must not flatten all the others."""
    informative = results["upper"][results["prevalence"] > 0].dropna()
    typical = (informative if len(informative) else results["upper"].dropna()).median()
    least = np.nanmax([1.2 * results["prevalence"].max(), 1.2 * threshold, 0])
    if (
        results["method"].str.contains(r"one-sided (?:lower|\(greater)").all()
        if "method" in results
        else False
    ):
        return 1.5 * least or 1.0
    highest = np.nanmax([results["upper"].max(), least])
    return (highest if not highest > 2 * max(least, 3 * typical) else max(least, 3 * typical)) or 1.0


def _draw(
    ax: Axes, at: Float[HostArray, "row"], results: pd.DataFrame, top: float, upright: bool, marker: str
) -> Line2D:
    value, lower, upper = (results[x].to_numpy(float) for x in ("prevalence", "lower", "upper"))
    sound = results["status"].isin(_SOUND).to_numpy() if "status" in results else np.ones(len(at), bool)
    size = 5 if len(at) <= _MOST_LABELS else 2.5

    def points(rows: HostArray, values: HostArray, marker: str, colour: ColorType | None = None) -> Line2D:
        x, y = (at[rows], values[rows])[:: 1 if upright else -1]
        return ax.plot(x, y, linestyle="none", marker=marker, markersize=size, color=colour)[0]

    handle = points(sound, value, marker)
    colour = handle.get_color()
    (ax.vlines if upright else ax.hlines)(at, lower, np.minimum(upper, top), color=colour, lw=1, alpha=0.6)
    if len(at) <= _MOST_LABELS:  # the caps are wider than a marker, which can cover a short interval
        ends = np.r_[lower, upper]
        x, y = (x[ends <= top] for x in (np.r_[at, at], ends)[:: 1 if upright else -1])
        ax.scatter(x, y, (1.8 * size) ** 2, color=colour, marker="_" if upright else "|", lw=1, alpha=0.6)
    points(~sound, value, marker, colour).set_markerfacecolor("white")
    points(upper > top, np.full(len(at), top), "^" if upright else ">", colour).set_alpha(0.6)
    return handle


def _by_group(ax: Axes, labels: pd.DataFrame, results: pd.DataFrame, top: float) -> None:
    _draw(ax, np.arange(len(results)), results, top, False, marker="o")
    shown = np.arange(0, len(results), 1 if len(results) <= _MOST_LABELS else len(results) // 15)
    names = [label_of(list(labels.iloc[row])) or "all" for row in shown]
    ax.set_yticks(shown, [literal(x if len(x) <= 45 else f"{x[:21]}…{x[-22:]}") for x in names])
    ax.set_ylim(len(results) - 0.4, -0.6)


def _over_time(ax: Axes, time: pd.Series, others: pd.DataFrame, results: pd.DataFrame, top: float) -> None:
    days = time.to_numpy()
    if undated := int(np.isnan(days).sum()):
        notify(f"The plot leaves out {plural(undated, 'group')} with no date.")
    series, names = pd.factorize(np.array([label_of(row) for row in others.to_numpy(object)], object))
    if len(names) > len(MARKERS):
        notify(f"The plot has {len(names):,} series, too many to tell apart. Choose some with --where.")
        series, names = np.zeros_like(series), names[:1]
        others = others.iloc[:, :0]
    distinct = np.unique(days[~np.isnan(days)])
    step = np.diff(distinct).min() if len(distinct) > 1 else 30.0
    handles = []
    for i in range(len(names)):
        shift = 0.6 * step * ((i + 0.5) / len(names) - 0.5)  # so that intervals do not hide each other
        handles.append(
            _draw(ax, days[series == i] + shift, results[series == i], top, True, marker=MARKERS[i])
        )
    if len(distinct) <= 10 and time.name in PERIODS:
        ax.set_xticks(distinct, [PERIODS[str(time.name)](x.date()) for x in mdates.num2date(distinct)])
    else:
        ax.xaxis.set_major_locator(locator := mdates.AutoDateLocator(minticks=3))
        ax.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator))
    if not others.columns.empty:
        title = literal(", ".join(map(str, others)))
        legend(ax, handles, list(names), title=title, outside=True)
