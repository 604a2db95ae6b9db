"""The API reference, from the docstrings and the signatures as they are at run time."""

import inspect
import itertools
import re
from collections.abc import Iterator
from typing import Any

from tools import surface


def _markdown(text: str) -> Iterator[str]:
    for block in text.split("\n\n"):
        head, *rest = block.splitlines() or [""]
        if head.startswith(">>>"):
            yield f"```pycon\n{block}\n```"
        elif head in ("Args:", "Attributes:"):
            entries = re.split(r"\n    (?=\S)", "\n" + "\n".join(rest))[1:]
            yield head
            yield "\n".join(re.sub(r"^([*\w]+):", r"- `\1`:", " ".join(entry.split())) for entry in entries)
        else:
            yield " ".join(block.split()) if head in ("Returns:", "Raises:") else block


def _call(name: str, value: Any) -> str:
    return f"`{name}{surface.signature(value)}`"


def _entry(name: str, value: Any) -> Iterator[str]:
    yield f"### {name.rpartition('.')[2]}"
    if surface.is_made_by_users(value):
        yield _call(name.replace("jaxpool", "jp", 1), value)
    yield from _markdown(inspect.getdoc(value) or "")
    if not inspect.isclass(value):
        return
    if names := surface.fields(value):
        yield "Fields: " + ", ".join(f"`{field}`" for field in names) + "."
    for member, method in surface.members(value).items():
        yield f"**{_call(f'.{member}', method) if surface.takes_arguments(method) else f'`.{member}`'}**"
        yield from _markdown(inspect.getdoc(method) or "")


def page() -> str:
    blocks = [
        "# API reference",
        "Whatever is not listed here is private.",
    ]
    for package, entries in itertools.groupby(surface.exported(), lambda entry: entry[0].rpartition(".")[0]):
        blocks += [f"## {package}", *(block for entry in entries for block in _entry(*entry) if block)]
    return "\n\n".join(blocks) + "\n"
