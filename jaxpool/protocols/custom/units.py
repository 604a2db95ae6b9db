"""The design of a user's protocol: a row for each unit."""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, Real
from numpy.typing import ArrayLike

from jaxpool.assay import Assay
from jaxpool.core import checks
from jaxpool.core.arrays import AnyArray, HostArray
from jaxpool.core.batching.compiling import top_level_jit
from jaxpool.core.logs import LOG_ZERO
from jaxpool.core.trees import is_traced, namespace, round_up
from jaxpool.errors import InputError
from jaxpool.protocols.blocks import Layout
from jaxpool.protocols.custom.rule import ACCURACY, Columns, Rule
from jaxpool.protocols.custom.tally import Cases
from jaxpool.protocols.pools.kinds import places

PROBES = np.array([0, 1e-9, 1e-6, 1e-3, 0.03, 0.3, 0.7, 0.99, 1])  # prevalences at which cases are tried
_DENSE = 2**22  # codes up to here are counted, which is far faster than sorting them


class Units(Layout):
    things = "units"

    def __init__(self, rule: Rule, columns: dict[str, HostArray], rows: int, cluster: ArrayLike | None):
        self.rule, self.columns, self.width = rule, columns, rows
        self.label(cluster)

    def _fields(self) -> tuple[object, ...]:
        return self.rule, *self.columns.values()

    @property
    def owner(self) -> Int[HostArray, "row"]:
        return np.arange(self.width) if self.cluster is None else self.cluster

    @functools.cached_property
    def slots(self) -> Int[HostArray, "cluster slot"] | None:
        """Each cluster's rows, padded with -1, unless that would be mostly padding."""
        lengths = np.bincount(self.owner)
        if lengths.max() * len(lengths) > 4 * self.width:
            return None
        slots = np.full((len(lengths), lengths.max()), -1)
        slots[self.owner, places(self.owner)] = np.arange(self.width)
        return slots

    @functools.cached_property
    def _alike(self) -> "Distinct":
        return distinct([np.zeros(self.width, int), *self.columns.values()])

    def kinds(self, assay: Assay) -> "Distinct":
        """Rows of one kind have the same design and accuracy."""
        return self._alike if assay._uniform else Distinct(np.arange(self.width), np.arange(self.width))

    @functools.cached_property
    def individuals(self) -> Float[HostArray, "row"]:
        """Where the design decides them."""
        blank: HostArray = np.zeros((self.width, self.rule.entries), self.rule.dtype)
        return self.try_out(np.arange(self.width), blank, Assay())[0]

    def accuracies(self, assay: Assay) -> tuple[Columns, Float[AnyArray, "1"]]:
        """Those that the protocol takes, for each row. And 0, or NaN if it ignores a traced one that errs."""
        if assay.dilution is not None:
            raise InputError(
                "A CustomProtocol takes no dilution from the assay. Write it into its functions."
            )
        taken, xp = self.rule.functions.accuracy, namespace(assay)
        heeded = xp.ones(1, bool)
        for name in (name for name in ACCURACY if name not in taken):
            perfect = getattr(assay, name) == 1
            if not is_traced(perfect) and not np.all(perfect):
                raise InputError(
                    f"The assay has an imperfect {name}, which this protocol would ignore. Give its "
                    f"log_probability and sample an argument {name}."
                )
            heeded &= xp.all(perfect)
        values = dict(zip(ACCURACY, assay._spread(self.width, self.things), strict=True))
        return {name: values[name] for name in taken}, xp.where(heeded, 0.0, np.nan)

    def cases(
        self, rows: Int[HostArray, "case"], results: Real[AnyArray, "dataset case entry"], assay: Assay
    ) -> Cases:
        columns, accuracy = (
            {name: x[rows][None] for name, x in each.items()}
            for each in (self.columns, self.accuracies(assay)[0])
        )
        return Cases(self.rule, results, columns, accuracy)

    def try_out(
        self, rows: Int[HostArray, "case"], results: Real[HostArray, "case entry"], assay: Assay
    ) -> tuple[Float[HostArray, "case"], Float[HostArray, "case probe"]]:
        """Each case's individuals, and its log-probabilities at the `PROBES`. Now, even under a `jit`."""
        size = min(round_up(len(rows), 256), 2**14)
        blocks = np.minimum(np.arange(-(-len(rows) // size) * size), len(rows) - 1).reshape(-1, size)
        with jax.enable_x64(True), jax.core.eval_context():
            run = top_level_jit(_try_out, quick=len(blocks) == 1)
            parts = [run(self.cases(rows[each], results[each][None], assay)) for each in blocks]
        individuals, logs = (np.concatenate(x)[: len(rows)] for x in zip(*parts, strict=True))
        return individuals, logs

    def outcomes(self, row: int) -> Real[HostArray, "outcome entry"]:
        """Of a unit like this row."""
        rule, values = self.rule, {name: x[row].item() for name, x in self.columns.items()}
        with jax.enable_x64(True), jax.core.eval_context():
            given = rule.functions.call("outcomes", dict(rule.fixed) | values)
        listed = np.asarray(checks.numbers("outcomes", given))
        if listed.ndim == 0 or listed.shape[1:] != rule.shape or not len(listed):
            raise InputError(
                f"outcomes must list results of shape {rule.shape}, but has shape {listed.shape}."
            )
        return np.unique(listed.reshape(len(listed), -1).astype(rule.dtype), axis=0)


def least_individuals(logs: Float[HostArray, "case probe"]) -> Float[HostArray, "case"]:
    """The likelihood of N individuals rises no faster than p^N, and falls no faster than (1 - p)^N."""
    p, logs = PROBES[None, 2:5], logs[:, 2:5]  # where a plainly written formula is still accurate
    with np.errstate(invalid="ignore"):
        steps = np.where(np.minimum(logs[:, 1:], logs[:, :-1]) > LOG_ZERO / 2, np.diff(logs), 0)
    return np.maximum(steps / np.diff(np.log(p)), steps / np.diff(np.log1p(-p))).max(1)


def _try_out(cases: Cases) -> tuple[AnyArray, AnyArray]:
    one = jax.tree.map(lambda leaf: leaf[0], cases)
    return one.individuals(), one.log_probabilities(PROBES)


class Distinct(NamedTuple):
    code: Int[HostArray, "item"]  # numbered from 0
    example: Int[HostArray, "code"]  # an item with each code


def distinct(columns: list[HostArray], most: int | None = None) -> Distinct:
    """Of the items of columns that broadcast, flattened. It stops once there are more than `most`."""
    code, number = np.zeros(1, int), 1
    for column in columns:
        own, length = _numbered(column)
        code, number = code * length + own, number * length
        if number > min(_DENSE, most or _DENSE):
            code, number = _compact(code, number)
            if most is not None and number > most:
                break
    code, number = _compact(code.ravel(), number)
    example = np.empty(number, int)
    example[code] = np.arange(len(code))
    return Distinct(code, example)


def _numbered(column: HostArray) -> tuple[HostArray, int]:
    least, most = column.min(), column.max()
    if least > -(2.0**52) and most < 2.0**52 and most - least < _DENSE:
        whole = column.astype(int, copy=False)
        if whole is column or np.array_equal(whole, column):
            return whole - int(least) if least else whole, int(most - least) + 1
    values, code = np.unique(column, return_inverse=True)
    return code.reshape(column.shape), len(values)


def _compact(code: HostArray, number: int) -> tuple[HostArray, int]:
    if number > _DENSE:
        values, inverse = np.unique(code, return_inverse=True)
        return inverse.reshape(code.shape), len(values)
    seen = np.zeros(number, bool)
    seen[code] = True
    return (np.cumsum(seen) - 1).take(code), int(seen.sum())
