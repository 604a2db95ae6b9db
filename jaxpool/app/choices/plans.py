"""The design questions, their fields, and the call that each makes."""

from collections.abc import Callable
from typing import Literal, NamedTuple

from jaxpool.app.choices.analyses import known_accuracy
from jaxpool.app.choices.calls import Call, Request, Value
from jaxpool.app.choices.form import Field, Fields, Form

Values = dict[str, Value]


class Topic(NamedTuple):
    title: str
    question: str
    fields: Fields  # each a flag of the command
    call: Callable[[Values], Call]


def _gathered(values: Values, function: str, **keywords: str) -> Call | None:
    """Takes some values out, as the arguments of an object."""
    found = {keyword: values.pop(name) for keyword, name in keywords.items() if name in values}
    return Call(function, (), found) if found else None


def _call(function: str, values: Values, first: "Value | None" = None) -> Call:
    objects = {
        "costs": _gathered(
            values, "design.Costs", individual="individual_cost", test="test_cost", cluster="cluster_cost"
        ),
        "assay": _gathered(values, "Assay", sensitivity="sensitivity", specificity="specificity"),
    }
    keywords = values | {name: x for name, x in objects.items() if x is not None}
    return Call(f"design.{function}", [] if first is None else [first], keywords)


def _of_sites(function: str, values: Values) -> Call:
    return _call(function, values, _gathered(values, "Pools", size="size", count="count"))


def _field(label: str, kind: Literal["number", "whole", "share"], default: str, hint: str = "") -> Field:
    """One with a default is needed."""
    return Field(label, kind, hint, default=default, needed=bool(default))


_PREVALENCE = _field("Expected prevalence", "share", "2%", "A guess, such as 0.5% or 1/200. Guess high.")
_SIZE, _COUNT = _field("Pool size", "whole", "25"), _field("Pools at each site", "whole", "4")
_LARGEST = _field("Largest pool", "whole", "50", "The most that your laboratory can test together.")
_ALIKE = "How alike two individuals from one site are: 0 if sites do not differ."
_CORRELATION = _field("Correlation within sites", "number", "0", _ALIKE)
_THRESHOLD = _field("Threshold", "share", "1/2000", "Such as 1/2000 or 0.05%.")
_ALTERNATIVES = {"less": "Below the threshold", "greater": "Above the threshold", "two-sided": "Either way"}

TOPICS = {
    "pool-size": Topic(
        "Best pool size",
        "How large should the pools be?",
        {
            "prevalence": _PREVALENCE,
            "largest_size": _field(_LARGEST.label, "whole", "100", _LARGEST.hint),
            "count": _field("Number of pools", "whole", "", "Optional. Few pools call for smaller ones."),
            "test_cost": _field("Cost of a test", "number", "", "Optional, in place of a number of pools."),
            "individual_cost": _field("Cost of collecting one individual", "number", ""),
        },
        lambda x: _call("best_pool_size", x, x.pop("prevalence")),
    ),
    "clusters": Topic(
        "Survey for a budget",
        "How many sites, and how many pools at each?",
        {
            "prevalence": _PREVALENCE,
            "correlation": _field(_CORRELATION.label, "number", "0.02", _ALIKE),
            "budget": _field("Budget", "number", "10000", "In any one currency."),
            "cluster_cost": _field("Cost of visiting a site", "number", "40"),
            "test_cost": _field("Cost of a test", "number", "4"),
            "individual_cost": _field("Cost of collecting one individual", "number", "1"),
            "largest_size": _LARGEST,
        },
        lambda x: _call("best_cluster_design", x, x.pop("prevalence")),
    ),
    "power": Topic(
        "Power and sample size",
        "How many sites will show that we are past a threshold?",
        {
            "null": _field(_THRESHOLD.label, "share", "1%", _THRESHOLD.hint),
            "alternative": Field("To show that it is", "choice", options=_ALTERNATIVES, default="less"),
            "prevalence": _field("If the true prevalence is", "share", "0.4%"),
            "size": _SIZE,
            "count": _COUNT,
            "correlation": _CORRELATION,
            "clusters": _field("Number of sites", "whole", "", "Leave it empty to find how many you need."),
            "power": _field("Power wanted", "share", "80%", "The chance that the survey shows it."),
            "alpha": _field("Risk of a false claim", "share", "5%"),
        },
        lambda x: _of_sites("survey_power" if "clusters" in x else "survey_size", x),
    ),
    "detection": Topic(
        "Detection",
        "Will we find a positive pool if the infection is there?",
        {
            "prevalence": _field("Prevalence to detect", "share", "0.1%", "Such as 0.1% or 1/1000."),
            "clusters": _field("Number of sites", "whole", "20"),
            "size": _SIZE,
            "count": _COUNT,
            "correlation": _CORRELATION,
        },
        lambda x: _of_sites("detection", x),
    ),
    "acceptance": Topic(
        "Acceptance plan",
        "How many pools tell a good lot from a bad one?",
        {
            "acceptable": _field("A good lot has at most", "share", "0.1%", "A prevalence that should pass."),
            "rejectable": _field("A bad lot has at least", "share", "0.5%", "One that should fail."),
            "size": _field(_SIZE.label, "whole", "100"),
            "producer_risk": _field("Risk of failing a good lot", "share", "5%"),
            "consumer_risk": _field("Risk of passing a bad lot", "share", "5%"),
        },
        lambda x: _call("acceptance_plan", x),
    ),
    "clearance": Topic(
        "Clearance",
        "How many negative pools show that a threshold is met?",
        {
            "threshold": _THRESHOLD,
            "size": _field(_SIZE.label, "whole", "100"),
            "level": _field("Confidence", "share", "95%"),
            "acceptance_number": _field("Positive pools to allow for", "whole", "0"),
        },
        lambda x: _call("clearance_plan", x, x.pop("threshold")),
    ),
}
TOPIC = Field("Question", "choice", options={k: x.title for k, x in TOPICS.items()}, default="pool-size")


def plan_fields(form: Form, topic: str) -> Fields:
    """Named by topic, since a prevalence to detect is not one to expect."""
    fields = TOPICS[topic].fields | known_accuracy()
    if "power" in fields and form.text(f"{topic}:clusters", fields["clusters"]):
        del fields["power"]
    return {f"{topic}:{name}": field for name, field in fields.items()}


def plan_request(form: Form, topic: str) -> Request:
    """From fields that have no fault."""
    values = {name.partition(":")[2]: x for name, x in form.values(plan_fields(form, topic)).items()}
    flags = {name: x for name, x in values.items() if name not in known_accuracy() or x != 1}
    return Request(TOPICS[topic].call(dict(flags)), ["design", topic], flags)
