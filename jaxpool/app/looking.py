"""What the reader sees in the uploads, before anything is estimated."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple, Unpack

import numpy as np
import pandas as pd

from jaxpool.app.choices.calls import File, Files
from jaxpool.app.choices.form import Choices
from jaxpool.app.choices.guesses import guess
from jaxpool.assay import Assay
from jaxpool.errors import InputError
from jaxpool.files.cells.labels import read_labels
from jaxpool.files.header import Wanted
from jaxpool.files.remarks import Unsettled, listening
from jaxpool.files.sources import Source, read_tables
from jaxpool.files.table import Table, positions, text_of
from jaxpool.tables import reports
from jaxpool.tables.methods import group_data
from jaxpool.tables.options import RetestOptions
from jaxpool.tables.rows.reading import checked
from jaxpool.tables.rows.survey import read_survey

_TRIED_SHEETS, _MOST_LABELS = 8, 2000


class Glimpse(NamedTuple):
    heads: list[Table]  # the first rows of the stacked files, and then of a joined one
    sheets: Sequence[str]
    sheet: str
    likely: Choices

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for head in self.heads for name in head.names if name))

    @property
    def keys(self) -> list[str]:
        return [x for x in self.columns if all(positions(head.names, x) for head in self.heads)]


def _read(files: Files, names: Sequence[str], wanted: Sequence[str], sheet: str, encoding: str) -> Table:
    sources = [File(name).open(files) for name in names]
    return read_tables(sources, Wanted(wanted), sheet or None, encoding or None, None)


def glimpse(files: Files, sheet: str, encoding: str, join: str) -> Glimpse:
    """A sheet that the workbook lacks was chosen for an earlier upload, and is passed over."""
    names = [x for x in files if x != join]

    def first_rows(sheet: str) -> Table:
        with listening():  # the reading proper repeats these notices
            return _read(files, names, [], sheet, encoding).head()

    head, sheets = None, list[str]()
    with listening() as heard:
        try:
            head = _read(files, names, [], "", encoding).head()
        except Unsettled as error:
            if error.question is None or error.question.option != "sheet":
                raise
            sheets += error.question.answers
    sheets = list(dict.fromkeys([*sheets, *(x for y in heard if y.question for x in y.question.answers)]))
    sheet = sheet if sheet in sheets else ""
    # Several workbooks need not name their sheets alike, so the reader chooses in each where it can.
    if not sheet and sheets and (len(names) == 1 or head is None or "result" not in guess(head)):
        sheet = sheets[0]
        for each in sheets[:_TRIED_SHEETS]:
            with contextlib.suppress(InputError):
                if "result" in guess(first_rows(each)):
                    sheet = each
                    break
    heads = [first_rows(sheet) if sheet or head is None else head]
    if join:
        heads.append(_read(files, [join], [], "", encoding).head())
    likely = {name: x for head in reversed(heads) if len(head) for name, x in guess(head).items()}
    found = Glimpse(heads, sheets, sheet, likely)
    if not sheets and not len(heads[0]):
        raise InputError("It has no rows below the names of its columns.")
    if len(files) == 1 and not sheets and len(found.columns) < 2 and "result" not in likely:
        raise InputError(
            "It does not look like a table of results. If it is a zip of tables that have different columns, "
            "unpack it, and choose those that you need."
        )
    return found._replace(likely=likely | {"on": found.keys[:1]})


def labels(files: Files, seen: Glimpse, column: str, encoding: str, join: str) -> list[str]:
    """The different cells of a whole column, in order."""
    ours = bool(positions(seen.heads[0].names, column))
    names = [x for x in files if (x != join) == ours]
    table = _read(files, names, [column], seen.sheet if ours else "", encoding)
    return [text_of(x) for x in read_labels(table.column(column, "--where"))[1].dropna()[:_MOST_LABELS]]


class Overview(NamedTuple):
    totals: pd.DataFrame  # a row for each pathogen: any label, pools, positive pools and individuals
    sizes: pd.Series  # pools, by their size


def overview(source: Source, **reading: Unpack[RetestOptions]) -> Overview:
    """The counts that `estimate` would give for the whole table."""
    survey = read_survey(source, checked(**reading), Assay())
    totals = reports.assemble(survey.labels, reports.counts(survey, group_data(survey, Assay(), "profile")))
    sizes, kind = np.unique(survey.size[survey.count > 0], return_inverse=True)
    return Overview(totals, pd.Series(np.bincount(kind, survey.count[survey.count > 0]), sizes))
