"""Arrays whose rows and columns are each pooled and tested."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from jaxpool.assay import Assay
from jaxpool.core import checks
from jaxpool.core.arrays import AnyArray
from jaxpool.core.trees import Values, is_traced, namespace
from jaxpool.errors import InputError
from jaxpool.protocols.arrays.layout import ArrayLayout, check_shape
from jaxpool.protocols.arrays.tally import ArraySampler
from jaxpool.protocols.base import Outcomes, Tally
from jaxpool.protocols.blocks import ACCURACY_ADVICE, BlockData, flags


class Arrays(BlockData):
    """Counts of positive rows and columns in arrays with no individual tests (Martins et al.).

    An entry is `count` arrays with the same result. Scalars broadcast, and leading axes are a batch of
    datasets. The likelihood is the product of each array's probability, and is exact. `simulate` gives one
    entry an array.

    Args:
        shape: Rows and columns, at most 48 of each.
        positive_rows: Rows that tested positive. Leave both results out to describe a design.
        positive_columns: Columns that tested positive.
        count: Arrays with this result. It may be fractional.
        master: The result of a pool of the whole array, tested first. After a negative one nothing more is
            tested, and both counts are 0. In a design, `master=True` says that there is such a pool.
        master_assay: The master pool's accuracy, if it is not that of the model's assay.
        cluster: Labels. Arrays with one label share a prevalence. Without labels each array is its own
            cluster.

    >>> Arrays(shape=(8, 12), positive_rows=[1, 0], positive_columns=[2, 0], count=[1, 9])
    Arrays(8 x 12, 10 arrays)
    """

    _layout: ArrayLayout

    def __init__(
        self,
        shape: Any,
        positive_rows: Any = None,
        positive_columns: Any = None,
        count: Any = 1,
        *,
        master: Any = None,
        master_assay: Assay | None = None,
        cluster: Any = None,
    ):
        shape = check_shape(shape)
        if (positive_rows is None) != (positive_columns is None):
            raise InputError("Give both positive_rows and positive_columns, or neither for a design.")
        design = positive_rows is None
        if design and master is False:
            master = None
        count = checks.between("count", count, 0, np.inf)
        codes = _encode(shape, 0 if design else positive_rows, 0 if design else positive_columns, master)
        labels = () if cluster is None else np.shape(cluster)[-1:]
        full = checks.common_shape(results=codes.shape, count=count.shape, cluster=labels) or (1,)
        if full[-1] == 0:
            raise InputError("Arrays needs at least one array.")
        count = namespace(count).broadcast_to(
            count, full if count.ndim > 1 or is_traced(count) else full[-1:]
        )
        accuracy = _master_accuracy(master, master_assay)
        self._layout = ArrayLayout(shape, count, master is not None, accuracy, cluster)
        self._extra = count if self._layout.count is None else None
        self._codes = None if design else namespace(codes).broadcast_to(codes, full)

    @classmethod
    def from_tally(cls, tally: Any) -> "Arrays":
        """From the matrix whose entry (i, j) counts the arrays with i positive rows and j positive columns.

        Its shape is one more than the arrays' each way. Leading axes are a batch of datasets.

        >>> Arrays.from_tally([[53, 7, 0], [7, 25, 3], [0, 3, 2]])
        Arrays(2 x 2, 100 arrays)
        """
        tally = checks.between("tally", tally, 0, np.inf)
        if tally.ndim < 2 or min(tally.shape[-2:]) < 2:
            raise InputError(f"tally must be a matrix of at least 2 x 2, but has shape {tally.shape}.")
        rows, columns = np.indices(tally.shape[-2:]).reshape(2, -1)
        return cls((rows[-1], columns[-1]), rows, columns, tally.reshape(*tally.shape[:-2], len(rows)))

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns of each array."""
        return self._layout.shape

    @property
    def count(self) -> Values:
        """Arrays in each entry."""
        return self._layout.count if self._extra is None else self._extra

    @property
    def positive_rows(self) -> Values:
        """Rows that tested positive."""
        return self._results // (self.shape[1] + 2) * self._opened

    @property
    def positive_columns(self) -> Values:
        """Columns that tested positive."""
        return self._results % (self.shape[1] + 2) * self._opened

    @property
    def master(self) -> Values:
        """The result of each master pool, or None."""
        return self._opened.astype(int) if self._layout.master else None

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return (self.count if self._codes is None else self._codes).shape[:-1]

    def __repr__(self) -> str:
        size = f"{self._width} entries" if self._extra is not None else f"{self.count.sum():g} arrays"
        master = ["master pool"] if self._layout.master else []
        return self._describe("{} x {}".format(*self.shape), *master, size)

    @property
    def _opened(self) -> Values:
        return self._results < self._layout.codes - 1

    @property
    def _counts(self) -> Values:
        return self.count.reshape(-1, self._width)

    @property
    def _clusters(self) -> int:
        return self._layout.singly[0].width if self._layout.cluster is None else len(self._layout.labels)

    @property
    def _capacity(self) -> int:
        return self._layout.capacity

    def _empty(self) -> Values:
        return self.count.sum() == 0

    def _design_only(self) -> "Arrays":
        if self._codes is None:
            return self
        return self._from(self._layout, np.zeros(self._codes.shape, int) - 1, self._extra)

    def _check(self, assay: Assay) -> None:
        lines = self._layout.accuracy(assay)
        if self._codes is None or is_traced(*lines) or not (lines[0] == 1).any() or is_traced(self):
            return
        rows, columns, layout = self.positive_rows, self.positive_columns, self._layout
        clean = (lines[0] == 1) & (self._codes >= 0) & self._opened & (rows * columns == 0) & (self.count > 0)
        certain = (lines[1] == 1) & (rows + columns > 0) | layout.master & (
            layout.master_accuracy(lines)[1] == 1
        )
        for at in map(tuple, np.argwhere(np.asarray(clean & certain))[:1]):
            dataset = f" of dataset {', '.join(map(str, at[:-1]))}" if len(at) > 1 else ""
            raise InputError(
                f"Array {at[-1]}{dataset} has {'a positive master pool, ' * layout.master}{rows[at]} "
                f"positive rows and {columns[at]} positive columns, which is impossible with a perfect "
                f"assay. {ACCURACY_ADVICE}"
            )

    def _tally(self, assay: Assay, *, by_cluster: bool) -> Tally:
        return self._layout.tally(
            self._results, self._counts, assay, self._layout.cluster if by_cluster else None
        )

    def _cluster_tally(self, assay: Assay) -> Tally:
        if self._layout.cluster is not None:
            return self._tally(assay, by_cluster=True)
        layout, row = self._layout.singly
        return layout.tally(self._results[:, row], np.ones((1, len(row))), assay, np.arange(layout.width))

    def _outcomes(self, assay: Assay, *, by_cluster: bool) -> Outcomes | None:
        if by_cluster and self._capacity > self._layout.cells:
            return self._layout.cluster_outcomes(assay)
        return self._layout.outcomes(self._counts, assay)

    def _sampler(self, assay: Assay) -> ArraySampler:
        layout, row = self._layout.singly
        sensitivity, specificity = (x[row] for x in self._layout.accuracy(assay))
        master = layout.master_accuracy((sensitivity, specificity))
        return ArraySampler(
            (sensitivity[None], specificity[None]),
            (master[0][None], master[1][None]) if layout.master else None,
            (np.arange(layout.width) if layout.cluster is None else layout.cluster)[None],
            self.shape,
        )

    def _singly(self) -> "Arrays":
        layout, row = self._layout.singly
        return self._from(layout, None if self._codes is None else self._codes[..., row])

    def _possible(self, results: Int[AnyArray, "*batch result"]) -> Bool[AnyArray, "..."]:
        return namespace(results).isin(results, self._layout.possible()).all(-1)

    def _with_results(self, results: Values) -> "Arrays":
        return self._from(self._layout.singly[0], results)


