"""`jaxpool regress`."""

# ruff: noqa: B008  (the default options are frozen)

import dataclasses
from typing import TYPE_CHECKING, Annotated, Literal, Unpack

from cyclopts import Group, Parameter

from jaxpool.cli.output import OUTPUT, Output
from jaxpool.cli.reading import METHOD, Files, with_flags
from jaxpool.errors import InputError
from jaxpool.tables.options import RowOptions

if TYPE_CHECKING:
    import pandas as pd

    from jaxpool.regression.fitted.result import RegressionFit

_METHOD, _OUTPUT = Parameter(group=METHOD), Parameter(group=OUTPUT)


@Parameter(name="*", group=Group("Columns", sort_key=1))
@dataclasses.dataclass(frozen=True, kw_only=True)
class Rows:
    individual: str | None = None
    "With --pool, the column of individuals' ids. One who was in several tests has a row for each."
    retest: str | None = None
    "With --pool, the column of each individual's own result, empty if there was none."


@with_flags
def regress(
    file: Files,
    formula: str,
    /,
    *,
    rows: Rows = Rows(),
    link: Annotated[Literal["logit", "cloglog", "probit"], _METHOD] = "logit",
    sensitivity: Annotated[str, _METHOD] = "1",
    specificity: Annotated[str, _METHOD] = "1",
    interval: Annotated[Literal["wald", "profile"] | None, _METHOD] = None,
    level: Annotated[float, _METHOD] = 0.95,
    points: Annotated[int | None, _METHOD] = None,
    bayes: Annotated[bool, _METHOD] = False,
    seed: Annotated[int | None, _METHOD] = None,
    draws: Annotated[int, _METHOD] = 1000,
    target_acceptance: Annotated[float, _METHOD] = 0.95,
    show: Annotated[
        Literal["coefficients", "tests", "wald-tests", "fit", "residuals"] | None, _OUTPUT
    ] = None,
    predict: Annotated[str | None, _OUTPUT] = None,
    out: Output = Output(),
    **reading: Unpack[RowOptions],
) -> None:
    """Regress the prevalence on covariates.

    Args:
        formula: Such as 'Result ~ Region + Year + (1 | Site)'. A formula is code, so write it yourself.
        link: Between the covariates and an individual's chance of being positive.
        sensitivity: A number, or the column that holds each test's.
        specificity: A number, or the column that holds each test's.
        interval: By default wald.
        level: The confidence level.
        points: Of the quadrature for a random intercept. By default 25, or more if they are needed.
        bayes: Sample the posterior, which nested random intercepts need.
        seed: For --bayes.
        draws: For --bayes: kept from each of four chains.
        target_acceptance: For --bayes: nearer to 1, the sampler diverges less.
        show: The table to write: coefficients (the default), likelihood-ratio or Wald tests of each term,
            measures of fit, or residuals.
        predict: A file of new rows. Write their prevalences instead.
    """
    out.check(*file, *([] if predict is None else [predict]))
    _check(show, predict, interval, bayes, seed)
    from jaxpool.inference.request import tail_probability
    from jaxpool.regression import analysis
    from jaxpool.regression.fitted.result import RegressionFit

    tail_probability(level, "two-sided")
    fit = analysis.regress(
        formula,
        file,
        link=link,
        sensitivity=sensitivity,
        specificity=specificity,
        points=points,
        bayes=bayes,
        key=seed,
        draws=draws,
        target_acceptance=target_acceptance,
        **vars(rows),
        **reading,
    )
    if predict is not None:
        if isinstance(fit, RegressionFit):
            found = fit.predict(predict, interval=interval or "wald", level=level)
        else:
            found = fit.predict(predict, level=level)
        out.write(_beside_covariates(found, predict, fit._encoding.formula.columns))
    elif isinstance(fit, RegressionFit):
        out.write(_table(fit, show, interval or "wald", level))
    else:
        out.write(fit.summary(level=level).reset_index())


def _check(
    show: str | None, predict: str | None, interval: str | None, bayes: bool, seed: int | None
) -> None:
    if show is not None and predict is not None:
        raise InputError("Give --show or --predict, not both.")
    if bayes and (interval is not None or show not in (None, "coefficients")):
        raise InputError(
            "--bayes gives coefficients or predictions with credible limits. Leave out --interval and --show."
        )
    if predict == "-":
        raise InputError("--predict must be a file, not standard input.")
    if bayes and seed is None:
        raise InputError("--bayes draws random numbers, so give --seed, such as --seed 0.")


def _table(fit: "RegressionFit", show: str | None, interval: str, level: float) -> "pd.DataFrame":
    import pandas as pd

    if show == "fit":
        measures = {
            name: getattr(fit, name) for name in ("log_likelihood", "aic", "deviance", "null_deviance")
        }
        return pd.DataFrame([measures | {"status": fit.status.label}])
    if show == "residuals":
        return fit.residuals().reset_index(allow_duplicates=True)
    if show in ("tests", "wald-tests"):
        return fit.test(method="wald" if show == "wald-tests" else "likelihood-ratio").reset_index()
    return fit.summary(interval=interval, level=level).reset_index()


def _beside_covariates(found: "pd.DataFrame", path: str, names: list[str]) -> "pd.DataFrame":
    import pandas as pd

    from jaxpool.files.sources import read_table
    from jaxpool.files.table import text_of

    table = read_table(path, names)
    columns = {name: table.column(name, "--predict").as_labels() for name in names}
    shown = {name: x.spread(list(map(text_of, x.cells)), object) for name, x in columns.items()}
    return pd.concat([pd.DataFrame(shown), found.reset_index(drop=True)], axis=1)
