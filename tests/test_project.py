"""Promises about the project as a whole."""

import ast
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from tools import api, surface

ROOT = Path(__file__).parents[1]
LAYERS = [
    ["errors"],
    ["core"],
    ["assay"],
    ["protocols"],
    ["models"],
    ["inference"],
    ["host"],
    ["bayes", "design", "studies", "datasets"],
    ["files"],
    ["tables"],
    ["regression"],
    ["plots"],
    ["cli"],
    ["__main__", "__init__"],
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names}
PAGES = sorted([ROOT / "README.md", *(ROOT / "docs").glob("*.md")])


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_follow_the_layers():
    for path in (ROOT / "jaxpool").rglob("*.py"):
        rank = RANK[path.relative_to(ROOT / "jaxpool").parts[0].removesuffix(".py")]
        for package, _, rest in (name.partition(".") for name in imports(path)):
            if package == "jaxpool":
                # A top-level name, such as `fit`, counts as the top layer.
                assert RANK.get(rest.partition(".")[0], RANK["cli"]) <= rank, f"{path} imports {rest}"
            elif rank <= RANK["inference"]:
                assert package not in {"pandas", "pathlib", "rich", "matplotlib"}, f"{path} imports {package}"


def test_the_public_surface_is_kept():
    recorded, present = set(surface.RECORD.read_text().splitlines()), set(surface.lines())
    assert not recorded - present, "A released name, argument or flag is gone or has changed."
    assert not present - recorded, "These are new. If they are to be kept for good, run `make api`."


def test_the_api_reference_is_current():
    assert api.PAGE.read_text(encoding="utf-8").split() == api.page().split(), "Run `make api`."


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "python") or blocks(page, "sh")],
    ids=lambda page: page.name,
)
def test_the_code_in_the_manual_runs(page, tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    commands = [["-m", *shlex.split(line, comments=True)] for line in lines if line.startswith("jaxpool ")]
    environment = os.environ | {"MPLBACKEND": "agg", "XDG_CACHE_HOME": str(tmp_path)}
    for arguments in [["-c", "\n".join(blocks(page, "python"))], *commands]:
        done = subprocess.run(
            [sys.executable, *arguments],
            cwd=tmp_path,
            env=environment,
            capture_output=True,
            text=True,
            check=False,
        )
        assert done.returncode == 0, done.stderr
