"""What a new user does first, with an installed jaxpool and no checkout. `check_install.sh` runs it."""

import importlib.resources
import json
import re
import subprocess
import sys
import urllib.request
from pathlib import Path

import jaxpool as jp

JAXPOOL = Path(sys.executable).with_name("jaxpool")
FILE = "pools.csv", "--size", "size", "--count", "count", "--result", "positive", "--format", "json"


def rows(*arguments: str) -> list[dict[str, float]]:
    return json.loads(subprocess.check_output([JAXPOOL, *arguments, "--no-cache"]))


def check_package() -> None:
    assert Path(jp.__file__).is_relative_to(sys.prefix)
    assert importlib.resources.files("jaxpool").joinpath("py.typed").is_file()
    for package in jp, jp.bayes, jp.design, jp.plots, jp.studies, jp.tables:
        for name in package.__all__:
            getattr(package, name)
    try:
        jp.bayes.posterior(jp.Independent(), jp.datasets.maize(), method="quadrature").to_arviz()
    except ImportError as error:
        message = str(error)
    assert "[arviz]" in message, "ArviZ is an extra, and should be missing here."


def check_commands() -> None:
    days = "".join(f"2025-07-{day:02},5,24,3\n" for day in (1, 8, 15, 22))
    Path("pools.csv").write_text("day,size,count,positive\n" + days)
    exact = 1 - (21 / 24) ** (1 / 5)
    assert abs(rows("estimate", *FILE)[0]["prevalence"] - exact) < 1e-12
    weeks = rows("trend", *FILE, "--date", "day", "--plot", "trend.png")
    assert [week["lower"] < exact < week["upper"] for week in weeks] == [True] * 4
    assert Path("trend.png").read_bytes().startswith(b"\x89PNG")


def check_page() -> None:
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with subprocess.Popen(
        [JAXPOOL, "app", "--no-browser", "--no-cache"], stdout=subprocess.PIPE, text=True
    ) as app:
        try:
            address = app.stdout.readline().split()[-1]
            page = direct.open(address, timeout=120).read().decode()
            parts = re.findall(r'<(?:script|link)[^>]* (?:src|href)="(?!data:)([^"]+)"', page)
            assert "jaxpool" in page
            assert parts
            assert all(direct.open(address + part.lstrip("/"), timeout=60).read() for part in parts)
        finally:
            app.terminate()
    assert any(x.name.endswith(".csv") for x in importlib.resources.files("jaxpool.app.examples").iterdir())


if __name__ == "__main__":
    check_package()
    check_commands()
    check_page()
