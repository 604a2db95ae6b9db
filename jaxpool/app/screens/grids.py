"""Tables, with results and statuses in plain words."""

import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import NamedTuple

import numpy as np
import pandas as pd
from htmltools import HTML, Tag, tags

from jaxpool.app.screens.messages import plain
from jaxpool.files.cells.labels import label_of
from jaxpool.files.remarks import Remark
from jaxpool.files.table import Table, text_of

MOST_ROWS = 300
_FIRST_ROWS, _MOST_COLUMNS = 5, 60
_IN_SIGHT = 8  # rows, without scrolling the table
_HEADINGS = {
    "pools": "Pools",
    "positive_pools": "Positive pools",
    "individuals": "Individuals",
    "abundance": "Caught per trap night",
    "vector_index": "Vector index",
    "p_value": "p-value",
    "adjusted_p_value": "Adjusted p-value",
    "probability_rising": "Chance it is rising",
    "probability_above": "Chance it is above the threshold",
    "verdict": "Against the threshold",
}
_LIMITS = {"lower": "upper", "vector_index_lower": "vector_index_upper"}
_CAPTIONED = ("method", "status", "per", "threshold", *_LIMITS.values())
_VERDICTS = {"below": "Below", "above": "Above", "inconclusive": "Cannot tell"}
_UNSOUND = {
    "not identified": "Do not report: these data cannot determine it",
    "not converged": "Do not report: the calculation failed",
    "undefined": "This method has no answer here",
}


class Cell(NamedTuple):
    text: str
    style: str = ""


