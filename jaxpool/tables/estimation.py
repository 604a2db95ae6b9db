"""Prevalence for each group of a table."""

from typing import Unpack

import pandas as pd

from jaxpool.core import checks
from jaxpool.errors import InputError
from jaxpool.files.cells.labels import as_list
from jaxpool.files.sources import Source
from jaxpool.inference.estimators import ESTIMATORS
from jaxpool.inference.intervals.methods import METHODS
from jaxpool.inference.request import tail_probability
from jaxpool.tables import cautions, reports, validation
from jaxpool.tables.methods import Cdc, Key, Method
from jaxpool.tables.options import IndexOptions, reads_table
from jaxpool.tables.rows.reading import checked
from jaxpool.tables.rows.survey import read_survey
from jaxpool.tables.vector_index import vector_index

_FOR_RETESTS = (("mle", "profile"), ("mle", "wald"))


@reads_table()
def estimate(
    source: Source,
    *,
    sensitivity: validation.Accuracy = 1.0,
    specificity: validation.Accuracy = 1.0,
    estimator: str | None = None,
    interval: str | None = None,
    level: float = 0.95,
    side: str = "two-sided",
    bayes: bool = False,
    key: Key = None,
    per: float | str = 1,
    threshold: float | str | None = None,
    varying_catch: bool = False,
    **reading: Unpack[IndexOptions],
) -> pd.DataFrame:
    """Estimate the prevalence in each group of a table of pools.

    Args:
        source: A file, as a path or open: CSV, TSV, xlsx, xls, ods, Parquet, Stata, RDS, RData, or a gzip or
            zip of those. Or a pandas or polars frame, or a list of any, which are stacked by column name.
        sensitivity: The assay's, or its validation counts, such as "45/50", to allow for their uncertainty.
        specificity: Likewise.
        estimator: A method of `point_estimate`. The default is "mle".
        interval: A method of `interval`, or "cdc" for PooledInfRate's default. The default is "profile".
        level: The confidence level.
        side: "two-sided", "upper" or "lower".
        bayes: Give the posterior median and a credible interval instead.
        key: For the bootstrap and nested clusters: a `jax.random.key`, or a whole-number seed.
        per: Give prevalences per this many individuals.
        threshold: A prevalence, such as 0.0005 or "1/2000", to hold each interval against.
        varying_catch: With `trap`, let the limits of the vector index allow for catches that vary.
        **reading: ...

    Returns:
        A row for each group: its labels, `pools`, `positive_pools`, `individuals`, `prevalence`, `lower`,
        `upper`, with clusters `correlation`, then `method`, `status`, and what the options add.

    >>> table = pd.DataFrame({"site": ["a", "b"], "positive": [3, 0]})
    >>> found = estimate(table, size=5, count=24, result="positive", by="site")
    >>> found[["site", "prevalence", "upper"]].round(4)
      site  prevalence   upper
    0    a      0.0264  0.0670
    1    b      0.0000  0.0159
    """
    reading = checked(True, **reading)
    sensitivity, specificity, studies = validation.split(sensitivity, specificity)
    known, per = reports.choose_model(reading, sensitivity, specificity), reports.check_per(per)
    plain = (estimator or "mle", interval or "profile") in _FOR_RETESTS and not (bayes or reading["members"])
    remedy = "leave out --bayes, --members, --estimator and --interval"
    model = validation.with_studies(known, studies, likelihood=plain, remedy=remedy)
    method = _choose_method(model, estimator, interval, level, side, checks.flag("bayes", bayes), key)
    if bayes and len(as_list(reading["cluster"])) > 1:
        method = _nested(method, reading)
    if checks.flag("varying_catch", varying_catch) and not reading["trap"]:
        raise InputError("--varying-catch compares the catches of trap nights, so give --trap.")
    if (
        reading["members"] is not None
        and not bayes
        and (method.estimator, method.interval) not in _FOR_RETESTS
    ):
        raise InputError(
            "Other methods assume tests that were fixed in advance, which retests are not. With --members "
            "use the estimator 'mle' and the interval 'profile' or 'wald', or --bayes."
        )
    limit = None if threshold is None else reports.proportion("--threshold", threshold, per)

    survey = read_survey(source, reading, model.assay)
    groups, found = method.apply(survey)
    status = reports.review(survey.labels, groups, found, model, method.advice)

    if not bayes:
        cautions.mention_clusters(survey, model)
    if limit is not None and not bayes:
        cautions.mention_simulation(survey)
        cautions.mention_exact(survey, method, limit, found["upper"] < limit, "--interval")

    columns: dict[str, object] = {**reports.counts(survey, groups), **reports.scaled(found, per)}
    columns |= {"method": method.describe(), "status": reports.status_labels(status)}
    if per != 1:
        columns["per"] = per
    if limit is not None:
        columns["threshold"] = limit * per
        columns["verdict"] = reports.verdicts(found["upper"] < limit, found["lower"] > limit, status)
    if reading["trap"] or reading["trap_nights"] is not None:
        columns |= vector_index(survey, reading, method, found | {"status": status}, varying_catch)
    return reports.assemble(survey.labels, columns)


def _nested(method: Method, reading: IndexOptions) -> Method:
    from jaxpool.tables.credible import Nested

    if reading["members"] is not None:
        raise InputError("For retests in nested clusters use jaxpool.bayes.posterior, or give one --cluster.")
    return Nested(**vars(method))


def _choose_method(
    model: reports.TableModel,
    estimator: str | None,
    interval: str | None,
    level: float,
    side: str,
    bayes: bool,
    key: Key,
) -> Method:
    tail_probability(level, side)
    if bayes:
        if estimator is not None or interval is not None:
            raise InputError(
                "--bayes has its own estimate and interval, so leave out --estimator and --interval."
            )
        from jaxpool.tables.credible import Credible

        return Credible(model, "posterior median", "credible", level, side, key)
    if interval == "bootstrap" and key is None:
        raise InputError("The bootstrap draws random numbers, so give --seed.")
    estimator = checks.choice("estimator", "mle" if estimator is None else estimator, ESTIMATORS)
    interval = checks.choice("interval", "profile" if interval is None else interval, [*METHODS, "cdc"])
    return (Cdc if interval == "cdc" else Method)(model, estimator, interval, level, side, key)
