"""The analyses of a table, their fields, and the call that each makes."""

import dataclasses
from collections.abc import Mapping
from fractions import Fraction
from typing import NamedTuple

from jaxpool.app.choices.calls import File, Request, Value
from jaxpool.app.choices.form import Field, Fields, Form


class Analysis(NamedTuple):
    title: str
    function: str
    command: str
    doing: str


ANALYSES = {
    "prevalence": Analysis("Prevalence", "estimate", "estimate", "Estimating the prevalence"),
    "trend": Analysis("Trend", "trend", "trend", "Fitting the trend, which can take a minute or two"),
    "compare": Analysis("Comparisons", "tables.pairwise", "compare", "Comparing the groups"),
    "index": Analysis("Vector index", "estimate", "estimate", "Working out the vector index"),
}
VIEW = Field("Analysis", "choice", options={k: x.title for k, x in ANALYSES.items()}, default="prevalence")

_PERIODS = {
    "week": "Week, from Monday (ISO)",
    "epiweek": "Epiweek, from Sunday (CDC)",
    "month": "Month",
    "year": "Year",
    "day": "Day",
}
SCALES = {"100": "Per 100 (%)", "1000": "Per 1,000", "10000": "Per 10,000", "1": "As a proportion"}
_METHODS: dict[str, tuple[str, dict[str, Value]]] = {
    "likelihood": ("Maximum likelihood", {}),
    "exact": ("Exact limits (cautious)", {"interval": "exact"}),
    "cdc": ("Bias-corrected, as the CDC's", {"estimator": "firth", "interval": "cdc"}),
    "mir": ("Minimum infection rate", {"estimator": "mir", "interval": "mir"}),
    "bayes": ("Bayesian", {"bayes": True}),
}
_YES = {"yes": "Yes"}

FIELDS = {
    "by": Field("Group by", "columns", blank="Nothing: all together"),
    "period": Field("Period", "choice", options=_PERIODS, blank="All dates together"),
    "date": Field("Date", "column", needed=True),
    "cluster": Field("Clusters", "columns", "Sites or villages whose pools tend to be alike. Largest first."),
    "correlation": Field("Known correlation", "number", "From other surveys. Empty to estimate it."),
    "largest_correlation": Field("Largest correlation", "number", "A cap on its estimate, such as 0.01."),
    "per": Field("Scale", "choice", options=SCALES, default="1000"),
    "threshold": Field("Threshold", "share", "Such as 1/2000, 0.05% or 5 per 1000.", beside_scale=True),
    "sensitivity": Field("Sensitivity", "accuracy", "Such as 95%, or counts such as 45/50.", default="100%"),
    "specificity": Field("Specificity", "accuracy", default="100%"),
    "method": Field(
        "Method",
        "choice",
        "With very few positives, exact limits are safer.",
        {name: words for name, (words, _) in _METHODS.items()},
        "likelihood",
    ),
    "level": Field("Confidence", "share", default="95%"),
    "side": Field("Limits", "choice", options={"upper": "Upper only", "lower": "Lower only"}, blank="Both"),
    "step": Field("Period", "choice", options=_PERIODS, default="week", keyword="period"),
    "ahead": Field("Periods to look ahead", "whole", "A forecast soon grows vague.", default="0"),
    "between": Field("Compare", "choice", "Every two of its labels are compared.", needed=True),
    "contrast": Field("By their", "choice", options={"ratio": "Ratio"}, blank="Difference"),
    "trap": Field("Trap night", "columns", "The columns that name one: the trap and the date.", needed=True),
    "trap_nights": Field("Nights each trap was out", "amount", blank="One"),
    "species": Field("Species", "column", "The index is added up over them."),
    "catch": Field("Whole catch", "column", "If only some of it was pooled.", blank="All was pooled"),
    "varying_catch": Field(
        "Allow for varying catches", "choice", "Wider limits, for the whole area.", _YES, blank="No"
    ),
}
_DEFAULTS: dict[str, Value] = {"sensitivity": 1, "specificity": 1, "level": 0.95, "per": 1, "ahead": 0}


class Layout(NamedTuple):
    """The fields that an analysis has, as the page groups them."""

    own: Fields
    groups: Fields
    scale: Fields
    clusters: Fields
    accuracy: Fields
    method: Fields

    def fields(self) -> Fields:
        return {name: field for part in self for name, field in part.items()}


def _some(*names: str) -> Fields:
    return {name: FIELDS[name] for name in names}


def layout(form: Form, view: str) -> Layout:
    period, clustered = form.text("period", FIELDS["period"]), form.text("cluster", FIELDS["cluster"])
    usual = Layout(
        {},
        _some("by", "period", *["date"] * bool(period)),
        _some("per", "threshold"),
        _some("cluster", *["correlation", "largest_correlation"] * bool(clustered)),
        _some("sensitivity", "specificity"),
        _some("method", "level", "side"),
    )
    if view == "trend":
        groups = _some("by", "step", "date", "ahead")
        return usual._replace(groups=groups, clusters=_some("cluster"), method=_some("level", "side"))
    if view == "index":
        own = _some("trap", "species", "trap_nights", "catch", "varying_catch")
        return usual._replace(own=own, scale=_some("per"))
    if view == "compare":
        by = form.texts("by", FIELDS["by"])
        options = {x: x for x in [*by, *form.columns]} | ({period: f"Each {period}"} if period else {})
        between = dataclasses.replace(FIELDS["between"], options=options, default=by[0] if by else period)
        ratio = form.text("contrast", FIELDS["contrast"])
        return Layout(
            {"between": between} | _some("contrast"),
            usual.groups,
            {} if ratio else _some("per"),
            usual.clusters,
            known_accuracy(),
            _some("level"),
        )
    return usual


def known_accuracy() -> Fields:
    """For what cannot use validation counts. 45/50 is then 90%."""
    return {
        "sensitivity": Field("Sensitivity", "share", "Of the test on a pool, such as 95%.", default="100%"),
        "specificity": Field("Specificity", "share", default="100%"),
    }


def request(form: Form, view: str, files: list[File], reading: Mapping[str, Value]) -> Request:
    """From fields that have no fault."""
    options = form.values(layout(form, view).fields())
    options |= _METHODS[str(options.pop("method", "likelihood"))][1]
    if "per" in options:
        options["per"] = int(str(options["per"]))
    if isinstance(threshold := options.get("threshold"), float | int):
        options["threshold"] = _as_fraction(threshold)
    if "varying_catch" in options:
        options["varying_catch"] = True
    if isinstance(by := options.get("by"), list):
        options["by"] = [x for x in by if x != options.get("between")]
    options = {name: x for name, x in options.items() if x != _DEFAULTS.get(name, [])}
    return Request.of_table(ANALYSES[view].function, ANALYSES[view].command, files, {**reading, **options})


def _as_fraction(share: float) -> str:
    """Which no scale makes ambiguous."""
    fraction = Fraction(share).limit_denominator(10**12)
    return f"{fraction.numerator}/{fraction.denominator}"
