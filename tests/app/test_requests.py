"""The page's call, its command and its Python text give the same result."""

import shlex
import threading

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jaxpool.app import pictures
from jaxpool.app.choices.calls import File, Request
from jaxpool.app.choices.form import Field, Form
from jaxpool.app.choices.plans import TOPICS
from jaxpool.app.screens import grids
from jaxpool.app.work import Slot
from jaxpool.files.messages import notify
from jaxpool.files.remarks import Remark, listening
from jaxpool.files.writing import render
from tests.app.support import Visitor, by_command, by_python

pytestmark = pytest.mark.filterwarnings("ignore::jaxpool.Notice")

AWKWARD = """--help,it's "$(x)",trap,day,a=b,size,result
-a,x y,T1,2024-06-03,1,10,Pos
-a,x y,T2,2024-06-03,1,10,
-a,`z`,T1,2024-07-01,1,10,-?
b,`z`,T1,2024-07-01,1,10,neg
b,x y,T2,2024-07-01,1,20,Pos
b,x y,T2,2024-07-08,1,20,neg
c,x y,T2,2024-07-08,1,20,neg
"""


@pytest.mark.parametrize(
    "choices",
    [
        {"threshold": "1 in 2,000", "per": "10000", "level": "90%", "side": "upper"},
        pytest.param({"view": "index", "period": "month", "varying_catch": "yes"}, marks=pytest.mark.slow),
        pytest.param({"view": "compare", "contrast": "ratio", "sensitivity": "0,9"}, marks=pytest.mark.slow),
    ],
)
def test_the_three_forms_of_an_analysis_agree(choices, tmp_path):
    (path := tmp_path / "-my pools.csv").write_text(AWKWARD)
    odd = {"where": "--help", "only:--help": ["-a", "b"], "word:-?": "ignore", "empty": "negative"}
    visitor = Visitor(path).set(odd | choices, by='it\'s "$(x)"').to_results()
    request, found = visitor.now.request, visitor.now.table()
    assert found.value is not None, found.error
    assert by_command(request.command(windows=False), tmp_path) == render(found.value, "csv").decode()
    pd.testing.assert_frame_equal(by_python(request.python(), tmp_path), found.value)
    assert "There is no picture" not in visitor.text()
    report = visitor.downloads.files[f"jaxpool-{visitor.now.view}.html"]().decode()
    assert found.value["method"][0] in report
    assert "data:image/png" in report


_HEAVY = {"clusters": {"largest_size": "12"}, "power": {}}


@pytest.mark.parametrize(
    "topic", [pytest.param(x, marks=[pytest.mark.slow] * (x != "clearance")) for x in TOPICS]
)
def test_the_three_forms_of_a_design_agree(topic, tmp_path):
    choices = {f"{topic}:{name}": x for name, x in (_HEAVY.get(topic, {}) | {"sensitivity": "95%"}).items()}
    visitor = Visitor().act(go="plan").set(choices, topic=topic)
    assert "What this assumes" not in visitor.text()
    text, request = visitor.act(calculate=True).text(), visitor.visit.plan()
    answer = visitor.visit.answer(request).value
    assert "sensitivity 0.95" in text
    assert visitor.downloads.files[f"jaxpool-{topic}.png"]().startswith(b"\x89PNG")
    assert by_command(request.command(windows=False), tmp_path, "--format", "table") == f"{answer}\n"
    assert str(by_python(request.python(), tmp_path)) == str(answer)
    assert "What this assumes" not in visitor.set({f"{topic}:sensitivity": "90%"}).text()


