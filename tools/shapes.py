"""Checks jaxpool's jaxtyping annotations while the tests run. Users never pay for them.

A call is checked once it has returned, so bad input still meets the library's own error. Only functions that
mention an array are wrapped, which jaxtyping's own import hook cannot do. Axes and dtypes are checked, and
not whether an array is NumPy's or JAX's: `jit` takes either, and `in_float64` returns either.
"""

import ast
import functools
import importlib.machinery
import inspect
import sys
import types
import typing
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jaxtyping
import numpy as np


class ShapeError(AssertionError):
    """An annotation says something that is not so."""


def install(package: str) -> None:
    """Check every function and method of the modules of `package` that are imported from now on."""
    sys.meta_path.insert(0, _Finder(package))


def checked(function: Callable[..., Any]) -> Callable[..., Any]:
    hints = {name: hint for name, hint in _hints(function).items() if _mentions_array(hint)}
    if not hints:
        return function
    verify = functools.partial(_verify, function, inspect.signature(function), hints)

    def wrapper(*args: Any, **kwargs: Any) -> Any:
        result = function(*args, **kwargs)
        verify(args, kwargs, result)
        return result

    # With the function's own globals, notices and checkpoints take the wrapper for part of the library.
    at_home = types.FunctionType(wrapper.__code__, function.__globals__, closure=wrapper.__closure__)
    return functools.wraps(function)(at_home)


def _hints(function: Callable[..., Any]) -> dict[str, Any]:
    hints = {}
    for name, hint in function.__annotations__.items():
        try:
            hints[name] = eval(hint, function.__globals__) if isinstance(hint, str) else hint
        except (NameError, TypeError):  # a class that is still being defined, or is imported for mypy alone
            continue
    return hints


def _is_array(hint: Any) -> bool:
    return isinstance(hint, type) and issubclass(hint, jaxtyping.AbstractArray)


def _mentions_array(hint: Any) -> bool:
    return _is_array(hint) or any(map(_mentions_array, typing.get_args(hint)))


def _verify(
    function: Any, signature: inspect.Signature, hints: dict[str, Any], args: Any, kwargs: Any, result: Any
) -> None:
    values = signature.bind(*args, **kwargs).arguments | {"return": result}
    with jaxtyping.jaxtyped("context"):  # within which an axis name has one length
        for name in (name for name in hints if name in values):
            kind = signature.parameters[name].kind if name != "return" else None
            each = [values[name]]
            if kind in (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD):
                each = values[name].values() if isinstance(values[name], dict) else values[name]
            if not all(_fits(value, hints[name]) for value in each):
                seen = ", ".join(f"{key}: {_show(values[key])}" for key in hints if key in values)
                raise ShapeError(
                    f"{function.__module__}.{function.__qualname__}: {name} is not {hints[name]}. ({seen})"
                )


def _fits(value: Any, hint: Any) -> bool:
    origin, parts = typing.get_origin(hint), typing.get_args(hint)
    if _is_array(hint):
        number = isinstance(value, int | float | np.generic)
        return isinstance(np.asarray(value) if number else value, _of_any_class(hint.dtype, hint.dim_str))
    if origin in (typing.Union, types.UnionType):
        return any(_fits(value, part) for part in parts)
    if not _mentions_array(hint):
        kind = int | float | np.number if hint in (int, float) else origin or hint
        try:
            return isinstance(value, kind)
        except TypeError:  # no class, such as a type variable
            return True
    if origin is tuple and parts[-1] is not Ellipsis:
        return isinstance(value, Sequence) and len(value) == len(parts) and all(map(_fits, value, parts))
    if origin in (dict, Mapping):
        return isinstance(value, Mapping) and all(_fits_alone(item, parts[1]) for item in value.values())
    if origin in (tuple, list, Sequence):
        return hasattr(value, "__len__") and all(_fits_alone(item, parts[0]) for item in value)
    return True


def _fits_alone(value: Any, hint: Any) -> bool:
    """The items of a collection need not agree in the length of an axis."""
    with jaxtyping.jaxtyped("context"):
        return _fits(value, hint)


@functools.cache
def _of_any_class(dtype: Any, axes: str) -> Any:
    # Whole numbers pass for floats, as they do for mypy.
    return (jaxtyping.Real if dtype is jaxtyping.Float else dtype)[Any, axes]


def _show(value: Any) -> str:
    if isinstance(value, tuple | list):
        return f"({', '.join(map(_show, value[:8]))})"
    if isinstance(value, Mapping):
        return _show(list(value.values()))
    return f"{value.dtype}{list(value.shape)}" if hasattr(value, "dtype") else type(value).__name__


class _Finder(importlib.machinery.PathFinder):
    def __init__(self, package: str):
        self.package = package

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        spec = super().find_spec(name, path, target) if name.partition(".")[0] == self.package else None
        if spec is not None and isinstance(spec.loader, importlib.machinery.SourceFileLoader):
            spec.loader = _Loader(name, spec.origin)
        return spec


class _Loader(importlib.machinery.SourceFileLoader):
    def get_code(self, name: str) -> types.CodeType:
        """Never cached, since other programs would then load the checks."""
        tree = ast.parse(self.get_data(self.path), self.path)
        classes = [node for node in tree.body if isinstance(node, ast.ClassDef)]
        for node in (node for scope in (tree, *classes) for node in scope.body):
            if isinstance(node, ast.FunctionDef):
                node.decorator_list.append(ast.copy_location(ast.Name("__checked__", ast.Load()), node))
        return compile(tree, self.path, "exec", dont_inherit=True)

    def exec_module(self, module: types.ModuleType) -> None:
        module.__checked__ = checked
        super().exec_module(module)
