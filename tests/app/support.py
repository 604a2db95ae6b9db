"""A visit with no browser, and what its command and Python text give."""

import contextlib
import html
import io
import re
import shlex
from pathlib import Path

import pandas as pd

from jaxpool.app.screens.drawing import draw
from jaxpool.app.screens.sharing import Downloads
from jaxpool.app.visit import Visit
from tests.cli.support import run

CASES = Path(__file__).parents[1] / "tables" / "cases"


class Visitor:
    """Its work is done at once, on this thread."""

    def __init__(self, *paths, **texts):
        self.visit = Visit(lambda job: job())
        if paths or texts:
            self.upload(*paths, **texts)

    def upload(self, *paths, **texts):
        files = {x.name: x.read_bytes() for x in paths} | {f"{k}.csv": x.encode() for k, x in texts.items()}
        self.visit.receive(files)
        self.visit.settle()
        return self

    def act(self, **action):
        self.visit.act(action)
        self.visit.settle()
        return self

    def set(self, more=None, **choices):
        choices |= more or {}
        return self.act(set={name: [x] if isinstance(x, str) else x for name, x in choices.items()})

    def to_results(self):
        return self.act(go="check").act(go="results")

    @property
    def now(self):
        return self.visit.analysing()

    def html(self):
        self.downloads = Downloads("files")
        return draw(self.visit, self.downloads).get_html_string()

    def text(self):
        words = re.sub(r"<[^>]*>", " ", re.sub(r"</?b>", "", self.html()))
        return " ".join(html.unescape(words).split())


def by_command(command, folder, *more):
    """The CSV that a command prints, run in this folder."""
    with contextlib.chdir(folder):
        outcome = run(*shlex.split(command)[1:], *(more or ("--format", "csv")))
    assert outcome.code == 0, outcome.err
    return outcome.out


def by_python(text, folder):
    names = {}
    with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()):
        exec(text, names)
    return names["result"]


def table_of(csv):
    return pd.read_csv(io.StringIO(csv.decode("utf-8-sig") if isinstance(csv, bytes) else csv))
