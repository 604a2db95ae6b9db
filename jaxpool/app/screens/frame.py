"""The page's frame and its first screen, which are shown before JAX is imported."""

from collections.abc import Callable, Mapping
from json import dumps

from htmltools import HTMLDependency, Tag, TagAttrValue, TagChild, head_content, tags

from jaxpool.app.examples import EXAMPLES

_STEPS = {"data": "Data", "describe": "Describe", "check": "Check", "results": "Results"}


def button(label: TagChild, action: Mapping[str, object], style: str = "", **more: TagAttrValue) -> Tag:
    """The page sends `action` when it is pressed."""
    return tags.button(label, dict(more), type="button", class_=style or None, data_do=dumps(action))


def heading(title: str, lead: str = "") -> Tag:
    return tags.div(tags.h1(title, tabindex="-1"), tags.p(lead, class_="lead") if lead else None)


def document() -> Tag:
    return tags.html(
        head_content(
            tags.meta(name="viewport", content="width=device-width, initial-scale=1"),
            tags.title("jaxpool: prevalence from pooled tests"),
            tags.link(rel="icon", href="data:,"),
            tags.link(rel="stylesheet", href="static/page.css"),
            tags.script(src="static/page.js", defer=""),
        ),
        # In the place of Shiny's spinners, whose inline script the guard forbids.
        HTMLDependency("shiny-busy-indicators", "999"),
        tags.body(
            tags.div(id="waiting", role="status"),
            tags.div(framed(False, steps("data", "data".__eq__), start()), id="page"),
            tags.div(
                tags.h1("This page has lost touch with jaxpool"),
                tags.p("Reload it. If that fails, run ", tags.code("jaxpool app"), " again."),
                id="gone",
                role="alert",
                hidden="",
            ),
        ),
        lang="en",
    )


def framed(planning: bool, *content: TagChild) -> Tag:
    places = {"analyse": "Analyse results", "plan": "Design a survey"}
    links = [
        button(words, {"go": place}, aria_current="page" if (place == "plan") == planning else None)
        for place, words in places.items()
    ]
    return tags.div(
        tags.header(tags.span("jaxpool", class_="brand"), tags.nav(*links, aria_label="Parts")),
        tags.main(*content),
    )


def steps(current: str, can_go: Callable[[str], bool]) -> Tag:
    items = [
        tags.li(
            button(
                [tags.span(str(number), class_="number"), words],
                {"go": step},
                aria_current="step" if step == current else None,
                disabled=step != current and not can_go(step),
            )
        )
        for number, (step, words) in enumerate(_STEPS.items(), 1)
    ]
    return tags.nav(tags.ol(*items), class_="steps", aria_label="Steps")


def start(*news: TagChild) -> Tag:
    cards = [
        button([tags.strong(x.title), tags.span(x.about)], {"example": name}, "tile")
        for name, x in EXAMPLES.items()
    ]
    return tags.div(
        heading("Prevalence from pooled tests", "Start with your laboratory's results, just as they are."),
        tags.div(*news),
        tags.label(
            tags.strong("Drop your file here"),
            tags.span("Choose files", class_="button primary"),
            tags.span("Excel, CSV, ODS, Stata, R or a zip. Several files are read as one.", class_="hint"),
            tags.input(type="file", multiple="", id="files", aria_label="Choose files"),
            class_="drop",
        ),
        tags.p("Your files stay on this computer, and are forgotten when you close the tab.", class_="hint"),
        tags.h2("Or try an example"),
        tags.div(*cards, class_="tiles"),
        tags.p("The examples are simulated: no real survey lies behind them.", class_="hint"),
        id="data",
        class_="screen",
    )
