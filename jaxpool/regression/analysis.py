"""A regression from a formula and a table, in one call."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Unpack

import numpy as np
import pandas as pd

from jaxpool.core import checks
from jaxpool.core.arrays import Array
from jaxpool.errors import InputError
from jaxpool.files.cells.labels import as_list, examples
from jaxpool.files.messages import quoted
from jaxpool.files.sources import Source
from jaxpool.regression.fitted.result import RegressionFit
from jaxpool.regression.fitted.solution import Specification, solve
from jaxpool.regression.formulas.formula import Formula, parse
from jaxpool.regression.formulas.records import Records, Request, read_records
from jaxpool.regression.likelihood.links import LINKS
from jaxpool.tables.cautions import mention_nesting
from jaxpool.tables.options import IndexOptions, RowOptions, reads_table
from jaxpool.tables.rows.reading import checked

if TYPE_CHECKING:
    from jaxpool.regression.bayesian.posterior import RegressionPosterior

_DRAWS, _WARMUP, _CHAINS, _ACCEPTANCE = _SAMPLING = 1000, 500, 4, 0.95


@reads_table()
def regress(
    formula: str,
    source: Source,
    *,
    individual: str | None = None,
    retest: str | None = None,
    link: str = "logit",
    sensitivity: float | str = 1.0,
    specificity: float | str = 1.0,
    points: int | None = None,
    bayes: bool = False,
    key: Array | int | None = None,
    prior: Mapping[str, object] | None = None,
    draws: int = _DRAWS,
    warmup: int = _WARMUP,
    chains: int = _CHAINS,
    target_acceptance: float = _ACCEPTANCE,
    **reading: Unpack[RowOptions],
) -> "RegressionFit | RegressionPosterior":
    """Regress an individual's chance of being positive on covariates, from the results of pools.

    A formula is code: it can run any Python, so it must come from you and never from a file or a stranger.
    Column names and cells are never evaluated. With `pool` and no `size`, each row is an individual, with
    covariates of its own. With `cluster`, each cluster's prevalence is a beta round its regression mean.

    Args:
        formula: Such as "Result ~ Region + Year + (1 | Site)", in formulaic's syntax, with any random
            intercepts.
        source: A data frame, a path or an open file.
        individual: With `pool`, the column of individuals' ids. One who was in several tests has a row for
            each.
        retest: With `pool`, the column of each individual's own result, empty if there was none.
        link: "logit", "cloglog" or "probit".
        sensitivity: A number, or the column that holds each test's.
        specificity: Likewise.
        points: Of the quadrature for a random intercept. By default 25, doubled until they are enough.
        bayes: Sample the posterior, which several random intercepts need.
        key: For `bayes`: a `jax.random.key`, or a whole-number seed.
        prior: For `bayes`: NumPyro distributions, by the name of a coefficient or as in "sd_Site".
        draws: For `bayes`: kept from each chain.
        warmup: For `bayes`: iterations of each chain that tune the sampler.
        chains: For `bayes`: independent runs.
        target_acceptance: For `bayes`: nearer to 1, NUTS takes smaller steps and diverges less.
        **reading: ...

    Returns:
        A `RegressionFit`, or with `bayes` a `RegressionPosterior`. Both have `coefficients`, `summary` and
        `predict`.

    >>> traps = {"Result": [4, 12], "Region": ["north", "south"]}
    >>> regress("Result ~ Region", traps, size=10, count=40, link="cloglog").coefficients.round(4).to_dict()
    {'Intercept': -4.553, 'Region[T.south]': 1.2194}
    """
    parsed, link = parse(formula), checks.choice("link", link, LINKS)
    layout = checked(result=parsed.result, **reading)
    cluster = "/".join(map(str, as_list(layout["cluster"]))) or None
    _check_rows(layout, individual, retest)
    _check_route(parsed, cluster, points, checks.flag("bayes", bayes), key, prior)
    if not bayes and (draws, warmup, chains, target_acceptance) != _SAMPLING:
        raise InputError("The sampler's options are for the Bayesian route: give --bayes.")
    request = Request(
        formula=parsed,
        reading=layout,
        individual=individual,
        retest=retest,
        sensitivity=sensitivity,
        specificity=specificity,
    )
    records = read_records(source, request)
    if bayes:
        from jaxpool.regression.bayesian.posterior import posterior

        lengths = {"draws": draws, "warmup": warmup, "chains": chains}
        return posterior(records, link, prior, key=key, target_acceptance=target_acceptance, **lengths)
    if cluster is not None:
        _check_one_mean(records)
        mention_nesting(as_list(layout["cluster"]))
    clustering = "normal" if parsed.levels else None if cluster is None else "beta"
    specification = Specification(records, link, clustering, 25 if points is None else points)
    return RegressionFit(solve(specification, refine=points is None))


def _check_rows(reading: IndexOptions, individual: str | None, retest: str | None) -> None:
    sized = reading["size"] is not None or reading["individuals"] is not None
    if not sized and not reading["pool"]:
        raise InputError(
            "Give either --size, if a row is a pool, or --pool, the column of pool ids, if a row is an "
            "individual."
        )
    if sized and (individual is not None or retest is not None):
        raise InputError("--individual and --retest need rows of individuals, so give --pool, not --size.")
    if not sized and (reading["screen"] is not None and reading["target"] is not None):
        raise InputError("With --target and --screen a row is a test of a pool, so give --size.")
    if individual is not None and retest is not None:
        raise InputError(
            "With --individual, a retest is a row with a pool id of its own. Leave out --retest."
        )


def _check_route(
    formula: Formula, cluster: str | None, points: int | None, bayes: bool, key: object, prior: object
) -> None:
    if cluster is not None and (formula.levels or bayes):
        raise InputError(
            "--cluster is beta clustering by maximum likelihood. With random intercepts or --bayes, add "
            f"(1 | {cluster}) to the formula instead."
        )
    if len(formula.levels) > 1 and not bayes:
        raise InputError("Nested or crossed random intercepts need the Bayesian route: give --bayes.")
    if points is not None and (bayes or not formula.levels):
        raise InputError("--points is for one random intercept, fitted by maximum likelihood.")
    if not bayes and (key is not None or prior is not None):
        raise InputError("A prior or a random key is for the Bayesian route: give --bayes.")


def _check_one_mean(records: Records) -> None:
    ((label, cluster),) = records.levels.items()
    first = examples(cluster)[cluster]
    for name in records.frame:
        codes = pd.factorize(records.frame[name])[0]
        for row in np.flatnonzero(codes != codes[first])[:1]:
            raise InputError(
                f"Beta clustering gives each cluster one mean, but {quoted(name)} varies within one "
                f"{quoted(label)} ({records.places.locate(np.array([first[row], row]))}). Use the random "
                f"intercept (1 | {label}) in place of --cluster, or make a cluster of each combination."
            )
