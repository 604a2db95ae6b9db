"""Arrays whose rows and columns are each pooled and tested."""

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from jaxpool.assay import Assay
from jaxpool.core import checks
from jaxpool.core.arrays import AnyArray
from jaxpool.core.trees import is_traced, namespace
from jaxpool.core.wording import plural
from jaxpool.errors import InputError
from jaxpool.protocols.arrays.layout import ArrayLayout, check_shape
from jaxpool.protocols.arrays.tally import ArraySampler
from jaxpool.protocols.base import Outcomes, Tally
from jaxpool.protocols.blocks import ACCURACY_ADVICE, BlockData, flags
from jaxpool.protocols.one_sided import one_sided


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
        shape: ArrayLike,
        positive_rows: ArrayLike | None = None,
        positive_columns: ArrayLike | None = None,
        count: ArrayLike = 1,
        *,
        master: ArrayLike | None = None,
        master_assay: Assay | None = None,
        cluster: ArrayLike | None = None,
    ):
        shape = check_shape(shape)
        if (positive_rows is None) != (positive_columns is None):
            raise InputError("Give both positive_rows and positive_columns, or neither for a design.")
        design = positive_rows is None
        if design and master is False:
            master = None
        counts = checks.between("count", count, 0, np.inf)
        rows, columns = (0 if lines is None else lines for lines in (positive_rows, positive_columns))
        codes = _encode(shape, rows, columns, master)
        labels = () if cluster is None else np.shape(cluster)[-1:]
        full = checks.common_shape(results=codes.shape, count=counts.shape, cluster=labels) or (1,)
        if full[-1] == 0:
            raise InputError("Arrays needs at least one array.")
        counts = namespace(counts).broadcast_to(
            counts, full if counts.ndim > 1 or is_traced(counts) else full[-1:]
        )
        accuracy = _master_accuracy(master, master_assay)
        self._layout = ArrayLayout(shape, counts, master is not None, accuracy, cluster)
        self._extra = counts if self._layout.count is None else None
        self._codes = None if design else namespace(codes).broadcast_to(codes, full)

    @classmethod
    def from_tally(cls, tally: ArrayLike) -> "Arrays":
        """From the matrix whose entry (i, j) counts the arrays with i positive rows and j positive columns.

        Its shape is one more than the arrays' each way. Leading axes are a batch of datasets.

        >>> Arrays.from_tally([[53, 7, 0], [7, 25, 3], [0, 3, 2]])
        Arrays(2 x 2, 100 arrays)
        """
        counts = checks.between("tally", tally, 0, np.inf)
        if counts.ndim < 2 or min(counts.shape[-2:]) < 2:
            raise InputError(f"tally must be a matrix of at least 2 x 2, but has shape {counts.shape}.")
        rows, columns = np.indices(counts.shape[-2:]).reshape(2, -1)
        return cls((rows[-1], columns[-1]), rows, columns, counts.reshape(*counts.shape[:-2], len(rows)))

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns of each array."""
        return self._layout.shape

    @property
    def count(self) -> Float[AnyArray, "... entry"]:
        """Arrays in each entry."""
        return np.asarray(self._layout.count) if self._extra is None else self._extra

    @property
    def positive_rows(self) -> Int[AnyArray, "*batch entry"]:
        """Rows that tested positive."""
        return self._results // (self.shape[1] + 2) * self._opened

    @property
    def positive_columns(self) -> Int[AnyArray, "*batch entry"]:
        """Columns that tested positive."""
        return self._results % (self.shape[1] + 2) * self._opened

    @property
    def master(self) -> Int[AnyArray, "*batch entry"] | None:
        """The result of each master pool, or None."""
        return self._opened.astype(int) if self._layout.master else None

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return (self.count if self._codes is None else self._codes).shape[:-1]

    def __repr__(self) -> str:
        entries = plural(self._width, "entry", many="entries", style="")
        size = entries if self._extra is not None else plural(float(self.count.sum()), "array", style="g")
        master = ["master pool"] if self._layout.master else []
        return self._describe("{} x {}".format(*self.shape), *master, size)

    @property
    def _opened(self) -> Bool[AnyArray, "*batch entry"]:
        return self._results < self._layout.codes - 1

    @property
    def _counts(self) -> Float[AnyArray, "dataset entry"]:
        return self.count.reshape(-1, self._width)

    @property
    def _clusters(self) -> int:
        return self._layout.singly[0].width if self._layout.labels is None else len(self._layout.labels)

    @property
    def _capacity(self) -> int:
        return self._layout.capacity

    def _empty(self) -> Bool[AnyArray, ""]:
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
            return self._layout.cluster_outcomes(one_sided(assay))
        return self._layout.outcomes(self._counts, one_sided(assay))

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

    def _with_results(self, results: Int[AnyArray, "*batch array"]) -> "Arrays":
        return self._from(self._layout.singly[0], results)


def _encode(
    shape: tuple[int, int], rows: ArrayLike, columns: ArrayLike, master: ArrayLike | None
) -> Int[AnyArray, "..."]:
    seen = {
        "positive_rows": checks.counts("positive_rows", rows),
        "positive_columns": checks.counts("positive_columns", columns),
    }
    opened = flags("master", 1 if master is None else master)
    full = checks.common_shape(**{name: x.shape for name, x in seen.items()}, master=opened.shape)
    xp = namespace(seen, opened)
    across, down, opened = (xp.broadcast_to(x, full) for x in (*seen.values(), opened))
    for name, found, lines in zip(seen, (across, down), shape, strict=True):
        checks.require(found <= lines, name, found, f"cannot exceed {lines} in arrays of shape {shape}")
        checks.require((opened > 0) | (found == 0), name, found, "must be 0 after a negative master pool")
    stride = shape[1] + 2
    return xp.where(opened > 0, across * stride + down, (shape[0] + 2) * stride - 1).astype(int)


def _master_accuracy(master: ArrayLike | None, assay: Assay | None) -> tuple[float, float] | None:
    if assay is None:
        return None
    if master is None:
        raise InputError("master_assay needs a master pool. Give master= too.")
    if not isinstance(assay, Assay) or is_traced(assay) or not assay._uniform:
        raise InputError(f"master_assay must be an Assay with one known accuracy, but is {assay!r}.")
    return assay._undiluted("Arrays").sensitivity.item(), assay.specificity.item()
