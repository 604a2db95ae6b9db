"""A labelled input for each kind of field."""

import hashlib
from collections.abc import Mapping

from htmltools import Tag, TagAttrs, TagChild, tags

from jaxpool.app.choices.form import SAME, Field, Fields, Form, constant_of


def id_of(name: str) -> str:
    """Some names hold the user's text."""
    return "f" + hashlib.sha256(name.encode(errors="replace")).hexdigest()[:12]


def controls(form: Form, fields: Fields) -> list[TagChild]:
    return [control(form, name, field) for name, field in fields.items()]


def control(form: Form, name: str, field: Field) -> Tag:
    texts, identity = form.texts(name, field), id_of(name)
    same = texts == [SAME]
    fault = "" if same else form.fault(name, field)
    note = fault or _echo(form, name, field) or field.hint
    shared: TagAttrs = {
        "name": name,
        "aria-describedby": f"{identity}-note" if note else None,
        "aria-invalid": "true" if fault else None,
    }
    if field.typed:
        inputs = [tags.input(shared, type="text", id=identity, value="".join(texts), autocomplete="off")]
    else:
        inputs = _selects(form, field, texts, identity, shared)
    return tags.div(
        tags.label(field.label, for_=identity),
        *inputs,
        tags.p(note, id=f"{identity}-note", class_="fault" if fault else "hint") if note else None,
        control(form, *constant_of(name, field)) if same else None,
        class_="field",
        id=f"{identity}-field",
    )


def _echo(form: Form, name: str, field: Field) -> str:
    """A plain 0.5 could be meant as a percentage, so the page says what it took it for."""
    text = form.text(name, field)
    if field.kind != "share" or text.strip().endswith("%"):
        return ""
    value = form.value(name, field)
    return f"Read as {100 * value:g}%." if isinstance(value, float) else ""


def _selects(form: Form, field: Field, texts: list[str], identity: str, shared: TagAttrs) -> list[Tag]:
    """Where several may be chosen, there is a list for each, and a spare one."""
    options = dict(form.options(field))
    options |= {x: x for x in texts if x not in options}
    several, found = field.kind in ("columns", "labels"), []
    for i, chosen in enumerate([*texts, ""] if several or not texts else texts):
        if i and not chosen and len(texts) == len(options):
            break
        blank = "Choose…" if field.needed else field.blank
        if several and len(texts) > bool(chosen):
            blank = "Remove this one" if chosen else "Add another…"
        offered = {} if field.kind == "choice" and field.default else {"": blank}
        offered |= {x: words for x, words in options.items() if x == chosen or x not in texts}
        found.append(
            tags.select(
                *(tags.option(words, value=x, selected=x == chosen) for x, words in offered.items()),
                shared,
                id=f"{identity}-{i}" if i else identity,
                aria_label=f"{field.label} ({i + 1})" if i else None,
                class_="spare" if i and not chosen else None,
            )
        )
    return found


def radios(
    form: Form, name: str, field: Field, style: str = "radios", examples: Mapping[str, str] | None = None
) -> Tag:
    chosen = form.text(name, field)
    items = [
        tags.label(
            tags.input(type="radio", name=name, value=value, checked=value == chosen),
            tags.span(words, tags.small(examples[value]) if examples else None),
        )
        for value, words in field.options.items()
    ]
    return tags.fieldset(tags.legend(field.label), tags.div(*items), class_=style, id=id_of(name))


def folded(title: str, form: Form, fields: Fields, style: str = "") -> Tag | None:
    """Open to begin with only if something in it is set."""
    changed = any(form.texts(name, x) not in ([], [x.default]) for name, x in fields.items())
    if not fields:
        return None
    inside = tags.div(*controls(form, fields), class_=style or None)
    return tags.details(tags.summary(title), inside, open=changed, id=id_of(title))
