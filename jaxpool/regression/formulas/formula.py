"""A formula's parts: the result, the fixed terms and the random intercepts."""

import ast
import contextlib
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

from jaxpool.errors import InputError
from jaxpool.files.messages import quoted

if TYPE_CHECKING:
    from formulaic import SimpleFormula
    from formulaic.parser.types import Factor

_NAME = r"\s*(?:`[^`]+`|[\w.]+)\s*"
_RANDOM = re.compile(rf"\(\s*1\s*\|({_NAME}(?:[:/]{_NAME})*)\)")
_NOT_COLUMNS = {"np", "contr", "int", "float", "str", "bool", "Treatment", "Sum", "Poly", "Helmert", "Diff"}
_EXAMPLE = "'Result ~ Region + Year + (1 | Site)'"


class Formula(NamedTuple):
    text: str
    result: str
    fixed: "SimpleFormula"
    columns: list[str]  # that the fixed terms read
    coded: set[str]  # those inside C(...)
    uncoded: set[str]  # those outside it
    levels: list[tuple[str, ...]]  # the columns that together label each random intercept

    @property
    def computed(self) -> bool:
        """Whether any term is Python code."""
        return any(factor.eval_method.value == "python" for term in self.fixed for factor in term.factors)


@contextlib.contextmanager
def as_input_errors(what: str) -> Iterator[None]:
    """A formula is the user's code, so it can fail in any way."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        reason = (str(error).splitlines() or [type(error).__name__])[0]
        raise InputError(f"{what}: {reason}") from None


def parse(text: str) -> Formula:
    import formulaic

    sides = _split(text, "~") if isinstance(text, str) else []
    if len(sides) != 2 or not all(side.strip() for side in sides):
        raise InputError(f"The formula must be text like {_EXAMPLE}, but is {text!r}.")
    if not re.fullmatch(_NAME, sides[0]):
        raise InputError(
            f"The left of ~ must be the column of results, but is {quoted(sides[0].strip())}. Put a name "
            "with spaces in `backticks`."
        )
    right, levels = _without_random(sides[1])
    if any(part.strip() == "." for part in _split(right, "+-*:")):
        raise InputError("The formula must name each covariate, since a dot would take in sizes and ids too.")
    with as_input_errors(f"Cannot read the formula {text!r}"):
        fixed: "SimpleFormula" = formulaic.Formula(right)
        factors = [(factor, _columns(factor)) for term in fixed for factor in term.factors]
    columns = list(dict.fromkeys(name for _, names in factors for name in names))
    coded = {name for factor, names in factors if factor.expr.startswith("C(") for name in names}
    uncoded = {name for factor, names in factors if not factor.expr.startswith("C(") for name in names}
    if (result := _plain(sides[0])) in columns:
        raise InputError(f"The result {quoted(result)} is on both sides of the formula.")
    return Formula(text, result, fixed, columns, coded, uncoded, levels)


def _plain(name: str) -> str:
    return name.strip().strip("`")


def _split(text: str, marks: str, *, keep: bool = False) -> list[str]:
    """At each mark that is outside brackets and quotes. With `keep`, a part starts with its mark."""
    parts, depth, quote = [""], 0, ""
    for letter in text:
        if quote:
            quote = "" if letter == quote else quote
        elif letter in "`'\"":
            quote = letter
        elif letter in marks and not depth:
            parts.append(letter * keep)
            continue
        else:
            depth += (letter in "([{") - (letter in ")]}")
        parts[-1] += letter
    return parts


def _without_random(right: str) -> tuple[str, list[tuple[str, ...]]]:
    kept, levels = [], []
    for part in _split(right, "+-", keep=True):
        term = part.removeprefix("+").strip()
        if found := _RANDOM.fullmatch(term):
            path: tuple[str, ...] = ()
            for step in _split(found[1], "/"):
                path += tuple(map(_plain, _split(step, ":")))
                levels.append(path)
        elif len(_split(term, "|")) > 1 or re.search(r"(?<![\w.])\([^()`]*\|", re.sub(r"\w\(.*\)", "", term)):
            raise InputError(
                f"Cannot fit {quoted(term)}. A random effect must be an intercept, added as (1 | Site) or "
                "(1 | Village/Site)."
            )
        else:
            kept.append(part)
    return "".join(kept).strip() or "1", list(dict.fromkeys(levels))


def _columns(factor: "Factor") -> list[str]:
    """Formulaic's own list loses the dot of `EDUC.`, and the arguments of some functions."""
    if factor.eval_method.value != "python":
        return [factor.expr] if factor.eval_method.value == "lookup" else []
    quoting = r"`([^`]*)`|\bQ\(['\"]([^'\"]*)['\"]\)"
    names = [first or second for first, second in re.findall(quoting, factor.expr)]
    nodes = list(ast.walk(ast.parse(re.sub(quoting, "np", factor.expr).strip(), mode="eval")))
    called = {node.func for node in nodes if isinstance(node, ast.Call)}
    plain = [node.id for node in nodes if isinstance(node, ast.Name) and node not in called]
    return names + [name for name in plain if name not in _NOT_COLUMNS]
