"""What the plots share."""

from collections.abc import Sequence
from typing import Literal, TypedDict

import numpy as np
from jaxtyping import Float
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.container import Container

from jaxpool.core.arrays import AnyArray, HostArray
from jaxpool.errors import InputError
from jaxpool.protocols.base import Data, check_data


class _Line(TypedDict):
    color: str
    linestyle: Literal["--"]
    linewidth: float


GUIDE: _Line = {"color": "0.4", "linestyle": "--", "linewidth": 1}
MARKERS = "osD^vP<>Xh"  # series stay distinct without colour


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # only here, since it chooses a backend

    return plt.subplots(layout="constrained")[1]


def reach(ax: Axes, top: float, axis: Literal["x", "y"]) -> tuple[float, float]:
    """Limits from 0 to `top`, which cut off no earlier plot that shares the axis."""
    shared = (ax.get_shared_x_axes() if axis == "x" else ax.get_shared_y_axes()).get_siblings(ax)
    if any(other is not ax and other.has_data() for other in shared) and not (
        ax.get_autoscalex_on() if axis == "x" else ax.get_autoscaley_on()
    ):
        top = max(top, (ax.get_xlim() if axis == "x" else ax.get_ylim())[1] / 1.02)
    return -0.02 * top, 1.02 * top


def literal(text: object) -> str:
    """Matplotlib typesets whatever lies between two dollar signs."""
    return "".join(x if x.isprintable() or x == "\n" else " " for x in str(text)).replace("$", r"\$")


def finish(ax: Axes, x: str, y: str) -> Axes:
    ax.set(xlabel=literal(x), ylabel=literal(y))
    ax.spines[["top", "right"]].set_visible(False)
    for axis in (ax.xaxis, ax.yaxis):
        if hasattr(formatter := axis.get_major_formatter(), "set_powerlimits"):
            formatter.set_powerlimits((-3, 6))  # long runs of zeros would collide
            formatter.set_useMathText(True)  # type: ignore[attr-defined]
    return ax


def legend(
    ax: Axes,
    handles: Sequence[Artist | Container],
    labels: Sequence[object],
    *,
    title: str | None = None,
    loc: Literal["best", "upper left"] = "best",
    outside: bool = False,
) -> None:
    """Given explicitly, since matplotlib would drop a label that starts with an underscore."""
    texts = ax.legend(
        handles,
        ["label"] * len(handles),
        title=title,
        loc="upper left" if outside else loc,
        bbox_to_anchor=(1, 1) if outside else None,
        edgecolor="none",
        framealpha=0.9,
        fontsize="small",
    ).get_texts()
    for text, label in zip(texts, labels, strict=True):
        text.set_text(literal(label))


def one_dataset(name: str, data: Data) -> None:
    if check_data(data).batch_shape:
        raise InputError(f"plots.{name} draws one dataset, but this is a batch of {data.batch_shape}.")


def one_axis(name: str, values: Float[AnyArray, "..."]) -> Float[HostArray, "value"]:
    if values.ndim > 1 or not values.size:
        raise InputError(f"{name} must be a number or a list of numbers, but has shape {values.shape}.")
    return np.unique(np.asarray(values))