def grid(headings: Sequence[Cell], rows: Iterable[Sequence[Cell]], name: str) -> Tag:
    """Joined as text, since thousands of tags would be slow. Every cell is escaped here.

    A cell beyond the headings is a note. It goes under its row, where no narrow window can hide it.
    """
    head = "".join(f'<th scope="col" class="{x.style}">{escape(x.text)}</th>' for x in headings)
    cells = [f'<td data-heading="{escape(x.text)}"' for x in headings]
    cells.append(f'</tr><tr class="note"><td colspan="{len(headings)}"')
    lines = (
        "".join(
            f'{start} class="{x.style}">{escape(x.text)}</td>' for start, x in zip(cells, row, strict=False)
        )
        for row in rows
    )
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    table = HTML(f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>")
    return tags.div(table, class_="grid", role="region", aria_label=name, tabindex="0")


def first_rows(head: Table, used: set[str]) -> Tag:
    columns = list(head.columns.values())[:_MOST_COLUMNS]
    styles = ["used" if x.name in used else "" for x in columns]
    rows = (
        [Cell(text_of(x.cells[x.codes[row]])[:80], style) for x, style in zip(columns, styles, strict=True)]
        for row in range(min(len(head), _FIRST_ROWS))
    )
    return grid([Cell(x.name, style) for x, style in zip(columns, styles, strict=True)], rows, "First rows")


def number(value: float) -> str:
    """Three significant digits, but every digit of a whole part."""
    if math.isnan(value):
        return "–"
    if math.isinf(value):
        return "no limit"
    if value == 0 or abs(value) >= 100:
        return f"{value + 0.0:,.0f}"
    return f"{value:.{2 - math.floor(math.log10(abs(value)))}f}" if abs(value) >= 1e-7 else f"{value:.2e}"


def scale_words(per: float) -> str:
    return {1: "", 100: " (%)"}.get(int(per), f" per {per:,.0f}")


def split(table: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The labels, and the results. A label may have the name of a result that this table lacks."""
    names = list(table)
    at = names.index("second") + 1 if "positive_pools" not in names else names.index("pools")
    return table.iloc[:, :at], table.iloc[:, at:]


def results(
    table: pd.DataFrame, remarks: Sequence[Remark], level: float, hidden: tuple[str, ...] = ()
) -> Tag:
    """Columns whose names start as those of `hidden` do are left to the downloads."""
    labels, values = split(table.head(MOST_ROWS))
    per = scale_words(values["per"].iloc[0] if "per" in values else 1)
    names = [x for x in values if x not in _CAPTIONED and not x.startswith(hidden)]
    words = _HEADINGS | dict.fromkeys(_LIMITS, f"{100 * level:g}% limits")
    words |= {"prevalence": f"Prevalence{per}", "difference": f"Difference{per}"}
    headings = [Cell(str(x)) for x in labels] + [
        Cell(words.get(x, x.replace("_", " ").capitalize()), "n") for x in names
    ]
    concerned = [_concerned(labels, x) for x in remarks]
    rows = []
    for i, (label, row) in enumerate(zip(labels.to_numpy(object), values.to_dict("records"), strict=True)):
        notes = ", ".join(str(n) for n, rows in enumerate(concerned, 1) if rows[i])
        said = ". ".join(filter(None, [_status(row), notes and f"See note {notes}"]))
        note = [Cell(said + ".", "warn" * bool(row.get("status") in _UNSOUND or notes))] * bool(said)
        rows.append([*(Cell(label_of([x]), "label") for x in label), *(_cell(row, x) for x in names), *note])
    cut = f" These are the first {MOST_ROWS}: the Excel and CSV tables have all." * (len(table) > MOST_ROWS)
    return tags.div(
        grid(headings, rows, "Results"),
        tags.p(f"The table has {len(table):,} rows.{cut}", class_="hint") if len(table) > _IN_SIGHT else None,
        tags.ol(*(tags.li(*plain(x.text)) for x in remarks), class_="notice notes") if remarks else None,
    )


def _cell(row: Mapping[str, object], name: str) -> Cell:
    value, faint = row[name], " faint" * (row.get("status") in _UNSOUND)
    if name == "verdict":
        return Cell(_VERDICTS[value], f"n verdict {value}") if isinstance(value, str) else Cell("–", "n")
    if not isinstance(value, float):
        return Cell(f"{value:,}" if isinstance(value, int) else text_of(value), "n")
    if name in _LIMITS:
        upper = row[_LIMITS[name]]
        assert isinstance(upper, float)
        return Cell("–" if math.isnan(value) else f"{number(value)} to {number(upper)}", "n" + faint)
    if name.startswith("probability") and not math.isnan(value):
        return Cell(
            "over 99%" if value > 0.99 else "under 1%" if value < 0.01 else f"{value:.0%}", "n" + faint
        )
    if name.endswith("p_value") and value < 0.001:
        return Cell("< 0.001", "n" + faint)
    main = name in ("prevalence", "difference", "ratio", "vector_index")
    return Cell(number(value), "n" + " main" * main + faint)


def _status(row: Mapping[str, object]) -> str:
    if row.get("status") == "forecast":
        return "A forecast"
    if row.get("status") == "no pools":
        borrowed = isinstance(estimate := row.get("prevalence"), float) and not math.isnan(estimate)
        return "Nothing was tested" + ", so this rests on the curve alone" * borrowed
    if row.get("status") != "boundary":
        return _UNSOUND.get(str(row.get("status")), "")
    if "pools" not in row:
        return "One group has no positive pool, or no negative one, or clusters that do not differ"
    if row["positive_pools"] == 0:
        return "No pool was positive, so go by the upper limit"
    if row["positive_pools"] == row["pools"]:
        return "Every pool was positive, so go by the lower limit"
    if row["prevalence"] == 0:
        return "The test's errors could explain every positive"
    return "No sign that clusters differ" if row.get("correlation") == 0 else "An estimate is at its bound"


def _concerned(labels: pd.DataFrame, remark: Remark) -> list[bool]:
    """The rows whose labels are among a notice's groups."""
    if remark.groups is None:
        return [False] * len(labels)
    groups = remark.groups.loc[:, ~remark.groups.columns.duplicated()]
    sides = [labels]
    if others := [x for x in groups if x not in labels]:  # a pair is concerned if either of its groups is
        sides = [labels.rename(columns={x: others[0]}) for x in ("first", "second") if x in labels] or sides
    found = np.zeros(len(labels), bool)
    for side in sides:
        shared = [x for x in groups if x in side]
        known = set(map(label_of, groups[shared].to_numpy(object)))
        found |= [label_of(row) in known for row in side[shared].to_numpy(object)]
    return found.tolist()
