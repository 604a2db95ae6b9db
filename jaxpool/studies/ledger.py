"""The work that a study has finished, and its checkpoint file. docs/studies.md describes the format."""

import errno
import json
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NotRequired, TypedDict, TypeVar

import numpy as np

from jaxpool.errors import InputError, Notice
from jaxpool.host.files import write_atomically
from jaxpool.studies.describing import digest
from jaxpool.studies.identity import identify
from jaxpool.studies.metrics import SUMS
from jaxpool.studies.plan import Outcome, Plan, Task

_FORMAT, _VERSION = "jaxpool study checkpoint", 1
_PATIENCE = 5.0  # seconds. A virus scanner or a backup can hold a file for a moment, above all on Windows.

R = TypeVar("R")


class _Content(TypedDict):
    study: dict[str, str]
    done: list[list[list[int]]]
    sums: dict[str, list[list[float]]]
    nesting: NotRequired[str]
    raised: NotRequired[list[tuple[int, str, int, str]]]


class Ledger:
    def __init__(self, plan: Plan, path: Path | None):
        self.plan, self.path = plan, path
        self.sums = np.zeros((len(plan.scenarios), len(plan.estimators), len(SUMS)))
        self.done: list[list[list[int]]] = [[] for _ in plan.scenarios]  # ranges of replicates
        # Chunks that an estimator could not do at all are never saved, so that a later run tries them again.
        self.unsaved = np.zeros_like(self.sums)
        self._raised: list[tuple[int, str, int, str]] = []  # scenario, estimator, replicate and message
        self._raised_unsaved: list[tuple[int, str, int, str]] = []
        self._next_save, self._behind = 0.0, False
        self._failing_since: float | None = None
        if path is not None:
            self._study, self._nesting = identify(plan)
            if path.exists():
                self._load(path)
            else:
                _patiently(self._write)  # an unwritable place shows before any work is done

    def gaps(self) -> Iterator[Task]:
        """The ranges of replicates that are still to do."""
        for index, scenario in enumerate(self.plan.scenarios):
            edges = [0, *(edge for span in self.done[index] for edge in span), self.plan.datasets(scenario)]
            spans = zip(edges[::2], edges[1::2], strict=True)
            yield from (Task(index, start, stop) for start, stop in spans if start < stop)

    def add(self, outcome: Outcome) -> None:
        scenario, start, stop = outcome.task
        raised = [(scenario, name, *first) for name, first in outcome.raised.items()]
        if outcome.retry:
            self.unsaved[scenario] += outcome.sums
            self._raised_unsaved = _earliest(self._raised_unsaved + raised)
            return
        self._raised = _earliest(self._raised + raised) if raised else self._raised
        merged: list[list[int]] = []
        for span in sorted([*self.done[scenario], [start, stop]]):
            merged[-1:] = (
                [[merged[-1][0], span[1]]] if merged and merged[-1][1] == span[0] else [*merged[-1:], span]
            )
        self.done[scenario], self.sums[scenario] = merged, self.sums[scenario] + outcome.sums
        self._behind = self.path is not None
        if self._behind and time.monotonic() >= self._next_save:
            self._try_to_save()

    def errors(self) -> dict[tuple[int, str], str]:
        """By scenario and estimator, what it raised on the earliest replicate."""
        return {(i, name): message for i, name, _, message in _earliest(self._raised + self._raised_unsaved)}

    def _try_to_save(self) -> None:
        """The next chunk tries again, so a locked file holds up nothing."""
        try:
            self._write()
        except InputError as error:
            self._failing_since = self._failing_since or time.monotonic()
            if time.monotonic() > self._failing_since + _PATIENCE:
                self._failing_since = np.inf
                warnings.warn(f"{error} The study goes on, and will keep trying.", Notice, stacklevel=5)

    def close(self) -> None:
        """A file that cannot be written must not cost the results too."""
        try:
            if self._behind:
                _patiently(self._write)
        except InputError as error:
            warnings.warn(f"{error} The checkpoint lacks the latest work.", Notice, stacklevel=4)

    def _write(self) -> None:
        assert self.path is not None
        started = time.monotonic()
        sums = {name: self.sums[..., i].tolist() for i, name in enumerate(SUMS)}
        content: dict[str, object] = {"study": self._study, "done": self.done, "sums": sums}
        content |= {"nesting": self._nesting, "raised": self._raised}
        text = json.dumps(
            {"format": _FORMAT, "version": _VERSION, "sha256": digest(content), "content": content}
        )
        write_atomically(self.path, text.encode() + b"\n")
        self._behind, self._failing_since = False, None
        # Every chunk is saved, unless the grid is so large that saving would take over the run.
        spent = time.monotonic() - started
        self._next_save = time.monotonic() + (10 * spent if self.sums.size > 10**5 else 0)

    def _load(self, path: Path) -> None:
        content = _patiently(lambda: _read(path))
        stored = content["study"]
        differing = [name for name in self._study | stored if stored.get(name) != self._study.get(name)]
        if not differing and content.get("nesting", self._nesting) != self._nesting:
            differing = ["the indentation of a function"]
        if differing:
            raise InputError(
                f"The checkpoint {str(path)!r} is from a different study. It differs in "
                f"{', '.join(differing)}. Restore them, or choose another checkpoint file."
            )
        self.done, self.sums = content["done"], np.stack([content["sums"][name] for name in SUMS], axis=-1)
        self._raised = [(i, name, at, message) for i, name, at, message in content.get("raised", [])]


def _earliest(raised: list[tuple[int, str, int, str]]) -> list[tuple[int, str, int, str]]:
    return list({each[:2]: each for each in sorted(raised, key=lambda each: -each[2])}.values())


def _patiently(action: Callable[[], R]) -> R:
    """Again and again while the file may only be locked."""
    deadline = time.monotonic() + _PATIENCE
    while True:
        try:
            return action()
        except InputError as error:
            cause = error.__context__
            locked = isinstance(cause, OSError) and cause.errno in (
                None,
                errno.EACCES,
                errno.EAGAIN,
                errno.EBUSY,
            )
            if not locked or time.monotonic() > deadline:
                raise
        time.sleep(0.05)


def split(gap: Task, chunk: int) -> Iterator[Task]:
    """Equal parts, since a short last one would need a compilation of its own."""
    length = gap.stop - gap.start
    parts = -(-length // chunk)
    for i in range(parts):
        yield Task(gap.scenario, gap.start + length * i // parts, gap.start + length * (i + 1) // parts)


def _read(path: Path) -> _Content:
    remedy = "It was left as it is. Move it away to start afresh."
    try:
        stored = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read the checkpoint {str(path)!r}: {error.strerror}.") from None
    except (ValueError, RecursionError):
        stored = None
    if not isinstance(stored, dict) or stored.get("format") != _FORMAT:
        raise InputError(f"{str(path)!r} is damaged, or is not a study checkpoint. {remedy}")
    if stored.get("version") != _VERSION:
        raise InputError(
            f"The checkpoint {str(path)!r} has format version {stored.get('version')!r}, and "
            "this jaxpool reads "
            f"version {_VERSION}. Upgrade jaxpool."
        )
    if stored.get("sha256") != digest(stored.get("content")):
        raise InputError(f"The checkpoint {str(path)!r} is damaged: its checksum does not match. {remedy}")
    return stored["content"]
