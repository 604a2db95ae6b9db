"""From an upload to what was read: guesses, questions, doubts and bad files. Nothing here is estimated."""

import json
import re
from html import unescape

import pandas as pd
import pytest

from jaxpool.app.choices import analyses
from jaxpool.app.choices.form import SAME, Form
from jaxpool.app.examples import EXAMPLES
from jaxpool.app.screens.messages import LABELS, plain
from jaxpool.tables.options import IndexOptions, declared
from tests.app.support import CASES, Visitor


def counts(visitor):
    read = visitor.now.overview()
    assert read.value is not None, read.error
    return read.value.totals.iloc[:, -3:].to_numpy().tolist()


@pytest.mark.parametrize(
    ("names", "flags", "expected"),
    [
        (
            "totals",
            "--individuals num_mosquitoes --count num_pools --result positive_pools",
            [[160, 13, 4600]],
        ),
        ("member_rows", "--pool pool_id --size pool_size --result pool_result", [[3, 1, 12]]),
        ("fraction", "--size size --result positive_of_tested", [[65, 3, 650]]),
        ("hint", "--size Total --result 'Test Result'", None),
        ("cascade", "--pool vial_id --size size --target target --result result", None),
        ("part1 part2", "--size size --result result", None),
    ],
)
def test_the_likely_columns_are_filled_in(names, flags, expected):
    visitor = Visitor(*(CASES / f"{name}.csv" for name in names.split()))
    assert visitor.now.reading.command(windows=False).endswith(f".csv {flags}")
    assert expected in (None, counts(visitor))


def test_a_cut_off_is_asked_for_and_never_assumed():
    visitor = Visitor(CASES / "ct.csv")
    assert "Still to fill in or correct: Positive below a Ct of" in visitor.text()
    assert visitor.act(go="check").visit.step == "describe"
    assert visitor.set(positive_below="35,5").now.reading.flags["positive_below"] == 35.5


def test_a_bad_cell_says_what_to_do_next():
    visitor = Visitor(pools="size,result\n50,1\n~50,0\n").set(size="size").act(go="check")
    assert "drop it in again" in visitor.text()
    assert "Do these numbers" not in visitor.text()


@pytest.mark.parametrize("text", ["0.5", "0,1", "5", ".002", "5e-1"])
def test_a_bare_threshold_is_refused_beside_a_scale(text):
    field = analyses.FIELDS["threshold"]
    assert "per 1000" in Form({"threshold": [text]}).fault("threshold", field)
    meant = Form({"threshold": [f"{text} per 1000"]}).value("threshold", field)
    assert meant == pytest.approx(float(text.replace(",", ".")) / 1000)


def test_nothing_is_estimated_before_the_reading_was_seen():
    visitor = Visitor(CASES / "totals.csv")
    assert visitor.act(go="results").visit.step == "describe"
    assert visitor.to_results().visit.step == "results"
    assert visitor.act(go="describe").set(shape="pools").act(go="results").visit.step == "describe"


@pytest.mark.parametrize(
    ("text", "choices", "question", "answer", "expected"),
    [
        (
            "size,result\n5,Pending\n5,pos\n5,neg",
            {},
            "“Pending” means",
            {"word:Pending": "ignore"},
            [2, 1, 10],
        ),
        ("size,result\n5,-\n5,pos", {}, "“-” means", {"word:-": "negative"}, [2, 1, 10]),
        ("size,result\n5,0\n5,2", {}, "Ct values, or numbers", {"word:2": "positive"}, [2, 1, 10]),
        ("size,result\n,1\n5,0", {}, "pool that has no size", {"missing_size": "7"}, [2, 1, 12]),
        ("size\tresult\n1.200\t1\n5\t0", {"size": "size"}, "numbers written", {"decimal": ","}, [2, 1, 1205]),
        (
            "pool,result\nA,1\nA,0\nB,0",
            {"shape": "member", "pool": "pool"},
            "Which result counts",
            {"pool_result": "any"},
            [2, 1, 3],
        ),
    ],
)
def test_what_the_file_does_not_show_becomes_a_question(text, choices, question, answer, expected):
    visitor = Visitor(pools=text).set(choices).act(go="check")
    assert question in visitor.text()
    assert "--" not in visitor.text()
    assert visitor.act(go="results").visit.step == "check"
    assert counts(visitor.set(answer)) == [expected]
    assert "Your answers" in visitor.text()


def test_a_question_survives_among_several_files_and_names_its_own():
    visitor = Visitor(a="size,result\n5,1", b="size,result\n5,0\n5,Lost").act(go="check")
    assert "'Lost' (line 3 of 'b.csv')" in visitor.text()


def test_an_unclear_date_order_is_asked_with_the_orders_that_fit():
    visitor = Visitor(pools="day,size,result\n03/04/2024,5,1\n05/06/2024,5,0").to_results()
    text = visitor.set(period="month").text()
    assert "In which order are the dates written? Column 'day' is '03/04/2024' in line 2." in text
    assert "Month, day, year" in text
    assert "Year, month, day" not in text
    assert "--date-order mdy" in visitor.set(date_order="mdy").now.request.command()


def test_the_meaning_of_a_code_is_not_applied_to_counts():
    visitor = Visitor(pools="size,n,result\n5,4,2\n5,4,0").set({"word:2": "negative"})
    assert counts(visitor.set(shape="pools", count="n")) == [[8, 2, 40]]


