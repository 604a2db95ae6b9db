"""Prevalence through the season."""

from collections.abc import Sequence
from typing import Unpack

import numpy as np
import pandas as pd

from jaxpool.bayes.engines.nuts import generator_from
from jaxpool.bayes.trend.posterior import EFFORTS
from jaxpool.bayes.trend.sampling import Effort
from jaxpool.core import checks
from jaxpool.errors import InputError
from jaxpool.files.cells.labels import examples
from jaxpool.files.sources import Source
from jaxpool.inference.fitting import fit
from jaxpool.inference.request import tail_probability
from jaxpool.inference.status import Status
from jaxpool.models.independent import Independent
from jaxpool.protocols.base import Data
from jaxpool.tables import reports, validation
from jaxpool.tables.batches import Columns, map_batches
from jaxpool.tables.methods import Key, group_data
from jaxpool.tables.options import IndexOptions, reads_table
from jaxpool.tables.rows.reading import checked
from jaxpool.tables.rows.survey import read_survey
from jaxpool.tables.trend import summary
from jaxpool.tables.trend.fitting import Fitter
from jaxpool.tables.trend.grid import dated, grid_of, mention_stray_dates
from jaxpool.tables.trend.index import smooth_index


@reads_table()
def trend(
    source: Source,
    *,
    sensitivity: validation.Accuracy = 1.0,
    specificity: validation.Accuracy = 1.0,
    level: float = 0.95,
    side: str = "two-sided",
    ahead: int = 0,
    key: Key = None,
    per: float | str = 1,
    threshold: float | str | None = None,
    varying_catch: bool = False,
    draws: int | None = None,
    warmup: int | None = None,
    target_acceptance: float | None = None,
    progress: bool | None = None,
    **reading: Unpack[IndexOptions],
) -> pd.DataFrame:
    """Estimate a smooth prevalence over the dates of a table of pools.

    Its logit is a Gaussian process, whose smoothness is learned from the data. It needs `date`, and `period`
    is "week" unless given. Groups (`by`) vary round a shared curve, and each `cluster` has its own level.

    Args:
        source: Any file, frame or list of them that `estimate` reads.
        sensitivity: The assay's, or its validation counts, such as "45/50", to allow for their uncertainty.
        specificity: Likewise.
        level: The probability within the limits.
        side: "two-sided", "upper" or "lower".
        ahead: Periods to forecast, after the last in the table.
        key: A `jax.random.key`, or a whole-number seed. By default it is 0.
        per: Give prevalences per this many individuals.
        threshold: A prevalence, such as 0.0005 or "1/2000". Adds `probability_above` and a `verdict`.
        varying_catch: With `trap`, let the limits of the vector index allow for catches that vary.
        draws: In each of four chains. By default 1,000, and a run that samples badly is repeated with more
            care. Giving any of these three options makes it one run.
        warmup: Iterations of each chain that tune the sampler. By default 300.
        target_acceptance: Nearer 1, the sampler takes shorter steps. By default 0.9.
        progress: Whether to show a bar. By default a long run shows one in a terminal or a notebook.
        **reading: ...

    Returns:
        A row for each period and group, in order: its labels, `pools`, `positive_pools`, `individuals`, the
        posterior median `prevalence`, `lower`, `upper`, `probability_rising` since the period before, that
        period's own MLE `raw_prevalence`, `method`, `status`, `r_hat`, `divergences`, and what options add.
    """
    reading = _checked(reading)
    sensitivity, specificity, studies = validation.split(sensitivity, specificity)
    known = reports.choose_model(reading | {"cluster": None}, sensitivity, specificity)
    plain = reading["members"] is None
    model = validation.with_studies(known, studies, likelihood=plain, remedy="leave out --members")
    per, ahead = reports.check_per(per), checks.count("ahead", ahead, smallest=0)
    limit = None if threshold is None else reports.proportion("--threshold", threshold, per)
    tail_probability(level, side)
    if checks.flag("varying_catch", varying_catch) and not reading["trap"]:
        raise InputError("--varying-catch compares the catches of trap nights, so give --trap.")
    generator = generator_from(checks.random_key(0 if key is None else key, "A trend"))
    efforts = [each._replace(progress=progress) for each in _efforts(draws, warmup, target_acceptance)]
    limits = summary.Limits(level, side)
    fitter = Fitter(known.assay, studies, reading, generator, efforts)

    survey = dated(read_survey(source, reading, model.assay))
    assert survey.series is not None
    grid = grid_of(survey.labels, survey.series[examples(survey.group)], str(reading["period"]), ahead)
    mention_stray_dates(grid)
    groups = group_data(survey, model.assay, "profile")
    fits = fitter.fit(survey, grid)

    def alone(data: Data) -> Columns:
        return {"prevalence": np.asarray(fit(Independent(model.assay), data).params["prevalence"])}

    raw = map_batches(alone, groups.batches(), len(survey.labels))["prevalence"]
    found = reports.scaled(summary.curves(fits, grid, list(survey.levels), limits, limit), per)
    above = found.pop("probability_above", None)
    tables = {name: grid.spread(x, 0) for name, x in reports.counts(survey, groups).items()} | found
    tables["raw_prevalence"] = grid.spread(raw * per, np.nan)
    tables["method"] = summary.methods(fits, survey, grid, limits, reports.describe_model(model))
    tables |= summary.sampling(fits, grid)
    rows = {name: x.ravel() for name, x in tables.items()}

    status = reports.status_labels(rows["status"])
    status[(rows["status"] == Status.CONVERGED) & (rows["pools"] == 0)] = "no pools"
    later = np.arange(len(status)) // len(grid.names) > grid.last
    status[(rows["status"] == Status.CONVERGED) & later] = "forecast"
    columns: dict[str, object] = {**rows, "status": status}
    if per != 1:
        columns["per"] = per
    if limit is not None and above is not None:
        columns |= {"threshold": limit * per, "probability_above": above.ravel()}
        sides = rows["upper"] < limit * per, rows["lower"] > limit * per
        columns["verdict"] = reports.verdicts(*sides, rows["status"])
    if reading["trap"] or reading["trap_nights"] is not None:
        index = smooth_index(survey, grid, fitter, fits, limits, varying_catch)
        columns |= {name: x.ravel() for name, x in index.items()}
    return reports.assemble(grid.labels(), columns)


def _checked(reading: IndexOptions) -> IndexOptions:
    if reading.get("date") is None:
        raise InputError("A trend needs --date, the column of dates.")
    if reading.get("correlation") is not None or reading.get("largest_correlation") is not None:
        raise InputError(
            "In a trend each cluster keeps its ratio of odds to the rest, so the correlation moves with the "
            "prevalence and has no one value. Leave out --correlation and --largest-correlation."
        )
    return checked(True, **(reading | {"period": "week"} if reading.get("period") is None else reading))


def _efforts(draws: int | None, warmup: int | None, acceptance: float | None) -> Sequence[Effort]:
    if draws is warmup is acceptance is None:
        return EFFORTS
    usual = EFFORTS[0]
    return [
        Effort(
            usual.draws if draws is None else checks.count("draws", draws, smallest=4),
            usual.warmup if warmup is None else checks.count("warmup", warmup),
            usual.chains,
            usual.acceptance if acceptance is None else checks.number("target_acceptance", acceptance),
        )
    ]
