"""From a survey's rows to a posterior for each series."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxpool.assay import Assay
from jaxpool.bayes.trend.evidence import Evidence, counted, tabulated
from jaxpool.bayes.trend.model import TrendModel, trend_model
from jaxpool.bayes.trend.posterior import TrendPosterior, trend_posterior
from jaxpool.bayes.trend.sampling import Effort
from jaxpool.core.arrays import HostArray
from jaxpool.files.cells.labels import describe_groups, examples, number_pairs
from jaxpool.files.messages import notify
from jaxpool.files.table import Codes, key_of
from jaxpool.models.independent import Independent
from jaxpool.models.validated.study import Validation
from jaxpool.tables.hints.names import says
from jaxpool.tables.options import IndexOptions
from jaxpool.tables.rows.nights import of_the_catch
from jaxpool.tables.rows.survey import Survey
from jaxpool.tables.rows.targets import target_column
from jaxpool.tables.trend.grid import DAYS, Grid, numbered

# The prior's median range is the longer of these, so that days and weeks tell one story.
_USUAL_DAYS, _USUAL_PERIODS = 56, 3
_AT_ONCE = 256  # periods, which bounds the memory that their draws take


class Series(NamedTuple):
    posterior: TrendPosterior
    group: int
    lone: bool  # whether no group of the fit has two clusters to compare


@dataclasses.dataclass(frozen=True)
class Fitter:
    assay: Assay
    studies: Mapping[str, Validation]
    reading: IndexOptions
    generator: np.random.Generator
    efforts: Sequence[Effort]

    def of_target(self, name: object) -> bool:
        return key_of(name) == key_of(target_column(self.reading)) or says(name, "target")

    def strata(self, grid: Grid) -> Int[HostArray, " series"]:
        """Series that differ only in what was caught, such as the species, come from the same traps."""
        setting = [self.of_target(name) or not of_the_catch(name, self.reading) for name in grid.names]
        return numbered(grid.names.loc[:, setting])

    def fit(self, survey: Survey, grid: Grid) -> dict[int, Series]:
        """For each series that has pools. One pathogen says nothing of another, so each has its own fit."""
        family = numbered(grid.names.loc[:, list(map(self.of_target, grid.names))])
        series = grid.series[survey.group]
        found: dict[int, Series] = {}
        for each in np.unique(family[series[survey.count > 0]]):
            part = survey.take((survey.count > 0) & (family[series] == each))
            members, group = np.unique(grid.series[part.group], return_inverse=True)
            posterior = trend_posterior(self._model(part, grid, group), self.generator, self.efforts)
            lone = any(number_pairs(group, x).max() == group.max() for x in part.levels.values())
            found |= {int(member): Series(posterior, i, lone) for i, member in enumerate(members)}
            if posterior.complaints:
                notify(
                    f"The sampler has not converged for {describe_groups(grid.names, family == each)}: "
                    f"{'; '.join(posterior.complaints)}. Do not rely on those limits. Raise --draws, "
                    "--warmup or --target-acceptance, or choose a longer --period.",
                    groups=grid.names[family == each],
                )
        return found

    def _model(self, part: Survey, grid: Grid, group: Codes) -> TrendModel:
        cell = number_pairs(part.group, part.group if part.cluster is None else part.cluster)
        first, usual = examples(cell), max(_USUAL_DAYS / DAYS[grid.period], _USUAL_PERIODS)
        stratum = self.strata(grid)[grid.series[part.group[first]]]  # site 1 in two regions is two sites
        clusters = {name: number_pairs(stratum, codes[first]) for name, codes in part.levels.items()}
        return trend_model(
            self._evidence(part, cell), grid.time[part.group[first]], group[first], clusters, usual
        )

    def _evidence(self, part: Survey, cell: Codes) -> Evidence:
        if part.members is None:
            return counted(cell, part.size, part.count, part.positive, self.assay, self.studies)
        from jaxpool.tables.retests import group_tests

        cells = int(cell.max()) + 1
        by_cell = dataclasses.replace(part, labels=pd.DataFrame(index=range(cells)), group=cell, levels={})

        def log_likelihood(prevalence: Float[HostArray, " node"]) -> Float[HostArray, "node cell"]:
            table = np.zeros((len(prevalence), cells))
            for chosen, data in group_tests(by_cell, self.assay).batches():
                table[:, chosen] = Independent(self.assay).log_likelihood(
                    {"prevalence": prevalence[:, None]}, data
                )
            return table

        return tabulated(log_likelihood)


def in_parts(times: Int[HostArray, " time"]) -> Iterator[Int[HostArray, " _"]]:
    for start in range(0, len(times), _AT_ONCE):
        yield times[start : start + _AT_ONCE]
