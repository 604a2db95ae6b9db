"""Runs the code in a page of the manual.

`python -m tools.manual REVISION` runs that release's pages with its own package and with this one, and prints
where their output differs.
"""

import difflib
import io
import os
import re
import shlex
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]


def pages(root: Path = ROOT) -> list[Path]:
    return sorted([root / "README.md", *(root / "docs").glob("*.md")])


def _blocks(page: Path, language: str) -> list[str]:
    text = page.read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def programs(page: Path) -> list[list[str]]:
    """Python's arguments for the page's code, as one program, and for each of its commands."""
    code = "\n".join(_blocks(page, "python"))
    lines = "".join(_blocks(page, "sh")).replace("\\\n", "").splitlines()
    commands = [["-m", *shlex.split(line, comments=True)] for line in lines if line.startswith("jaxpool ")]
    return [["-c", code]] * bool(code) + commands


def run(page: Path, folder: Path, *, package: Path = ROOT, examples: Path = ROOT / "examples") -> str:
    """What the page prints when it runs in an empty folder, with the jaxpool that lies in `package`."""
    (folder / "examples").symlink_to(examples)
    settings = {"MPLBACKEND": "agg", "XDG_CACHE_HOME": str(folder), "PYTHONPATH": str(package)}
    printed = ""
    for arguments in programs(page):
        done = subprocess.run(
            [sys.executable, *arguments],
            cwd=folder,
            env=os.environ | settings,
            capture_output=True,
            text=True,
            check=False,
        )
        if done.returncode:
            raise RuntimeError(f"The code of {page.name} failed:\n{done.stderr}")
        printed += done.stdout
    return printed


def compare(revision: str) -> None:
    archive = subprocess.run(["git", "archive", revision], cwd=ROOT, capture_output=True, check=True).stdout
    with tempfile.TemporaryDirectory() as scratch, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(release := Path(scratch, "release"), filter="data")
        for page in filter(programs, pages(release)):
            then, now = (
                run(page, Path(tempfile.mkdtemp(dir=scratch)), package=root, examples=release / "examples")
                for root in (release, ROOT)
            )
            changes = difflib.unified_diff(then.splitlines(), now.splitlines(), revision, "now", lineterm="")
            print(f"== {page.name}", "\n".join(changes) or "The same output", sep="\n", flush=True)


if __name__ == "__main__":
    compare(sys.argv[1])
