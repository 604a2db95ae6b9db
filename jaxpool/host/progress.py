"""A progress bar that appears only once a run has proved long."""

import sys
import time
from typing import Self

_PATIENCE = 5.0  # seconds


class Progress:
    """`show` is True, False, or None for a long run in a terminal or a notebook. It draws on stderr."""

    def __init__(self, label: str, total: int, show: bool | None):
        watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
        self._delay = 0.0 if show else _PATIENCE if show is None and watched else float("inf")
        self._label, self._total, self._done = label, total, 0
        self._start: float | None = None
        self._shown = ""

    def __enter__(self) -> Self:
        return self

    def advance(self, steps: int) -> None:
        self._done += steps
        now = time.monotonic()
        self._start = self._start or now  # the first step includes compiling, which says nothing of the rest
        share = min(self._done / self._total, 1)
        line = f"\r{self._label} [{'#' * int(30 * share):<30}] {share:4.0%}"
        if now - self._start >= self._delay and line != self._shown:
            print(line, end="", file=sys.stderr, flush=True)
            self._shown = line

    def __exit__(self, *exception: object) -> None:
        if self._shown:
            print(file=sys.stderr)
