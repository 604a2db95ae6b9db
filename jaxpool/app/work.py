"""Work that is done away from the page."""

import dataclasses
import logging
from collections.abc import Callable
from typing import Generic, TypeAlias, TypeVar

from jaxpool.errors import InputError
from jaxpool.files.remarks import Question, Remark, Unsettled, listening

T = TypeVar("T")
_MOST_JOBS = 2  # of a kind: one that was regretted, and the one that is wanted
Runner: TypeAlias = Callable[[Callable[[], None]], None]  # starts a job, and redraws when it has ended


@dataclasses.dataclass(frozen=True)
class Outcome(Generic[T]):
    key: object  # what was asked for
    value: T | None = None
    remarks: list[Remark] = dataclasses.field(default_factory=list)
    error: str = ""
    question: Question | None = None


class Slot(Generic[T]):
    """Keeps the outcome of the latest request. A job cannot be stopped, so one that is overtaken runs on."""

    def __init__(self, runner: Runner):
        self._runner, self._running = runner, list[object]()
        self._wanted: object = None
        self.last: Outcome[T] | None = None

    def get(self, key: object, job: Callable[[], T]) -> Outcome[T] | None:
        """The outcome for `key`, or None while it is not ready."""

        def run() -> None:
            outcome = attempt(key, job)
            if key == self._wanted:
                self.last = outcome
            self._running.remove(key)

        self._wanted = key
        if key not in self._running and len(self._running) < _MOST_JOBS and self._for(key) is None:
            self._running.append(key)
            self._runner(run)
        return self._for(key)

    def _for(self, key: object) -> Outcome[T] | None:
        last = self.last
        return last if last is not None and last.key == key else None


def attempt(key: object, job: Callable[[], T]) -> Outcome[T]:
    with listening() as heard:
        try:
            return Outcome(key, job(), list({x.text: x for x in heard}.values()))
        except (InputError, ImportError) as error:
            question = error.question if isinstance(error, Unsettled) else None
            return Outcome(key, error=str(error), question=question)
        except MemoryError:
            return Outcome(key, error="There is not enough memory. Use fewer rows, or ask for less.")
        except Exception as error:  # the page must outlive a fault of ours
            logging.getLogger("jaxpool").exception("The page's work failed.")
            return Outcome(key, error=f"jaxpool failed here ({type(error).__name__}). Your choices are kept.")
