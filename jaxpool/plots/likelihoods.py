"""What one dataset says about the parameters."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from jaxpool.bayes.result import Posterior
from jaxpool.errors import InputError
from jaxpool.inference.fitting import fit
from jaxpool.inference.intervals import profile_curve
from jaxpool.inference.request import normal_quantile, tail_probability
from jaxpool.models.base import Model, check_model
from jaxpool.plots.canvas import GUIDE, axes, finish, legend, literal, one_dataset
from jaxpool.protocols.base import Data

_GRID = 61
_REGIONS = np.array([0.5, 0.8, 0.95, 0.99])
_SHADES = ["#6baed6", "#9ecae1", "#c6dbef", "#e8f1fa"]


def profile(
    model: Model,
    data: Data,
    *,
    parameter: str = "prevalence",
    level: float = 0.95,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The relative profile likelihood. The interval at `level` is where it is above the dashed line."""
    one_dataset("profile", data)
    cut = np.exp(-(normal_quantile(tail_probability(level, "two-sided"))[0] ** 2) / 2)
    curve = profile_curve.profile(model, data, parameter=parameter)
    # The peak of a skewed curve is narrow, so the points are spent again where the curve is high and steep.
    values, relative = np.asarray(curve.values), np.nan_to_num(curve.relative)
    length = np.cumsum(np.r_[0, np.hypot(np.diff(relative), 1 / len(values))])
    values = np.interp(np.linspace(0, length[-1], len(values)), length, values)
    curve, ax = profile_curve.profile(model, data, values, parameter=parameter), axes(ax)
    ax.plot(curve.values, curve.relative, label=literal(repr(model) if label is None else label))
    ax.axhline(cut, **GUIDE)
    ax.annotate(f"{level * 100:g}%", (1, cut), xycoords=("axes fraction", "data"), ha="right", va="bottom")
    ax.set_ylim(0, 1.04)
    return _with_legend(finish(ax, parameter, "relative likelihood"), label)


def _with_legend(ax: Axes, label: str | None) -> Axes:
    handles = [line for line in ax.lines if not str(line.get_label()).startswith("_child")]
    if label is not None or len(handles) > 1:
        legend(ax, handles, [str(line.get_label()).replace(r"\$", "$") for line in handles])
    return ax


def surface(model: Model, data: Data, *, ax: Axes | None = None) -> Axes:
    """The likelihood of a two-parameter model, as joint confidence regions around the maximum."""
    one_dataset("surface", data)
    names, parameters = check_model(model).parameter_names, model._parameters
    if len(parameters.lower) != 2 or len(names) != 2:
        raise InputError(f"A surface needs two parameters, but {model!r} has {names}. Use plots.profile.")
    found = fit(model, data)
    best = [float(found.params[name]) for name in names]
    if not np.isfinite(best).all():
        raise InputError("The model could not be fitted to these data, so there is no surface to draw.")

    def drop(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        values = dict(zip(names, np.meshgrid(x, y), strict=True))
        return np.minimum(np.asarray(found.log_likelihood - model.log_likelihood(values, data)), 1e3)

    x, y = (_outwards(*each) for each in zip(best, parameters.lower, parameters.upper, strict=True))
    for _ in range(2):  # close in on the outermost region
        inside = drop(x, y) < -np.log(0.002)
        x, y = _around(x, inside.any(0), best[0]), _around(y, inside.any(1), best[1])
    heights, levels, ax = drop(x, y), -np.log1p(-_REGIONS), axes(ax)
    ax.contourf(x, y, heights, [-1, *levels], colors=_SHADES)
    ax.contour(x, y, heights, levels, colors="#08519c", linewidths=0.8)
    handles = [*ax.plot(*best, "k+", markersize=10, clip_on=False), *(Patch(color=x) for x in _SHADES)]
    legend(ax, handles, ["maximum", *(f"{level:.0%} region" for level in _REGIONS)])
    return finish(ax, *names)


def _outwards(centre: float, least: float, most: float) -> np.ndarray:
    """Points that step geometrically from the centre to each bound."""
    reach = 1e3 * (1 + abs(centre))
    least, most, steps = (
        max(least, centre - reach),
        min(most, centre + reach),
        np.geomspace(1e-7, 1, _GRID // 2),
    )
    points = np.r_[centre - (centre - least) * steps[::-1], centre, centre + (most - centre) * steps]
    return np.clip(points, least, most)


def _around(points: np.ndarray, inside: np.ndarray, centre: float) -> np.ndarray:
    kept = np.r_[np.flatnonzero(inside), np.argmin(abs(points - centre))]
    first, last = points[max(kept.min() - 1, 0)], points[min(kept.max() + 1, len(points) - 1)]
    # Closer together at the low end, where contours of a small prevalence crowd.
    return np.minimum(first + (last - first) * np.linspace(0, 1, _GRID) ** 2, last)


def posterior(
    result: Posterior,
    *,
    parameter: str = "prevalence",
    level: float = 0.95,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The density from `jaxpool.bayes.posterior`, with its median and its credible interval shaded."""
    if not hasattr(result, "probability_below"):
        raise InputError("plots.posterior takes the result of jaxpool.bayes.posterior.")
    tail = tail_probability(level, "two-sided")
    absent = float(result.probability_absent) * (parameter == "prevalence")
    lower, median, upper = result.quantile([tail, 0.5, 1 - tail], parameter=parameter)
    ends = absent + (1 - absent) * np.array([min(tail / 2, 1e-3), 1 - min(tail / 2, 5e-3)])
    first, last = result.quantile(np.clip(ends, 1e-12, 1 - 1e-12), parameter=parameter)
    # Sampled posteriors need wide bins to look smooth.
    edges = np.linspace(first, last, 201 if result.method == "quadrature" else 41)
    density = np.diff(result.probability_below(edges, parameter=parameter)) / np.diff(edges)
    middles, ax = (edges[1:] + edges[:-1]) / 2, axes(ax)
    colour = ax.plot(middles, density, label=literal("posterior" if label is None else label))[0].get_color()
    shaded = np.linspace(max(lower, middles[0]), max(upper, middles[0]), 400)
    ax.fill_between(shaded, np.interp(shaded, middles, density), color=colour, alpha=0.2, linewidth=0)
    ax.vlines(median, 0, np.interp(median, middles, density), color=colour, linewidth=1)
    title = f"median and {level * 100:g}% credible interval" + f"; P(absent) = {absent:.3g}" * (absent > 0)
    ax.set_title(title, fontsize="small", loc="left")
    ax.set_ylim(0, 1.04 * ax.dataLim.y1)
    return _with_legend(finish(ax, parameter, "posterior density"), label)
