"""Any record of tests and their members."""

from collections.abc import Hashable, Mapping
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from jaxpool.assay import Assay
from jaxpool.core import checks
from jaxpool.core.arrays import AnyArray, Array
from jaxpool.core.precision import in_float64
from jaxpool.core.trees import is_traced, namespace, sum_by
from jaxpool.core.wording import plural
from jaxpool.errors import InputError
from jaxpool.protocols.base import Outcomes, Tally
from jaxpool.protocols.blocks import ACCURACY_ADVICE, BlockData, flags
from jaxpool.protocols.chances import Chances
from jaxpool.protocols.one_sided import one_sided
from jaxpool.protocols.retests import nesting
from jaxpool.protocols.retests import outcomes as retest_outcomes
from jaxpool.protocols.retests import tally as retest_tally
from jaxpool.protocols.retests.outcomes import RetestSampler
from jaxpool.protocols.retests.record import Members, Record
from jaxpool.protocols.retests.tally import NOT_RUN


class _Model(Protocol):
    """A model, which lies in a later layer."""

    def _check(self, data: "Retests") -> object: ...

    def log_likelihood(
        self, params: Mapping[str, ArrayLike], data: "Retests"
    ) -> Float[AnyArray, "*batch"]: ...


class Retests(BlockData):
    """Results of tests that can share members, such as pools and then the members of the positive ones.

    The likelihood is exact, and holds however earlier results decided which tests were run. `simulate` and
    the expected information repeat these very tests. To follow a protocol's rule instead, start from the
    `plan` of `jaxpool.design.HierarchicalTesting` or `ArrayTesting`.

    Args:
        members: For each test, the ids of the individuals in it. Any hashable ids will do.
        result: 1 or 0 for each test. Leading axes are a batch of datasets. Leave it out to describe a design.
        tested: 0 for each test that was not run, so that the datasets of a batch can differ in their tests.
        cluster: A label for each test. Individuals under one label share a prevalence. Without labels, each
            set of individuals that tests link together is its own cluster.

    >>> Retests(members=[[0, 1, 2], [0], [1], [2]], result=[1, 0, 1, 0])
    Retests(4 tests, 2 positive, 3 individuals)
    """

    _layout: Record

    def __init__(
        self,
        members: Members,
        result: ArrayLike | None = None,
        *,
        tested: ArrayLike | None = None,
        cluster: ArrayLike | None = None,
    ):
        self._layout, self._codes, self._extra = Record(members, cluster), None, None
        if result is None:
            if tested is not None:
                raise InputError("tested goes with results. Give result= too.")
            return
        results, run = flags("result", result), flags("tested", 1 if tested is None else tested)
        if results.shape[-1:] not in ((), (self._width,)):
            raise InputError(
                f"The data have {plural(self._width, 'test')}, but result has shape {results.shape}."
            )
        shape = checks.common_shape(members=(self._width,), result=results.shape, tested=run.shape)
        xp = namespace(results, run)
        self._codes = xp.where(xp.broadcast_to(run, shape), xp.broadcast_to(results, shape), NOT_RUN)

    @property
    def members(self) -> list[list[Hashable]]:
        """The ids in each test."""
        return [[self._layout.ids[member] for member in test] for test in self._layout.tests]

    @property
    def individuals(self) -> list[Hashable]:
        """The distinct ids: sorted, or in order of appearance if they cannot be compared."""
        return list(self._layout.ids)

    @property
    def result(self) -> Int[AnyArray, "*batch test"]:
        """1 for each positive test, and 0 for one that was negative or not run."""
        return (self._results == 1).astype(int)

    @property
    def tested(self) -> Bool[AnyArray, "*batch test"]:
        """Whether each test was run."""
        return self._results != NOT_RUN

    @in_float64
    def probability_positive(
        self, model: _Model, params: Mapping[str, ArrayLike]
    ) -> Float[AnyArray, "*batch individual"]:
        """Each individual's probability of being positive given all results, in the order of `individuals`.

        Under `Clustered`, the results of the rest of the cluster count too. The axes of `params` broadcast
        against the batch, so posterior draws can be passed, and the answers averaged.

        >>> from jaxpool import Independent
        >>> Retests([["a", "b"], ["a"]], [1, 1]).probability_positive(Independent(), {"prevalence": 0.1})
        array([1. , 0.1])
        """
        if not hasattr(model, "_parameters") or isinstance(model, type):
            raise InputError(f"The first argument must be a model, such as Independent(), but is {model!r}.")
        record, vector = self._layout, model._parameters.pack(params)
        model._check(self)
        shape = checks.common_shape(params=vector.shape[:-1], results=self.batch_shape)
        codes = namespace(self._results).broadcast_to(self._results, (*shape, self._width))

        def log_likelihood(tilt: Array) -> AnyArray:
            return model.log_likelihood(params, self._from(record, codes, tilt))

        value, pull_back = jax.vjp(log_likelihood, jnp.zeros((*shape, record.cells)))
        chance = pull_back(jnp.ones(shape))[0]
        xp = namespace(chance)
        chance = xp.clip(xp.asarray(chance)[..., record.cell], 0, 1)
        return xp.where(xp.asarray(value)[..., None] > -np.inf, chance, np.nan)

    @in_float64
    def counting_estimate(self) -> Float[AnyArray, "*batch"]:
        """Prevalence by counting one positive for each positive last-stage pool (Martins et al.).

        A pool is in its last stage if no part of it was tested, and its last result counts. The estimate is
        low where such a pool can hold two positives, and makes no correction for test errors.

        >>> print(Retests([range(8), range(4), range(4, 8)], [1, 0, 1]).counting_estimate())
        0.125
        """
        record, codes = self._layout, self._results.reshape(-1, self._width)
        xp = namespace(codes)
        earlier, later = nesting.superseded(record)
        followed = sum_by(codes[:, later] != NOT_RUN, earlier[None], self._width)
        return (xp.sum((codes == 1) & (followed == 0), axis=1) / len(record.ids)).reshape(self.batch_shape)[
            ()
        ]

    def __repr__(self) -> str:
        tests = [plural(self._width, "test" if self._layout.scheme is None else "possible test", style="")]
        if self._codes is not None and not self.batch_shape and not is_traced(self):
            tests = [plural(int(self.tested.sum()), "test", style=""), f"{self.result.sum()} positive"]
        return self._describe(*tests, plural(len(self._layout.ids), "individual", style=""))

    @property
    def _clusters(self) -> int:
        return self._layout.clusters

    @property
    def _capacity(self) -> int:
        return self._layout.capacity

    def _empty(self) -> Bool[AnyArray, ""]:
        return namespace(self).asarray(~self.tested.any())

    def _design_only(self) -> "Retests":
        codes = None if self._codes is None else np.broadcast_to(NOT_RUN, self._codes.shape)
        return self._from(self._layout, codes)

    def _check(self, assay: Assay) -> None:
        record = self._layout
        sensitivity, specificity = record.accuracy(assay)
        if (
            self._codes is None
            or is_traced(self._codes, assay)
            or min(sensitivity.max(), specificity.max()) < 1
        ):
            return
        codes = np.asarray(self._codes).reshape(-1, self._width)
        cleared = sum_by((codes == 0) & (sensitivity == 1), record.site[None], record.sites) @ record.contents
        suspects = ((cleared == 0) @ record.contents.T)[:, record.site]
        for dataset, test in np.argwhere((codes == 1) & (specificity == 1) & (suspects == 0))[:1]:
            at = np.unravel_index(dataset, self.batch_shape or (1,))
            place = f" of dataset {', '.join(map(str, at))}" if self.batch_shape else ""
            raise InputError(
                f"Test {test}{place} is positive, but each of its members is in a negative test, which is "
                f"impossible with a perfect assay. {ACCURACY_ADVICE}"
            )

    def _tally(self, assay: Assay, *, by_cluster: bool) -> Tally:
        if by_cluster and self._clusters < self._layout.blocks:
            return self._cluster_tally(assay)
        return retest_tally.tally(self._layout, self._evidence(assay), None, self._extra)

    def _cluster_tally(self, assay: Assay) -> Tally:
        return retest_tally.tally(
            self._layout, self._evidence(assay), self._layout.block_cluster, self._extra
        )

    def _evidence(self, assay: Assay) -> Chances:
        return retest_tally.evidence_of(self._layout, self._results, assay)

    def _outcomes(self, assay: Assay, *, by_cluster: bool) -> Outcomes | None:
        return retest_outcomes.outcomes(self._layout, one_sided(assay), by_cluster=by_cluster)

    def _sampler(self, assay: Assay) -> RetestSampler:
        return RetestSampler.of(self._layout, assay)

    def _possible(self, results: Int[AnyArray, "*batch result"]) -> Bool[AnyArray, "..."]:
        """A scheme runs exactly the tests that its rule calls for. The data's own gaps may stay gaps."""
        followed = retest_outcomes.follow(self._layout.scheme, results == 1)
        if self._codes is None or self._layout.scheme is not None:
            return (results == followed).all(-1)
        results, followed, own = namespace(results, self).broadcast_arrays(results, followed, self._codes)
        return ((results == followed) | (results == own)).all(-1)

    def _with_results(self, results: Int[AnyArray, "*batch test"]) -> "Retests":
        return self._from(self._layout, results)
