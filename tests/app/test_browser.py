"""The page in Chromium, from upload to download. All share one server, which these tests start."""

import http.client
import io
import os
import zipfile
from urllib.parse import urlsplit

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

from jaxpool.files import limits
from tests.app.browsing import CHROMIUM, User, chromium, serving
from tests.app.support import CASES, by_command, by_python, table_of

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxpool.Notice")]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("server")


@pytest.fixture(scope="module")
def address(folder, tmp_path_factory):
    place = tmp_path_factory.mktemp("log")
    with (place / "errors").open("w") as errors, serving(folder, errors, XDG_CACHE_HOME=str(place)) as found:
        yield found
    assert "Traceback" not in (place / "errors").read_text()


@pytest.fixture(scope="module")
def context():
    if CHROMIUM is None:
        (pytest.fail if os.environ.get("JAXPOOL_NEEDS_BROWSER") else pytest.skip)("Chromium is not on PATH.")
    with chromium() as browser:
        yield browser.new_context(permissions=["clipboard-read", "clipboard-write"])


@pytest.fixture
def user(context, address):
    """Whatever a test does, the page loads nothing from elsewhere, and its script has no error."""
    yield (user := User(context, address))
    user.page.close()
    assert {urlsplit(x).netloc for x in user.requests if not x.startswith("data:")} == {
        urlsplit(address).netloc
    }
    assert user.faults == []


def checked_table(user, place):
    """The downloads and the numbers on the screen are those of the command and the call that it shows."""
    expected = by_command(user.shown("command"), place)
    assert user.download("CSV table").decode("utf-8-sig") == expected
    table = table_of(expected)
    workbook = pd.read_excel(io.BytesIO(user.download("Excel table")), engine="calamine")
    for name in "prevalence", "lower", "upper":
        np.testing.assert_allclose(workbook[name], table[name], rtol=1e-12)
    np.testing.assert_allclose(by_python(user.shown("python"), place)["upper"], table["upper"], rtol=1e-12)
    cells = user.page.locator('td[data-heading^="Prevalence"], td[data-heading$="limits"]').all_inner_texts()
    seen = [float(x.replace(",", "")) for cell in cells for x in cell.split(" to ")]
    np.testing.assert_allclose(seen, table[["prevalence", "lower", "upper"]].to_numpy().ravel(), rtol=5e-3)
    assert user.download("Picture").startswith(b"\x89PNG")
    assert table["method"][0] in user.download("Report").decode()
    return table


def test_totals(user):
    user.upload(CASES / "totals.csv").press("Next: check")
    assert "Pools 160 Positive pools 13 Individuals 4,600" in user.text()
    table = checked_table(user.press("Next: see").choose("Group by", "district"), CASES)
    expected = [[4.206, 1.307, 9.749], [2.595, 1.248, 4.675]]
    np.testing.assert_allclose(table[["prevalence", "lower", "upper"]], expected, atol=5e-4)
    user.unfold("Repeat this").press("Copy the command")
    expect(user.page.get_by_text("Copied")).to_be_visible()
    assert user.page.evaluate("navigator.clipboard.readText()") == user.shown("command")


def test_rows_of_members(user):
    user.upload(CASES / "member_rows.csv").to_results().choose("Scale", "As a proportion")
    row = checked_table(user, CASES).loc[0, ["pools", "individuals", "prevalence", "lower", "upper"]]
    np.testing.assert_allclose(row.astype(float), [3, 12, 0.0964, 0.0057, 0.3667], atol=5e-5)


def test_chicago_by_species_and_month(user, field_file):
    path = field_file("chicago_west_nile.csv")
    user.upload(path).press("Next: check")
    assert "Pools 10,506 Positive pools 551 Individuals 135,039" in user.text()
    user.press("Next: see").choose("Group by", "Species").choose("Period", "Month")
    table, rows = checked_table(user, path.parent), pd.read_csv(path)
    expected = rows.groupby([rows["Date"].str[:7], "Species"])["WnvPresent"].sum()
    assert table.set_index(["month", "Species"])["positive_pools"].to_dict() == expected.to_dict()


