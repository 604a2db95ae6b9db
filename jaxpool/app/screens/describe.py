"""Step 2: the first rows, what a row is, and which columns say what."""

from htmltools import Tag, TagChild, tags

from jaxpool.app.choices import rows
from jaxpool.app.choices.form import Fields, Form
from jaxpool.app.screens import grids, messages
from jaxpool.app.screens.controls import control, controls, folded, radios
from jaxpool.app.screens.frame import button, heading
from jaxpool.app.screens.sharing import Downloads
from jaxpool.app.visit import Analysing, Dataset

_TITLE = "Describe your file"


def unopened(data: Dataset, form: Form) -> Tag:
    """While a sheet is being opened, or if it cannot be."""
    looked = data.look(form.given)
    again = {"set": {name: [""] for name in ("sheet", "encoding", "join")}}
    return tags.div(
        heading(_TITLE),
        messages.trouble(form, looked, {}) if looked else messages.working("Opening the file"),
        button("Undo that choice", again) if looked and any(data.settings(form.given)) else None,
        id="describe",
        class_="screen",
    )


def describe(now: Analysing, downloads: Downloads) -> Tag:
    form, columns = now.form, rows.column_fields(now.form)
    faulty = form.faulty(now.reading_fields)
    examples = {name: f"“{example}”" for name, (_, example) in rows.SHAPES.items()}
    return tags.div(
        heading(_TITLE, "The likely answers are filled in. Change any that are wrong."),
        _file(now, {x for name, field in columns.items() for x in form.texts(name, field)}, downloads),
        tags.section(radios(form, "shape", rows.SHAPE, "radios tiled", examples), class_="card"),
        tags.section(
            tags.h2("Which column says what?"),
            tags.div(*controls(form, columns), class_="fields"),
            folded("Leave out some rows", form, with_labels(now, rows.filter_fields(form)), "fields"),
            folded("More about the file", form, with_labels(now, rows.detail_fields(form)), "fields"),
            class_="card",
        ),
        tags.div(
            button("Next: check what was read", {"go": "check"}, "primary"),
            messages.unfinished(faulty) if faulty else None,
            class_="onward",
        ),
        id="describe",
        class_="screen",
    )


def _file(now: Analysing, used: set[str], downloads: Downloads) -> Tag:
    fields, data = dict(now.file_fields), now.data
    sheet: TagChild = None
    if now.seen.sheets:
        field = rows.SHEET.offering(now.seen.sheets).but(needed=len(data.files) == 1)
        sheet = control(Form({"sheet": [now.seen.sheet]}), "sheet", field)
    example = data.example and downloads.link("Save it", data.example, lambda: data.files[data.example])
    return tags.section(
        tags.div(
            tags.h2(", ".join(data.files), class_="file"),
            tags.span("A simulated example. ", example, class_="hint") if example else None,
            button("Use another file", {"go": "data"}, "quiet"),
            class_="titled",
        ),
        tags.div(sheet, *controls(now.form, fields), class_="fields") if sheet or fields else None,
        *(grids.first_rows(head, used) for head in now.seen.heads),
        class_="card",
    )


def with_labels(now: Analysing, fields: Fields) -> Fields:
    """Fields that choose among the cells of a column offer them, once they are read."""
    target, found = now.form.text("target", rows.COLUMNS["target"]), {}
    for name, field in fields.items():
        column = {"labels": name.removeprefix(rows.ONLY), "label": target}.get(field.kind)
        read = now.labels(column) if column else None
        if column and (read is None or read.error):
            field = field.but(blank=read.error if read else "Reading…")
        found[name] = field.offering(read.value or ()) if read else field
    return found
