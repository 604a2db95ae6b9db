"""What the plots share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxpool.errors import InputError
from jaxpool.protocols.base import check_data

GUIDE: dict[str, Any] = {"color": "0.4", "linestyle": "--", "linewidth": 1}
MARKERS = "osD^vP<>Xh"  # series stay distinct without colour


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # only here, since it chooses a backend

    return plt.subplots(layout="constrained")[1]


def literal(text: Any) -> str:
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


def legend(ax: Axes, handles: Sequence[Any], labels: Sequence[Any], **options: Any) -> None:
    """Given explicitly, since matplotlib would drop a label that starts with an underscore."""
    texts = ax.legend(
        handles, ["label"] * len(handles), edgecolor="none", framealpha=0.9, fontsize="small", **options
    ).get_texts()
    for text, label in zip(texts, labels, strict=True):
        text.set_text(literal(label))


def one_dataset(name: str, data: Any) -> None:
    if check_data(data).batch_shape:
        raise InputError(f"plots.{name} draws one dataset, but this is a batch of {data.batch_shape}.")


def one_axis(name: str, values: np.ndarray) -> np.ndarray:
    if values.ndim > 1 or not values.size:
        raise InputError(f"{name} must be a number or a list of numbers, but has shape {values.shape}.")
    return np.unique(values)
