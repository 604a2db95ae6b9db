"""What every table of results shares: the model, counts, statuses, scale and threshold."""

import dataclasses
import re
from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Bool, Shaped

from jaxpool.assay import Assay
from jaxpool.core import checks
from jaxpool.core.arrays import HostArray
from jaxpool.errors import InputError
from jaxpool.files.cells.labels import describe_groups
from jaxpool.files.messages import notify, quoted
from jaxpool.inference.status import Status
from jaxpool.models.clustered.model import Clustered
from jaxpool.models.independent import Independent
from jaxpool.models.validated.model import Validated
from jaxpool.tables.batches import ByGroup, Columns, Groups
from jaxpool.tables.options import IndexOptions
from jaxpool.tables.rows.survey import Survey

TableModel: TypeAlias = Independent | Clustered | Validated
_THOUSANDS = re.compile(r"[1-9]\d{0,2}([.,]\d{3})+")
_LARGEST_PLAIN = 20  # on the scale of --per; above it, a plain threshold was probably meant on that scale


class Results(pd.DataFrame):
    """A DataFrame whose labels a notebook does not typeset."""

    @property
    def _constructor(self) -> type["Results"]:
        return Results

    def _repr_html_(self) -> str | None:
        html = super()._repr_html_()
        return html and re.sub(r"[$\\]", r"<span>\g<0></span>", html)


def choose_model(reading: IndexOptions, sensitivity: float, specificity: float) -> Independent | Clustered:
    assay = Assay(*(checks.single(*x) for x in (("sensitivity", sensitivity), ("specificity", specificity))))
    if not reading["cluster"]:
        return Independent(assay=assay)
    return Clustered(
        assay, correlation=reading["correlation"], largest_correlation=reading["largest_correlation"]
    )


def of_survey(model: TableModel) -> Independent | Clustered:
    """Without any validation study."""
    return model.model if isinstance(model, Validated) else model


def known_correlation(model: TableModel) -> float | None:
    model = of_survey(model)
    held = model.correlation if isinstance(model, Clustered) else None
    return None if held is None else float(np.asarray(held))


def describe_model(model: TableModel) -> list[str]:
    if isinstance(model, Validated):
        studies = [f"{name} estimated from {x.correct} of {x.tested}" for name, x in model._studies]
        return describe_model(model.model) + studies
    accuracy = {"sensitivity": model.assay.sensitivity, "specificity": model.assay.specificity}
    words = ["clustered"] * isinstance(model, Clustered)
    if (held := known_correlation(model)) is not None:
        words.append(f"correlation held at {held:g}")
    if isinstance(model, Clustered) and model.largest_correlation is not None:
        words.append(f"correlation at most {model.largest_correlation:g}")
    return words + [f"{name} {x:g}" for name, x in accuracy.items() if x < 1]


def check_per(per: float | str) -> float:
    if isinstance(per, str):
        if _THOUSANDS.fullmatch(per.strip()):
            raise InputError(
                f"--per {per} is ambiguous: the mark could be a decimal mark or separate thousands. Write it "
                f"with no mark, as in {re.sub('[.,]', '', per)}."
            )
        try:
            per = float(per)
        except ValueError:
            raise InputError(f"--per must be a number such as 1000, but is {quoted(per)}.") from None
    value = checks.number("per", per, 0, np.inf)
    return int(value) if value.is_integer() else value


def proportion(flag: str, value: float | str, per: float) -> float:
    """A prevalence written as 0.0005, "1/2000" or "0.05%". It is never on the scale of `per`."""
    if isinstance(value, str):
        top, slash, bottom = re.sub(r"%\s*$", "/100", value).partition("/")
        if re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", bottom.strip()):
            raise InputError(
                f"In {flag} {value}, the point could be a decimal mark or separate thousands. Write it like "
                "1/2000."
            )
        try:
            number = float(top) / float(bottom if slash else 1)
        except (ValueError, ZeroDivisionError):
            raise InputError(
                f"{flag} must be like 0.0005, 1/2000 or 0.05%, but is {quoted(value)}."
            ) from None
    else:
        number, slash = float(checks.single(flag, checks.numbers(flag, value))), ""
    if per > 1 and not slash and (number >= 1 or number * per > _LARGEST_PLAIN):
        raise InputError(
            f"With --per {per}, {flag} {number:g} could be read on either scale. "
            f"Write {number:g}/{per} if it is per {per}, or else a percentage such as 5%."
        )
    return float(checks.probability(flag, number, strict=True))


