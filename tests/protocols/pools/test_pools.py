import numpy as np
import pandas as pd
import pytest

import jaxpool as jp


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"count": [3, -1]}, "count must be at least 0, but is -1 in row 1"),
        ({"count": [3, 2.5]}, "count must be a whole number, but is 2.5 in row 1"),
        ({"positive": [[0, 1], [9, 0]]}, "cannot exceed count.* is 9 in row 0 of dataset 1"),
        ({"positive": [0, np.nan]}, "positive must be a whole number, but is nan in row 1"),
        ({"positive": [0, None]}, "positive must be a number, but is None in row 1"),
        ({"positive": [0, "yes"]}, "is 'yes' in row 1"),
        ({"positive": np.ma.array([0, 1], mask=[0, 1])}, "masked.* row 1"),
        ({"positive": [[0, 1], [0]]}, "different lengths"),
        ({"size": [5, 0]}, "size must be at least 1, but is 0 in row 1"),
        ({"size": np.inf}, "size must be a whole number, but is inf"),
        ({"size": [5, 5], "positive": [0, 0, 0]}, r"size has shape \(2,\).*positive has shape \(3,\)"),
        ({"positive": pd.DataFrame({"x": [0, 1]})}, "table of one column"),
        ({"positive": pd.array([0, None], "Int64")}, "positive must be a.* number.* row 1"),
        ({"size": []}, "at least one row"),
        ({"cluster": ["a", np.nan]}, "cluster must be a label, but is nan in row 1"),
        ({"cluster": [None, 1]}, "cluster must be a label, but is None in row 0"),
    ],
)
def test_bad_pools_are_named(arguments, message):
    with pytest.raises(jp.InputError, match=message):
        jp.Pools(**{"size": 5, "count": 3, "positive": 0} | arguments)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jp.Assay(0.5, 0.5), r"sensitivity \+ specificity must exceed 1.* is 1\.0"),
        (lambda: jp.Assay([0.9, 1.2]), "between 0 and 1, but is 1.2 in row 1"),
        (lambda: jp.Assay(specificity=np.nan), "specificity.* is nan"),
        (
            lambda: jp.fit(jp.Independent(jp.Assay([0.9, 0.8])), jp.Pools(5, 3, [0, 1, 2])),
            "2 values.* 3 rows",
        ),
        (lambda: jp.fit(jp.Independent(), jp.Pools(5, 3)), "hold no results"),
        (lambda: jp.fit(jp.Independent, jp.Pools(5, 3, 1)), r"Independent\(\)"),
        (lambda: jp.fit(jp.Independent(), [jp.Pools(5, 3, 1)]), "Pools.stack"),
        (lambda: jp.fit(jp.Independent(), jp.Pools(5, 3, np.zeros((0, 2)))), "no dataset"),
        (lambda: jp.score(jp.Clustered(), {"prevalence": 0.1}, jp.Pools(5, 3, 1)), "keys.*correlation"),
        (lambda: jp.score(jp.Independent(), {"prevalence": 1.5}, jp.Pools(5, 3, 1)), "prevalence.* is 1.5"),
        (lambda: jp.interval(jp.Independent(), jp.Pools(5, 3, 1), level=95), "level.* is 95"),
        (
            lambda: jp.interval(jp.Independent(), jp.Pools(5, 3, 1), parameter="correlation"),
            "one of 'prevalence'",
        ),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(jp.InputError, match=message):
        call()


def test_pools_keep_their_own_copy():
    positive = np.array([0, 1])
    pools = jp.Pools(5, 3, positive)
    positive[0] = 99
    assert pools.positive.tolist() == [0, 1]


def test_labels_stay_as_given():
    pools = jp.Pools(5, 3, 0, cluster=["007", 7, "007", "NA"])
    assert pools.cluster.tolist() == ["007", 7, "007", "NA"]
    assert pools.cluster_index.tolist() == [0, 1, 0, 2]


def test_batches_are_indexed_like_arrays():
    positive = np.arange(24).reshape(2, 3, 4)
    pools = jp.Pools([[[5]], [[6]]], 30, positive)
    assert pools[1, ::2].batch_shape == (2,)
    assert np.array_equal(pools[1, ::2].positive, positive[1, ::2])
    assert pools[1, 2].size.tolist() == [6] * 4
