"""An estimator and an interval, applied to a batch."""

import dataclasses
from typing import Any

import numpy as np

from jaxpool.assay import Assay
from jaxpool.inference.estimators import point_estimate
from jaxpool.inference.intervals.methods import describe_side, interval_and_estimates
from jaxpool.inference.status import Status
from jaxpool.tables import reports
from jaxpool.tables.batches import Columns, Groups, group_pools
from jaxpool.tables.rows.survey import Survey

_REPLICATES = 2000


@dataclasses.dataclass(frozen=True)
class Method:
    """An estimator and an interval. Called on a batch, it gives the columns of the result."""

    model: Any
    estimator: str
    interval: str
    level: float
    side: str
    key: Any = None

    def __call__(self, data: Any) -> Columns:
        model = self.model
        limits, params = interval_and_estimates(
            model, data, self.interval, self.level, self.side, "prevalence", self.key, _REPLICATES
        )
        status: Any = limits.status
        if self.estimator != ("mir" if self.interval == "mir" else "mle"):
            point = point_estimate(model, data, method=self.estimator)
            params, status = point.params, np.maximum(status, point.status)
        first: dict[str, Any] = {
            "prevalence": params["prevalence"],
            "lower": limits.lower,
            "upper": limits.upper,
        }
        return first | params | {"status": status}

    def describe(self) -> str:
        limits = f"{self.level * 100:g}% {self.interval} interval"
        return ", ".join(
            [self.estimator, limits, describe_side(self.side), *reports.describe_model(self.model)]
        )

    def advice(self, status: Status) -> str:
        return reports.usual_advice(status)


def group_data(survey: Survey, assay: Assay, method: str) -> Groups:
    """The groups, arranged for the method that will be applied to them."""
    if survey.members is not None:
        from jaxpool.tables.retests import group_tests

        return group_tests(survey, assay)
    # The dispersion is a property of the rows as they were given.
    counted = method in ("exact", "mid-p", "hepworth", "blaker")
    return group_pools(survey, merge=not method.startswith("quasi"), by_pools=counted)
