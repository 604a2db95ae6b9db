"""`jaxpool app` when it cannot start, and what it imports when it can."""

import socket
import subprocess
import sys

import pytest

from tests.app.support import CASES
from tests.cli.support import run


def test_a_busy_port_says_what_to_do():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        outcome = run("app", "--no-browser", "--port", taken.getsockname()[1])
    assert outcome.code == 2
    assert "is in use" in outcome.err
    assert "leave out --port" in outcome.err
    assert "from 1 to 65535" in run("app", "--port", 70000).err


def test_a_missing_extra_says_what_to_do(monkeypatch):
    monkeypatch.setitem(sys.modules, "shiny", None)
    monkeypatch.delitem(sys.modules, "jaxpool.app.server.site", raising=False)
    outcome = run("app", "--no-browser")
    assert outcome.code == 2
    assert "pip install 'jaxpool[app]'" in outcome.err


@pytest.mark.slow
def test_the_first_page_needs_no_heavy_library():
    code = "import sys, jaxpool.cli, jaxpool.app.server.site as x; x.site(1); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not {"jax", "pandas", "numpy", "matplotlib"} & set(loaded.split())


def test_the_other_commands_work_once_shiny_has_brought_in_pydantic():
    import pydantic  # noqa: F401

    assert "Give --size" in run("estimate", CASES / "totals.csv", "--result", "positive_pools").err
