"""The results of a simulation study."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxpool.core import checks
from jaxpool.errors import InputError
from jaxpool.plots.canvas import GUIDE, MARKERS, axes, finish, legend, literal

_IDEAL = {"bias": 0, "relative_bias": 0, "relative_mse": 1}
_DASHES = ("-", "--", ":", "-.")
_MOST_SERIES = 24


def study(
    results: pd.DataFrame,
    *,
    metric: str = "bias",
    x: str | None = None,
    target: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One metric against one scenario column, with 95% Monte Carlo error bars.

    There is a colour for each estimator, and a line for each combination of the other scenario columns, which
    are those before `estimator`. Nothing is averaged, so choose rows first if there are many.

    Args:
        results: A row for each scenario and estimator, with `<metric>_se` beside each metric.
        metric: The column to draw.
        x: The scenario column along the axis. By default, the first that varies.
        target: Where to draw a guide line, such as 0.95 for coverage. Bias has one at 0.
        ax: The axes to draw on.
    """
    if not isinstance(results, pd.DataFrame) or "estimator" not in results or results.empty:
        raise InputError("plots.study takes a DataFrame with a row for each scenario and estimator.")
    checks.choice("metric", metric, [name for name in results if f"{name}_se" in results])
    scenario = _scenario_columns(results)
    varying = [name for name in scenario if results[name].astype(str).nunique(dropna=False) > 1]
    x = (varying or scenario or ["estimator"])[0] if x is None else checks.choice("x", x, scenario)
    others = [name for name in varying if name != x]
    setting = (
        results[others].astype(object).apply(lambda row: _setting(others, row), axis=1) if others else ""
    )
    table = results.assign(_setting=setting, _at=results[x]).reset_index(drop=True)
    if table.astype({"_at": str}).duplicated(["estimator", "_setting", "_at"]).any():
        raise InputError(
            "Some rows have the same scenario and estimator. Choose rows first, such as one parameter's."
        )
    if len(table.drop_duplicates(["estimator", "_setting"])) > _MOST_SERIES:
        raise InputError(
            f"There are too many lines to tell apart. Choose rows with fewer values of {others}."
        )
    ax = axes(ax)
    if not pd.api.types.is_numeric_dtype(results[x]):
        table["_at"], names = pd.factorize(table[x].map(str))
        ax.set_xticks(range(len(names)), [literal(name) for name in names])
    _lines(ax, table, metric)
    if (target := _IDEAL.get(metric) if target is None else target) is not None:
        ax.axhline(target, **GUIDE)
    return finish(ax, x.replace("_", " "), metric.replace("_", " "))


def _scenario_columns(results: pd.DataFrame) -> list[str]:
    names = list(results)
    before = names[: names.index("estimator")] or names[1:]
    return [name for name in before if f"{name}_se" not in names and not str(name).endswith("_se")]


def _setting(names: list[str], row: pd.Series) -> str:
    return ", ".join(
        f"{name} {f'{x:g}' if isinstance(x, float) else x}" for name, x in zip(names, row, strict=True)
    )


def _lines(ax: Axes, table: pd.DataFrame, metric: str) -> None:
    estimators, settings = (list(table[name].unique()) for name in ("estimator", "_setting"))
    handles, labels = [], []
    for (estimator, setting), rows in table.groupby(["estimator", "_setting"], sort=False, observed=True):
        rows, i, j = rows.sort_values("_at"), estimators.index(estimator), settings.index(setting)
        at, value, error = (rows[name].to_numpy(float) for name in ("_at", metric, f"{metric}_se"))
        marker = MARKERS[(j if len(settings) > 1 else i) % len(MARKERS)]
        handles += ax.plot(at, value, color=f"C{i}", linestyle=_DASHES[j % 4], marker=marker, markersize=4)
        ax.vlines(at, value - 1.96 * error, value + 1.96 * error, color=f"C{i}", linewidth=1)
        labels.append(f"{estimator}, {setting}" if setting else estimator)
    positions = np.unique(table["_at"].to_numpy(float))
    if positions[0] > 0 and positions[-1] >= 50 * positions[0]:
        ax.set_xscale("log")
    legend(ax, handles, labels, outside=len(labels) > 4)
