"""The waits of `jaxpool app`, as a browser that is already open sees them. It needs Chromium on PATH."""

from benchmarks.harness import ALL_CORES, best, python, report, seconds  # isort: skip

import os
import sys
import tempfile
import time
from pathlib import Path

from tests.app.browsing import CHROMIUM, User, chromium, serving

CHICAGO = Path(__file__).parents[2] / "shared" / "data" / "chicago_west_nile.csv"
# Each changes one setting, and the last returns to the start.
CHANGES = {
    "species": ("Group by", "Species"),
    "species and month": ("Period", "Month"),
    "species and week": ("Period", "Week, from Monday (ISO)"),
    "trap and week": ("Group by", "Trap"),
    "trap": ("Period", "All dates together"),
    "nothing": ("Group by", "Nothing: all together"),
}


def import_time():
    return best(lambda: python("-c", "import jax, pandas"), repeats=2)


def starting(context, folder):
    """From the command to the first screen, and to the first rows of an example that is picked at once."""
    start = time.perf_counter()
    with serving(folder, XDG_CACHE_HOME=folder) as address:
        user = User(context, address)
        user.page.get_by_text("Drop your file here").wait_for()
        page = time.perf_counter() - start
        user.press("A mosquito season").page.close()
        return page, time.perf_counter() - start


def regrouping(user, label, option):
    """The page keeps only its latest table, so each is read and estimated anew."""
    changed = "old => (document.querySelector('#outcome thead')?.textContent ?? old) !== old"
    old, field = user.page.locator("#outcome thead").text_content(), user.field(label)

    def change():
        field.select_option(label=option)
        user.page.wait_for_function(changed, arg=old)

    taken = seconds(change)
    user.wait()  # for the picture
    return taken


def main(context, folder):
    runs = [(*starting(context, folder), import_time()) for _ in range(3)]
    page, rows, imports = map(min, zip(*runs, strict=True))
    report("The page appears", page / imports, "x import", at_most=2, note=f"{page:.1f} s")
    report("An example's first rows, picked at once", rows / imports, "x import", note=f"{rows:.1f} s")
    if not CHICAGO.exists():
        print("The Chicago file is not here.")
        return
    with serving(folder, XDG_CACHE_HOME=folder) as address:
        user = User(context, address).upload(CHICAGO).to_results()
        first, *warm = ([regrouping(user, *change) for change in CHANGES.values()] for _ in range(3))
    for name, *times in zip(CHANGES, *warm, strict=True):
        ratio, note = min(times) / imports, f"{min(times):.2f} s"
        report(f"Chicago, a change to grouping by {name}, warm", ratio, "x import", at_most=1, note=note)
    report("The slowest of those the first time, with no cache", max(first) / imports, "x import")


if __name__ == "__main__":
    if CHROMIUM is None:
        sys.exit("Chromium is not on PATH.")
    # The server and the baseline share one core. The browser may use any.
    if ALL_CORES:
        os.sched_setaffinity(0, ALL_CORES)
    with chromium() as browser, tempfile.TemporaryDirectory() as place:
        if ALL_CORES:
            os.sched_setaffinity(0, ALL_CORES[-1:])
        main(browser.new_context(), place)