def test_the_bat_workbook(user, field_file, reference):
    path = field_file("bat_coronavirus.xlsx")
    user.upload(path).choose("Pool size", "The same in every row…").type("Pool size, in every row", "3")
    table = checked_table(user.to_results(), path.parent)
    expected = reference("field_files")[path.name]["all"]["prevalence"]
    assert table["prevalence"][0] == pytest.approx(1000 * expected, rel=1e-6)


def test_pending_results_by_keyboard_in_a_narrow_window(user, tmp_path):
    def press_on(words, key="Enter"):
        name = "(x => (x.labels?.[0] ?? x).innerText)(document.activeElement)"
        for _ in range(40):
            user.page.keyboard.press("Tab")
            if user.page.evaluate(name).startswith(words):
                user.page.keyboard.press(key)
                return user.wait()
        pytest.fail(f"Tab never reached {words!r}.")

    def check_screen():
        assert user.page.evaluate("document.documentElement.scrollWidth <= innerWidth")
        unlabelled = "xs => xs.filter(x => !x.labels.length && !x.ariaLabel).length"
        assert user.page.locator("input, select").evaluate_all(unlabelled) == 0

    (path := tmp_path / "lab.csv").write_text(
        "site,size,result\nA,10,Positive\nA,10,Pending\nA,10,Negative\n"
    )
    user.page.set_viewport_size({"width": 360, "height": 700})
    check_screen()
    with user.page.expect_file_chooser() as chooser:
        press_on("Drop your file", "Space")
    chooser.value.set_files(path)
    user.wait()
    check_screen()
    assert "“Pending” means" in press_on("Next: check").text()
    assert "Pools 3 Positive pools 2" in press_on("Positive", "Space").text()
    for _ in range(2):  # the focus stays on the answer while the screen changes
        user.page.keyboard.press("ArrowDown")
        user.wait()
    assert "1 row with no result. Line 3." in user.text()
    check_screen()
    press_on("Next: see")
    press_on("Group by", "ArrowDown")
    check_screen()
    assert "--ignore Pending --by site" in user.shown("command")
    assert checked_table(user, tmp_path)["prevalence"][0] == pytest.approx(1000 * (1 - 0.5**0.1))


def test_a_design_question(user, tmp_path):
    user.press("Design a survey").pick("Question", "Clearance").type("Pool size", "lots")
    assert "Write a number" in user.text()
    user.type("Pool size", "1")
    assert "Test 5,990 pools" in user.text()  # the least n with (1 - 1/2000)^n below 0.05
    assert table_of(by_command(user.shown("command"), tmp_path))["pools"][0] == 5990
    assert user.download("Picture").startswith(b"\x89PNG")
    assert "The test never errs." in user.download("Report").decode()
    # This notice is a warning from below the reader.
    user.unfold("Accuracy of the test").type("Pool size", "100").type("Specificity", "95%")
    assert "False positives alone would fail this plan" in user.text()


def test_hostile_labels_stay_text(user, tmp_path):
    labels = ["<script>window.ran=1</script>", "=A1", "<img src=x onerror=window.ran=1>", r"$\frac$ {0} ';"]
    column, word = '"><b id=own>', "<i id=own>"
    rows = pd.DataFrame({column: labels * 2, "size": 10, "result": [1, 0, 0, 1, 0, 0, 1, word]})
    rows.to_csv(path := tmp_path / "<u id=own>'.csv", index=False)
    for step in (
        lambda: user.upload(path),
        lambda: user.press("Next: check"),
        lambda: user.pick(f"“{word}” means", "Negative"),
        lambda: user.press("Next: see").choose("Group by", column),
    ):
        step()
        assert user.page.locator("#own, main script, img[src=x]").count() == 0
    assert sorted(user.page.locator("td.label").all_inner_texts()) == sorted(labels)
    assert "'=A1" in checked_table(user, tmp_path)[column].tolist()
    assert b"<f>" not in zipfile.ZipFile(io.BytesIO(user.download("Excel"))).read("xl/worksheets/sheet1.xml")
    assert user.page.evaluate("window.ran") is None
    user.page.set_content(user.download("Report").decode())
    assert user.page.locator("#own, script, img[src=x]").count() == 0
    assert labels[0] in user.text("body")


