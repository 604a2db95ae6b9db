"""Totals, members, tests, cascades and measurements give the pools that they stand for."""

import numpy as np
import pandas as pd
import pytest

import jaxpool as jp
from jaxpool.inference.intervals.methods import METHODS
from tests import oracles
from tests.tables.support import notices, profile_interval, rows, stream

pytestmark = pytest.mark.filterwarnings("ignore:The pools of each row:jaxpool.Notice")
TOTALS = pd.DataFrame({"n": [1000, 77, 10], "pools": [37, 9, 3], "result": [4, 2, 0]})
AS_TOTALS = {"individuals": "n", "count": "pools", "result": "result"}


def test_a_mean_size_need_not_be_whole():
    found = jp.estimate(TOTALS, **AS_TOTALS).iloc[0]
    size, count, positive = (
        (TOTALS["n"] / TOTALS["pools"]).to_numpy(),
        *TOTALS[["pools", "result"]].to_numpy().T,
    )
    expected = profile_interval(lambda p: oracles.independent(p, size, count, positive))
    np.testing.assert_allclose(list(found[["prevalence", "lower", "upper"]]), expected, rtol=1e-6)
    assert found["individuals"] == 1087
    both = pd.concat([TOTALS.assign(site="a"), TOTALS.assign(site="b", n=[1010, 80, 11])])
    grouped = jp.estimate(both, by="site", **AS_TOTALS)[["prevalence", "lower", "upper"]]
    other = profile_interval(
        lambda p: oracles.independent(p, np.array([1010, 80, 11]) / count, count, positive)
    )
    np.testing.assert_allclose(grouped, [expected, other], rtol=1e-6)
    with pytest.raises(jp.InputError, match="whole number"):
        jp.Pools(size, count, positive)


@pytest.mark.slow
@pytest.mark.parametrize("method", sorted(set(METHODS) - {"mir", "wald", "wald-expected", "bootstrap"}))
def test_every_interval_takes_a_mean_size(method):
    def limits(individuals):
        frame = {"n": [individuals] * 2, "pools": 10, "result": [2, 3]}
        return jp.estimate(frame, interval=method, **AS_TOTALS)[["lower", "upper"]].to_numpy()

    assert (limits(60) < limits(55)).all()
    assert (limits(55) < limits(50)).all()


@pytest.mark.slow
def test_clusters_and_regressions_take_a_mean_size():
    frame = pd.DataFrame({"site": range(6), "pools": 10, "result": [0, 0, 7, 1, 4, 2]})
    found = [
        jp.estimate(frame.assign(n=n), cluster="site", **AS_TOTALS)["prevalence"][0] for n in (60, 55, 50)
    ]
    assert found[0] < found[1] < found[2]
    fit = jp.regress("result ~ 1", frame.assign(n=55), individuals="n", count="pools", link="cloglog")
    assert fit.coefficients.iloc[0] == pytest.approx(np.log(-np.log(1 - 14 / 60) / 5.5))


@pytest.mark.parametrize("seed", range(5))
def test_shuffled_members_and_tests_give_their_pools(seed):
    rng = np.random.default_rng(seed)
    pools = pd.DataFrame(
        {"site": np.repeat(list("abc"), 8), "id": [*range(8)] * 3, "size": rng.integers(1, 6, 24)}
    )
    pools["screen"] = rng.random(24) < 0.5
    pools["x"], pools["y"] = (pools["screen"] & (rng.random(24) < 0.6) for _ in range(2))
    long = pools.melt(["site", "id", "size"], var_name="test", value_name="result")
    expected = sorted(long[["site", "test", "size", "result"]].itertuples(index=False, name=None))
    run = long[(long["test"] == "screen") | np.tile(pools["screen"], 3)]
    members = run.loc[run.index.repeat(run["size"])].sample(frac=1, random_state=seed)
    options = {"by": "site", "pool": ["site", "id"], "target": "test", "screen": "screen"}
    assert sorted(rows(run.sample(frac=1, random_state=seed), **options)) == expected
    assert sorted(rows(members, **options)) == sorted(rows(members, size=None, **options)) == expected
    detections = run[(run["test"] == "screen") | run["result"]]
    assert sorted(rows(detections, negative="", **options)) == expected
    wide = pools.assign(**{name: pools[name].where(pools["screen"]) for name in "xy"})
    assert sorted(rows(wide, by="site", result=["screen", "x", "y"], screen="screen")) == expected


MIXED = "id,size,result\na,5,0\na,5,1\na,5,0\nb,4,1\nb,,\n"


@pytest.mark.parametrize(("rule", "result"), {"any": 1, "all": 0, "first": 0, "last": 0}.items())
def test_results_that_disagree_are_settled(rule, result):
    assert rows(MIXED, pool="id", pool_result=rule) == [(5, result), (4, 1)]
    assert rows(MIXED, size=None, pool="id", pool_result=rule) == [(3, result), (2, 1)]


def test_sizes_that_disagree_are_settled():
    text = "id,size,result\na,5,1\na,7,1\nb,4,0\n"
    assert rows(text, pool="id", pool_size="sum") == [(12, 1), (4, 0)]
    assert rows(text, pool="id", pool_size="largest") == [(7, 1), (4, 0)]


