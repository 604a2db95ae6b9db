"""One description of a public call, which is run, shown as Python, and shown as a command."""

import dataclasses
import functools
import io
import os
import re
import shlex
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TypeAlias, TypeVar

import jaxpool

T = TypeVar("T")
Files: TypeAlias = Mapping[str, bytes]
Value: TypeAlias = "str | float | File | Call | Sequence[Value] | Mapping[str, Value]"


@dataclasses.dataclass(frozen=True)
class File:
    """An upload. Its name is only ever shown: the contents come from memory."""

    name: str

    @property
    def path(self) -> str:
        return "./" * self.name.startswith(("-", "~")) + self.name

    def open(self, files: Files) -> io.BytesIO:
        stream = io.BytesIO(files[self.name])
        stream.name = self.name
        return stream


@dataclasses.dataclass(frozen=True)
class Call:
    function: str  # within jaxpool, such as "design.detection"
    arguments: Sequence[Value] = ()
    keywords: Mapping[str, Value] = dataclasses.field(default_factory=dict)

    def run(self, files: Files | None = None) -> object:
        function = functools.reduce(getattr, self.function.split("."), jaxpool)
        assert callable(function)
        return self.apply(function, files or {})

    def apply(self, function: Callable[..., T], files: Files) -> T:
        """Another function, with these arguments."""
        return function(
            *(_made(x, files) for x in self.arguments),
            **{name: _made(x, files) for name, x in self.keywords.items()},
        )

    def but(self, **keywords: Value) -> "Call":
        return dataclasses.replace(self, keywords={**self.keywords, **keywords})

    def written(self) -> list[str]:
        return [*map(_written, self.arguments), *(f"{k}={_written(x)}" for k, x in self.keywords.items())]


def _made(value: Value, files: Files) -> object:
    if isinstance(value, File):
        return value.open(files)
    if isinstance(value, Call):
        return value.run(files)
    return [_made(x, files) for x in value] if isinstance(value, list) else value


def _written(value: Value) -> str:
    if isinstance(value, Call):
        return f"jp.{value.function}({', '.join(value.written())})"
    if isinstance(value, list):
        return _written(value[0]) if len(value) == 1 else f"[{', '.join(map(_written, value))}]"
    return repr(value.path if isinstance(value, File) else value)


@dataclasses.dataclass(frozen=True)
class Request:
    """A call, and the command that makes it."""

    call: Call
    words: Sequence[str]  # such as "design", "power"
    flags: Mapping[str, Value]
    files: Sequence[File] = ()

    @classmethod
    def of_table(cls, function: str, word: str, files: list[File], options: Mapping[str, Value]) -> "Request":
        """Where a table is read, the flags are the keywords."""
        return cls(Call(function, [files], options), [word], options, files)

    def python(self) -> str:
        lines = "".join(f"    {x},\n" for x in self.call.written())
        return f"import jaxpool as jp\n\nresult = jp.{self.call.function}(\n{lines})\nprint(result)"

    def command(self, windows: bool = os.name == "nt") -> str:
        """For a POSIX shell, or on Windows for PowerShell."""
        flags = (word for name, value in self.flags.items() for word in _flag(name, value))
        words = ["jaxpool", *self.words, *(x.path for x in self.files), *flags]
        return " ".join(map(_for_powershell if windows else shlex.quote, words))


def _flag(name: str, value: Value) -> Iterator[str]:
    flag = "--seed" if name == "key" else "--" + name.replace("_", "-")
    if value is True:
        yield flag
    elif isinstance(value, Mapping):
        for column, labels in value.items():
            assert isinstance(labels, list)
            yield from _flag(name, [f"{column}={label}" for label in labels])
    elif isinstance(value, list):
        for each in value:
            yield from _flag(name, each)
    else:
        text = value.path if isinstance(value, File) else str(value)
        # A word that starts with a dash would be taken for a flag, and PowerShell drops an empty one.
        yield from [f"{flag}={text}"] if text[:1] in ("", "-") else [flag, text]


def _for_powershell(word: str) -> str:
    if re.fullmatch(r"(--)?[A-Za-z][\w-]*|\w[\w./]*", word) and not re.fullmatch(r"0\d.*", word):
        return word
    return "'" + re.sub("['\u2018-\u201b]", r"\g<0>\g<0>", word) + "'"