def test_dropped_files_are_stacked_and_a_bad_one_keeps_the_choices(user):
    def drop(files):
        script = """files => {
            const dataTransfer = new DataTransfer();
            for (const name in files) dataTransfer.items.add(new File([files[name]], name));
            document.body.dispatchEvent(new DragEvent("drop", {dataTransfer, bubbles: true}));
        }"""
        user.page.evaluate(script, files)
        return user.wait()

    drop({x: (CASES / x).read_text() for x in ("part1.csv", "part2.csv")}).to_results()
    assert user.choose("Scale", "Per 10,000").page.locator("td.main").inner_text() == "143"
    assert "Could not use notes.pdf" in drop({"notes.pdf": "%PDF-1.7"}).text()
    assert user.press("Results").page.locator("td.main").inner_text() == "143"


def fetch(address, path="/", method="GET", **headers):
    connection = http.client.HTTPConnection(urlsplit(address).netloc, timeout=240)
    try:
        connection.request(method, path, headers={k.replace("_", "-"): x for k, x in headers.items()})
        return connection.getresponse().status
    finally:
        connection.close()


def test_two_tabs_share_nothing_and_no_upload_outlasts_its_tab(user, context, address, folder):
    first = User(context, address).upload(CASES / "totals.csv").to_results()
    link = "/" + first.page.get_by_role("link", name="CSV table").get_attribute("href")
    assert "totals.csv" not in user.press("Data").text()
    assert "member_rows.csv" in user.upload(CASES / "member_rows.csv").text()
    assert "Individuals 4,600" in first.press("Check").text()
    first.press("Next: see")
    assert fetch(address, link) == 200
    assert [x for x in folder.rglob("*") if x.is_file()] == []
    first.page.close()
    for _ in range(600):
        if fetch(address, link) == 404:
            return
        user.page.wait_for_timeout(100)
    pytest.fail("The closed tab's results can still be fetched.")


def test_an_upload_is_held_to_the_limit_and_to_its_own_page(user, address):
    user.press("Data")
    path = f"/tab/{user.page.evaluate('Shiny.shinyapp.config.sessionId')}/upload?name=huge.csv"
    own = address.rstrip("/")
    assert fetch(address, path, "POST", Origin="http://other.invalid") == 403
    assert fetch(address, "/tab/0/upload", "POST", Origin=own) == 404
    assert fetch(address, path, "POST", Origin=own, Content_Length=str(limits.BYTES + 1)) == 413
    user.page.evaluate("send({uploaded: false})")
    assert "huge.csv is larger than the limit of 1 GiB" in user.wait().text()


def test_other_sites_are_refused(address):
    """The names are only headers: every request goes to the server on 127.0.0.1."""
    own, port = address.rstrip("/"), urlsplit(address).port
    assert fetch(address) == fetch(address, Host=f"localhost:{port}") == 200
    assert fetch(address, Host=f"other.invalid:{port}") == fetch(address, Host="127.0.0.1") == 403
    assert fetch(address, "/static/page.js", Sec_Fetch_Site="cross-site") == 403
    socket = {"Upgrade": "websocket", "Connection": "Upgrade", "Sec_WebSocket_Version": "13"}
    socket["Sec_WebSocket_Key"] = "A" * 22 + "=="
    assert fetch(address, "/websocket/", Origin=own, **socket) == 101
    assert fetch(address, "/websocket/", **socket) == 403
    for origin in "http://other.invalid", "null", f"http://127.0.0.1:{port + 1}":
        assert fetch(address, Origin=origin) == fetch(address, "/websocket/", Origin=origin, **socket) == 403
    rebound = {"Host": f"other.invalid:{port}", "Origin": f"http://other.invalid:{port}"}
    assert fetch(address, "/websocket/", **rebound, **socket) == 403
