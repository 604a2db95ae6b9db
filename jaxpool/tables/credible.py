"""Posterior medians and credible limits, in the place of an estimator and an interval."""

import dataclasses
import warnings

import jax
import numpy as np

from jaxpool.bayes.credible import credible_interval
from jaxpool.bayes.fitting import posterior
from jaxpool.core import checks
from jaxpool.errors import Notice
from jaxpool.inference.request import tail_probability
from jaxpool.inference.status import Status
from jaxpool.protocols.base import Data
from jaxpool.protocols.pools.data import Pools
from jaxpool.tables.batches import Columns, Groups, group_pools, map_batches
from jaxpool.tables.methods import Method
from jaxpool.tables.rows.survey import Survey

# Draws, warm-up and target acceptance. A table has no options for the sampler, so a poor run is repeated.
_ATTEMPTS = ((1500, 400, 0.95), (4000, 1000, 0.995))


@dataclasses.dataclass(frozen=True)
class Credible(Method):
    priors: dict[str, None] = dataclasses.field(default_factory=dict)  # in words, as the batches report them

    def __call__(self, data: Data) -> Columns:
        found = credible_interval(self.model, data, level=self.level, side=self.side, key=self.key)
        self.priors[found.prior] = None
        limits = {"lower": found.lower["prevalence"], "upper": found.upper["prevalence"]}
        columns = {"prevalence": found.median["prevalence"]} | limits | found.median
        return {name: np.asarray(x) for name, x in (columns | {"status": found.status}).items()}

    def describe(self) -> str:
        return f"{super().describe()}, Bayesian with prior {' or '.join(self.priors)}"

    def advice(self, status: Status) -> str:
        if status == Status.NOT_IDENTIFIED:
            return "These clusters cannot show a correlation, so the prior decides the result."
        return "The posterior was not found. For advice, run jaxpool.bayes.posterior on that group."


@dataclasses.dataclass(frozen=True)
class Nested(Credible):
    """Clusters within clusters, sampled for one group at a time."""

    def apply(self, survey: Survey) -> tuple[Groups, Columns]:
        groups = group_pools(survey)
        parts = (
            (np.array([group]), survey.take((survey.group == group) & (survey.count > 0)))
            for group in np.flatnonzero(groups.pools)
        )
        return groups, map_batches(self._sample, parts, len(survey.labels))

    def _sample(self, part: Survey) -> Columns:
        key = checks.random_key(0 if self.key is None else self.key, "The nested model")
        key = jax.random.fold_in(key, part.group[0])
        pools = Pools._of_mean_sizes(part.size, part.count, part.positive)
        for draws, warmup, acceptance in _ATTEMPTS:
            with warnings.catch_warnings(action="ignore", category=Notice):  # the status carries them
                found = posterior(
                    self.model,
                    pools,
                    cluster=part.levels,
                    key=key,
                    draws=draws,
                    warmup=warmup,
                    target_acceptance=acceptance,
                )
            if found.converged:
                break
        self.priors[found.prior] = None
        tail = tail_probability(self.level, self.side)
        median, lower, upper = found.quantile(np.array([0.5, tail, 1 - tail]), parameter="prevalence")
        columns = {
            "prevalence": median,
            "lower": 0 if self.side == "upper" else lower,
            "upper": 1 if self.side == "lower" else upper,
        }
        names = [f"correlation_{level}" for level in part.levels]
        columns |= {name: found.quantile(0.5, parameter=name) for name in names}
        alone = len(np.unique(next(iter(part.levels.values())))) == 1
        status = Status.NOT_IDENTIFIED if alone else Status.CONVERGED
        columns["status"] = status if found.converged else Status.NOT_CONVERGED
        return {name: np.asarray(x) for name, x in columns.items()}

    def describe(self) -> str:
        return super().describe().replace("clustered", "nested clusters", 1)
