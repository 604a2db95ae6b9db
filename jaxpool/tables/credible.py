"""Posterior medians and credible limits, in the place of an estimator and an interval."""

import dataclasses
from typing import Any

from jaxpool.bayes.credible import credible_interval
from jaxpool.inference.status import Status
from jaxpool.tables.batches import Columns
from jaxpool.tables.methods import Method


@dataclasses.dataclass(frozen=True)
class Credible(Method):
    priors: dict[str, None] = dataclasses.field(default_factory=dict)  # in words, as the batches report them

    def __call__(self, data: Any) -> Columns:
        found = credible_interval(self.model, data, level=self.level, side=self.side, key=self.key)
        self.priors[found.prior] = None
        limits = {"lower": found.lower["prevalence"], "upper": found.upper["prevalence"]}
        return {"prevalence": found.median["prevalence"]} | limits | found.median | {"status": found.status}

    def describe(self) -> str:
        return f"{super().describe()}, Bayesian with prior {' or '.join(self.priors)}"

    def advice(self, status: Status) -> str:
        if status == Status.NOT_IDENTIFIED:
            return "These clusters cannot show a correlation, so the prior decides the result."
        return "The posterior was not found. For advice, run jaxpool.bayes.posterior on that group."
