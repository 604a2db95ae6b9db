"""The work that a study has finished, and its checkpoint file. docs/studies.md describes the format."""

import json
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TypedDict

import numpy as np

from jaxpool.errors import InputError
from jaxpool.host.files import write_atomically
from jaxpool.studies.describing import digest
from jaxpool.studies.identity import identify
from jaxpool.studies.metrics import SUMS
from jaxpool.studies.plan import Outcome, Plan, Task

_FORMAT, _VERSION = "jaxpool study checkpoint", 1


class _Content(TypedDict):
    study: dict[str, str]
    done: list[list[list[int]]]
    sums: dict[str, list[list[float]]]


class Ledger:
    def __init__(self, plan: Plan, path: Path | None):
        self.plan, self.path = plan, path
        self.sums = np.zeros((len(plan.scenarios), len(plan.estimators), len(SUMS)))
        self.done: list[list[list[int]]] = [[] for _ in plan.scenarios]  # ranges of replicates
        # Chunks in which an estimator raised are never saved, so that a later run tries them again.
        self.unsaved = np.zeros_like(self.sums)
        self.errors: dict[tuple[int, str], str] = {}
        self._next_save = 0.0
        if path is not None:
            self._study = identify(plan)
            if path.exists():
                self._load(path)
            else:
                self.save()  # an unwritable place shows before any work is done

    def gaps(self) -> Iterator[Task]:
        """The ranges of replicates that are still to do."""
        for index, scenario in enumerate(self.plan.scenarios):
            edges = [0, *(edge for span in self.done[index] for edge in span), self.plan.datasets(scenario)]
            spans = zip(edges[::2], edges[1::2], strict=True)
            yield from (Task(index, start, stop) for start, stop in spans if start < stop)

    def add(self, outcome: Outcome) -> None:
        scenario, start, stop = outcome.task
        if outcome.errors:
            self.unsaved[scenario] += outcome.sums
            self.errors |= {(scenario, name): message for name, message in outcome.errors.items()}
            return
        merged: list[list[int]] = []
        for span in sorted([*self.done[scenario], [start, stop]]):
            merged[-1:] = (
                [[merged[-1][0], span[1]]] if merged and merged[-1][1] == span[0] else [*merged[-1:], span]
            )
        self.done[scenario], self.sums[scenario] = merged, self.sums[scenario] + outcome.sums
        if time.monotonic() >= self._next_save:
            self.save()

    def save(self) -> None:
        if self.path is None:
            return
        started = time.monotonic()
        sums = {name: self.sums[..., i].tolist() for i, name in enumerate(SUMS)}
        content = {"study": self._study, "done": self.done, "sums": sums}
        text = json.dumps(
            {"format": _FORMAT, "version": _VERSION, "sha256": digest(content), "content": content}
        )
        write_atomically(self.path, text.encode() + b"\n")
        # Every chunk is saved, unless the grid is so large that saving would take over the run.
        spent = time.monotonic() - started
        self._next_save = time.monotonic() + (10 * spent if self.sums.size > 10**5 else 0)

    def _load(self, path: Path) -> None:
        content = _read(path)
        if differing := [name for name, value in self._study.items() if content["study"].get(name) != value]:
            raise InputError(
                f"The checkpoint {str(path)!r} is from a different study. It differs in "
                f"{', '.join(differing)}. Restore them, or choose another checkpoint file."
            )
        self.done, self.sums = content["done"], np.stack([content["sums"][name] for name in SUMS], axis=-1)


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