def test_ids_that_start_again_in_each_group():
    with pytest.warns(jp.Notice, match="is a pool in each.*add a --pool"):
        assert rows("s,id,size,result\na,1,5,1\nb,1,7,0\n", pool="id", by="s") == [("a", 5, 1), ("b", 7, 0)]


SEXES = "id,sex,size,result\na,F,2,1\na,M,2,1\nb,F,1,0\n"
CASCADE = "id,t,size,result\na,s,5,0\na,x,5,1\nb,s,5,1\nc,s,5,0\n"
SCREENED = {"pool": "id", "target": "t", "screen": "s"}


def test_a_cascade_with_loose_ends():
    for rule, result in ("any", 1), ("all", 0):
        with pytest.warns(jp.Notice, match=r"positive screens have no result for a target \(line 4\)"):
            found = rows(CASCADE, where={"t": "x"}, pool_result=rule, **SCREENED)
        assert found == [("x", 5, result), ("x", 5, 0)]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (MIXED, {"pool": "id"}, "Pool 'a' has rows that disagree on its result: lines 2, 3.*--pool-result"),
        ("id,size,result\na,5,1\na,7,1\n", {"pool": "id"}, "its size: lines 2, 3.*--pool-size"),
        ("id,size,result\na,5,1\n,7,1\n", {"pool": "id"}, "line 3. Every row with a result needs"),
        (SEXES, {"pool": "id", "by": "sex"}, "disagree on its 'sex'.*--target"),
        (SEXES, {"pool": "id", "by": "sex", "size": None}, "cannot be shared among groups"),
        (SEXES, {"pool": "id", "cluster": "sex"}, "disagree on its 'sex'"),
        (SEXES, {"pool": "id", "where": {"sex": "F"}, "size": None}, "keeps others of its pool"),
        (SEXES, {"pool": "id", "count": 2}, "leave out --count"),
        (CASCADE, SCREENED, "lines 2, 3. The screen is negative.*--pool-result"),
        (CASCADE, SCREENED | {"screen": "z"}, "no target is 'z'"),
        (CASCADE, SCREENED | {"pool": None}, "give --pool"),
        ("size,s,result\n5,0,1\n", {"screen": "s"}, "the screen 's' is negative"),
        ("size,result\n5,0\nNA,1\n", {}, r"no size \(line 3\).*--missing-size"),
        ("n,result\n50,1\n", {"size": None, "individuals": "n"}, "with --count"),
        ("n,result\n5,1\n", {"size": None, "individuals": "n", "count": 6}, "mean size"),
        ("n,result\n5,1\n", {"individuals": "n"}, "leave out --size"),
        ("size,result\n5,4/3\n", {}, "more positive pools than pools"),
        ("size,result\n5,1/3\n5,0\n", {}, "line 3.*does not say how many"),
        ("size,result\n5,1/3\n", {"count": 4}, "not the row's pools by --count"),
        ("size,result\n5,30\n5,0\n", {"positive_below": 35}, "line 3.*--negative 0"),
        ("size,result\n5,>30\n", {"positive_below": 35}, "unknown meaning: '>30'"),
        ("size,result\n5,30\n", {"positive_below": 35, "count": 2}, "several pools"),
    ],
)
def test_refusals(text, options, message):
    with pytest.raises(jp.InputError, match=message):
        rows(text, **options)


def test_measurements():
    def results(cells, **options):
        return [x for _, x in rows("size;result\n" + "".join(f"5;{x}\n" for x in cells), **options)]

    cells = {
        "34,9": 1,
        "35": 0,
        "UNDETERMINED": 0,
        "No Ct": 0,
        ">40": 0,
        "<15": 1,
        "\u226535": 0,
        "pos": 1,
        "0": 0,
    }
    assert results(cells, positive_below=35, negative=0) == list(cells.values())
    assert results([0, 10, 11, "1 200", "<5"], positive_above=10) == [0, 0, 1, 1, 0]


def test_fractions_give_the_count_for_totals():
    with notices():
        found = jp.estimate(stream("n,r\n400,3 of 40\n95,0/10 (0%)\n7,\n"), individuals="n", result="r")
    assert list(found.loc[0, ["pools", "positive_pools", "individuals"]]) == [50, 3, 495]


def test_a_regression_reads_members_and_tests():
    pools = pd.DataFrame({"site": list("aabb") * 2, "id": np.repeat([1, 2], 4), "size": 2, "result": 0})
    pools["result"] = (pools["site"] == "a") & (pools["id"] == 1)
    for size in None, "size":
        fit = jp.regress("result ~ 1", pools, pool=["site", "id"], size=size, link="cloglog")
        assert fit.coefficients.iloc[0] == pytest.approx(np.log(-np.log(0.75) / 2))


def test_a_regression_is_told_of_a_misfit_assay():
    with notices() as said:
        jp.regress("r ~ 1", {"r": [1]}, size=10, count=200, sensitivity=0.9, specificity=0.95)
    assert any("Check --specificity" in each for each in said)
