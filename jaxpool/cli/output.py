"""The options of every command that writes a table."""

import contextlib
import dataclasses
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from cyclopts import Group, Parameter

from jaxpool.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

OUTPUT = Group("Output", sort_key=4)
_SUFFIXES = {".csv": "csv", ".json": "json", ".xlsx": "xlsx", ".txt": "table"}
_PICTURES = (".png", ".svg", ".pdf")


@Parameter(name="*", group=OUTPUT)
@dataclasses.dataclass(frozen=True, kw_only=True)
class Output:
    format: Literal["table", "csv", "json", "xlsx"] | None = None
    "By default the ending of --output decides, and without that it is a table."
    output: Path | None = None
    "A file to write, in place of standard output."

    def check(self, *inputs: str | Path) -> None:
        """Call this before the work, so that none is wasted."""
        if self.output is not None:
            check_target("--output", self.output, *inputs)
        ending = self.output and _SUFFIXES.get(self.output.suffix.lower())
        if ending and (ending == "xlsx") != (self._format() == "xlsx"):
            raise InputError(
                f"A file of --format {self.format} would not open as {str(self.output)!r}. Change one."
            )
        if self._format() == "xlsx" and self.output is None:
            raise InputError("--format xlsx needs --output FILE.")

    def check_plot(self, plot: Path | None, *inputs: object) -> None:
        if plot is None:
            return
        check_target("--plot", plot, *(x for x in inputs if isinstance(x, str)))
        if plot.suffix.lower() not in _PICTURES:
            raise InputError(f"--plot must end in {', '.join(_PICTURES)}, but is {str(plot)!r}.")
        if self.output is not None and plot.resolve() == self.output.resolve():
            raise InputError("--plot and --output name the same file.")

    def write(self, frame: "pd.DataFrame") -> None:
        from jaxpool.files.writing import as_file, printable, render
        from jaxpool.host.files import write_atomically

        if self.output is None:
            data = render(frame, self._format())
            data = printable(data.decode()).encode() if sys.stdout.isatty() else data
            _print(data, for_people=self._format() == "table")
        else:
            write_atomically(self.output, as_file(frame, self._format()))

    def _format(self) -> str:
        if self.format is not None or self.output is None:
            return self.format or "table"
        if self.output.suffix.lower() not in _SUFFIXES:
            raise InputError(f"--output does not end in {', '.join(_SUFFIXES)}, so give --format.")
        return _SUFFIXES[self.output.suffix.lower()]


def _print(data: bytes, *, for_people: bool) -> None:
    """A terminal gets what it can show, and a program gets UTF-8."""
    if not hasattr(sys.stdout, "buffer"):
        sys.stdout.write(data.decode())
        return
    sys.stdout.flush()
    try:
        sys.stdout.buffer.write(
            data.decode().encode(sys.stdout.encoding, "backslashreplace") if for_people else data
        )
        sys.stdout.buffer.flush()
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"Cannot write to standard output: {error.strerror}.") from None


def check_target(flag: str, path: Path, *inputs: str | Path) -> None:
    """Refuse a file that cannot be written, or that is an input under any name."""
    if os.path.isdir(path) or not os.path.isdir(path.parent):
        raise InputError(f"{flag} {str(path)!r} must be a file in a folder that exists.")
    for source in inputs:
        same = False
        with contextlib.suppress(OSError, ValueError, AttributeError):  # one of them is not a file yet
            found = os.fstat(sys.stdin.fileno()) if source == "-" else os.stat(os.path.expanduser(source))
            same = path.is_file() and os.path.samestat(found, path.stat())
        if same:
            raise InputError(
                f"{flag} {str(path)!r} is the input file, and would overwrite it. Choose another name."
            )
