"""Results, labels and dates."""

import datetime

import pandas as pd
import pytest

from jaxpool import InputError, Notice
from jaxpool.files.cells.dates import PERIODS, period_start
from tests.tables.support import notices, rows


def results(*words, **options):
    return [row[-1] for row in rows("size;result\n" + "".join(f"5;{x}\n" for x in words), **options)]


def periods(*dates, period="day", **options):
    text = "date;size;result\n" + "".join(f"{x};5;0\n" for x in dates)
    return [row[0] for row in rows(text, date="date", period=period, **options)]


@pytest.mark.parametrize(
    "pair",
    [
        "1/0",
        "TRUE/False",
        "yes/NO",
        "Y/n",
        "+/-",
        "+/\u2212",
        " Positive /negative.",
        "POS/neg",
        "Detected/Not  Detected",
        "detected/NOT_DETECTED",
        "Confirmed/Negative",
    ],
)
def test_words(pair):
    assert results(*pair.split("/")) == [1, 0]


@pytest.mark.parametrize(
    "word", ["Pending", "Inconclusive", "ND", "None", "not tested", "not confirmed", "+/-", "?", "weak pos"]
)
def test_an_unknown_word_stops_the_run_until_it_is_settled(word):
    with pytest.raises(InputError, match=r"\(lines 3, 5\).*--positive.*--negative.*--ignore") as caught:
        results(1, word, 0, word.upper())
    assert word in str(caught.value)
    assert results(1, word, 0, positive=word.upper()) == [1, 1, 0]
    assert results(1, word, 0, negative=[word]) == [1, 0, 0]
    with pytest.warns(Notice, match=r"1 row with no result \(line 3\)"):
        assert results(1, word, 0, ignore=word) == [1, 0]


@pytest.mark.parametrize(
    ("words", "options", "message"),
    [
        ((0, 2), {}, "'2' in line 3.*--count"),
        ((0, -1), {}, "'-1' in line 3"),
        ((0, 0.5), {}, "'0.5' in line 3"),
        ((0, 4), {"count": 3}, "more positive pools"),
        (("neg", "pos"), {"count": 3}, "line 3.*several pools"),
        ((0, 1, "-"), {}, "line 4.*dash"),
        ((1, 2), {"positive": 2}, "'1' \\(line 2\\)"),
        ((1, 0), {"negative": 1}, "'0' \\(line 3\\)"),
        ((1, 0), {"positive": 0}, "'1' \\(line 2\\)"),
        ((1,), {"positive": "x", "ignore": "X"}, "both --positive and --ignore"),
        (("", "NA"), {}, "no tested pool"),
    ],
)
def test_results_that_could_be_misread(words, options, message):
    with pytest.raises(InputError, match=message):
        results(*words, **options)


def test_codes_and_counts():
    assert results(1, 2, "2.0", positive=2, negative=1) == [0, 1, 1]
    assert results(1, 2, negative=2) == [1, 0]
    assert results(0, 1, "-", negative="-") == [0, 1, 0]
    assert results(0, 3, "neg", count=3) == [0, 3, 0]
    assert results("pos", "", negative="") == [1, 0]
    with pytest.warns(Notice, match="is a dash"):
        assert results("-", "-") == [0, 0]
    with notices() as said:
        assert results("pos", "") == [1]
    assert '--negative ""' in said[1]


def test_rows_left_out_are_counted_and_the_rest_are_all_kept():
    with notices() as said:
        found = rows("size,result\n5,1\n5,1\n1,0\n0,0\n0,\n0,-\n7,NA\nNA,\n")
    assert found == [(5, 1), (5, 1), (1, 0)]
    assert said == [
        "Left out 2 rows with no result (lines 8, 9).",
        "Left out 3 rows of size 0 or with no pools (lines 5, 6, 7).",
    ]
    with pytest.raises(InputError, match=r"line 3\. A pool of size 0 cannot be positive"):
        rows("size,result\n5,0\n0,1\n")


def test_labels_stay_as_typed():
    labels = ["007", "7", "7.0", "NA", "nan", "None", "TRUE", "1e3", ""]
    found = rows("site,size,result\n" + "".join(f"{x},5,0\n" for x in labels), by="site")
    assert [row[0] for row in found] == [*labels[:-1], None]


def test_labels_that_differ_in_a_full_stop_are_mentioned():
    with pytest.warns(Notice, match=r"'a\.' and 'a' differ only in punctuation"):
        assert len(set(rows("site,size,result\na,5,0\na.,5,0\n", by="site"))) == 2