def test_the_curve_of_a_plan_is_binomial():
    choices = {"clearance:acceptance_number": "2", "clearance:sensitivity": "95%"}
    visit = Visitor().act(go="plan").set(choices, topic="clearance").visit
    answer = visit.answer(visit.plan()).value
    curve = pictures.curve(answer, visit.plan())
    expected = stats.binom.cdf(2, answer.pools, 0.95 * (1 - (1 - np.array(curve.x)) ** 100))
    np.testing.assert_allclose(curve.y, expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("kind", "text", "value"),
    [
        *(("share", x, 0.0005) for x in ("0.05%", "0,05 %", "1/2000", "1 in 2,000", "5 per 10 000", "5e-4")),
        *(("share", x, None) for x in ("5", "1/0", "1/2.000", "-1%", "nan", "1e999", "2**3", "9" * 5000)),
        *(("whole", x, None) for x in ("2.5", "1,000", "1.000", "ten")),
        ("whole", " 25 ", 25),
        ("accuracy", "45 of 50", "45/50"),
        ("accuracy", "90%", 0.9),
    ],
    ids=lambda x: str(x)[:12],
)
def test_what_is_typed_is_read_in_one_way_or_refused(kind, text, value):
    form, field = Form({"x": [text]}), Field("X", kind)
    assert form.fault("x", field) if value is None else form.value("x", field) == value


def test_each_shell_gets_its_own_quotes():
    request = Request.of_table("estimate", "estimate", [File("~a.csv")], {"by": ["it's $x", "007", ""]})
    assert shlex.split(request.command(windows=False))[2:] == [
        "./~a.csv",
        "--by",
        "it's $x",
        "--by",
        "007",
        "--by=",
    ]
    assert request.command(windows=True) == "jaxpool estimate './~a.csv' --by 'it''s $x' --by '007' '--by='"


def test_a_status_and_a_notice_stand_under_the_row_that_they_concern():
    table = pd.DataFrame({"site": ["<a>", "b", "c"], "pools": 2, "positive_pools": [1, 0, 1]})
    table = table.assign(prevalence=[0.012345, 0, 1234.6], status=["converged", "boundary", "not identified"])
    remarks = [Remark("Give --correlation.", groups=table[["site"]][2:]), Remark("About all.")]
    _, _, first, second, zero, third, note = str(grids.results(table, remarks, 0.95)).split("<tr")
    assert "&lt;a&gt;" in first
    assert "0.0123<" in first
    assert ">b<" in second
    assert "No pool was positive" in zero
    assert "1,235<" in third
    assert "Do not report: these data cannot determine it. See note 1." in note


def test_a_job_that_is_overtaken_does_not_hold_up_or_replace_the_next():
    slot = Slot((waiting := []).append)
    assert [slot.get(x, x.upper) for x in "abbc"] == [None] * 4
    slow, quick = waiting
    quick()
    slot.get("c", "c".upper)
    waiting[2]()
    slow()
    assert slot.get("c", None).value == "C"


def test_each_thread_hears_only_its_own_notices():
    def other():
        with listening():
            notify("theirs")

    with listening() as heard:
        (thread := threading.Thread(target=other)).start()
        thread.join()
        notify("ours")
    assert heard == [Remark("ours")]


@pytest.mark.slow
def test_the_trend_is_that_of_its_command_and_starts_with_the_latest_period(tmp_path):
    rows = [f"2024-{month:02}-15,10,20,{x}" for month, x in ((5, 0), (6, 3), (8, 12))]
    (path := tmp_path / "season.csv").write_text("\n".join(["day,size,pools,positive", *rows]))
    visitor = Visitor(path).set(view="trend", step="month", ahead="1", threshold="1%").to_results()
    request, table, text = visitor.now.request, visitor.now.table().value, visitor.text()
    assert by_command(request.command(windows=False), tmp_path) == render(table, "csv").decode()
    said = [
        "Chance it is rising",
        "2024-09",
        "A forecast.",
        "2024-08",
        "2024-07",
        "rests on the curve",
        "2024-05",
    ]
    assert sorted(said, key=text.index) == said
    assert visitor.downloads.files["jaxpool-trend.png"]().startswith(b"\x89PNG")