def _encode(shape: tuple[int, int], rows: Any, columns: Any, master: Any) -> Values:
    rows, columns = checks.counts("positive_rows", rows), checks.counts("positive_columns", columns)
    opened = flags("master", 1 if master is None else master)
    full = checks.common_shape(positive_rows=rows.shape, positive_columns=columns.shape, master=opened.shape)
    xp = namespace(rows, columns, opened)
    rows, columns, opened = (xp.broadcast_to(x, full) for x in (rows, columns, opened))
    for name, seen, lines in zip(("positive_rows", "positive_columns"), (rows, columns), shape, strict=True):
        checks.require(seen <= lines, name, seen, f"cannot exceed {lines} in arrays of shape {shape}")
        checks.require((opened > 0) | (seen == 0), name, seen, "must be 0 after a negative master pool")
    return xp.where(opened > 0, rows * (shape[1] + 2) + columns, (shape[0] + 2) * (shape[1] + 2) - 1).astype(
        int
    )


def _master_accuracy(master: Any, assay: Any) -> tuple[float, float] | None:
    if assay is None:
        return None
    if master is None:
        raise InputError("master_assay needs a master pool. Give master= too.")
    if not isinstance(assay, Assay) or is_traced(assay) or not assay._uniform:
        raise InputError(f"master_assay must be an Assay with one known accuracy, but is {assay!r}.")
    return assay._undiluted("Arrays").sensitivity.item(), assay.specificity.item()
