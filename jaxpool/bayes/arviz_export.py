"""Conversion to ArviZ, before and after its version 1."""

import contextlib
import warnings
from collections.abc import Hashable, Iterator, Mapping
from types import ModuleType
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from jaxpool.bayes.engines.nuts import Chains
from jaxpool.core.arrays import AnyArray
from jaxpool.errors import InputError, Notice
from jaxpool.protocols.base import Data, encode_labels

if TYPE_CHECKING:
    from arviz import InferenceData
    from xarray import DataTree

Container: TypeAlias = "InferenceData | DataTree"
Groups: TypeAlias = dict[str, Mapping[str, AnyArray]]


def load_arviz() -> ModuleType:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # version 0.23 announces version 1 once a day
            import arviz
    except ImportError:
        raise ImportError(
            "to_arviz needs jaxpool's extra [arviz]. Install it with: pip install arviz"
        ) from None
    return arviz


@contextlib.contextmanager
def if_possible(what: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        warnings.warn(f"The {what} left out. {error}", Notice, stacklevel=5)


def statistics(chains: Chains) -> dict[str, AnyArray]:
    names = "diverging", "n_steps", "energy", "acceptance_rate"
    values = chains.diverging, chains.steps, chains.energy, chains.acceptance
    return {name: np.ravel(x) for name, x in zip(names, values, strict=True)}


def container(groups: Groups, chains: int, labels: list[Hashable], data: Data) -> Container:
    """From groups whose draws lie along one axis, chain after chain."""
    arviz = load_arviz()
    names = [" / ".join(map(str, label)) if isinstance(label, tuple) else label for label in labels]
    if "log_likelihood" in groups and (units := groups["log_likelihood"]["results"].shape[1]) != len(names):
        names = list(range(units))  # pools, where the data have no clusters
    old = arviz.__version__.startswith("0.")
    # The results are by row and their log-likelihood by cluster, but ArviZ gives one name one set of axes.
    by_row = {group for group in groups if group.endswith(("_predictive", "_data"))}
    row = "cluster" if by_row and _rows_are_clusters(data._singly()) else "row"
    parts = []
    for chosen, axis in ((groups.keys() - by_row, "cluster"), (by_row, row)):
        shaped = {
            group: _by_chain(group, values, chains) for group, values in groups.items() if group in chosen
        }
        options = {"coords": {"cluster": names}, "dims": {"results": [axis]}}
        parts.append(arviz.from_dict(**shaped, **options) if old else arviz.from_dict(shaped, **options))
    if old:
        parts[0].extend(parts[1])
    else:
        parts[0].update(parts[1].children)
    return parts[0]


def _by_chain(group: str, values: Mapping[str, AnyArray], chains: int) -> Mapping[str, AnyArray]:
    if group == "observed_data":
        return values
    number = 1 if group.startswith("prior") else chains
    return {name: np.reshape(x, (number, -1, *x.shape[1:])) for name, x in values.items()}


def _rows_are_clusters(data: Data) -> bool:
    if data.cluster is None:
        return data._clusters == data._width
    return np.array_equal(encode_labels("cluster", data.cluster)[0], np.arange(data._width))