def scaled(found: Columns, per: float) -> Columns:
    return {name: x * per if name in ("prevalence", "lower", "upper") else x for name, x in found.items()}


def counts(survey: Survey, groups: Groups) -> Columns:
    totals = {
        "pools": groups.pools,
        "positive_pools": survey.total(survey.positive),
        "individuals": groups.individuals,
    }
    return {name: np.rint(values).astype(np.int64) for name, values in totals.items()}


def usual_advice(status: Status) -> str:
    return status.advice.replace("use Independent", "leave out --cluster")


def review(
    labels: pd.DataFrame,
    groups: Groups,
    columns: Columns,
    model: TableModel,
    advice: Callable[[Status], str] = usual_advice,
) -> ByGroup:
    """Each group's status code, NaN without pools, with a notice for each kind of trouble."""
    status = columns.pop("status")
    if (held := known_correlation(model)) is not None:  # the clusters need not show it
        groups = dataclasses.replace(groups, clusters=None)
        columns |= {"correlation": np.full(len(status), held)} if "prevalence" in columns else {}
    if (empty := groups.pools == 0).any():
        notify(
            f"There are no pools, and so no estimate, for {describe_groups(labels, empty)}.",
            groups=labels[empty],
        )
    lone = np.zeros(len(status), bool) if groups.clusters is None else groups.clusters == 1
    if lone.any():
        notify(
            f"There is a single cluster in {describe_groups(labels, lone)}, which cannot show how clusters "
            "differ. Do not report the estimate as the population's. For that cluster's own prevalence, "
            "leave out --cluster. If the correlation is known, give --correlation.",
            groups=labels[lone],
        )
    if (
        groups.clusters is not None
        and (unshared := (groups.clusters == groups.pools) & ~lone & (status <= Status.BOUNDARY)).any()
    ):
        notify(
            f"Every cluster has one pool in {describe_groups(labels, unshared)}, so the data say almost "
            "nothing about the correlation. Check --cluster, or leave it out.",
            groups=labels[unshared],
        )
    for state in (Status.NOT_IDENTIFIED, Status.NOT_CONVERGED, Status.UNDEFINED):
        if (found := (status == state) & ~lone).any():
            notify(
                f"The status is {state.label!r} for {describe_groups(labels, found)}. {advice(state)}",
                groups=labels[found],
            )
    status = np.where(lone & (status <= Status.BOUNDARY), Status.NOT_IDENTIFIED, status)
    if "correlation" in columns:
        columns["correlation"][status == Status.NOT_IDENTIFIED] = np.nan
    return status


def status_labels(status: ByGroup) -> Shaped[HostArray, " group"]:
    names = np.array([*(state.label for state in Status), "no pools"], object)
    return names[np.nan_to_num(status, nan=len(Status)).astype(int)]


def verdicts(
    below: Bool[HostArray, " group"], above: Bool[HostArray, " group"], status: ByGroup
) -> Shaped[HostArray, " group"]:
    """Missing where the fit is not to be relied on."""
    words = np.select([below, above], ["below", "above"], "inconclusive").astype(object)
    words[~(status <= Status.BOUNDARY)] = None
    return words


def assemble(labels: pd.DataFrame, columns: Mapping[str, object]) -> Results:
    """The labels, and then the results, whose names are fixed."""
    names: list[str] = []
    for name in labels.columns:
        new = name
        while new in columns or new in names or (new != name and new in labels.columns):
            new = f"{new}_group"
        if new != name:
            notify(f"The column {quoted(name)} is shown as {quoted(new)}, since a result has that name.")
        names.append(new)
    values = pd.DataFrame(columns, index=labels.index)
    return Results(pd.concat([labels.set_axis(names, axis=1), values], axis=1))
