"""An estimator and an interval, applied to the groups of a survey."""

import dataclasses
from typing import TypeAlias

import numpy as np

from jaxpool.assay import Assay
from jaxpool.core.arrays import Array
from jaxpool.errors import InputError
from jaxpool.inference.estimators import point_estimate
from jaxpool.inference.intervals.methods import describe_side, interval_and_estimates
from jaxpool.inference.request import normal_quantile, tail_probability
from jaxpool.inference.status import Status
from jaxpool.protocols.base import Data
from jaxpool.protocols.pools.data import Pools
from jaxpool.tables import reports
from jaxpool.tables.batches import Columns, Groups, group_pools, map_batches
from jaxpool.tables.rows.survey import Survey

Key: TypeAlias = Array | int | None
_REPLICATES = 2000


@dataclasses.dataclass(frozen=True)
class Method:
    """An estimator and an interval. Called on a batch, it gives the columns of the result."""

    model: reports.TableModel
    estimator: str
    interval: str
    level: float
    side: str
    key: Key = None

    def apply(self, survey: Survey) -> tuple[Groups, Columns]:
        groups = group_data(survey, self.model.assay, self.interval)
        return groups, map_batches(self, groups.batches(), len(survey.labels))

    def __call__(self, data: Data) -> Columns:
        limits, params = interval_and_estimates(
            self.model, data, self.interval, self.level, self.side, "prevalence", self.key, _REPLICATES
        )
        status = np.asarray(limits.status)
        if self.estimator != ("mir" if self.interval == "mir" else "mle"):
            point = point_estimate(self.model, data, method=self.estimator)
            params, status = point.params, np.maximum(status, point.status)
        first = {"prevalence": params["prevalence"], "lower": limits.lower, "upper": limits.upper}
        return {name: np.asarray(x) for name, x in (first | params | {"status": status}).items()}

    def describe(self) -> str:
        limits = f"{self.level * 100:g}% {self.interval} interval"
        return ", ".join(
            [self.estimator, limits, describe_side(self.side), *reports.describe_model(self.model)]
        )

    def advice(self, status: Status) -> str:
        return reports.usual_advice(status)


@dataclasses.dataclass(frozen=True)
class Cdc(Method):
    """PooledInfRate's default limits: skew-score, but Wilson's with no positive or only pools of one."""

    def __post_init__(self) -> None:
        if reports.describe_model(self.model):
            raise InputError(
                "--interval cdc is for independent pools and a perfect assay, as in PooledInfRate. Use "
                "profile."
            )

    def __call__(self, data: Data) -> Columns:
        assert isinstance(data, Pools)
        found = Method(self.model, self.estimator, "skew-score", self.level, self.side)(data)
        size, count = np.asarray(data.size), np.asarray(data.count)
        individuals, positive = (size * 1.0 * count).sum(-1), np.asarray(data.positive).sum(-1)
        z = normal_quantile(tail_probability(self.level, self.side))[0]
        half = z * np.sqrt(positive * (1 - positive / individuals) + z**2 / 4)
        lower, upper = ((positive + z**2 / 2 + sign * half) / (individuals + z**2) for sign in (-1, 1))
        wilson = {
            "lower": np.where((positive == 0) | (self.side == "upper"), 0, lower),
            "upper": np.where((positive == individuals) | (self.side == "lower"), 1, upper),
        }
        plain = (positive == 0) | (individuals == count.sum(-1))
        return found | {name: np.where(plain, limit, found[name]) for name, limit in wilson.items()}


def group_data(survey: Survey, assay: Assay, method: str) -> Groups:
    """The groups, arranged for the method that will be applied to them."""
    if survey.members is not None:
        from jaxpool.tables.retests import group_tests

        return group_tests(survey, assay)
    # The dispersion is a property of the rows as they were given.
    counted = method in ("exact", "mid-p", "hepworth", "blaker")
    return group_pools(survey, merge=not method.startswith("quasi"), by_pools=counted)
