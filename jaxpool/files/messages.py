"""Wording that errors and notices share."""

import contextlib
import contextvars
import difflib
import inspect
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from jaxpool.core.wording import plural as plural
from jaxpool.errors import InputError, Notice
from jaxpool.files.remarks import LISTENER, Remark

if TYPE_CHECKING:
    import pandas as pd

_SUBJECT = contextvars.ContextVar("subject", default="")


@contextlib.contextmanager
def about(file: str | None) -> Iterator[None]:
    """Notices and errors name this file, where it is one of several."""
    prefix = "" if file is None else f"In {file!r}: "
    token = _SUBJECT.set(prefix or _SUBJECT.get())
    try:
        yield
    except InputError as error:
        if prefix and not str(error).startswith("In '"):
            error.args = (prefix + str(error),)
        raise
    finally:
        _SUBJECT.reset(token)


def subject() -> str:
    """Such as "In 'a.csv': ", while one of several files is read."""
    return _SUBJECT.get()


def notify(message: str | Remark, *, groups: "pd.DataFrame | None" = None) -> None:
    """Warn at the caller's line, since Python shows a warning once for each place."""
    remark = Remark(message, groups=groups) if isinstance(message, str) else message
    remark = remark._replace(text=_SUBJECT.get() + remark.text)
    if (heard := LISTENER.get()) is not None:
        heard.append(remark)
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("jaxpool.", "contextlib", "functools")):
        frame, level = frame.f_back, level + 1
    warnings.warn(remark.text, Notice, stacklevel=level)


@contextlib.contextmanager
def flags_as_keywords() -> Iterator[None]:
    """Messages name the command line's flags. This tells a Python caller the keywords."""
    try:
        yield
    except InputError as error:
        if flags := dict.fromkeys(re.findall(r"(?<![\w-])--([a-z][a-z-]*)", str(error))):
            error.add_note("In Python: " + ", ".join(_keyword(flag) + "=" for flag in flags))
        raise


def _keyword(flag: str) -> str:
    return "key" if flag == "seed" else flag.replace("-", "_")


def quoted(value: object) -> str:
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(items: Sequence[object], most: int = 8, total: int | None = None) -> str:
    hidden = (len(items) if total is None else total) - most
    return ", ".join(map(str, items[:most])) + (f" and {hidden:,} more" if hidden > 0 else "")


def closest(word: str, options: Sequence[str]) -> str | None:
    """The option that `word` is most likely a misspelling, or a part, of."""
    plain = {re.sub(r"[\W_]", "", option.casefold()): option for option in options}
    word = re.sub(r"[\W_]", "", word.casefold())
    near = difflib.get_close_matches(word, plain, 1) or [
        key for key in plain if len(word) > 2 and word in key
    ]
    return plain[near[0]] if near else None


def did_you_mean(option: str | None) -> str:
    return "" if option is None else f" Did you mean {quoted(option)}?"
