"""Descriptions of objects that change whenever results could, and not with the library's version."""

import ast
import collections
import dataclasses
import datetime
import dis
import functools
import hashlib
import inspect
import json
import numbers
import os
import re
import sys
import textwrap
import types
from collections.abc import Mapping

import jax
import numpy as np

from jaxpool.assay import Assay
from jaxpool.models.base import TallyModel
from jaxpool.models.coinfection.model import Coinfection
from jaxpool.models.custom import CustomModel
from jaxpool.protocols.arrays.data import Arrays
from jaxpool.protocols.custom.data import CustomData
from jaxpool.protocols.custom.protocol import CustomProtocol
from jaxpool.protocols.multiplex.data import MultiplexPools
from jaxpool.protocols.pools.data import Pools
from jaxpool.protocols.retests.data import Retests

_LOADS = ("LOAD_GLOBAL", "LOAD_NAME")


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


class Describer:
    """Turns objects into JSON values. Checkpoints depend on this, so what it gives must never change."""

    def __init__(self) -> None:
        self.known: dict[int, tuple[object, object]] = {}
        self.nesting: set[str] = set()  # of each function's statements, which its description leaves out

    def __call__(self, value: object) -> object:
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, list | tuple):
            return [self(item) for item in value]
        if isinstance(value, Mapping):
            return {str(name): self(item) for name, item in value.items()}
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            return self(jax.random.key_data(value))
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return self(value.tolist())
        if id(value) not in self.known:
            self.known[id(value)] = value, "recursive"
            self.known[id(value)] = value, digest(self(self._contents(value)))
        return self.known[id(value)][1]

    def _contents(self, value: object) -> object:
        if isinstance(value, Pools):
            return ["Pools", value.size, value.count, value.cluster_index, value._positive]
        if isinstance(value, Arrays | Retests):
            layout = value._layout
            own = (
                ("shape", "master", "master_assay", "count")
                if isinstance(value, Arrays)
                else ("tests", "scheme")
            )
            return [*(getattr(layout, name) for name in own), layout.cluster, value._codes, value._extra]
        if isinstance(value, CustomData):
            units = value._layout
            return [units.rule, units.columns, units.width, units.cluster, value._codes]
        if isinstance(value, CustomProtocol):
            return value._functions
        if isinstance(value, Coinfection | MultiplexPools):
            return [type(value).__name__, value.tree_flatten()]
        if isinstance(value, Assay):
            return [value.sensitivity, value.specificity, value.dilution]
        if isinstance(value, CustomModel):
            bounds = value._parameters.lower, value._parameters.upper
            return [value._function, value._sample_prevalence, bounds, value._start, value.assay]
        if isinstance(value, TallyModel):
            return [type(value).__name__, value.assay, *value._settings().items()]
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, types.MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, set | frozenset):
            return sorted(digest(self(item)) for item in value)
        if isinstance(value, type) and _is_users(value.__module__):
            members = {
                name: x
                for name, x in vars(value).items()
                if not name.startswith("__") or inspect.isfunction(x)
            }
            return [value.__name__, value.__bases__, members]
        if isinstance(value, types.ModuleType | type):
            return value.__name__
        if hasattr(value, "to_numpy"):  # a data frame or a series
            return [list(getattr(value, name, ())) for name in ("columns", "index")] + [value.to_numpy()]
        if isinstance(value, property | functools.cached_property):
            return value.fget if isinstance(value, property) else value.func
        if isinstance(value, types.FunctionType) and _is_users(value.__globals__.get("__name__", "__main__")):
            self.nesting |= {_nesting(value)} if value.__name__ != "<lambda>" else set()
            return _function_contents(value)
        if hasattr(value, "__wrapped__") and not _is_users(type(value).__module__):  # as by `jit`
            return value.__wrapped__
        if isinstance(value, types.FunctionType):  # a library's is known by its name
            return [(value.__module__ or "").partition(".")[0], value.__name__]
        if _is_users(type(value).__module__):
            slots = {name: getattr(value, name, None) for name in getattr(value, "__slots__", ())}
            state = getattr(value, "__dict__", slots).items()
            kind, cached = type(value), functools.cached_property
            return [kind, {name: x for name, x in state if not isinstance(getattr(kind, name, None), cached)}]
        if dataclasses.is_dataclass(value):
            # Fields at their defaults are left out, so that more can be added.
            given = ((field, getattr(value, field.name)) for field in dataclasses.fields(value))
            return {
                field.name: x
                for field, x in given
                if not (isinstance(x, str | float | None) and x == field.default)
            }
        if isinstance(value, collections.deque):
            return list(value)
        if isinstance(value, bytes | range | numbers.Number | os.PathLike | datetime.date):
            return str(value)
        public = {name: x for name, x in getattr(value, "__dict__", {}).items() if not name.startswith("_")}
        return [type(value).__name__, public, type(value).__call__ if public and callable(value) else None]


def _is_users(module: str) -> bool:
    """Whether it is a script, a notebook or a file of the user's own, and not an installed library."""
    package = module.partition(".")[0]
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    return package not in ("jaxpool", *sys.stdlib_module_names) and not re.search(
        "(site|dist)-packages", file
    )


def _function_contents(function: types.FunctionType) -> object:
    """Its code, and the values that it reads from outside."""
    codes = _nested(function.__code__)
    names = [name for code in codes for name in code.co_names]
    constants = [x for code in codes for x in code.co_consts if isinstance(x, int | float | str)]
    try:
        text = "".join(inspect.getsource(function).split())
    except OSError:  # typed at a prompt
        text = "".join(code.co_code.hex() for code in codes) + repr((names, constants))
    loaded = {x.argval for code in codes for x in dis.get_instructions(code) if x.opname in _LOADS}
    outside = {name: _used_of(value, names) for name, value in function.__globals__.items() if name in loaded}
    cells = [_used_of(cell.cell_contents, names) for cell in function.__closure__ or ()]
    return [text, outside, cells, function.__defaults__, function.__kwdefaults__]


def _nesting(function: types.FunctionType) -> str:
    """How deep each statement lies, since indenting one changes a function as much as rewriting it."""

    def depths(node: ast.AST, depth: int) -> list[int]:
        inner = (x for child in ast.iter_child_nodes(node) for x in depths(child, depth + 1))
        return [*[depth] * isinstance(node, ast.stmt), *inner]

    try:
        return f"{function.__name__}{depths(ast.parse(textwrap.dedent(inspect.getsource(function))), 0)}"
    except (OSError, SyntaxError):  # typed at a prompt, or with text that cannot be dedented
        return ""


def _used_of(value: object, names: list[str], inside: tuple[object, ...] = ()) -> object:
    """Of a module of the user's own, what a function with these names can read from it."""
    if not isinstance(value, types.ModuleType) or not _is_users(value.__name__) or value in inside:
        return value
    return {name: _used_of(x, names, (*inside, value)) for name, x in vars(value).items() if name in names}


def _nested(code: types.CodeType) -> list[types.CodeType]:
    return [code, *(inner for x in code.co_consts if isinstance(x, types.CodeType) for inner in _nested(x))]
