"""MkDocs hooks that add the README, the notebooks and the API reference to the pages in docs/."""

import re
import sys
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"


def _for_site(link: str) -> str:
    return re.sub(r"^(\.\./)?(docs/)?", "", link).replace(".ipynb", ".md")


def on_config(config: MkDocsConfig) -> None:
    """The README's tables of pages are the navigation."""
    links = re.findall(r"^\| \[([^]]+)\]\(([^)]+)\)", README.read_text(encoding="utf-8"), re.MULTILINE)
    manual, notebooks = (
        [{title: _for_site(link)} for title, link in links if link.startswith(folder)]
        for folder in ("docs/", "notebooks/")
    )
    config.nav = [
        {"Home": "index.md"},
        {"Manual": manual},
        {"Notebooks": notebooks},
        {"API reference": "api.md"},
    ]


def on_files(files: Files, config: MkDocsConfig) -> None:
    sys.path.insert(0, str(ROOT))
    from tools import api

    added: dict[str, str | bytes] = {"index.md": README.read_text(encoding="utf-8"), "api.md": api.page()}
    for path in ROOT / "LICENSE", *(ROOT / "examples").glob("*.*"):
        added[path.relative_to(ROOT).as_posix()] = path.read_bytes()
    for path in (ROOT / "notebooks").glob("*.ipynb"):
        text, extras = MarkdownExporter().from_filename(str(path), {"output_files_dir": path.stem})
        added[f"notebooks/{path.stem}.md"] = text
        added |= {f"notebooks/{name}": picture for name, picture in extras["outputs"].items()}
    for name, content in added.items():
        files.append(File.generated(config, name, content=content))


def on_page_markdown(markdown: str, *, page: Page, **_: object) -> str:
    """Links are written for the repository, where the pages lie in other folders."""
    up = "../" * page.file.src_uri.count("/")
    return re.sub(r"(?<=\]\()(\.\.|docs|notebooks)/[^)]*", lambda x: up + _for_site(x[0]), markdown)
