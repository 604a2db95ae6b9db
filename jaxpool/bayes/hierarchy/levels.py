"""Levels of clusters, from one column of labels a level."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Int
from numpy.typing import ArrayLike

from jaxpool.core.arrays import HostArray
from jaxpool.errors import InputError
from jaxpool.protocols.base import Data, encode_labels

if TYPE_CHECKING:
    from pandas import DataFrame
else:
    DataFrame = object  # pandas is slow to load

Clusters: TypeAlias = Mapping[str, ArrayLike] | DataFrame


class Level(NamedTuple):
    name: str
    labels: list[Hashable]  # of each cluster; below the top level, its whole path
    parent: Int[HostArray, "cluster"]  # each cluster's number in the level above


def own_level(data: Data) -> Level:
    """The clusters that the data declare."""
    number = data._clusters
    labels = np.arange(number) if data.cluster is None else encode_labels("cluster", data.cluster)[1]
    labels = labels if labels is not None and len(labels) == number else np.arange(number)
    return Level("cluster", list(labels.tolist()), np.zeros(number, int))


def nest(data: Data, clusters: Clusters | None) -> tuple[Data, list[Level]]:
    """The data with the innermost level as their clusters, and the levels from the outermost."""
    data = data._regrouped(data.cluster) or data  # if taken from a batch, it still has the bounds of that
    if clusters is None:
        return data, [own_level(data)]
    if not isinstance(clusters, Mapping) and hasattr(clusters, "columns"):
        clusters = {name: clusters[name] for name in clusters.columns}
    if not isinstance(clusters, Mapping) or not clusters:
        raise InputError(
            "cluster must give the labels of each level, outermost first, as in "
            '{"village": [...], "site": [...]} or frame[["village", "site"]].'
        )
    levels: list[Level] = []
    cell = np.zeros(data._width, int)
    paths: list[tuple[Hashable, ...]] = [()]
    for name, column in clusters.items():
        codes, labels = encode_labels(str(name), column)
        if labels is None:
            raise InputError(f"{name} is part of the design, and cannot be traced.")
        if codes.shape != cell.shape:
            raise InputError(
                f"{name} needs a label for each of the {len(cell)} rows, but has shape {codes.shape}."
            )
        # A label names a cluster only within its parent.
        pairs, cell = np.unique(cell * len(labels) + np.asarray(codes), return_inverse=True)
        parent, own = np.divmod(pairs, len(labels))
        paths = [(*paths[above], label) for above, label in zip(parent, labels[own].tolist(), strict=True)]
        levels.append(Level(str(name), list(paths) if levels else labels[own].tolist(), parent))
    if (regrouped := data._regrouped(cell)) is not None:
        return regrouped, levels
    return data, [*levels[:-1], _in_order_of(data, levels[-1], cell)]


def _in_order_of(data: Data, level: Level, cell: Int[HostArray, "row"]) -> Level:
    """Other protocols are planned round their own clusters, which must therefore be the innermost ones."""
    own = np.arange(data._width) if data.cluster is None else encode_labels("cluster", data.cluster)[0]
    pairs = np.unique(np.stack([own, cell]), axis=1)
    if not pairs.shape[1] == len(level.labels) == data._clusters:
        raise InputError(
            f"Give these {type(data).__name__} cluster= labels that are one to one with {level.name}."
        )
    return Level(level.name, [level.labels[i] for i in pairs[1]], level.parent[pairs[1]])
