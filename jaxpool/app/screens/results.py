"""Step 4: the settings, and beside them the table, its picture and the downloads."""

from collections.abc import Sequence

import pandas as pd
from htmltools import Tag, TagChild, tags

from jaxpool.app import pictures
from jaxpool.app.choices import analyses, rows
from jaxpool.app.choices.calls import Request
from jaxpool.app.screens import check, explaining, grids, messages, sharing
from jaxpool.app.screens.controls import controls, folded, radios
from jaxpool.app.screens.describe import with_labels
from jaxpool.app.screens.frame import heading
from jaxpool.app.visit import Analysing
from jaxpool.app.work import Outcome
from jaxpool.files.remarks import Remark
from jaxpool.files.writing import as_file

_POINTS = (
    "A point is an estimate, and its line joins the limits. An arrow is a limit beyond the edge, and a "
    "hollow point is not to be reported."
)
_KEYS = {
    "prevalence": _POINTS,
    "index": _POINTS,
    "trend": "The line is the trend, and the band its limits, which are pale where nothing was tested. "
    "A point is one period's own estimate, and a mark at the top is a value beyond it.",
    "compare": "A line that crosses the dashed one is compatible with no difference.",
}
_HIDDEN = {
    "index": ("individuals", "lower"),
    "trend": ("individuals", "raw_prevalence", "r_hat", "divergences", "correlation"),
}
_ROWS_ON_A_PAGE = 12  # of the report, with their notes, beside the picture and the method


def results(now: Analysing, downloads: sharing.Downloads) -> Tag:
    form, layout = now.form, now.layout
    settings = tags.aside(
        tags.h2("Settings"),
        *controls(form, layout.groups | layout.scale),
        folded("Sites that differ", form, layout.clusters),
        folded("Accuracy of the test", form, layout.accuracy),
        folded("Method and limits", form, layout.method),
        folded("Leave out some rows", form, with_labels(now, rows.filter_fields(form))),
        class_="card",
        aria_label="Settings",
    )
    found, order = now.table(), rows.DETAILS["date_order"]
    last = found or now.data.tables[now.view].last
    answered = {"date_order": order} if form.text("date_order", order) and "date" in layout.groups else {}
    body = tags.div(
        tags.div(*controls(form, layout.own), class_="fields own") if layout.own else None,
        tags.div(messages.trouble(form, last if found or (last and last.question) else None, answered)),
        _outcome(now, found, downloads),
        id="analysis",
    )
    return tags.div(
        heading("Results", ", ".join(now.data.files)),
        tags.div(
            settings,
            tags.section(radios(form, "view", analyses.VIEW, "tabs"), body, class_="card"),
            class_="beside",
        ),
        id="results",
        class_="screen",
    )


def _outcome(now: Analysing, found: Outcome[pd.DataFrame] | None, downloads: sharing.Downloads) -> TagChild:
    if now.request is None:
        return messages.unfinished(now.form.faulty(now.reading_fields | now.layout.fields()))
    if found is None:
        return messages.working(analyses.ANALYSES[now.view].doing)
    if (table := found.value) is None:
        return None
    request, view, name = now.request, now.view, f"jaxpool-{now.view}"
    remarks = sorted((x for x in found.remarks if x.left_out is None), key=lambda x: x.groups is None)
    drawn = now.data.pictures[view].get(request, lambda: pictures.of_table(table, view))
    png = drawn.value if drawn else None
    links = [
        downloads.link("Excel table", f"{name}.xlsx", lambda: as_file(table, "xlsx"), "button"),
        downloads.link("CSV table", f"{name}.csv", lambda: as_file(table, "csv"), "button"),
        downloads.link("Picture", f"{name}.png", lambda: png, "button") if png else None,
        downloads.link("Report", f"{name}.html", lambda: _report(now, request, found, remarks, png), "button")
        if drawn
        else None,
    ]
    omitted = [x for x in found.remarks if x.left_out]
    parts = [
        _table(view, table, request, remarks),
        tags.div(
            shown(drawn, "The table's estimates, with their limits"),
            tags.p(_KEYS[view], class_="hint") if png else None,
        ),
    ]
    return tags.div(
        tags.p(explaining.meaning(view, table, request), class_="meaning"),
        parts[:: -1 if view == "trend" else 1],
        tags.details(tags.summary("Some rows were left out"), check.left_out(omitted)) if omitted else None,
        tags.div(tags.h2("Download"), *links, class_="downloads"),
        tags.details(tags.summary("How this was worked out"), explaining.method(view, table, request)),
        sharing.code(request),
        id="outcome",
    )


def shown(drawn: Outcome[bytes] | None, description: str) -> Tag:
    if drawn is None:
        return tags.div(messages.working("Drawing the picture"), class_="picture")
    if drawn.value is None:
        return tags.p("There is no picture. ", *messages.plain(drawn.error), class_="hint")
    notes = (tags.p(*messages.plain(x.text), class_="hint") for x in drawn.remarks)
    return tags.div(sharing.picture(drawn.value, description), *notes)


def _table(view: str, table: pd.DataFrame, request: Request, remarks: Sequence[Remark]) -> Tag:
    if view == "trend":  # the latest period is the one that is asked about
        table = table.sort_values(table.columns[0], ascending=False, kind="stable")
    return grids.results(table, remarks, explaining.level_of(request), _HIDDEN.get(view, ()))


def _report(
    now: Analysing,
    request: Request,
    found: Outcome[pd.DataFrame],
    remarks: Sequence[Remark],
    png: bytes | None,
) -> bytes:
    assert found.value is not None
    omitted = [x for x in found.remarks if x.left_out]
    table = _table(now.view, found.value, request, remarks)
    fits = len(found.value) + 2 * len(remarks) <= _ROWS_ON_A_PAGE
    return sharing.report(
        f"{analyses.ANALYSES[now.view].title}: {', '.join(now.data.files)}",
        request,
        tags.p(explaining.meaning(now.view, found.value, request)),
        table if fits else tags.p("The table and its notes are overleaf."),
        sharing.picture(png, "The estimates, with their limits") if png else None,
        tags.p(_KEYS[now.view], class_="hint") if png else None,
        tags.h2("Data"),
        tags.p(explaining.data(now)),
        [tags.p("Left out:"), check.left_out(omitted, folding=False)] if omitted else None,
        tags.h2("Method"),
        explaining.method(now.view, found.value, request),
        overleaf=None if fits else table,
    )
