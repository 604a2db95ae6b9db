"""What makes a study a different one."""

import collections
import functools
import types

import jax
import pandas as pd
import pytest

from jaxpool.studies.describing import Describer


def module(value):
    made = types.ModuleType("helpers")
    made.used, made.other = value, object()
    return made


class Shrunk:
    def __init__(self, weight):
        self._weight = weight


def with_method(value):
    return type("Own", (), {"used": lambda self: value})()


def with_property(value):
    return type("Own", (), {"used": property(lambda self: value)})()


def decorated(value):
    @functools.wraps(module)
    def wrapper():
        return value

    return wrapper


MAKERS = [module, Shrunk, with_method, with_property, decorated, range]
MAKERS += [
    lambda x: {x, "a"},
    lambda x: collections.deque([x]),
    lambda x: pd.Series([x]),
    lambda x: pd.DataFrame({x: [0]}),
]
MAKERS += [lambda x: jax.jit(functools.partial(module, x)), lambda x: jax.vmap(with_method(x).used)]


@pytest.mark.parametrize("make", MAKERS)
def test_a_function_changes_with_what_it_reads(make):
    def describe(value):
        outside = make(value)
        return Describer()(lambda pools: outside.used)

    assert describe(1) == describe(1) != describe(2)


def test_an_attribute_is_not_taken_for_the_global_of_its_name(monkeypatch):
    def first(pools):
        return pools.size[0]

    before = Describer()(first)
    monkeypatch.setitem(globals(), "size", 25)
    assert Describer()(first) == before
