"""`Any` switches mypy off for all that it touches, so each use is listed here with its reason."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "jaxpool"
ALLOWED = {
    "core/trees.py": {"static"},  # it stands for a field's default, of whatever type
    "studies/spec.py": {"_Table"},  # what tomllib returns
    "assay.py": {"Assay.tree_flatten", "Assay.tree_unflatten"},  # JAX can put any object in a leaf's place
}


def users_of_any(source):
    """The functions, fields and aliases that mention `Any`, however it is spelled."""
    tree = ast.parse(source)
    imported = [node for node in ast.walk(tree) if isinstance(node, ast.alias) and node.name == "Any"]
    spellings = {"Any"} | {node.asname for node in imported if node.asname}

    def mentions(node):
        if isinstance(node, ast.Constant) and isinstance(node.value, str) and "Any" in node.value:
            try:
                return mentions(ast.parse(node.value, mode="eval"))
            except SyntaxError:  # prose
                return False
        name = getattr(node, "id", None) or getattr(node, "attr", None)
        return name in spellings or any(map(mentions, ast.iter_child_nodes(node)))

    def users(body, prefix):
        for node in body:
            if isinstance(node, ast.ClassDef):
                yield from users([*node.bases, *node.body], f"{prefix}{node.name}.")
            elif mentions(node):
                yield prefix + (getattr(node, "name", None) or ast.unparse(node).split()[0].rstrip(":"))

    return set(users(tree.body, ""))


def test_any_stands_only_where_it_is_listed():
    for path in PACKAGE.rglob("*.py"):
        name, source = path.relative_to(PACKAGE).as_posix(), path.read_text(encoding="utf-8")
        assert users_of_any(source) <= ALLOWED.get(name, set()), f"Give a real type in {name}."


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("Values: TypeAlias = Any", {"Values"}),
        ("Values = typing.Any | None", {"Values"}),
        ("Values: TypeAlias = 'dict[str, Any]'", {"Values"}),
        ("from typing import Any as Values\ndef f(x: Values): ...", {"f"}),
        ("class Fit:\n    params: Any", {"Fit.params"}),
        ("def f(x: AnyArray):\n    'Any array will do.'", set()),
    ],
)
def test_any_cannot_hide_under_another_name(source, expected):
    assert users_of_any(source) == expected
