"""Tables of estimates, against plain formulas."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxpool as jp
from jaxpool.tables import batches
from jaxpool.tables.rows.reading import checked
from jaxpool.tables.rows.survey import read_survey
from tests import oracles
from tests.tables.support import notices, profile_interval, stream

COLUMNS = {"size": "size", "result": "result"}
LIMITS = ["prevalence", "lower", "upper"]
TWO = pd.DataFrame({"site": ["a", "b"], "size": 10, "count": 50, "result": [12, 5]})
TALLIED = COLUMNS | {"count": "count", "by": "site"}


def survey(groups, seed=0):
    rng = np.random.default_rng(seed)
    site = rng.permutation(np.repeat(np.arange(groups), rng.integers(1, 30, groups)))
    size = rng.choice([1, 5, 10, 20, 25], len(site))
    return pd.DataFrame({"site": site, "size": size, "result": rng.random(len(site)) < 1 - 0.98**size})


@pytest.mark.parametrize("cheap", [0, 2**17])
def test_each_group_matches_a_plain_search(cheap, monkeypatch):
    monkeypatch.setattr(batches, "_CHEAP", cheap)
    frame = pd.concat(
        [survey(7), pd.DataFrame({"site": 7, "size": np.arange(1, 41), "result": np.arange(40) % 9 == 0})]
    )
    found = jp.estimate(frame, by="site", **COLUMNS)
    assert list(found) == ["site", "pools", "positive_pools", "individuals", *LIMITS, "method", "status"]
    for row, (site, part) in zip(found.itertuples(), frame.groupby("site"), strict=True):
        size, result = part["size"].to_numpy(), part["result"].to_numpy(int)
        assert (row.site, row.pools, row.positive_pools, row.individuals) == (
            site,
            len(part),
            result.sum(),
            size.sum(),
        )
        expected = [0, 0, -np.expm1(-stats.chi2.ppf(0.95, 1) / 2 / size.sum())]
        if result.any():
            expected = profile_interval(
                lambda p, size=size, result=result: oracles.independent(p, size, 1, result)
            )
        np.testing.assert_allclose([row.prevalence, row.lower, row.upper], expected, rtol=1e-6)


def test_a_huge_group_pads_no_other():
    huge = pd.DataFrame({"site": -1, "size": np.arange(1, 5001), "result": False})
    frame = pd.concat([survey(3000), huge]).assign(trap=lambda x: np.arange(len(x)) % 500)
    for cluster in (None, "trap"):
        groups = batches.group_pools(
            read_survey(frame, checked(by="site", cluster=cluster, **COLUMNS), jp.Assay())
        )
        parts = list(groups.batches())
        assert len(parts) == 2
        assert sum(pools.size.size for _, pools in parts) < 2 * len(frame)
        assert sorted(np.concatenate([rows for rows, _ in parts])) == list(range(3001))


def test_firth_and_skew_score():
    frame = pd.DataFrame({"size": [1, 1, 3, 6, 1, 1, 1], "result": [0, 0, 0, 0, 0, 0, 1]})
    found = jp.estimate(frame, estimator="firth", interval="skew-score", **COLUMNS)
    np.testing.assert_allclose(found[LIMITS].iloc[0], [0.0658, 0.0043, 0.2679], atol=5e-5)
    assert found["method"][0] == "firth, 95% skew-score interval, two-sided"


def test_level_side_scale_and_accuracy():
    found = jp.estimate(TWO, level=0.9, side="upper", per=1000, sensitivity=0.9, specificity=0.99, **TALLIED)
    best, _, upper = profile_interval(
        lambda p: oracles.independent(p, 10, 50, 12, 0.9, 0.99), stats.norm.ppf(0.9)
    )
    np.testing.assert_allclose(found[LIMITS].iloc[0], [1000 * best, 0, 1000 * upper], rtol=1e-6)
    assert found["per"][0] == 1000
    assert (
        found["method"][0] == "mle, 90% profile interval, one-sided upper, sensitivity 0.9, specificity 0.99"
    )


def test_the_estimator_is_not_decided_by_the_interval():
    assert jp.estimate(TWO, interval="mir", **TALLIED)["prevalence"][0] == pytest.approx(1 - 0.76**0.1)
    assert jp.estimate(TWO, estimator="mir", **TALLIED)["prevalence"][0] == pytest.approx(12 / 500)


def test_quasi_intervals_see_the_rows_as_given():
    frame = pd.DataFrame({"size": 10, "result": [0, 0, 7, 1]})
    found = jp.estimate(frame, count=10, interval="quasi-profile", **COLUMNS)
    factor = ((frame["result"] - 2) ** 2 / 1.6).sum() / 3
    expected = profile_interval(
        lambda p: oracles.independent(p, 10, 40, 8), stats.norm.ppf(0.975) * factor**0.5
    )
    np.testing.assert_allclose(found[LIMITS].iloc[0], expected, rtol=1e-6)


def test_the_threshold_is_held_against_the_interval():
    frame = pd.DataFrame({"site": list("abc"), "size": 100, "count": 60, "result": [0, 3, 20]})
    for threshold in (0.0005, "1/2000", "0.05%"):
        found = jp.estimate(frame, threshold=threshold, per=2000, **TALLIED)
        assert list(found["verdict"]) == ["below", "inconclusive", "above"]
        assert (found["threshold"][0], round(found["upper"][0], 3)) == (1, 0.640)


def test_groups_without_pools():
    text = "site,size,result\na,5,0\nb,0,\nb,0,0\nc,5,\n,4,0\n"
    with notices() as said:
        found = jp.estimate(stream(text), by="site", threshold=0.9, **COLUMNS)
    assert list(found["site"].fillna("?")) == ["a", "b", "?"]
    assert list(found["status"]) == ["boundary", "no pools", "boundary"]
    assert found.loc[1, [*LIMITS, "verdict"]].isna().all()
    assert "('c')" in said[-2]
    assert "no pools, and so no estimate, for 1 group ('b')" in said[-1]


def test_an_undefined_interval_is_explained_and_gives_no_verdict():
    with pytest.warns(jp.Notice, match=r"'undefined' for 1 group \('b'\)"):
        found = jp.estimate(TWO.assign(result=[12, 0]), interval="mir", threshold=0.5, **TALLIED)
    assert list(found["verdict"].fillna("?")) == ["below", "?"]


def test_labels_keep_their_type_and_order_and_never_hide_a_result():
    levels = pd.Categorical(["high", "low"], ["low", "high"])
    frame = TWO.assign(year=[2024, 2023], status=["x", "y"], level=levels, site=["site 10", "site 2"])
    found = {by: jp.estimate(frame, **TALLIED | {"by": by})[by] for by in ("year", "level", "SITE")}
    assert [list(x) for x in found.values()] == [[2023, 2024], ["low", "high"], ["site 2", "site 10"]]
    assert found["year"].dtype == np.int64
    with pytest.warns(jp.Notice, match="'status_group'"):
        renamed = jp.estimate(frame, **TALLIED | {"by": "status"})
    assert (renamed["status_group"][0], renamed["status"][0]) == ("x", "converged")


def test_a_notebook_shows_labels_as_text():
    html = jp.estimate(TWO.assign(site=["<b>", r"$x$ \(y\)"]), **TALLIED).head()._repr_html_()
    assert "&lt;b&gt;" in html
    assert "$x$" not in html
    assert r"\(" not in html


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": "best"}, "estimator must be one of"),
        ({"interval": "bootstrap"}, "--seed"),
        ({"level": 95}, "level must be"),
        ({"per": 0}, "per must be"),
        ({"sensitivity": 0.4, "specificity": 0.5}, "must exceed 1"),
        ({"sensitivity": [0.9, 0.8]}, "single number"),
        ({"threshold": 0.5, "per": 1000}, "either scale.*0.5/1000"),
        ({"threshold": "1/0"}, "must be like"),
        ({"bayes": True, "interval": "exact"}, "leave out --estimator and --interval"),
        ({"species": "site"}, "--trap-nights"),
        ({"cluster": "site", "interval": "exact"}, "use 'profile'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.estimate(TWO, **TALLIED | options)


def test_python_callers_are_told_the_keywords():
    with pytest.raises(jp.InputError) as caught:
        jp.estimate(TWO, species="site", **TALLIED)
    assert "trap_nights=" in caught.value.__notes__[0]


def test_clusters_by_group():
    def rows(site, pools):
        columns = {"size": pools.size, "count": pools.count, "result": pools.positive}
        return pd.DataFrame({"site": site, "field": np.arange(len(pools.size))} | columns)

    lone = rows("lone", jp.Pools([5, 10], 10, [1, 2])).assign(field=0)
    singles = rows("singles", jp.Pools(10, 1, [1, 0, 0, 0]))
    frame = pd.concat(
        [rows("maize", jp.datasets.maize()), rows("seed", jp.datasets.seed_health()), lone, singles]
    )
    with notices() as said:
        found = jp.estimate(
            frame.sample(frac=1, random_state=0), cluster="field", threshold=0.5, **TALLIED
        ).set_index("site")
    paper = [[0.0013243, 0.000599, 0.003094, 0.0021040], [0.0202119, 0.006920, 0.070230, 0.0579163]]
    np.testing.assert_allclose(found.loc[["maize", "seed"], [*LIMITS, "correlation"]], paper, atol=6e-7)
    assert list(found.loc[["lone", "singles"], "status"]) == ["not identified"] * 2
    assert found.loc[["lone", "singles"], ["correlation", "verdict"]].isna().all(axis=None)
    assert "single cluster in 1 group ('lone')" in said[0]
    assert "('singles')" in said[1]
    assert "leave out --cluster" in said[1]


def test_bayes_by_group():
    # For pools of one, the default prior is Beta(1/2, 1/2), which is conjugate.
    found = jp.estimate(TWO.assign(size=1), bayes=True, key=1, level=0.9, per=100, **TALLIED)
    expected = [stats.beta(x + 0.5, 50.5 - x).ppf([0.5, 0.05, 0.95]) for x in (12, 5)]
    np.testing.assert_allclose(found[LIMITS] / 100, expected, rtol=1e-3)
    assert "90% credible interval" in found["method"][0]
    assert "jeffreys" in found["method"][0].lower()


@pytest.mark.slow
def test_bayes_with_clusters_gives_each_group_its_own_posterior():
    both = jp.datasets.maize(), jp.datasets.seed_health()
    parts = [
        pd.DataFrame({"site": i, "size": x.size, "count": x.count, "result": x.positive})
        for i, x in enumerate(both)
    ]
    found = jp.estimate(pd.concat(parts).reset_index(), cluster="index", bayes=True, **TALLIED)
    for row, pools in zip(found.itertuples(), both, strict=True):
        alone = jp.bayes.credible_interval(jp.Clustered(), pools)
        expected = [alone.median["prevalence"], alone.upper["prevalence"], alone.median["correlation"]]
        np.testing.assert_allclose([row.prevalence, row.upper, row.correlation], expected, rtol=5e-3)


@pytest.mark.slow
def test_the_bootstrap_follows_its_seed():
    first, again, other = (
        jp.estimate(survey(1, 3), interval="bootstrap", key=x, **COLUMNS) for x in (1, 1, 2)
    )
    assert first.equals(again)
    assert not first.equals(other)
