"""How a model of clustering meets the data."""

from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np
from jaxtyping import Float
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.container import Container
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from jaxpool.core import checks
from jaxpool.core.arrays import AnyArray, Array, HostArray
from jaxpool.core.precision import in_float64
from jaxpool.core.trees import count_by, sum_by
from jaxpool.errors import InputError
from jaxpool.inference.estimators import point_estimate
from jaxpool.inference.fitting import fit
from jaxpool.inference.overdispersion import pool_moments
from jaxpool.inference.simulation.drawing import map_simulated
from jaxpool.models.base import Model
from jaxpool.models.clustered.model import Clustered
from jaxpool.plots.canvas import MARKERS, axes, finish, legend, one_dataset
from jaxpool.protocols.pools.data import Pools

_REPLICATES = 2000
_MOST_BARS = 25
_STYLES: tuple[tuple[str, Literal["solid", "dashed"]], ...] = (("C0", "solid"), ("C1", "dashed"))


def _check(name: str, pools: object) -> None:
    if not isinstance(pools, Pools):
        raise InputError(f"plots.{name} takes Pools, not {type(pools).__name__}.")
    one_dataset(name, pools)


def _by_cluster(pools: Pools, values: Float[AnyArray, "... row"]) -> np.ndarray:
    """Totals for each cluster that has pools, with a first axis for the datasets."""
    index = np.asarray(pools.cluster_index)
    totals = sum_by(np.asarray(values).reshape(-1, len(index)), index[None], index.max() + 1)
    return totals[:, np.bincount(index, pools.count) > 0]


def moment_contours(pools: Pools, *, ax: Axes | None = None) -> Axes:
    """The two moment equations of Montesinos-López et al. (2014). They cross at the moment estimate.

    On one curve the model matches the share of pools that are negative, and on the other the share of pairs
    of pools within a cluster that are both negative. The pools must have one size.
    """
    _check("moment_contours", pools)
    best = point_estimate(Clustered(), pools, method="moments").params
    count, negative = (_by_cluster(pools, x)[0] for x in (pools.count, pools.count - pools.positive))
    if not 0 < negative.sum() < count.sum() or count.max() < 2:
        raise InputError(
            "The moment equations need positive and negative pools, and a cluster with two pools."
        )
    shares = negative.sum() / count.sum(), negative @ (negative - 1) / (count @ (count - 1))
    size = int(pools.size[pools.count > 0][0])
    x = np.linspace(0, min(2.5 * best["prevalence"], 1), 81)
    y = np.linspace(0, min(3 * best["correlation"] or 1 / size, 0.999), 81)
    clean = (
        1
        - pool_moments(
            x[None, None, :], y[None, :, None], size=np.array([[[size]], [[2 * size]]])
        ).probability
    )
    ax = axes(ax)
    for values, share, (colour, dashes) in zip(np.asarray(clean), shares, _STYLES, strict=True):
        ax.contour(x, y, values, [share], colors=colour, linestyles=dashes)
    handles = [Line2D([], [], color=colour, linestyle=dashes) for colour, dashes in _STYLES]
    handles += ax.plot(best["prevalence"], best["correlation"], "ko", clip_on=False)
    legend(
        ax,
        handles,
        [f"one pool negative: {shares[0]:.4g}", f"two pools negative: {shares[1]:.4g}", "moment estimate"],
        loc="upper left",
    )
    return finish(ax, "prevalence", "correlation")


def fitted_counts(
    model: Model | Sequence[Model], pools: Pools, *, key: int | Array = 0, ax: Axes | None = None
) -> Axes:
    """How many clusters have each number of positive pools: observed, and under each fitted model.

    A marker is the mean, and its line the central 95%, of 2,000 datasets drawn from the fit with `key`.
    """
    _check("fitted_counts", pools)
    models = list(model) if isinstance(model, Sequence) else [model]
    largest = int(min(_by_cluster(pools, pools.positive).max() + 1, _by_cluster(pools, pools.count).max()))
    width = largest // _MOST_BARS + 1
    starts = np.arange(0, largest + 1, width)

    def histogram(data: Pools) -> np.ndarray:
        bins = np.minimum(_by_cluster(pools, data.positive) // width, len(starts) - 1)
        return count_by(bins.astype(int), len(starts))

    drawn, ax = [_replicate(histogram, each, pools, key) for each in models], axes(ax)
    handles: list[Artist | Container] = [ax.bar(starts, histogram(pools)[0], 0.85 * width, color="0.82")]
    for i, counts in enumerate(drawn):
        at = starts + 0.6 * width * ((i + 0.5) / len(drawn) - 0.5)
        handles += ax.plot(
            at, counts.mean(0), MARKERS[i % len(MARKERS)], color=f"C{i}", markersize=5, clip_on=False
        )
        ax.vlines(at, *np.quantile(counts, [0.025, 0.975], axis=0), color=f"C{i}", linewidth=1)
    names = [str(x) if width == 1 else f"{x}–{x + width - 1}" for x in starts]
    names[-1] = f"{starts[-1]}+" if starts[-1] < _by_cluster(pools, pools.count).max() else str(starts[-1])
    ax.set_xticks(starts, names, rotation=0 if width == 1 else 90)
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    legend(ax, handles, ["observed", *map(repr, models)])
    return finish(ax, "positive pools in a cluster", "clusters")


@in_float64
def _replicate(
    summary: Callable[[Pools], HostArray], model: Model, pools: Pools, key: int | Array
) -> np.ndarray:
    vector = model._parameters.pack(fit(model, pools).params)
    return map_simulated(summary, model, vector, pools, checks.random_key(key, "fitted_counts"), _REPLICATES)
