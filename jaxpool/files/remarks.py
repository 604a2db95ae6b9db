"""What a notice or an error knows, as data, for a front end that shows more than a line of text."""

import contextlib
import contextvars
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

from jaxpool.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


class Question(NamedTuple):
    """Something that the table does not show, and that the user can say."""

    option: str  # that takes the answer, or "words" for results that need `positive`, `negative` or `ignore`
    answers: Sequence[str] = ()  # that would fit, or those words
    evidence: str = ""


class Unsettled(InputError):
    """An error that the answer to a question may settle."""

    def __init__(self, message: str, question: Question | None = None):
        super().__init__(message)
        self.question = question


def refusal(message: str, question: Question | None) -> InputError:
    return InputError(message) if question is None else Unsettled(message, question)


class LeftOut(NamedTuple):
    rows: int
    reason: str  # such as "with no result"
    places: str
    advice: str = ""


class Remark(NamedTuple):
    """A notice, and what it is about."""

    text: str
    left_out: LeftOut | None = None
    groups: "pd.DataFrame | None" = None  # the labels of those that it concerns
    remedy: Mapping[str, str | list[str]] | None = None  # options that would settle a doubt
    question: Question | None = None


LISTENER = contextvars.ContextVar[list[Remark] | None]("listener", default=None)


@contextlib.contextmanager
def listening() -> Iterator[list[Remark]]:
    """Gathers this thread's notices, in the place of warnings, whose filters all threads share."""
    token = LISTENER.set(heard := list[Remark]())
    try:
        yield heard
    finally:
        LISTENER.reset(token)
