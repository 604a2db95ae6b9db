"""The screen that a visit is at."""

import logging

from htmltools import Tag, TagChild

from jaxpool.app.choices.form import Form
from jaxpool.app.screens import frame, messages
from jaxpool.app.screens.check import check
from jaxpool.app.screens.describe import describe, unopened
from jaxpool.app.screens.plan import plan
from jaxpool.app.screens.results import results
from jaxpool.app.screens.sharing import Downloads
from jaxpool.app.visit import Visit


def draw(visit: Visit, downloads: Downloads) -> Tag:
    """It starts whatever work the screen needs, and waits for none."""
    try:
        return _screen(visit, downloads)
    except Exception as error:  # a fault of ours must not cost the user their uploads and choices
        logging.getLogger("jaxpool").exception("A screen could not be drawn.")
        visit.stop(f"jaxpool failed to show that ({type(error).__name__}). Your choices are kept.")
        return _screen(visit, downloads)


def _screen(visit: Visit, downloads: Downloads) -> Tag:
    visit.settle()
    if visit.planning:
        return frame.framed(True, plan(visit, downloads))
    screen = _step(visit, downloads)
    return frame.framed(False, frame.steps(visit.step, visit.can_go), screen)


def _step(visit: Visit, downloads: Downloads) -> Tag:
    if visit.step == "data" or visit.data is None:
        return frame.start(_news(visit))
    if (now := visit.analysing()) is None:
        return unopened(visit.data, Form(visit.choices))
    if visit.step == "describe":
        return describe(now, downloads)
    return check(now) if visit.step == "check" else results(now, downloads)


def _news(visit: Visit) -> TagChild:
    if visit.arriving is not None:
        return messages.working("Opening the file")
    back = None
    if visit.data is not None:
        back = frame.button(f"Carry on with {', '.join(visit.data.files)}", {"go": "describe"})
    return [messages.alert(visit.message) if visit.message else None, back]
