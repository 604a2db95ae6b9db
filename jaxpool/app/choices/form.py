"""Fields, and what was typed or picked in them. A value that the page never offered is not believed."""

import dataclasses
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Literal, TypeAlias

from jaxpool.app.choices.calls import Value
from jaxpool.errors import InputError

Choices: TypeAlias = Mapping[str, Sequence[str]]
SAME = " same"  # in the place of a column, whose names never start with a space
_UNCHOSEN = {"amount": "Choose a column, or “The same in every row” at the end of the list."}
_LEAST_ON_A_SCALE = 0.001  # nobody means a smaller number as a rate per 100 or more
_PLAIN = r"(\d{1,15}(?:\.\d{1,15})?|\.\d{1,15})(e-?\d\d?)?"


@dataclasses.dataclass(frozen=True)
class Field:
    """An "amount" is a column or one number. "Labels" are cells of a column, which the reader checks."""

    label: str
    kind: Literal[
        "column", "columns", "amount", "choice", "label", "labels", "number", "whole", "share", "accuracy"
    ]
    hint: str = ""
    options: Mapping[str, str] = dataclasses.field(default_factory=dict)  # the words for each value
    default: str = ""
    blank: str = "None"  # the words for no value
    needed: bool = False
    keyword: str = ""  # where it is not the field's name
    beside_scale: bool = False  # so that a bare 0.5 could be meant per 100 or per 1,000

    @property
    def typed(self) -> bool:
        return self.kind in ("number", "whole", "share", "accuracy")

    def but(self, *, needed: bool | None = None, blank: str | None = None) -> "Field":
        return dataclasses.replace(
            self, needed=self.needed if needed is None else needed, blank=blank or self.blank
        )

    def among(self, values: Iterable[str]) -> "Field":
        return dataclasses.replace(self, options={x: self.options[x] for x in values})

    def offering(self, options: Iterable[str]) -> "Field":
        return dataclasses.replace(self, options={x: x for x in options})


Fields: TypeAlias = dict[str, Field]


@dataclasses.dataclass(frozen=True)
class Form:
    given: Choices
    likely: Choices = dataclasses.field(default_factory=dict)
    columns: Sequence[str] = ()

    def options(self, field: Field) -> Mapping[str, str]:
        if field.options or field.kind not in ("column", "columns", "amount"):
            return field.options
        same = {SAME: "The same in every row…"} if field.kind == "amount" else {}
        return {x: x for x in self.columns} | same

    def texts(self, name: str, field: Field) -> list[str]:
        """The user's choice where it still applies, or else the likely one, or else the default."""
        free, options = field.typed or field.kind in ("label", "labels"), self.options(field)
        for texts in (self.given.get(name), self.likely.get(name), [field.default]):
            filled = [x for x in texts or () if x.strip()]
            valid = [x for x in dict.fromkeys(filled) if free or x in options]
            cleared = texts is not None and not filled and not (field.kind == "choice" and field.default)
            if valid or cleared:
                return valid if field.kind in ("columns", "labels") else valid[:1]
        return []

    def text(self, name: str, field: Field) -> str:
        return "".join(self.texts(name, field)[:1])

    def value(self, name: str, field: Field) -> "Value | None":
        if not (texts := self.texts(name, field)):
            if field.needed:
                raise InputError("Fill this in." if field.typed else _UNCHOSEN.get(field.kind, "Choose one."))
            return None
        if texts == [SAME]:
            return self.value(*constant_of(name, field))
        if field.beside_scale:
            _refuse_bare(texts[0].strip())
        if field.typed:
            return _READERS[field.kind](texts[0].strip())
        return texts if field.kind in ("columns", "labels") else texts[0]

    def fault(self, name: str, field: Field) -> str:
        try:
            self.value(name, field)
        except InputError as error:
            return str(error)
        return ""

    def faulty(self, fields: Fields) -> list[Field]:
        return [field for name, field in fields.items() if self.fault(name, field)]

    def values(self, fields: Fields) -> dict[str, Value]:
        """By keyword, for the fields that are filled in."""
        found = {field.keyword or name: self.value(name, field) for name, field in fields.items()}
        return {name: value for name, value in found.items() if value is not None}


def constant_of(name: str, field: Field) -> tuple[str, Field]:
    """The number that stands for an amount's column."""
    return f"{name}:same", Field(f"{field.label}, in every row", "whole", needed=True)


def _fraction(text: str) -> Fraction:
    if re.fullmatch(r"[1-9]\d{0,2}([.,]\d{3})+", text):
        raise InputError(f"The mark in {text} could be read in two ways. Write thousands with no mark.")
    text = text.replace(",", ".")
    if not re.fullmatch(_PLAIN, text):
        raise InputError("Write a number, such as 25 or 0.5.")
    return Fraction(text)


def _number(text: str) -> float:
    value = _fraction(text)
    return int(value) if value.denominator == 1 else float(value)


def _whole(text: str) -> int:
    if (value := _fraction(text)).denominator != 1:
        raise InputError("Write a whole number.")
    return int(value)


def _share(text: str) -> float:
    """Such as 0.05%, 1/2000, 1 in 2,000 or 0.0005."""
    top, *bottom = re.split(r"\s*(?:/|\bin\b|\bper\b)\s*", re.sub(r"%$", "/100", text), maxsplit=1)
    under = re.sub(r"(?<=\d)[, ](?=\d{3}\b)", "", bottom[0]) if bottom else "1"
    try:
        value = float(_fraction(top) / _fraction(under))
    except (InputError, ZeroDivisionError):
        value = math.inf
    if value > 1:
        raise InputError("Write a percentage or a fraction, such as 80%, 0.05% or 1/2000.")
    return value


def _refuse_bare(text: str) -> None:
    if re.fullmatch(_PLAIN, number := text.replace(",", ".")) and float(number) >= _LEAST_ON_A_SCALE:
        raise InputError(f"Say out of how many, as in “{text} per 1000” or “{text}%”.")


def _accuracy(text: str) -> float | str:
    """Counts stay counts, since the limits can allow for their uncertainty."""
    counts = re.fullmatch(r"([0-9]+)\s*(?:/|of)\s*([0-9]+)", text)
    return f"{counts[1]}/{counts[2]}" if counts else _share(text)


_READERS = {"number": _number, "whole": _whole, "share": _share, "accuracy": _accuracy}
