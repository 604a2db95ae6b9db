"""How far a conclusion rests on what was assumed."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator
from numpy.typing import ArrayLike

from jaxpool.assay import Assay
from jaxpool.core import checks
from jaxpool.core.arrays import HostArray
from jaxpool.core.solvers.roots import bisect
from jaxpool.errors import InputError
from jaxpool.inference.intervals.methods import interval
from jaxpool.models.clustered.model import Clustered
from jaxpool.plots.canvas import GUIDE, axes, finish, legend, one_axis, one_dataset
from jaxpool.protocols.base import Data

_POINTS = 41


def upper_limit(
    data: Data,
    *,
    correlation: ArrayLike | None = None,
    threshold: float | None = None,
    level: float = 0.95,
    side: str = "two-sided",
    assay: Assay | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The upper limit of a clustered survey's prevalence, against the correlation that is assumed.

    The curve is the profile limit under `Clustered(assay, correlation=...)`.

    Args:
        data: One dataset.
        correlation: The values to assume. By default they run from where clustering does not matter to 0.5.
        threshold: A prevalence to compare with. A point marks where the limit first reaches it.
        level: Of the interval.
        side: "two-sided", or "upper" for a one-sided limit.
        assay: The test's accuracy.
        ax: The axes to draw on.
    """
    one_dataset("upper_limit", data)
    checks.choice("side", side, ("two-sided", "upper"))
    if threshold is not None:
        threshold = checks.number("threshold", threshold)
    if correlation is None:
        correlation = np.geomspace(10 ** np.floor(np.log10(0.05 / data._capacity)), 0.5, _POINTS)
    assumed = one_axis("correlation", checks.probability("correlation", correlation))

    def limit(correlation: float) -> float:
        return float(interval(Clustered(assay, correlation=correlation), data, level=level, side=side).upper)

    limits = np.array([limit(each) for each in assumed])
    if np.isnan(limits).all():
        raise InputError("These data give no upper limit at any of the correlations, so there is no curve.")
    ax = axes(ax)
    handles, labels = ax.plot(assumed, limits, marker="." if len(assumed) < _POINTS else ""), ["upper limit"]
    if threshold is not None:
        handles.append(ax.axhline(threshold, **GUIDE))
        labels.append(f"threshold {threshold:g}")
        if (reached := _crossing(limit, assumed, limits, threshold)) is not None:
            handles += ax.plot(reached, threshold, "ko", markersize=5)
            labels.append(f"reached at a correlation of {reached:.3g}")
    legend(ax, handles, labels, loc="upper left")
    if assumed[0] > 0 and assumed[-1] >= 50 * assumed[0]:
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter("{x:g}")
    if ax.dataLim.y1 >= 20 * ax.dataLim.y0:
        ax.set_yscale("log")
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.yaxis.set_major_formatter("{x:g}")
    else:
        ax.set_ylim(0, 1.1 * ax.dataLim.y1)
    kind = "one-sided" if side == "upper" else "two-sided"
    return finish(ax, "assumed correlation", f"upper limit of prevalence ({level * 100:g}%, {kind})")


def _crossing(
    limit: Callable[[float], float],
    assumed: Float[HostArray, "point"],
    limits: Float[HostArray, "point"],
    threshold: float,
) -> float | None:
    """Where a limit that starts below the threshold first reaches it."""
    first = int(np.argmax(limits >= threshold))
    if first == 0 or not limits[first - 1] < threshold:
        return None
    return float(
        bisect(lambda x: np.asarray(limit(float(x)) < threshold), assumed[first - 1], assumed[first])
    )
