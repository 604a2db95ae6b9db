"""Promises about the project as a whole."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

from tools import manual, surface

ROOT = Path(__file__).parents[1]
LAYERS = (
    *("errors", "core", "assay", "protocols", "models", "inference", "host", "bayes", "design", "studies"),
    *("datasets", "files", "tables", "regression", "plots", "app", "cli", "__main__"),
)


def imports(path, root=ROOT):
    """The module that each import of a file reaches, wherever in the file it stands."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (home_of(alias.name, node.module, root) for alias in node.names)


def home_of(name, module, root):
    """A package's public names load lazily, from the modules that its stub lists."""
    folder = root.joinpath(*module.split("."))
    if (folder / name).is_dir() or (folder / f"{name}.py").exists():
        return f"{module}.{name}"
    stub = folder / "__init__.pyi"
    listed = stub.exists() and re.search(rf"from (\S+) import \(?\s*{name} as", stub.read_text())
    return module + listed[1] if listed else module


def import_graph(package):
    return {
        ".".join(path.relative_to(package.parent).with_suffix("").parts).removesuffix(".__init__"): set(
            imports(path, package.parent)
        )
        for path in package.rglob("*.py")
    }


def test_imports_follow_the_layers():
    for module, imported in import_graph(ROOT / "jaxpool").items():
        allowed = LAYERS[: LAYERS.index(module.split(".")[1]) + 1] if "." in module else ()
        numerical = "host" not in allowed or module.startswith("jaxpool.regression.likelihood")
        for package, *inner in (name.split(".") for name in imported):
            if package == "jaxpool":
                # The package itself reaches every public name, so only the front ends may import it.
                assert (inner[0] if inner else "app") in allowed, f"{module} imports jaxpool {inner}"
            elif numerical:
                assert package not in {"pandas", "pathlib", "rich", "matplotlib"}, (
                    f"{module} imports {package}"
                )


def test_imports_form_no_circle():
    graphlib.TopologicalSorter(import_graph(ROOT / "jaxpool")).prepare()


def test_a_circle_cannot_hide_in_a_function_or_behind_a_lazy_name(tmp_path):
    (package := tmp_path / "toy").mkdir()
    (package / "__init__.pyi").write_text("from .first import verb as verb")
    (package / "first.py").write_text("from toy import second")
    (package / "second.py").write_text("def late():\n    from toy import verb")
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(import_graph(package)).prepare()


def test_the_public_surface_is_kept():
    recorded, present = set(surface.RECORD.read_text().splitlines()), set(surface.lines())
    assert not recorded - present, "A released name, argument or flag is gone or has changed."
    assert not present - recorded, "These are new. If they are to be kept for good, run `make surface`."


@pytest.mark.parametrize("page", manual.pages(), ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(manual.programs, manual.pages())), ids=lambda page: page.name)
def test_the_code_in_the_manual_runs(page, tmp_path):
    printed = manual.run(page, tmp_path)  # which raises if a program fails
    assert printed or "print(" not in page.read_text(encoding="utf-8")
