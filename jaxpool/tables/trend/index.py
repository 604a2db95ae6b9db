"""The vector index of a trend: each period's catch, times the smooth prevalence of each species."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool, Int

from jaxpool.core.arrays import HostArray
from jaxpool.files.cells.labels import describe_groups, examples
from jaxpool.files.messages import notify
from jaxpool.tables.rows.survey import Survey
from jaxpool.tables.trend.fitting import Fitter, Series, in_parts
from jaxpool.tables.trend.grid import Grid, grid_of, numbered
from jaxpool.tables.trend.summary import ByRow, Limits
from jaxpool.tables.vector_index import catch_error, catches, widened


def smooth_index(
    survey: Survey,
    grid: Grid,
    fitter: Fitter,
    fits: Mapping[int, Series],
    limits: Limits,
    varying_catch: bool,
) -> dict[str, ByRow]:
    """Species are added up draw by draw. A period with no trap night has no index."""
    parts, owner, catch, abundance = catches(survey, fitter.reading)
    fine = grid_of(parts.labels, numbered(parts.labels.iloc[:, 1:]), grid.period, 0)
    parent, each = grid.series[owner[examples(fine.series)]], fine.spread(abundance, 0)
    if len(parent) == len(grid.names):  # one species in each series
        fits = {i: fits[series] for i, series in enumerate(parent) if series in fits}
    else:
        fits = fitter.fit(parts, fine)
    if (untested := (each > 0).any(0) & ~np.isin(np.arange(len(parent)), list(fits))).any():
        notify(
            f"Nothing was tested of {describe_groups(fine.names, untested)}, so there is no vector index.",
            groups=fine.names[untested],
        )

    caught, medians = grid.spread(np.bincount(owner, abundance), np.nan), np.zeros(fine.shape)
    if fitter.reading["trap"]:
        caught[np.isnan(caught) & _trapped(caught, fitter.strata(grid))] = 0
    found = np.full((3, *grid.shape), np.nan)
    found[0, caught == 0] = 0  # empty traps caught no infected vector, whatever the prevalence
    for series in range(len(grid.names)):
        known = (caught[: len(each), series] > 0) & ~each[:, (parent == series) & untested].any(1)
        for times in in_parts(np.flatnonzero(known)):
            terms = []
            for part in (x for x in np.flatnonzero(parent == series).tolist() if x in fits):
                draws = fits[part].posterior.prevalence(fits[part].group, times)
                medians[times, part] = np.median(draws, axis=1)
                terms.append(each[times, part, None] * draws)
            found[:, times, series] = limits.of(np.sum(terms, axis=0), caught[times, series])
    if varying_catch:
        infected = catch * medians[fine.time, fine.series][parts.group]
        error = grid.spread(catch_error(survey, infected, limits.level, limits.side), np.nan).ravel()
        middle, lower, upper = found.reshape(3, -1)
        lower[:], upper[:] = widened(lower, middle, upper, error)
        upper[(limits.side == "lower") & (middle > 0)] = np.inf
    names = ("abundance", "vector_index", "vector_index_lower", "vector_index_upper")
    return dict(zip(names, (caught, *found), strict=True))


def _trapped(caught: ByRow, stratum: Int[HostArray, " series"]) -> Bool[HostArray, "time series"]:
    """Where traps were set, as shown by any series of the stratum."""
    seen = np.zeros((stratum.max() + 1, len(caught)), bool)
    np.logical_or.at(seen, stratum, np.isfinite(caught).T)
    return seen[stratum].T
