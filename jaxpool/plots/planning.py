"""What a design can do, before any pool is tested."""

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from jaxpool.assay import Assay
from jaxpool.core import checks
from jaxpool.core.wording import plural
from jaxpool.errors import InputError
from jaxpool.inference.derivatives import fisher_information
from jaxpool.inference.exact.testing import exact_power
from jaxpool.models.independent import Independent
from jaxpool.plots.canvas import GUIDE, axes, finish, legend, one_axis, one_dataset
from jaxpool.protocols.pools.data import Pools

_POINTS = 200


def power(
    pools: Pools | list[Pools],
    *,
    null: float,
    prevalence: ArrayLike | None = None,
    alpha: float = 0.05,
    alternative: str = "two-sided",
    randomized: bool = True,
    assay: Assay | None = None,
    ax: Axes | None = None,
) -> Axes:
    """`exact_power` against the true `prevalence`, with a curve for each design.

    By default the prevalence runs from 0 to five times `null`, or to `null` for the alternative "less".
    """
    designs = list(pools) if isinstance(pools, list | tuple) else [pools]
    null = checks.number("null", null)
    if prevalence is None:
        prevalence = np.linspace(0, null if alternative == "less" else min(5 * null, 1), _POINTS + 1)
    truth, curves = one_axis("prevalence", checks.probability("prevalence", prevalence)), []
    for design in designs:
        one_dataset("power", design)
        curves.append(
            exact_power(
                design,
                null=null,
                prevalence=truth,
                alpha=alpha,
                alternative=alternative,
                randomized=randomized,
                assay=assay,
            )
        )
    ax = axes(ax)
    handles = [ax.plot(truth, curve)[0] for curve in curves]
    ax.axhline(alpha, **GUIDE)
    ax.axvline(null, **GUIDE)
    ax.set_ylim(0, 1.02)
    totals = [(int(x.count.sum()), int(x.size @ x.count)) for x in designs]
    legend(ax, handles, [f"{plural(pools, 'pool')}, {plural(n, 'individual')}" for pools, n in totals])
    kind = "randomised exact test" if randomized else "exact test"
    ax.set_title(
        f"{kind} of {null:g}, alternative: {alternative}, alpha {alpha:g}", fontsize="small", loc="left"
    )
    return finish(ax, "true prevalence", "power")


def efficiency(
    prevalence: ArrayLike,
    *,
    sizes: ArrayLike | None = None,
    baseline_size: int = 1,
    assay: Assay | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The information in one test against its pool's size, relative to a pool of `baseline_size`.

    There is a curve for each prevalence, with its best size marked. By default `sizes` reach well past it.
    """
    truth = one_axis("prevalence", checks.probability("prevalence", prevalence, strict=True))
    if sizes is None:
        sizes = np.round(np.geomspace(1, np.ceil(max(5 / truth[0], 10)), 10 * _POINTS))
    sizes, baseline = (
        one_axis("sizes", checks.counts("sizes", sizes, smallest=1)),
        checks.count("baseline_size", baseline_size),
    )
    if assay is not None and not assay._uniform:
        raise InputError("plots.efficiency needs an assay with one sensitivity and one specificity.")
    designs = Pools(np.append(sizes, baseline)[:, None])
    information = np.asarray(
        fisher_information(Independent(assay), {"prevalence": truth[:, None]}, designs, kind="expected")
    )
    ax, handles, labels = axes(ax), [], []
    for value, row in zip(truth, information[..., 0, 0], strict=True):
        best = int(np.argmax(row[:-1]))
        handles += ax.plot(sizes, row[:-1] / row[-1], marker="o", markevery=[best])
        labels.append(f"prevalence {value:g}: best near {sizes[best]:,}")
    ax.axhline(1, **GUIDE)
    if len(truth) > 1 and truth[-1] > 5 * truth[0]:
        top = ax.dataLim.y1
        ax.set(xscale="log", yscale="log", ylim=(min(0.5, top / 10), 1.5 * top))
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_formatter("{x:,g}")
    legend(ax, handles, labels)
    return finish(ax, "pool size", f"information per test, relative to pools of {baseline}")
