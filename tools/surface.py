"""Every public name, parameter, field and flag. `python -m tools.surface` adds new ones to the record."""

import dataclasses
import enum
import functools
import importlib
import inspect
import re
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

RECORD = Path(__file__).parents[1] / "tests" / "public_surface.txt"


def exported(module: str = "jaxpool") -> Iterator[tuple[str, Any]]:
    """Functions and classes by their full names, a package at a time."""
    package = importlib.import_module(module)
    values = {name: getattr(package, name) for name in sorted(package.__all__, key=str.lower)}
    yield from ((f"{module}.{name}", x) for name, x in values.items() if not isinstance(x, types.ModuleType))
    for value in values.values():
        if isinstance(value, types.ModuleType):
            yield from exported(value.__name__)


def fields(kind: type) -> list[str]:
    if issubclass(kind, enum.Enum):
        return [f"{member.name} = {member.value}" for member in kind]
    names = (
        [x.name for x in dataclasses.fields(kind)]
        if dataclasses.is_dataclass(kind)
        else getattr(kind, "_fields", ())
    )
    return [name for name in names if not name.startswith("_")]


def attributes(kind: type) -> list[str]:
    """Those that the docstring lists, which is the only record of a plain class's."""
    section = inspect.cleandoc(kind.__doc__ or "").partition("Attributes:\n")[2].partition("\n\n")[0]
    return re.findall(r"^    (\w+):", section, re.MULTILINE)


def members(kind: type) -> dict[str, Any]:
    """Public methods and properties that jaxpool defines."""
    found = {}
    for base in reversed(kind.__mro__):
        if base.__module__.startswith("jaxpool") and not issubclass(base, tuple):
            found |= {name: x for name, x in vars(base).items() if not name.startswith(("_", "tree_"))}
    wanted = types.FunctionType | classmethod | staticmethod | property | functools.cached_property
    return {name: getattr(kind, name) for name, x in sorted(found.items()) if isinstance(x, wanted)}


def takes_arguments(member: Any) -> bool:
    """Some of NumPyro's properties can be called too."""
    return callable(member) and not isinstance(member, property)


def is_made_by_users(value: Any) -> bool:
    """Results and errors are made by the library, so their constructors are not public."""
    from jaxpool.inference.display import Displayed

    return not (inspect.isclass(value) and issubclass(value, Displayed | tuple | Exception | enum.Enum))


def signature(value: Any) -> inspect.Signature:
    """Without annotations or `self`."""
    found = inspect.signature(value.__init__ if inspect.isclass(value) else value)
    kept = [x.replace(annotation=x.empty) for x in found.parameters.values() if x.name != "self"]
    return found.replace(parameters=kept, return_annotation=found.empty)


def _parameters(name: str, value: Any) -> Iterator[str]:
    for position, parameter in enumerate(signature(value).parameters.values()):
        yield f"{name}({'*' if parameter.kind is parameter.KEYWORD_ONLY else position}, {parameter})"


def _flags(name: str, app: Any) -> Iterator[str]:
    yield name
    for command in app:
        if not command.startswith("-"):
            yield from _flags(f"{name} {command}", app[command])
    if app.default_command is not None:
        for argument in app.assemble_argument_collection():
            if not argument.children and argument.show:
                yield f"{name} {argument.name}{' (required)' * argument.required}"
                yield from (f"{name} {argument.name} {choice}" for choice in argument.get_choices() or ())


def lines() -> Iterator[str]:
    """One for each thing that a program could depend on, so that an addition changes no other line."""
    from jaxpool.cli.running import _app
    from jaxpool.inference import estimators
    from jaxpool.inference.intervals import methods as intervals
    from jaxpool.inference.tests import comparison, likelihood_tests

    for name, value in exported():
        yield name
        if is_made_by_users(value):
            yield from _parameters(name, value)
        if inspect.isclass(value):
            yield from (f"{name}.{field}" for field in fields(value) or attributes(value))
            for member, method in members(value).items():
                yield f"{name}.{member}"
                yield from _parameters(f"{name}.{member}", method) if takes_arguments(method) else ()
    methods = {
        "interval": intervals.METHODS,
        "point_estimate": estimators.ESTIMATORS,
        "compare": comparison.METHODS,
        "likelihood_test": likelihood_tests.METHODS,
    }
    yield from (f"jaxpool.{name}(method={method!r})" for name, known in methods.items() for method in known)
    yield from _flags("$ jaxpool", _app())


if __name__ == "__main__":
    recorded = RECORD.read_text().splitlines() if RECORD.exists() else []
    RECORD.write_text("\n".join(sorted({*recorded, *lines()})) + "\n")
