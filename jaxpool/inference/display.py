"""Results as text and as HTML."""

import html
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxpool.core.arrays import AnyArray
from jaxpool.core.trees import is_traced
from jaxpool.inference.status import Status


class Report(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    notes: Sequence[str] = ()


def cell(value: object) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, int):
        return f"{value:,}"
    if np.asarray(value).ndim:
        return np.array2string(np.asarray(value), precision=4, threshold=6, edgeitems=2).replace("\n", "")
    return "-" if value != value else f"{value:.6g}"


def status_notes(status: AnyArray | int) -> list[str]:
    codes, numbers = np.unique(status, return_counts=True)
    states = [Status(code) for code in codes]
    if np.ndim(status) == 0:
        notes = [f"status: {states[0].label}"]
    else:
        notes = [
            "status: " + ", ".join(f"{n:,} {state.label}" for state, n in zip(states, numbers, strict=True))
        ]
    return notes + [f"{state.label}: {state.advice}" for state in states if state != Status.CONVERGED]


class Displayed:
    """Gives a result readable output in a terminal and in a notebook."""

    def _report(self) -> Report:
        raise NotImplementedError

    def _concrete(self) -> bool:
        leaves = jax.tree.leaves(self)
        return not is_traced(leaves) and all(
            hasattr(x, "__array__") or np.isscalar(x) or x is self for x in leaves
        )

    def __repr__(self) -> str:
        if not self._concrete():
            return f"{type(self).__name__}(traced)"
        title, header, rows, notes = self._report()
        table = [list(header)] + [[cell(value) for value in row] for row in rows]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = [
            "  ".join(
                text.rjust(width) if i else text.ljust(width)
                for i, (text, width) in enumerate(zip(row, widths, strict=True))
            )
            for row in table
        ]
        return "\n".join([title, *lines, *notes])

    def _repr_html_(self) -> str | None:
        if not self._concrete():
            return None
        title, header, rows, notes = self._report()

        def line(values: Sequence[object], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{escape(cell(value))}</{tag}>" for value in values) + "</tr>"

        table = line(header, "th") + "".join(line(row, "td") for row in rows)
        return f"<p><b>{escape(title)}</b></p><table>{table}</table><p>{'<br>'.join(map(escape, notes))}</p>"


def escape(text: str) -> str:
    # A notebook typesets whatever lies between two dollar signs, unless they are in separate elements.
    return html.escape(text).replace("$", "<span>$</span>")
