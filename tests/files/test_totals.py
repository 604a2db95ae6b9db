"""Rows of totals, wherever their label is."""

import pandas as pd
import polars as pl
import pytest

from jaxpool import Notice
from tests.files.test_workbooks_and_frames import xlsx
from tests.tables.support import notices, rows, stream

DATA = [["id", "site", "size", "result"], [1, "A", 10, 1], [2, "B", 15, 0]]


def as_text(table):
    return "".join(",".join(map(str, row)) + "\n" for row in table)


FORMS = {
    "text": as_text,
    "pandas": lambda table: pd.read_csv(stream(as_text(table))),
    "polars": lambda table: pl.read_csv(as_text(table).encode()),
    "workbook": lambda table: xlsx(Pools=table),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("label", ["Total", "Grand total", "A total"])
def test_a_total_labelled_in_a_column_that_is_not_read(form, label):
    with pytest.warns(Notice, match="Left out .* holding totals"):
        assert rows(FORMS[form]([*DATA, [3, label, 25, 1]])) == [(10, 1), (15, 0)]


@pytest.mark.parametrize("form", FORMS)
def test_a_note_that_says_total_loses_no_row(form):
    with pytest.warns(Notice, match="Kept .* as data"):
        assert rows(FORMS[form]([*DATA, [4, "total", 30, 1]])) == [(10, 1), (15, 0), (30, 1)]
    with notices() as found:
        assert len(rows(FORMS[form]([*DATA, [3, "Total RNA", 25, 1], [4, "Total RNA", 5, 0]]))) == 4
    assert not found


def test_a_total_far_down_a_file():
    table = [DATA[0], *([i, "Summer Hill", 2, 0] for i in range(700)), ["", "Total", 1400, 0]]
    with pytest.warns(Notice, match="Left out line 702"):
        assert len(rows(as_text(table))) == 700


def test_a_short_table_whose_last_row_adds_up():
    text = "site,size,count,result\na,50,10,1\nb,50,10,2\n{},50,20,3\n"
    with pytest.warns(Notice, match="Left out line 4"):
        assert len(rows(text.format("All"), count="count")) == 2
    with pytest.warns(Notice, match="line 4 as data, though it sums the others"):
        assert len(rows(text.format(""), count="count")) == 3


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("label", ["Total", "Sum", "All", "Total (all sites)"])
def test_a_subtotal_for_each_year(form, label):
    year = [["A", 10, 1], ["B", 15, 0], [label, 25, 1]]
    table = [["year", *DATA[0][1:]], *([number, *row] for number in (2023, 2024) for row in year)]
    with pytest.warns(Notice, match="Left out .* holding totals"):
        assert rows(FORMS[form](table)) == [(10, 1), (15, 0)] * 2


@pytest.mark.parametrize(
    "text",
    [
        "id,size,result,note\n1,50,0,\n2,50,1,total RNA again\n3,50,0,\n",
        "id,size,result,note\n1,50,0,\n2,50,0,total RNA again\n3,50,0,\n",
        "id,size,result,note\n1,10,0,\n2,20,0,\n3,40,0,total RNA again\n",
        "id,size,result,note\n1,10,neg,\n2,20,neg,\n3,30,pos,total\n",
        "diagnosis,size,result\nAML,10,0\nALL,10,0\nCML,10,1\n",
    ],
)
def test_a_real_pool_is_not_lost_to_a_chance_match(text):
    with notices():
        assert len(rows(text)) == 3
