import numpy as np
import pandas as pd
import pytest

import jaxpool as jp
from tests.cli.support import records

READINGS = {"north": [120, 36, 22, 22], "south": [3, 25, 5, 2]}


def pools():
    rows = [
        (site, 10, reading & 1, reading >> 1)
        for site, counts in READINGS.items()
        for reading in np.repeat(range(4), counts)
    ]
    return pd.DataFrame(rows, columns=["site", "n", "a", "b"]).sample(frac=1, random_state=0)


@pytest.mark.slow
def test_two_result_columns(tmp_path):
    partial = pd.DataFrame({"site": ["north", "east"], "n": 10, "a": 1})
    with pytest.warns(jp.Notice, match="Left out"):
        found = jp.tables.coinfection(pd.concat([partial, pools()]), size="n", result=["a", "b"], by="site")
    assert found.site.tolist() == ["north", "south"]
    expected = [
        [200, 0.03366917, 0.0084094, 0.01411969, 0.00076676],
        [35, 0.13944785, 0, 0.00811037, 0.2264934],
    ]
    np.testing.assert_allclose(
        found[["pools", "first", "both", "both_upper", "p_value"]], expected, atol=1e-7
    )
    long = pools().rename_axis("id").reset_index().melt(["id", "site", "n"], var_name="virus")
    long = pd.concat([long, long[:1].assign(id=999)]).sample(frac=1, random_state=0)
    options = {"size": "n", "result": "value", "target": "virus", "pool": "id", "by": "site"}
    with pytest.warns(jp.Notice, match=r"Left out 1 pool with only one|first infection is 'a'"):
        pd.testing.assert_frame_equal(jp.tables.coinfection(long, **options), found)
    with pytest.raises(jp.InputError, match="must name two infections"):
        jp.tables.coinfection(long.assign(virus=long.virus.where(long.id != 999, "c")), **options)
    with pytest.warns(jp.Notice), pytest.raises(jp.InputError, match="one size for the first"):
        jp.tables.coinfection(long.assign(n=long.n + (long.virus == "a")), **options)
    pools().rename_axis("id").loc[lambda x: x.index.repeat(10)].to_csv(tmp_path / "members.csv")
    (row,) = records(
        "coinfection",
        tmp_path / "members.csv",
        "--pool",
        "id",
        "--result",
        "b",
        "--result",
        "a",
        "--where",
        "site=north",
    )
    assert (row["second"], row["odds_ratio"]) == pytest.approx((0.03366917, 19.611004))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"result": "a"}, "--result twice"),
        ({"result": ["share", "b"]}, "which pools had both"),
        ({"result": "a", "target": "site"}, "give --pool"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.tables.coinfection(pools().assign(share="1/2"), size="n", **options)
