"""Retesting protocols: which tests are run, given the results so far."""

import abc
import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from jaxpool.assay import Assay
from jaxpool.core import checks
from jaxpool.core.trees import Values, is_traced, namespace
from jaxpool.errors import InputError
from jaxpool.protocols.arrays.layout import check_shape
from jaxpool.protocols.base import encode_labels
from jaxpool.protocols.retests.data import Retests
from jaxpool.protocols.retests.record import Record


class Scheme(abc.ABC):
    """A rule for one set of individuals."""

    @property
    @abc.abstractmethod
    def individuals(self) -> int:
        """In one run of the protocol."""

    @property
    @abc.abstractmethod
    def stages(self) -> int:
        """An assay for this protocol has one value, or one for each stage."""

    @property
    @abc.abstractmethod
    def _members(self) -> list[tuple[int, Values]]:
        """The stage and the members of every test that might be run."""

    @abc.abstractmethod
    def _run(self, positive: Values) -> Values:
        """Which tests are run, given the result that each would have. Both have axes (run, test)."""

    def plan(self, count: int = 1, *, cluster: Any = None) -> Retests:
        """`count` runs of the protocol, as a design whose simulations and information follow its rule.

        The design lists every test that might be run. In simulated data, `tested` says which were. `cluster`
        has a label for each run.
        """
        count = checks.count("count", count)
        stages, tests = zip(*self._members, strict=True)
        if cluster is not None:
            codes, labels = encode_labels("cluster", cluster)
            if is_traced(codes) or codes.shape not in ((), (count,)):
                raise InputError(f"cluster needs a fixed label for each of the {count} runs of the protocol.")
            cluster = labels[np.repeat(np.broadcast_to(codes, count), len(tests))]
        record = Record(
            [run * self.individuals + test for run in range(count) for test in tests], cluster, self
        )
        record.source, record.sources = np.tile(stages, count), self.stages
        record.things = f"tests in {self.stages} stages"
        return Retests._from(record, None)

    def _accuracy(self, assay: Any) -> tuple[Values, Values]:
        return stage_accuracy(assay, self.stages)


def stage_accuracy(assay: Any, stages: int) -> tuple[Values, Values]:
    if assay is not None and not isinstance(assay, Assay):
        raise InputError(f"assay must be an Assay(sensitivity=..., specificity=...), but is {assay!r}.")
    return (assay or Assay())._undiluted("retesting protocols")._spread(stages, "stages")


def check_protocol(protocol: Any) -> "HierarchicalTesting | ArrayTesting":
    if isinstance(protocol, HierarchicalTesting | ArrayTesting):
        return protocol
    raise InputError(f"protocol must be a HierarchicalTesting or an ArrayTesting, but is {protocol!r}.")


class Pool(NamedTuple):
    size: int
    parts: tuple["Pool", ...]


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class HierarchicalTesting(Scheme):
    """Test a pool, and at each later stage the parts of every pool that was positive.

    Args:
        sizes: The pool size at each stage: `[1]` is individual testing, `[11, 1]` is Dorfman's protocol, and
            `[16, 4]` ends without individual tests. A size that does not divide a pool leaves a smaller last
            part. A stage can also list its pools in order, as in `[18, [5, 5, 4, 4], 1]`. A pool of one is
            not tested again, and later lists leave it out.

    >>> HierarchicalTesting([10, 4, 1])
    HierarchicalTesting([10, [4, 4, 2], 1])
    """

    sizes: tuple[tuple[int, ...], ...]  # of every pool at each stage

    def __init__(self, sizes: Any):
        if isinstance(sizes, str) or not np.iterable(sizes) or is_traced(sizes) or not (sizes := list(sizes)):
            raise InputError(
                f"sizes must list a pool size for each stage, such as [11, 1], but is {sizes!r}."
            )
        stages: list[tuple[int, ...]] = [(checks.count("The first size", np.squeeze(sizes[0])),)]
        for number, stage in enumerate(sizes[1:], 2):
            stages.append(_split([size for size in stages[-1] if size > 1], stage, number))
        object.__setattr__(self, "sizes", tuple(stages))

    def __repr__(self) -> str:
        shown = [stage[0] if len(set(stage)) == 1 else list(stage) for stage in self.sizes]
        return f"HierarchicalTesting({shown})"

    @property
    def individuals(self) -> int:
        return self.sizes[0][0]

    @property
    def stages(self) -> int:
        return len(self.sizes)

    @functools.cached_property
    def _tree(self) -> Pool:
        below: list[Pool] = []
        for stage in reversed(self.sizes):
            parts, pools = iter(below), []
            for size in stage:
                inside: list[Pool] = []
                left = size if below and size > 1 else 0
                while left:
                    inside.append(next(parts))
                    left -= inside[-1].size
                pools.append(Pool(size, tuple(inside)))
            below = pools
        return below[0]

    @functools.cached_property
    def _tests(self) -> list[tuple[int, Values, list[int]]]:
        """Stage, members and the tests that must all be positive first, stage by stage."""
        queue: list[tuple[Pool, int, list[int]]] = [(self._tree, 0, [])]
        for test, (pool, start, before) in enumerate(queue):
            starts = start + np.cumsum([0, *(part.size for part in pool.parts)])
            queue += [(part, first, [*before, test]) for part, first in zip(pool.parts, starts, strict=False)]
        return [(len(before), start + np.arange(pool.size), before) for pool, start, before in queue]

    @functools.cached_property
    def _members(self) -> list[tuple[int, Values]]:
        return [test[:2] for test in self._tests]

    def _run(self, positive: Values) -> Values:
        before = np.array([test[2] + [-1] * (self.stages - test[0]) for test in self._tests])
        return (positive[:, before] | (before < 0)[None]).all(2)


