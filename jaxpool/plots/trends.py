"""A smooth prevalence over time, with each period's own estimate behind it."""

import io
import textwrap

import matplotlib.dates as mdates
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxpool.core.arrays import HostArray
from jaxpool.errors import InputError
from jaxpool.files.cells.dates import period_start
from jaxpool.files.cells.labels import label_of
from jaxpool.files.messages import notify
from jaxpool.plots.canvas import GUIDE, MARKERS, axes, finish, legend, literal, reach

_COLUMNS = {"pools", "individuals", "prevalence", "lower", "upper", "raw_prevalence", "method", "status"}
_MOST_PANELS, _MOST_SEASONS = 12, 6
_MOST_SHARED = 4  # groups whose heights differ by more than this factor get scales of their own
_WINTER = 90  # days with no pools, which part two seasons
_SHORT_GAP = 21  # days between pools, up to which the curve is drawn as if it had them throughout


def trend(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The curves and bands in a table from `trend`, or in some of its rows.

    Markers are each period's own estimate, and grow with the individuals tested. An arrowhead is one beyond
    the axis, and a three-pointed star an upper limit beyond it. Across a gap with no pools, and in a
    forecast, the curve is dotted and its band is pale.
    """
    series = _series(table, len(MARKERS))
    ax, top = axes(ax), max(map(_top, series.values()))
    drawn = [_draw(ax, rows, top, f"C{i}", MARKERS[i]) for i, rows in enumerate(series.values())]
    _finish(ax, table, top).set_title(_caption(table, 70), fontsize="small", loc="left")
    if names := list(table)[1 : list(table).index("pools")]:
        title = literal(", ".join(map(str, names)))
        legend(ax, [x[0] for x in drawn], list(series), title=title, outside=len(series) > 1)
    else:
        legend(ax, *_key(table, drawn[0]))
    return ax


def _key(table: pd.DataFrame, drawn: list[Artist]) -> tuple[list[Artist], list[str]]:
    names = ["trend", "limits", f"each {table.columns[0]} alone"]
    return (
        ([*drawn, Line2D([], [], **GUIDE)], [*names, "threshold"]) if "threshold" in table else (drawn, names)
    )


def trend_picture(table: pd.DataFrame, format: str) -> bytes:
    """The plot as a file's contents, with a row of panels for each group and a column for each season."""
    series, seasons, stream = _series(table, _MOST_PANELS), _seasons(table), io.BytesIO()
    figure = Figure((9 + len(seasons) // 2, max(4.5, 1 + 1.7 * len(series))), layout="constrained")
    if len(series) == len(seasons) == 1:
        trend(table, ax=figure.subplots())
    else:
        lengths = np.ptp(seasons, axis=1)
        widths = np.maximum(lengths, lengths.max() / 4)  # room for a short season's dates
        grid = figure.subplots(len(series), len(seasons), sharex="col", squeeze=False, width_ratios=widths)
        tops = [_top(rows) for rows in series.values()]
        alike = max(tops) <= _MOST_SHARED * min(tops)
        for panels, (name, rows), own in zip(grid, series.items(), tops, strict=True):
            top = max(tops) if alike else own
            for ax, season in zip(panels, seasons, strict=True):
                drawn = _draw(ax, rows, top, "C0", "o")
                _finish(ax, rows, top, most_ticks=max(3, round(11 * np.ptp(season) / widths.sum())))
                ax.set_xlim(season)
                ax.label_outer()
            panels[0].set_title(literal(name), fontsize="medium", loc="left")
        figure.suptitle(_caption(table, 120) + "\nEach row has its own scale" * (not alike), fontsize="small")
        figure.legend(
            *_key(table, drawn), loc="outside lower center", ncols=4, frameon=False, fontsize="small"
        )
    figure.savefig(stream, format=format, dpi=150)
    return stream.getvalue()


def _days(rows: pd.DataFrame) -> Float[HostArray, " row"]:
    return mdates.date2num([period_start(str(x)) for x in rows.iloc[:, 0]])


def _seasons(table: pd.DataFrame) -> list[tuple[float, float]]:
    """The ends of each stretch of the axis. Long gaps would fill the picture, so they are cut out."""
    every, days = (
        np.unique(_days(x)) for x in (table, table[(table["pools"] > 0) | (table["status"] == "forecast")])
    )
    step = np.diff(every).min() if len(every) > 1 else 1.0
    runs = np.split(days, 1 + np.flatnonzero(np.diff(days) > max(_WINTER, 4 * step)))
    if not 1 < len(runs) <= _MOST_SEASONS:
        runs = [every]
    margin = max(step / 2, 0.03 * max(map(np.ptp, runs)))
    return [(run[0] - margin, run[-1] + margin) for run in runs]


def _series(table: pd.DataFrame, most: int) -> dict[str, pd.DataFrame]:
    if not isinstance(table, pd.DataFrame) or _COLUMNS - set(table) or table.columns[0] == "pools":
        raise InputError("plots.trend takes the DataFrame that jaxpool.trend returns.")
    if table["prevalence"].isna().all():
        raise InputError("The table has no estimates to draw.")
    table = table[table["prevalence"].notna()]
    labels = table.iloc[:, 1 : list(table).index("pools")].to_numpy(object)
    codes, names = pd.factorize(np.array(list(map(label_of, labels)), object))
    if len(names) > most:
        notify(
            f"The plot has the {most} groups with most pools, of {len(names):,}. Choose others with --where."
        )
    shown = np.sort(np.argsort(-np.bincount(codes, table["pools"]), kind="stable")[:most])
    return {names[i]: table[codes == i].sort_values(table.columns[0]) for i in shown}


def _top(rows: pd.DataFrame) -> float:
    """The end of the axis. Neither a long gap nor a period of one pool may flatten the curve."""
    tested = rows[rows["pools"] > 0] if rows["pools"].any() else rows
    whole = rows["per"].iloc[0] if "per" in rows else 1
    upper = tested["upper"].where(tested["upper"] < whole, 2 * tested["prevalence"]).max()
    band = min(upper, max(3 * tested["prevalence"].max(), 2 * tested["upper"].median()))
    further = pd.concat([tested["raw_prevalence"], rows["upper"][rows["status"] == "forecast"]])
    threshold = rows["threshold"].iloc[0] if "threshold" in rows else 0
    return min(whole, 1.05 * np.nanmax([band, further[further < 2 * band].max(), 1.1 * threshold]))


def _supported(days: Float[HostArray, " row"], tested: Bool[HostArray, " row"]) -> Bool[HostArray, " row"]:
    """The rows that have pools, or that lie in a short gap between two such."""
    before = np.maximum.accumulate(np.where(tested, days, -np.inf))
    after = np.minimum.accumulate(np.where(tested, days, np.inf)[::-1])[::-1]
    step = np.diff(days).max(initial=0)
    return after - before <= max(_SHORT_GAP, 2 * step)


def _draw(ax: Axes, rows: pd.DataFrame, top: float, colour: str, marker: str) -> list[Artist]:
    days = _days(rows)
    middle, lower, upper, raw, weight = (
        rows[x].to_numpy(float) for x in ("prevalence", "lower", "upper", "raw_prevalence", "individuals")
    )
    firm, area = _supported(days, weight > 0), 45 if (weight > 0).sum() < 100 else 12
    sizes = 3 + area * weight / max(weight.max(), 1)
    dots = ax.scatter(days, raw, sizes, colour, marker=marker, alpha=0.45, linewidths=0)
    ax.scatter(
        days[raw > top], np.full((raw > top).sum(), top), 16, colour, marker="^", alpha=0.45, linewidths=0
    )
    ax.fill_between(days, lower, upper, color=colour, alpha=0.08, linewidth=0)
    band = ax.fill_between(days, lower, upper, where=firm.tolist(), color=colour, alpha=0.2, linewidth=0)
    ax.plot(days, middle, color=colour, linestyle=":", linewidth=1)
    (line,) = ax.plot(days, np.where(firm, middle, np.nan), color=colour)
    # A band has no width at a period that stands alone.
    lone = firm & ~np.append(firm[1:], False) & ~np.append(False, firm[:-1])
    ax.vlines(days[lone], lower[lone], upper[lone], color=colour, alpha=0.3, linewidth=3)
    ax.plot(days[lone], middle[lone], "_", color=colour)
    ax.plot(days[upper > top], np.full((upper > top).sum(), top), "2", color=colour, markersize=7)
    return [line, band, dots]


def _finish(ax: Axes, table: pd.DataFrame, top: float, most_ticks: int = 10) -> Axes:
    if "threshold" in table:
        ax.axhline(table["threshold"].iloc[0], **GUIDE)
    ax.xaxis.set_major_locator(locator := mdates.AutoDateLocator(minticks=2, maxticks=most_ticks + 2))
    ax.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator))
    ax.set_ylim(reach(ax, top, "y"))
    scale = f"prevalence per {table['per'].iloc[0]:,}" if "per" in table else "prevalence"
    return finish(ax, "date", scale)


def _caption(table: pd.DataFrame, width: int) -> str:
    """What the methods of all the rows share, after any status that says not to rely on them."""
    first, *others = (text.split(", ") for text in table["method"].unique())
    doubts = [x.upper() for x in ("not converged", "not identified") if (table["status"] == x).any()]
    words = doubts + [x for x in first if all(x in other for other in others)]
    return literal(textwrap.fill(", ".join(words), width))
