"""The columns of a trend, each with a value for every period and series."""

import collections
import dataclasses
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from jaxtyping import Float, Shaped

from jaxpool.bayes.trend.posterior import Draws, TrendPosterior
from jaxpool.core.arrays import HostArray
from jaxpool.files.cells.labels import describe_groups
from jaxpool.files.messages import notify, quoted
from jaxpool.inference.intervals.methods import describe_side
from jaxpool.inference.request import tail_probability
from jaxpool.inference.status import Status
from jaxpool.tables.rows.survey import Survey
from jaxpool.tables.trend.fitting import Series, in_parts
from jaxpool.tables.trend.grid import Grid

ByRow: TypeAlias = Float[HostArray, "time series"]


@dataclasses.dataclass(frozen=True)
class Limits:
    level: float
    side: str

    def of(self, draws: Draws, most: Float[HostArray, " time"] | float) -> Float[HostArray, "3 time"]:
        """The median and the two limits, of a quantity from 0 to `most`."""
        tail = tail_probability(self.level, self.side)
        found = np.quantile(draws, [0.5, tail, 1 - tail], axis=1)
        if self.side == "upper":
            found[1] = 0
        if self.side == "lower":
            found[2] = most
        return found

    def describe(self) -> str:
        return f"posterior median, {self.level * 100:g}% credible interval, {describe_side(self.side)}"


def curves(
    fits: Mapping[int, Series], grid: Grid, levels: list[str], limits: Limits, threshold: float | None
) -> dict[str, ByRow]:
    columns: dict[str, ByRow] = collections.defaultdict(lambda: np.full(grid.shape, np.nan))
    for series, (posterior, group, _) in fits.items():
        for times in in_parts(np.arange(len(grid.periods))):
            draws = posterior.prevalence(group, times)
            found = dict(zip(("prevalence", "lower", "upper"), limits.of(draws, 1.0), strict=True))
            found["probability_rising"] = posterior.rising(group, times)
            if threshold is not None:
                found["probability_above"] = (draws > threshold).mean(1)
            for depth, level in enumerate(levels, 1):
                name = f"correlation_{level}" if len(levels) > 1 else "correlation"
                found[name] = posterior.correlation(group, times, levels[:depth])
            for name, values in zip(posterior.model.evidence.uncertain, posterior.accuracy.T, strict=True):
                found[name] = np.median(values)
            for name, values in found.items():
                columns[name][times, series] = values
    return dict(columns)


def sampling(fits: Mapping[int, Series], grid: Grid) -> dict[str, Shaped[HostArray, "time series"]]:
    """How each series' fit went, with a notice where the design leaves a result to the prior."""
    status, r_hat = np.full((2, len(grid.names)), np.nan)
    divergences, lone, brief = np.zeros((3, len(grid.names)), int)
    for series, (posterior, _, alone) in fits.items():
        lone[series] = alone
        brief[series] = len(posterior.model.times) == 1
        sound = Status.NOT_IDENTIFIED if lone[series] else Status.CONVERGED
        status[series] = Status.NOT_CONVERGED if posterior.complaints else sound
        r_hat[series], divergences[series] = posterior.mixing[0], posterior.divergences
    if np.isnan(status).any():
        notify(
            f"There are no pools, and so no estimate, for {describe_groups(grid.names, np.isnan(status))}.",
            groups=grid.names[np.isnan(status)],
        )
    if lone.any():
        notify(
            f"There is a single cluster in {describe_groups(grid.names, lone > 0)}, which cannot show how "
            "clusters differ. Do not report the estimate as the population's. For that cluster's own "
            "prevalence, leave out --cluster.",
            groups=grid.names[lone > 0],
        )
    if brief.any():
        notify(
            f"All the pools of {describe_groups(grid.names, brief > 0)} are of one {grid.period}, which "
            "cannot show a trend. Any change over time comes from the prior.",
            groups=grid.names[brief > 0],
        )
    found = {"status": status, "r_hat": r_hat, "divergences": divergences}
    return {name: np.broadcast_to(x, grid.shape) for name, x in found.items()}


def methods(
    fits: Mapping[int, Series], survey: Survey, grid: Grid, limits: Limits, assay: list[str]
) -> Shaped[HostArray, "time series"]:
    """In words. A series with no pools has those of the first fit."""
    pools, positive = (grid.spread(survey.total(x), 0).sum(0) for x in (survey.count, survey.positive))

    def describe(posterior: TrendPosterior) -> str:
        members = [series for series, fit in fits.items() if fit.posterior is posterior]
        words = [limits.describe(), f"Gaussian process of range {posterior.curve.reach:.3g} {grid.period}s"]
        words += ["groups round a shared curve"] * (len(members) > 1)
        words += [f"a level for each {quoted(name)}" for name in survey.levels] + assay
        if not positive[members].any():
            words.append("no positive pool, so the data give only an upper limit")
        if (positive == pools)[members].all():
            words.append("no negative pool, so the data give only a lower limit")
        return ", ".join(words)

    texts = {x: describe(x) for x in dict.fromkeys(fit.posterior for fit in fits.values())}
    first = next(iter(fits.values()))
    found = np.array([texts[fits.get(series, first).posterior] for series in range(len(grid.names))], object)
    return np.broadcast_to(found, grid.shape)
