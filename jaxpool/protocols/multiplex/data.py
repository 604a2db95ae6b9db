"""The readings of pools that are tested for two infections at once."""

import itertools
import math
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from jaxpool.assay import Assay
from jaxpool.core import checks
from jaxpool.core.arrays import AnyArray, HostArray
from jaxpool.core.batching.datasets import shares_programs
from jaxpool.core.logs import log_factorial
from jaxpool.core.trees import is_traced, namespace, round_up
from jaxpool.core.wording import plural
from jaxpool.errors import InputError
from jaxpool.protocols.base import Data, Outcomes, Tally
from jaxpool.protocols.blocks import ACCURACY_ADVICE, pad_to
from jaxpool.protocols.multiplex.tally import (
    INFECTED,
    SIZE_BITS,
    MultiplexSampler,
    MultiplexTally,
    reading_table,
)

_MOST_OUTCOMES = 50_000
_SMALL = 64  # a pool of up to this size cannot underflow, short of a prevalence of 0.99998


class Accuracy(NamedTuple):
    """For each infection, in a pool and in an individual."""

    sensitivity: Float[AnyArray, "2 2"]
    specificity: Float[AnyArray, "2 2"]


@jax.tree_util.register_pytree_node_class
class MultiplexPools(Data):
    """Pools whose one test reads two infections. The model for them is `Coinfection`.

    Args:
        size: Individuals in each pool, for each row. A batch of datasets shares them.
        readings: For each row, the pools that read neither infection, only the first, only the second, and
            both. Leading axes are a batch of datasets. Leave it out to describe a design.
        count: In a design, the pools in each row.
        retests: For each row, how many members of each of its pools gave those four readings when tested
            alone: all 0 if none was. `True` in a design. With retests, `simulate` and the expected
            information follow Dorfman's rule, and retest every member unless the pool reads neither.

    >>> MultiplexPools(size=[5, 25], readings=[[48, 6, 1, 5], [14, 7, 4, 15]])
    MultiplexPools(2 rows, 100 pools)
    """

    def __init__(
        self,
        size: ArrayLike,
        readings: ArrayLike | None = None,
        *,
        count: ArrayLike | None = None,
        retests: ArrayLike | None = None,
    ):
        sizes = checks.counts("size", size, smallest=1)
        if is_traced(sizes) or sizes.ndim > 1 or not sizes.size:
            raise InputError("size must be one fixed number, or one for each row. A batch shares them.")
        checks.require(sizes < 2**SIZE_BITS, "size", sizes, f"must be below {2**SIZE_BITS:,}")
        if (readings is None) == (count is None):
            raise InputError("Give readings, or for a design count, but not both.")
        if count is not None:
            pools = np.asarray(checks.counts("count", count))
            if pools.ndim > 1:
                raise InputError(f"count needs one number for each row, but has shape {pools.shape}.")
            readings = np.multiply.outer(pools, [1, 0, 0, 0])
            retests = (
                [0] * 4 if retests is not None and checks.flag("In a design, retests", retests) else None
            )
        parts = {
            name: _fours(name, x)
            for name, x in (("readings", readings), ("retests", retests))
            if x is not None
        }
        shape = checks.common_shape(
            size=sizes.shape, **{name: x.shape[:-1] for name, x in parts.items()}
        ) or (1,)
        xp = namespace(parts)
        self._size, self._observed = tuple(np.broadcast_to(sizes, shape[-1:]).tolist()), count is None
        self._counts = xp.concatenate([xp.broadcast_to(x, (*shape, 4)) for x in parts.values()], -1)
        tested = self._counts[..., 4:].sum(-1)
        checks.require(
            tested <= xp.broadcast_to(self.size, shape), "The sum of retests", tested, "cannot exceed size"
        )

    def tree_flatten(self) -> tuple[tuple[AnyArray], tuple[tuple[int, ...], bool]]:
        return (self._counts,), (self._size, self._observed)

    @classmethod
    def tree_unflatten(cls, fixed: tuple[tuple[int, ...], bool], leaves: tuple[AnyArray]) -> Self:
        data = object.__new__(cls)
        (data._size, data._observed), (data._counts,) = fixed, leaves
        return data

    @property
    def size(self) -> Int[HostArray, "row"]:
        """Individuals in each pool."""
        return np.array(self._size)

    @property
    def count(self) -> Int[AnyArray, "*batch row"]:
        """Pools in each row."""
        return namespace(self).sum(self._counts[..., :4], -1)

    @property
    def readings(self) -> Int[AnyArray, "*batch row 4"]:
        """Pools that read neither infection, only the first, only the second, and both."""
        if not self._observed:
            raise InputError(
                "These MultiplexPools describe a design and hold no results. Give some, or simulate."
            )
        return self._counts[..., :4]

    @property
    def retests(self) -> Int[AnyArray, "*batch row 4"] | None:
        """Members of each pool with each reading, or None."""
        return self._counts[..., 4:] if self._retested else None

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self._counts.shape[:-2]

    def __repr__(self) -> str:
        rows = len(self._size)
        parts = [f"batch of {self.batch_shape}"] * bool(self.batch_shape) + [plural(rows, "row", style="")]
        if not (self.batch_shape or is_traced(self)):
            parts.append(plural(self.count.sum().item(), "pool", style=""))
        parts += ["retests"] * self._retested + ["no results"] * (not self._observed)
        return f"MultiplexPools({', '.join(parts)})"

    @property
    def _retested(self) -> bool:
        return self._counts.shape[-1] > 4

    @property
    def _width(self) -> int:
        return math.prod(self._counts.shape[-2:])

    @property
    def _clusters(self) -> int:
        return 1

    @property
    def _capacity(self) -> int:
        raise _needs_coinfection()

    def _tally(self, assay: Assay, *, by_cluster: bool) -> Tally:
        raise _needs_coinfection()

    def _outcomes(self, assay: Assay, *, by_cluster: bool) -> Outcomes | None:
        raise _needs_coinfection()

    def _sampler(self, assay: Assay) -> MultiplexSampler:
        raise _needs_coinfection()

    def _check(self, assay: Assay) -> None:
        """`Coinfection` has two assays, and checks them by `_check_both`."""

    def _cluster_constants(self) -> HostArray:
        return np.zeros(len(self._size))

    def _empty(self) -> Bool[AnyArray, ""]:
        return namespace(self).asarray(self.count.sum() == 0)

    def _like(self, counts: AnyArray, size: HostArray | None = None) -> Self:
        return self.tree_unflatten((self._size if size is None else tuple(size.tolist()), True), (counts,))

    def _take(self, index: Int[AnyArray, "..."]) -> Self:
        flat = namespace(self, index).asarray(self._counts).reshape(-1, *self._counts.shape[-2:])
        return self.tree_unflatten((self._size, self._observed), (flat[index],))

    def _design_only(self) -> Self:
        return self._like(pad_to(self.count[..., None], self._counts.shape[-1]))

    @property
    def _results(self) -> Int[AnyArray, "*batch result"]:
        return self._counts.reshape(*self.readings.shape[:-2], -1)

    def _pool_sizes(self) -> Int[HostArray, "pool"]:
        """Under Dorfman's rule each pool has results of its own, and so a row."""
        count = self.count.reshape(-1, len(self._size))
        if is_traced(count) or (count != count[:1]).any() or not count.any():
            raise InputError(
                "To simulate retests, the numbers of pools must be fixed, not all 0, and shared by the batch."
            )
        return np.repeat(self.size, count[0])

    def _with_results(self, results: Int[AnyArray, "*batch result"]) -> Self:
        counts = results.reshape(*results.shape[:-1], -1, self._counts.shape[-1])
        return self._like(counts, self._pool_sizes() if self._retested else None)

    def _check_both(self, accuracy: Accuracy) -> None:
        """Only retests can contradict a pool."""
        if not self._retested or is_traced(self, accuracy):
            return
        counts, (sure, clear) = np.asarray(self._counts), np.equal(accuracy, 1)
        for k, name in enumerate(("first", "second")):
            shown, hidden = (counts[..., :4] @ read > 0 for read in (INFECTED[k], ~INFECTED[k]))
            positive, negative = (counts[..., 4:] @ read for read in (INFECTED[k], ~INFECTED[k]))
            for wrong, what in (
                (
                    shown & (negative == self.size) & clear[k, 0] & sure[k, 1],
                    "positive, but every member negative",
                ),
                (hidden & (positive > 0) & sure[k, 0] & clear[k, 1], "negative, but a member positive"),
            ):
                for at in np.argwhere(wrong)[:1].tolist():
                    raise InputError(
                        f"For the {name} infection, a pool{checks.place(tuple(at))} reads {what}, which is "
                        f"impossible with a perfect assay. {ACCURACY_ADVICE}"
                    )

    def _tally_both(self, accuracy: Accuracy) -> MultiplexTally:
        return self._tallied(self.size, self.readings, self.retests, accuracy)

    def _tallied(
        self, size: HostArray, weight: AnyArray, retests: AnyArray | None, accuracy: Accuracy
    ) -> MultiplexTally:
        rows, bits, allowed = len(size), int(size.max()).bit_length(), np.ones((4, 1))
        if size.max() > _SMALL and not is_traced(accuracy):
            sure = np.asarray(accuracy.sensitivity)[:, :1] == 1
            allowed = ((INFECTED & sure).T @ ~INFECTED == 0) * 1.0 if sure.any() else allowed
        if shares_programs(self):
            rows, bits = round_up(rows, 8), round_up(bits, 8)
        weight, retests = jax.tree.map(lambda x: pad_to(x * 1.0, rows, 1), (weight, retests))
        return MultiplexTally(
            pad_to(size * 1.0, rows)[None],
            weight,
            retests,
            reading_table(*accuracy)[None],
            allowed[None],
            bits,
        )

    def _outcomes_both(self, accuracy: Accuracy) -> MultiplexTally | None:
        """Every result of a pool, weighted by the pools that could give it and its orderings."""
        xp = namespace(self)
        if not self._retested:
            return self._tallied(self.size, xp.repeat(self.count[..., None], 4, -1), None, accuracy)
        sizes = np.unique(self.size)
        if sum(3 * math.comb(n + 3, 3) for n in sizes.tolist()) > _MOST_OUTCOMES:
            return None
        listed = [
            (n, *np.diff([0, *cuts, n]))
            for n in sizes
            for cuts in itertools.combinations_with_replacement(range(n + 1), 3)
        ]
        size, retests = np.hsplit(np.array(listed + [(n, 0, 0, 0, 0) for n in sizes]), [1])
        tested = retests.sum(1, keepdims=True)
        ways = np.exp(log_factorial(tested) - log_factorial(retests).sum(1, keepdims=True))
        pools = self.count @ (self.size[:, None] == size.T)
        weight = pools[:, :, None] * (ways * ((tested > 0) == (np.arange(4) > 0)))[None]
        return self._tallied(size[:, 0], weight, retests[None], accuracy)

    def _sampler_both(self, accuracy: Accuracy) -> MultiplexSampler:
        size = self._pool_sizes() if self._retested else self.size
        count = np.ones((1, len(size))) if self._retested else self.count * 1.0
        return MultiplexSampler(size[None] * 1.0, count, reading_table(*accuracy)[None], self._retested)


def _fours(name: str, value: ArrayLike) -> Int[AnyArray, "... 4"]:
    counts = checks.numbers(name, value)
    if counts.shape[-1:] != (4,):
        raise InputError(
            f"{name} needs four counts a row (neither, first, second, both), but has shape {counts.shape}."
        )
    xp = namespace(counts)
    return xp.stack([checks.counts(name, counts[..., reading]) for reading in range(4)], -1)


def _needs_coinfection() -> InputError:
    return InputError("MultiplexPools need the model Coinfection().")
