"""The design questions: a form, and the answer with its picture and assumptions."""

from htmltools import Tag, TagChild, tags

from jaxpool.app import pictures
from jaxpool.app.choices import plans
from jaxpool.app.choices.analyses import known_accuracy
from jaxpool.app.choices.calls import Request
from jaxpool.app.choices.form import Form
from jaxpool.app.screens import messages, sharing
from jaxpool.app.screens.check import figures
from jaxpool.app.screens.controls import controls, folded, radios
from jaxpool.app.screens.frame import button, heading
from jaxpool.app.screens.grids import number
from jaxpool.app.screens.results import shown
from jaxpool.app.visit import Visit
from jaxpool.design.answers import Answer
from jaxpool.design.surveys.acceptance import AcceptancePlan
from jaxpool.design.surveys.clusters import ClusterDesign, Detection
from jaxpool.design.surveys.pool_size import PoolSize
from jaxpool.design.surveys.power import SurveyPower
from jaxpool.files.messages import plural


def plan(visit: Visit, downloads: sharing.Downloads) -> Tag:
    form, topic = Form(visit.plan_choices), visit.topic
    fields = plans.plan_fields(form, topic)
    accuracy = {name: fields.pop(name) for name in (f"{topic}:{x}" for x in known_accuracy())}
    request, answer = visit.plan(), list[TagChild]()
    if request is None:
        answer.append(messages.unfinished(form.faulty(fields | accuracy)))
    elif request != visit.asked.get(topic):
        answer.append(
            tags.div(
                tags.p("Put in your own numbers, or try these."),
                button("Work it out", {"calculate": True}),
                class_="empty",
            )
        )
    else:
        answer.append(_answer(visit, request, downloads))
    return tags.div(
        heading("Design a survey", "Find out what to collect and test, before you start."),
        radios(form, "topic", plans.TOPIC, "tabs"),
        tags.div(
            tags.aside(
                *controls(form, fields),
                folded("Accuracy of the test", form, accuracy),
                button("Work it out", {"calculate": True}, "primary", id="calculate"),
                class_="card",
                aria_label="Your numbers",
            ),
            tags.section(tags.h2(plans.TOPICS[topic].question), *answer, class_="card", id="answer"),
            class_="beside",
        ),
        id="plan",
        class_="screen",
    )


def _answer(visit: Visit, request: Request, downloads: sharing.Downloads) -> TagChild:
    topic, found = visit.topic, visit.answer(request)
    if found is None:
        return messages.working(
            "Simulating surveys, which can take a minute" if topic == "power" else "Working"
        )
    if (answer := found.value) is None:
        return messages.alert(found.error)
    sentence, numbers = _in_words(answer, request)
    drawn = visit.curves[topic].get(request, lambda: pictures.of_plan(answer, request))
    png, question = drawn.value if drawn else None, plans.TOPICS[topic].question
    warning = None
    if isinstance(answer, SurveyPower) and (
        answer.simulated_clusters != answer.clusters or answer.calibrated_clusters
    ):
        warning = answer.warning
    top = [
        tags.p(sentence, class_="headline"),
        figures(numbers),
        *(messages.notice(x) for x in filter(None, [warning, *(x.text for x in found.remarks)])),
    ]
    assumed = [
        tags.h2("What this assumes"),
        tags.p("A cluster is a site.", class_="hint") if "correlation" in request.flags else None,
        tags.ul(*(tags.li(*messages.plain(x)) for x in answer.assumptions)),
    ]

    def report() -> bytes:
        return sharing.report(
            question, request, top, sharing.picture(png, question) if png else None, assumed
        )

    return tags.div(
        top,
        shown(drawn, f"A curve for the question: {question}"),
        assumed,
        tags.div(
            tags.h2("Download"),
            downloads.link("Picture", f"jaxpool-{topic}.png", lambda: png, "button") if png else None,
            downloads.link("Report", f"jaxpool-{topic}.html", report, "button") if drawn else None,
            class_="downloads",
        ),
        sharing.code(request),
        id="outcome",
    )


def _percent(share: float) -> str:
    return (
        "over 99.9%" if share > 0.999 else "under 0.001%" if 0 < share < 1e-5 else f"{number(100 * share)}%"
    )


def _in_words(answer: Answer, request: Request) -> tuple[str, dict[str, str]]:
    """A sentence, and the figures behind it."""
    if isinstance(answer, PoolSize):
        near = "{:,} to {:,}".format(*answer.near_best)
        return f"Pools of {answer.size:,} are best.", {
            "Best size": f"{answer.size:,}",
            "Nearly as good": near,
        }
    if isinstance(answer, ClusterDesign):
        sites, error = plural(answer.clusters or 0, "site"), answer.standard_error or 0
        return f"Visit {sites}, and test {plural(answer.count, 'pool')} of {answer.size:,} at each.", {
            "Cost of each site": number(answer.cluster_cost),
            "Standard error of the prevalence": _percent(error),
        }
    if isinstance(answer, SurveyPower):
        return _power(answer, "clusters" in request.flags)
    if isinstance(answer, Detection):
        return f"The chance of at least one positive pool is {_percent(answer.detection)}.", {
            "Chance of missing it": _percent(answer.miss),
            "Chance of a false alarm": _percent(answer.false_alarm),
        }
    assert isinstance(answer, AcceptancePlan)
    most, lot = answer.acceptance_number, "acceptable" in request.flags
    rule = f"at most {most:,} {'is' if most == 1 else 'are'} positive" if most else "none is positive"
    verdict = "Pass the lot" if lot else "The threshold is met"
    good, bad = ("a good lot", "a bad lot") if lot else ("with no infection", "at the threshold")
    return (
        f"Test {plural(answer.pools, 'pool')}. {verdict} if {rule}.",
        {
            "Individuals": f"{answer.individuals:,}",
            f"Risk of failing {good}": _percent(answer.producer_risk),
            f"Risk of passing {bad}": _percent(answer.consumer_risk),
        },
    )


def _power(answer: SurveyPower, given: bool) -> tuple[str, dict[str, str]]:
    """Where the formula and the simulation differ, the simulation is the one to go by."""
    sites = answer._needed
    growth, simulated = sites / answer.clusters, _percent(answer.simulated_power or 0)
    numbers = {"Pools": f"{answer.pools * growth:,.0f}", "Individuals": f"{answer.individuals * growth:,.0f}"}
    if sites == answer.clusters:
        numbers |= {"Power, by formula": _percent(answer.power), "Power, in simulation": simulated}
    if given:
        return f"With {plural(sites, 'site')}, {simulated} of simulated surveys show it.", numbers
    if answer.warning and not (answer.simulated_clusters or answer.calibrated_clusters):
        return f"The formula says {plural(sites, 'site')}, but simulation does not bear that out.", numbers
    return f"You need {plural(sites, 'site')}.", numbers