def test_where():
    text = (
        "site,year,size,result\na,2023,1,0\nb,2024,2,0\nc,2024,3,1\n,2024,4,0\na,2024,5,1\nd,2022,x,Pending\n"
    )
    assert rows(text, where={"year": 2024, "SITE": ["A ", "c"]}) == [(3, 1), (5, 1)]
    assert rows(text, where={"site": ""}) == [(4, 0)]
    for where, message in [
        ({"site": ["a", "e"]}, "never 'e'.*'a', 'b'"),
        ({"site": "b", "year": 2023}, "No row"),
    ]:
        with pytest.raises(InputError, match=message):
            rows(text, where=where)


def test_a_pool_needs_a_cluster():
    with pytest.raises(InputError, match="'trap' is empty in line 3"):
        rows("trap,size,result\na,5,0\n,5,1\n", cluster="trap")


@pytest.mark.parametrize(
    "text",
    [
        *(
            "2024-03-25",
            "2024/3/25",
            "20240325",
            "2024-03-25T23:30:00-08:00",
            "2024-03-25 00:00:00.000",
            "2024年3月25日",
        ),
        *("25/03/2024", "3/25/2024", "25.3.2024", "25-03-2024", "3/25/2024 1:05 PM", "3/25/24", "25032024"),
        *("25 March 2024", "25-Mar-24", "25MAR2024", "March 25th, 2024", "Mon, 25 Mar 2024", "2024-Mar-25"),
        *("45376", "45376.75", "45376,5"),
    ],
)
def test_spellings_of_a_date(text):
    assert periods(text) == ["2024-03-25"]


def test_the_order_comes_from_the_column_or_the_user():
    assert periods("01/02/2024", "13/02/2024") == ["2024-02-01", "2024-02-13"]
    assert periods("01/02/2024", "02/13/2024") == ["2024-01-02", "2024-02-13"]
    assert [periods("01/02/03", date_order=x)[0] for x in ("dmy", "mdy", "ymd")] == [
        "2003-02-01",
        "2003-01-02",
        "2001-02-03",
    ]
    assert periods("01/02/2024", "2023", "", period="year") == ["2024", "2023", None]
    assert periods("2024-03", "Mar 2024", "3/2024", period="month") == ["2024-03"] * 3
    text = "site,date,size,result\na,01/02/2024,5,0\nb,13/02/2024,5,0\nb,soon,5,0\n"
    assert rows(text, date="date", period="month", where={"site": "a"}) == [("2024-02", 5, 0)]


@pytest.mark.parametrize(
    ("dates", "options", "message"),
    [
        (("01/01/2024", "01/02/2024"), {}, "line 3.*--date-order dmy or --date-order mdy"),
        (("01.02.2024", "2024-02-13"), {}, "--date-order"),
        (("25/03/24",), {}, "--date-order dmy or --date-order ymd"),
        (("13/02/2024", "14/02/2024", "02/13/2024"), {}, "line 4.*mixes orders"),
        (("13/02/2024",), {"date_order": "mdy"}, "not a date in the order mdy"),
        *[
            ((x,), {}, "line 2. That is not a date")
            for x in ("2023-02-29", "soon", "2024", "23", "2024-03", "202412")
        ],
        (("2024-03-25",), {"period": "fortnight"}, "period must be one of"),
        (("2024-03-25",), {"period": None}, "both --date"),
    ],
)
def test_dates_are_never_guessed(dates, options, message):
    with pytest.raises(InputError, match=message):
        periods(*dates, **options)


def test_dates_that_a_spreadsheet_half_converted():
    frame = pd.DataFrame({"date": [datetime.date(2024, 1, 2), "13/02/2024"], "size": 5, "result": 0})
    with pytest.raises(InputError, match="swapped"):
        rows(frame, date="date", period="month")


def test_weeks_at_the_turn_of_the_year():
    days = "2020-12-31", "2021-01-02", "2021-01-03", "2021-01-04", "2024-12-29", "2024-12-30"
    assert periods(*days, period="week") == ["2020-W53"] * 3 + ["2021-W01", "2024-W52", "2025-W01"]
    assert periods(*days, period="epiweek") == ["2020-EW53"] * 2 + ["2021-EW01"] * 2 + ["2025-EW01"] * 2


@pytest.mark.parametrize(
    ("period", "frequency"),
    {"day": "D", "week": "W-SUN", "epiweek": "W-SAT", "month": "M", "year": "Y"}.items(),
)
def test_periods_start_where_those_of_pandas_do(period, frequency):
    days = pd.date_range("2014-12-01", "2027-02-01", freq="3D")
    assert [period_start(PERIODS[period](x)) for x in days.date] == list(
        days.to_period(frequency).start_time.date
    )


@pytest.mark.parametrize("letter", "FTN")
def test_a_letter_beside_whole_words_is_not_taken_for_a_result(letter):
    with pytest.raises(InputError, match=f"unknown meaning: '{letter}'"):
        results("Positive", "Negative", letter)
    with pytest.raises(InputError, match=f"unknown meaning: '{letter}'"):
        results("1", "0", letter)
    assert results("Positive", "Negative", letter, negative=letter) == [1, 0, 0]
