"""Data of a user's protocol."""

import functools
from typing import Self

import numpy as np
from jaxtyping import Bool, Float, Int, Real

from jaxpool.assay import Assay
from jaxpool.core import checks
from jaxpool.core.arrays import AnyArray, HostArray
from jaxpool.core.batching.datasets import shares_programs
from jaxpool.core.logs import LOG_ZERO
from jaxpool.core.trees import defer, is_traced, namespace, round_up, sum_by
from jaxpool.errors import InputError
from jaxpool.protocols.base import Outcomes, Tally
from jaxpool.protocols.blocks import ACCURACY_ADVICE, BlockData
from jaxpool.protocols.custom import planning
from jaxpool.protocols.custom.tally import MOST_INDIVIDUALS, Blueprint, CustomSampler, tally_now, tally_of
from jaxpool.protocols.custom.units import PROBES, Units, least_individuals
from jaxpool.protocols.pools.design import TRACED_CAPACITY

COMPLETE = 1e-9  # the probability that a list of outcomes may leave out


class CustomData(BlockData):
    """What a `CustomProtocol` makes. It has `result`, `cluster`, and each value of the design by its name."""

    _layout: Units
    _adjustable = True
    _called = "a CustomProtocol"
    _kept: planning.Seen | None = None

    @property
    def result(self) -> Real[AnyArray, "..."]:
        """With axes for the batch, the unit, and the entries of one result."""
        return self._results.reshape(*self.batch_shape, self._layout.width, *self._layout.rule.shape)

    def __getattr__(self, name: str) -> HostArray:
        if (units := vars(self).get("_layout")) is not None:
            values = dict(units.rule.fixed) | units.columns
            if name in values:
                return np.broadcast_to(values[name], units.width)
        raise AttributeError(f"These data have no {name!r}.")

    def __repr__(self) -> str:
        return self._describe(f"{self._layout.width} units")

    @property
    def _width(self) -> int:
        return self._layout.width * self._layout.rule.entries

    @property
    def _clusters(self) -> int:
        return int(self._layout.owner.max()) + 1

    @property
    def _flat(self) -> Real[AnyArray, "dataset row entry"]:
        return self._results.reshape(-1, self._layout.width, self._layout.rule.entries)

    @functools.cached_property
    def _capacity(self) -> int:
        units = self._layout
        if not units.rule.open_ended:
            return max(1, int(np.bincount(units.owner, units.individuals).max()))
        if is_traced(self):
            return TRACED_CAPACITY
        if self._codes is not None and not isinstance(self, _Blank):
            seen = self._seen(Assay() if self._kept is None else self._kept.assay)
            each = seen.individuals[seen.picks]
        elif units.rule.functions.outcomes is not None:
            kind, rows, results = planning.every_case(units, Assay())
            most = np.maximum.reduceat(
                units.try_out(rows, results, Assay())[0], np.flatnonzero(np.diff(kind, prepend=-1))
            )
            each = most[units.kinds(Assay()).code][None]
        else:
            return 1
        totals = sum_by(each, units.owner[None], self._clusters)
        return round_up(totals.max(where=totals <= MOST_INDIVIDUALS, initial=1), 256)

    def _empty(self) -> Bool[AnyArray, ""]:
        return np.array(False)

    def _design_only(self) -> "CustomData":
        if self._codes is None:
            return self
        return _Blank._from(self._layout, np.zeros(self._codes.shape, self._codes.dtype))

    def _check(self, assay: Assay) -> None:
        units = self._layout
        units.accuracies(assay)
        if self._codes is None or isinstance(self, _Blank) or is_traced(self, assay):
            return
        self._kept = None  # the assay may have been changed in place
        seen = self._seen(assay)
        individuals, logs = seen.individuals, seen.logs
        # A sampler that overflowed has spoiled only its own dataset.
        overflowed = ~(abs(seen.results) < checks.LARGEST_COUNT).all(1)
        possible = (logs.max(1, where=~np.isnan(logs), initial=-np.inf) > LOG_ZERO / 2) | overflowed
        if not possible.all():
            dataset, row = np.argwhere(~possible[seen.picks])[0]
            at = tuple(int(i) for i in (*np.unravel_index(dataset, self.batch_shape), row))
            kind = "NaN" if np.isnan(logs[seen.picks[dataset, row]]).all() else "that of an impossible result"
            advice = ACCURACY_ADVICE * bool(units.rule.functions.accuracy and assay._perfect)
            raise InputError(
                f"The result{checks.place(at)} is {self.result[at].tolist()}, and at every prevalence its "
                f"log_probability is {kind}. {advice}".strip()
            )
        least = least_individuals(logs)
        for case in np.flatnonzero(~(2 * individuals >= least) & ~overflowed)[:1]:
            raise InputError(
                f"The protocol gives row {seen.rows[case]} {individuals[case]:g} individuals, but its result "
                f"is as telling as {least[case]:.0f}. individuals must count those in all of a unit's pools."
            )

    def _seen(self, assay: Assay) -> planning.Seen:
        """Kept, since the check and the plan of each part of a batch both need it."""
        if self._kept is None or self._kept.assay is not assay:
            self._kept = planning.Seen.of(self._layout, np.asarray(self._flat), assay)
        return self._kept

    def _take(self, index: Int[AnyArray, "..."]) -> Self:
        taken = super()._take(index)
        if self._kept is not None and not is_traced(index) and index.ndim == 1:
            taken._kept = self._kept._replace(picks=self._kept.picks[np.asarray(index)])
        return taken

    def _plan(self, assay: Assay, *, by_cluster: bool, ordered: bool) -> Blueprint:
        pad = shares_programs(self)
        seen = None if pad or is_traced(self, assay) else self._seen(assay)
        return planning.plan(
            self._layout, self._flat, assay, seen, by_cluster=by_cluster, ordered=ordered, pad=pad
        )

    def _tally(self, assay: Assay, *, by_cluster: bool) -> Tally:
        plan = self._plan(assay, by_cluster=by_cluster, ordered=False)
        return defer(tally_of, plan, listed=plan.shared)

    def _cluster_tally(self, assay: Assay) -> Tally:
        return tally_now(self._plan(assay, by_cluster=True, ordered=True))

    def _outcomes(self, assay: Assay, *, by_cluster: bool) -> Outcomes | None:
        return planning.outcomes(self._layout, assay, by_cluster=by_cluster)

    def _totals(self, assay: Assay) -> Float[HostArray, "kind probe"]:
        """The probability of each kind of row's listed outcomes."""
        kind, rows, results = planning.every_case(self._layout, assay)
        logs = self._layout.try_out(rows, results, assay)[1]
        return np.add.reduceat(np.exp(logs), np.flatnonzero(np.diff(kind, prepend=-1)))

    def _require_every_outcome(self, assay: Assay) -> None:
        """For methods that sum over the outcomes at prevalences of their own choosing."""
        totals = self._totals(Assay() if is_traced(assay) else assay)[:, 2:-1]
        for kind, probe in np.argwhere(~(abs(totals - 1) < 10 * COMPLETE))[:1]:
            raise InputError(
                f"This method needs every outcome, and at a prevalence of {PROBES[2 + probe]:g} the "
                f"protocol's have probabilities that sum to {totals[kind, probe]:.9g}. Use the profile "
                "likelihood."
            )

    def _choices(self, assay: Assay) -> list[Real[HostArray, "outcome entry"]] | None:
        """The results that each row can give."""
        units = self._layout
        if units.rule.functions.outcomes is None:
            return None
        kind, rows, results = planning.every_case(units, assay)
        possible = ~(units.try_out(rows, results, assay)[1] < LOG_ZERO / 2).all(1)
        return [results[possible & (kind == each)] for each in units.kinds(assay).code]

    def _sampler(self, assay: Assay) -> CustomSampler:
        units = self._layout
        values = {**units.columns, **units.accuracies(assay)[0]}
        return CustomSampler(units.rule, {name: x[None] for name, x in values.items()}, units.owner[None])

    def _possible(self, results: Real[AnyArray, "*batch result"]) -> Bool[AnyArray, "..."]:
        if self._codes is not None and not is_traced(self) and (np.asarray(self._codes) % 1).any():
            raise self._refuse("A NumPyro distribution of results that are not whole numbers")
        return namespace(results).ones(results.shape[:-1], bool)

    def _with_results(self, results: Real[AnyArray, "*batch result"]) -> "CustomData":
        return CustomData._from(self._layout, results.astype(self._layout.rule.dtype))


class _Blank(CustomData):
    """A design whose results only hold the shape of a batch."""
