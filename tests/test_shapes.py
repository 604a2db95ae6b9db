import jax
import numpy as np
import pytest
from jaxtyping import Float, Int

import jaxpool as jp
from jaxpool.core import arrays
from jaxpool.core.arrays import AnyArray
from tools.shapes import ShapeError, checked


@checked
def first_columns(
    table: Float[AnyArray, "row column"], weight: Float[AnyArray, "row"] | None = None, columns: int = 1
) -> tuple[Float[AnyArray, "row 1"], dict[str, Int[AnyArray, ""]]]:
    if np.ndim(table) == 1:
        raise jp.InputError("A table has two axes.")
    return table[:, :columns], {"rows": len(table)}


def test_true_annotations_pass_on_the_host_and_under_a_transform():
    table = np.ones((3, 2), np.float32)
    assert first_columns(table, np.arange(3))[1] == {"rows": 3}
    assert jax.eval_shape(jax.vmap(first_columns), table[None])[0].shape == (1, 3, 1)


@pytest.mark.parametrize(
    ("arguments", "culprit"),
    [
        ((np.ones((3, 2, 2)),), "table"),
        ((np.ones((3, 2), bool),), "table"),
        ((np.ones((3, 2)), np.ones(2)), "weight"),
        ((np.ones((3, 2)), None, 2), "return"),
    ],
)
def test_false_annotations_fail(arguments, culprit):
    with pytest.raises(ShapeError, match=f"{culprit} is not"):
        first_columns(*arguments)


def test_bad_input_meets_the_functions_own_error():
    with pytest.raises(jp.InputError, match="two axes"):
        first_columns(np.ones(3))


def test_the_package_is_checked():
    assert arrays.__checked__ is checked
