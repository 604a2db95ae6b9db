"""The flags of every command that reads a table."""

import dataclasses
import difflib
import functools
import inspect
import os
import re
from collections.abc import Callable
from typing import Annotated, Literal, ParamSpec, TypedDict

from cyclopts import Group, Parameter

from jaxpool.cli.output import Output
from jaxpool.errors import InputError
from jaxpool.files.messages import did_you_mean
from jaxpool.tables.options import Option, taken_by, with_parameters

P = ParamSpec("P")
File = Annotated[
    str,
    Parameter(allow_leading_hyphen=True, help="A CSV, TSV, xlsx, xls or ods file, or - for standard input."),
]
Files = Annotated[
    list[str],
    Parameter(
        allow_leading_hyphen=True,
        json_list=False,
        help="CSV, TSV, xlsx, xls, ods, Parquet, Stata, RDS or RData, a gzip or zip of those, or - for "
        "standard input. Several are stacked by column name.",
    ),
]
METHOD = Group("Method", sort_key=2)
_GROUPS = {"Columns": Group("Columns", sort_key=1), "Method": METHOD, "Reading": Group("Reading", sort_key=3)}
_REPEATED = ("columns", "words", "conditions")
_WHERE = "COLUMN=VALUE: keep only these rows."


def with_flags(command: Callable[P, None]) -> Callable[P, None]:
    """Gives a command a flag for each option in its `**reading`."""

    @functools.wraps(command)
    def wrapper(*arguments: P.args, **keywords: P.kwargs) -> None:
        if isinstance(conditions := keywords.get("where"), list):
            keywords["where"] = _conditions(conditions)
        if isinstance(out := keywords.get("out"), Output) and isinstance(other := keywords.get("join"), str):
            out.check(other)
        for files in arguments[:1]:
            _check_files(files if isinstance(files, list) else [], wrapper)
        command(*arguments, **keywords)

    flags = [_flag(name, option) for name, (_, option) in taken_by(command).items()]
    return with_parameters(command, wrapper, flags)


def _check_files(files: list[str], command: Callable[..., None]) -> None:
    """A list of files takes in whatever else was not understood."""
    for name in files:
        if name.startswith("-") and name != "-" and not os.path.exists(name):
            flags = ["--" + x.replace("_", "-") for x in inspect.signature(command).parameters]
            flags += ["--sensitivity", "--specificity", "--format", "--output"]
            near = difflib.get_close_matches(name, flags, 1, 0.8)
            raise InputError(f"Unknown option: {name}.{did_you_mean(near[0] if near else None)}")
    for name in files[1:]:
        if name != "-" and not os.path.exists(os.path.expanduser(name)):
            raise InputError(
                f"{name!r} follows no flag, and is no file. Repeat a flag for each value, and quote a name "
                "with spaces."
            )


def _flag(name: str, option: Option) -> inspect.Parameter:
    repeated = option.kind in _REPEATED
    kind: object = list[str] if repeated else {"number": float, "whole": int}.get(option.kind, str)
    text = _WHERE if option.kind == "conditions" else option.help
    text = re.sub(r"`(\w+)`", lambda other: "--" + other[1].replace("_", "-"), text)
    settings = Parameter(
        name="--seed" if name == "key" else None,
        help=text + " Repeat it for more." * repeated,
        group=_GROUPS[option.group],
        json_list=False,
        allow_leading_hyphen=option.kind == "words",
    )
    # Once pydantic is imported, by anyone, cyclopts holds the default to the annotation too.
    annotation = Annotated[(Literal[option.choices] if option.choices else kind) | None, settings]  # type: ignore[valid-type, operator]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


def _conditions(conditions: list[str]) -> dict[str, list[str]]:
    where: dict[str, list[str]] = {}
    spellings: dict[str, str] = {}
    for condition in conditions:
        name, equals, value = condition.partition("=")
        if not equals or name.endswith(("!", "<", ">")):
            raise InputError(f"--where must be like Species=Culex, but is {condition!r}.")
        where.setdefault(spellings.setdefault(name.strip().casefold(), name), []).append(value)
    return where


class _Accuracy(TypedDict):
    sensitivity: float
    specificity: float


@Parameter(name="*", group=METHOD)
@dataclasses.dataclass(frozen=True, kw_only=True)
class Accuracy:
    sensitivity: float = 1.0
    "The chance that a pool with a positive member tests positive."
    specificity: float = 1.0
    "The chance that a pool with none tests negative."

    def keywords(self) -> _Accuracy:
        return {"sensitivity": self.sensitivity, "specificity": self.specificity}


class _Validated(TypedDict):
    sensitivity: str
    specificity: str


@Parameter(name="*", group=METHOD)
@dataclasses.dataclass(frozen=True, kw_only=True)
class ValidatedAccuracy:
    sensitivity: str = "1.0"
    """The chance that a pool with a positive member tests positive. Or validation counts, such as 45/50,
    whose uncertainty the limits then allow for."""
    specificity: str = "1.0"
    "The chance that a pool with none tests negative, or its validation counts."

    def keywords(self) -> _Validated:
        return {"sensitivity": self.sensitivity, "specificity": self.specificity}