def test_every_row_left_out_is_listed_with_its_reason():
    rows = ["A,5,1", *["A,5,"] * 12, "A,0,0", "A,,0", "B,5,0", "Total,70,1"]
    visitor = Visitor(pools="\n".join(["site,size,result", *rows])).act(go="check")
    text = visitor.text()
    assert f"12 rows with no result. Lines {', '.join(map(str, range(3, 15)))}." in text
    assert "1 row of size 0 or with no pools. Line 15." in text
    assert "To count them, set Size to assume. Line 16." in text
    assert "1 row holding totals. Line 18." in text
    assert counts(visitor) == [[2, 1, 10]]
    assert "all where site is not B" in visitor.set({"where": "site", "only:site": "B"}).text()
    assert counts(visitor) == [[1, 0, 5]]


@pytest.mark.parametrize(
    ("name", "choices", "flags"),
    [
        ("totals", {"shape": "pools"}, "--individuals num_mosquitoes --count num_pools"),
        ("member_rows", {"shape": "pool"}, "--pool pool_id --size pool_size"),
        ("cascade", {}, "--screen 'genus screen'"),
    ],
)
def test_a_doubt_comes_with_a_button_that_settles_it(name, choices, flags):
    visitor = Visitor(CASES / f"{name}.csv").set(choices).act(go="check")
    (action,) = re.findall(r'data-do="([^"]*)">Read it that way', visitor.html())
    assert flags in visitor.act(**json.loads(unescape(action))).now.reading.command(windows=False)
    assert "Read it that way" not in visitor.text()


def test_the_sheet_with_results_is_found_and_the_others_are_named(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx", engine="xlsxwriter") as book:
        pd.DataFrame({"About": ["Notes"]}).to_excel(book, sheet_name="Notes", index=False)
        for year, size in ("2023", 5), ("2024", 7):
            pd.DataFrame({"size": size, "result": [0, 1]}).to_excel(book, sheet_name=year, index=False)
    visitor = Visitor(path).act(go="check")
    assert "Only the sheet '2023' was read, and not 'Notes', '2024'." in visitor.text()
    assert counts(visitor.set(sheet="2024")) == [[2, 1, 14]]


def test_a_mixture_of_encodings_is_a_question(tmp_path):
    (path := tmp_path / "a.csv").write_bytes("site,size,result\nSão Tomé,5,1\n".encode() + b"Bogot\xe1,5,0")
    visitor = Visitor(path)
    assert "Which alphabet is the file in?" in visitor.text()
    assert "Bogotá" in visitor.set(encoding="cp1252").text()


def test_retests_count_each_individual_once():
    assert counts(Visitor(tests="ids,result\n1;2;3,1\n1,0\n2,1\n4;5,0")) == [[4, 2, 5]]


def test_a_second_table_can_be_joined():
    visitor = Visitor(results="vial,result\nV1,1\nV2,0", sizes="vial,size\nV2,30\nV1,7").set(join="sizes.csv")
    assert visitor.now.reading.command().endswith("--result result --join sizes.csv --on vial")
    assert counts(visitor) == [[2, 1, 37]]


@pytest.mark.parametrize("bad", ["", "\0\1\2", "<html><table>", "size,result\n", "Dear Ann\nSee below"])
def test_a_bad_file_gives_a_message_and_keeps_the_choices(bad):
    visitor = Visitor(CASES / "totals.csv").set(by="district", per="100")
    before = visitor.now.request
    assert "Could not use bad.csv" in visitor.upload(bad=bad).text()
    assert visitor.now.request == before


def test_choices_go_to_a_file_with_the_same_columns_and_to_no_other():
    visitor = Visitor(a="site,result\nA,1").set({"size:same": "3"}, size=SAME, by="site")
    assert visitor.upload(CASES / "totals.csv").now.request.flags["individuals"] == "num_mosquitoes"
    assert visitor.upload(b="site,result,note\nB,0,").now.request.flags["size"] == 3


def test_what_the_page_never_offered_is_not_believed():
    visitor = Visitor(CASES / "part1.csv", CASES / "part2.csv")
    before = visitor.now.request
    visitor.set(join=str(CASES / "totals.csv"), by="no column", view="regress", encoding="zip", output="x")
    visitor.act(example="../visit.py", go=["results"], set={"by": 3})
    assert visitor.now.request == before


def test_a_screen_that_fails_costs_nothing(monkeypatch, caplog):
    visitor = Visitor(CASES / "totals.csv")
    monkeypatch.setattr("jaxpool.app.screens.drawing.describe", None)
    assert "Your choices are kept. Carry on with totals.csv" in visitor.text()
    assert "TypeError" in caplog.text


@pytest.mark.parametrize("name", EXAMPLES)
def test_each_example_is_ready_to_run(name):
    visitor = Visitor().act(example=name).set({"word:Pending": "ignore"})
    assert "A simulated example" in visitor.text()
    assert visitor.downloads.files[name]() == EXAMPLES[name].contents()
    assert visitor.to_results().visit.step == "results"


@pytest.mark.parametrize(
    "choices",
    [
        {"method": "exact", "cluster": "district"},
        {"method": "cdc", "sensitivity": "90%"},
        {"method": "mir", "sensitivity": "45/50"},
    ],
)
def test_a_method_that_does_not_apply_points_to_one_on_the_page(choices):
    text = Visitor(CASES / "totals.csv").set(choices).to_results().text()
    assert "et Method to 'Maximum likelihood'" in text


def test_messages_name_settings_by_their_labels_and_leave_quoted_text_alone():
    assert declared(IndexOptions).keys() <= LABELS.keys()
    parts = plain("The pool's '--size' repeats. If so, give --pool 'it\\'s' --target \"--by\".")
    said = re.sub("</?b>", "", "".join(map(str, parts)))
    assert said == "The pool's '--size' repeats. If so, set Pool id to 'it\\'s' and Pathogen to \"--by\"."
