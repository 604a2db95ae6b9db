"""What makes a study a different one."""

import types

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


@pytest.mark.parametrize(
    "make",
    [
        module,
        Shrunk,
        with_method,
        range,
        lambda x: {x, "a"},
        lambda x: pd.Series([x]),
        lambda x: pd.DataFrame({x: [0]}),
    ],
)
def test_a_function_changes_with_what_it_reads(make):
    def describe(value):
        outside = make(value)
        return Describer()(lambda pools: outside.used)

    assert describe(1) == describe(1) != describe(2)