def _split(pools: list[int], stage: Any, number: int) -> tuple[int, ...]:
    name = f"The sizes of stage {number}"
    sizes = checks.counts(name, stage, smallest=1)
    if not pools:
        raise InputError(f"Stage {number} has nothing to test: the stage before it tests individuals.")
    if sizes.ndim == 0:
        if sizes > max(pools):
            raise InputError(
                f"{name} cannot exceed those of the stage before, {max(pools)}, but are {sizes}."
            )
        return tuple(min(int(sizes), pool - start) for pool in pools for start in range(0, pool, sizes))
    if sizes.ndim > 1 or sizes.sum() != sum(pools) or not np.isin(np.cumsum(pools), sizes.cumsum()).all():
        raise InputError(f"{name} must divide up the pools {pools} in order, but are {sizes.tolist()}.")
    return tuple(sizes.tolist())


@dataclasses.dataclass(frozen=True, init=False)
class ArrayTesting(Scheme):
    """Test a pool of each row and of each column of an array.

    Args:
        shape: Rows and columns, from 2 to 48 of each.
        master: Whether a pool of the whole array comes first, and ends the testing if it is negative.
        retest: Whether individuals are then tested: those where a positive row and column cross, or every
            member of the positive lines if these are all rows or all columns. Otherwise an individual is
            classified as positive when both its row and its column are.

    The stages are the master pool, the rows and columns, and the individuals.

    >>> ArrayTesting((8, 12), master=True).stages
    3
    """

    shape: tuple[int, int]
    master: bool
    retest: bool

    def __init__(self, shape: Any, *, master: bool = False, retest: bool = True):
        for name, value in (("master", master), ("retest", retest)):
            object.__setattr__(self, name, checks.flag(name, value))
        object.__setattr__(self, "shape", check_shape(shape, smallest=2))

    @property
    def individuals(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def stages(self) -> int:
        return 1 + self.master + self.retest

    @functools.cached_property
    def _members(self) -> list[tuple[int, Values]]:
        cells = np.arange(self.individuals).reshape(self.shape)
        stages = (
            [[cells.ravel()]] * self.master
            + [[*cells, *cells.T]]
            + [list(cells.reshape(-1, 1))] * self.retest
        )
        return [(stage, members) for stage, tests in enumerate(stages) for members in tests]

    def _run(self, positive: Values) -> Values:
        xp, first = namespace(positive), int(self.master)
        lines = positive[:, first : first + sum(self.shape)]
        run = [xp.ones_like(lines)]
        if self.retest:
            rows, columns = lines[:, : self.shape[0], None], lines[:, None, self.shape[0] :]
            no_row, no_column = ~rows.any(1, keepdims=True), ~columns.any(2, keepdims=True)
            run.append((rows & (columns | no_column) | columns & no_row).reshape(len(lines), -1))
        later = xp.hstack(run)
        return xp.hstack([xp.ones_like(positive[:, :1]), later & positive[:, :1]]) if self.master else later
