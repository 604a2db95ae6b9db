"""What can be taken away: files to download, the command, the Python call, and the report."""

import base64
import datetime
import importlib.resources
from collections.abc import Callable
from urllib.parse import quote

from htmltools import HTML, Tag, TagChild, tags

from jaxpool.app.choices.calls import Request
from jaxpool.host.version import version


class Downloads:
    """The files that one drawing of the page offers. Nothing else can be fetched."""

    def __init__(self, address: str):
        self._address, self.files = address, dict[str, Callable[[], bytes]]()

    def link(self, label: str, name: str, contents: Callable[[], bytes], style: str = "") -> Tag:
        self.files[name] = contents
        return tags.a(label, href=f"{self._address}/{quote(name)}", download=name, class_=style or None)


def picture(png: bytes, description: str) -> Tag:
    source = "data:image/png;base64," + base64.b64encode(png).decode()
    return tags.div(tags.img(src=source, alt=description), class_="picture")


def code(request: Request) -> Tag:
    where = "Run either in the folder that holds your file." if request.files else ""
    blocks = [
        tags.div(
            tags.div(
                tags.h3(title),
                tags.button("Copy", type="button", data_copy=name, aria_label=f"Copy the {title.lower()}"),
                class_="titled",
            ),
            tags.pre(HTML(tags.code(text, id=name).get_html_string()), tabindex="0"),
        )
        for name, title, text in (
            ("command", "Command", request.command()),
            ("python", "Python call", request.python()),
        )
    ]
    return tags.details(
        tags.summary("Repeat this without the page"),
        tags.p(f"Both give the same numbers. {where}", class_="hint"),
        *blocks,
        id="code",
    )


def report(title: str, request: Request, *parts: TagChild, overleaf: Tag | None = None) -> bytes:
    """One page of HTML that needs no other file, and prints on a sheet."""
    style = importlib.resources.files("jaxpool.app").joinpath("static", "report.css").read_text("utf-8")
    page = tags.html(
        tags.head(
            tags.meta(charset="utf-8"),
            tags.meta(name="viewport", content="width=device-width, initial-scale=1"),
            tags.title(title),
            tags.style(HTML(style)),
        ),
        tags.body(
            tags.h1(title),
            tags.p(f"{datetime.date.today().isoformat()}, by {version()}", class_="hint"),
            *parts,
            tags.h2("To repeat it"),
            tags.p(tags.code(request.command())),
            tags.div(overleaf, class_="overleaf") if overleaf is not None else None,
        ),
        lang="en",
    )
    return f"<!DOCTYPE html>\n{page}\n".encode()
