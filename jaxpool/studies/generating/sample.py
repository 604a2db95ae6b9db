"""The datasets of one chunk, as batches for kernels and one by one for the host."""

import collections
import dataclasses
import functools
from collections.abc import Hashable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, Key, UInt32

from jaxpool.core.arrays import AnyArray, Array, HostArray
from jaxpool.core.precision import to_host
from jaxpool.core.trees import round_up
from jaxpool.protocols.base import Data
from jaxpool.protocols.pools.data import Pools


class Part(NamedTuple):
    positions: Int[HostArray, "dataset"]
    data: Data


@dataclasses.dataclass(frozen=True)
class Sample:
    """`parts` may be padded. `singles` are the datasets as they were made, if they were made one by one."""

    parts: list[Part]
    weights: Float[AnyArray, "dataset"]
    resident: bool = False  # whether the one part lies on the devices
    singles: list[Data] | None = None
    padded: bool = False

    @classmethod
    def of(
        cls, batch: Data, weights: Float[AnyArray, "dataset"] | None = None, *, resident: bool = False
    ) -> "Sample":
        (length,), resident = batch.batch_shape, resident and batch._countable
        part = Part(np.arange(length), batch if resident else to_host(batch))
        return cls([part], np.ones(length) if weights is None else weights, resident)

    @classmethod
    def gathered(cls, singles: list[Data]) -> "Sample":
        """Pools make one batch, whatever their designs. Other data make a batch for each design."""
        groups: dict[Hashable, list[int]] = collections.defaultdict(list)
        for position, each in enumerate(singles):
            groups[jax.tree.structure(each), *map(np.shape, jax.tree.leaves(each))].append(position)
        pools, weights = [each for each in singles if isinstance(each, Pools)], np.ones(len(singles))
        if len(groups) > 1 and len(pools) == len(singles):
            ragged = len({(each._width, each._clusters, each.cluster is None) for each in pools}) > 1
            batch = _padded(pools) if ragged else Pools.stack(pools)
            return cls([Part(np.arange(len(pools)), batch)], weights, False, singles, ragged)
        parts = [
            Part(np.array(group), jax.tree.map(lambda *x: np.stack(x), *(singles[i] for i in group)))
            for group in groups.values()
        ]
        return cls([Part(at, checked(data)) for at, data in parts], weights, False, singles)

    @property
    def whole(self) -> Data | None:
        """One batch in which each dataset looks as it does alone, if there is one."""
        return self.parts[0].data if len(self.parts) == 1 and not self.padded else None

    @functools.cached_property
    def _on_host(self) -> Data:
        return to_host(self.parts[0].data)

    def one(self, position: int) -> Data:
        if self.singles is not None:
            return self.singles[position]
        data = self._on_host._take(np.array(position))
        # Taken from a batch of designs, it would still have that batch's bounds.
        return data._regrouped(data.cluster) if isinstance(data, Pools) and not data._design.static else data


def _padded(pools: list[Pools]) -> Pools:
    """To one of a few shapes, so that the chunks share their compilations."""
    rows, clusters = (
        round_up(max(sizes), 8) for sizes in zip(*((x._width, x._clusters) for x in pools), strict=True)
    )
    labels = None if all(each.cluster is None for each in pools) else np.arange(rows) % clusters
    return Pools.stack([*pools, Pools(1, np.zeros(rows, int), 0, labels)])[:-1]


def checked(batch: Data) -> Data:
    """Pools that were made under a trace are made again, which checks them and plans for their true sizes."""
    if not isinstance(batch, Pools):
        return batch
    columns = [batch.size, batch.count, batch.cluster]
    if all(x is None or x.ndim == 1 or (x == x[:1]).all() for x in columns):
        columns = [x if x is None or x.ndim == 1 else x[0] for x in columns]
    size, count, cluster = columns
    assert size is not None
    assert count is not None
    return Pools._of_mean_sizes(size, count, batch.positive, cluster)


def seeds_of(
    key: Key[Array, ""], purpose: int, numbers: Int[HostArray, "dataset"]
) -> UInt32[HostArray, "dataset word"]:
    """Each replicate's own, whatever its chunk."""
    return np.asarray(_seeds(key, purpose, numbers))


@jax.jit
def _seeds(key: Array, purpose: int, numbers: AnyArray) -> Array:
    stream = jax.random.fold_in(key, purpose)
    return jax.random.key_data(jax.vmap(jax.random.fold_in, (None, 0))(stream, numbers))
