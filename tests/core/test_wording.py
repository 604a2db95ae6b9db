import re

import pytest

import jaxpool as jp


@pytest.mark.parametrize(
    "data",
    [
        jp.Pools(1, 1, 1, cluster=["a"]),
        jp.Pools(1, 1, [[0], [1]]),
        jp.Arrays((2, 2), 1, 1, cluster=["a"]),
        jp.Retests([[0]], [1], cluster=["a"]),
        jp.Retests([[0]]),
        jp.MultiplexPools(size=[1], readings=[[1, 0, 0, 0]]),
    ],
    ids=lambda data: type(data).__name__,
)
def test_one_of_anything_is_singular(data):
    nouns = re.findall(r"\b1 ([a-z]+)", repr(data))
    assert nouns
    assert not any(noun.endswith("s") for noun in nouns)
