"""The vector index, threshold tests and pairs."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxpool as jp
from jaxpool.files.remarks import listening
from jaxpool.tables import pairs, pairwise, threshold_test
from tests import oracles
from tests.tables.support import notices, stream

TALLIED = {"size": "size", "count": "pools", "result": "positive"}
INDEX = ["vector_index", "vector_index_lower", "vector_index_upper"]


@pytest.mark.parametrize("estimator", ["mle", "mir", pytest.param("firth", marks=pytest.mark.slow)])
def test_vector_index_matches_the_reference(reference, estimator):
    cases = reference("vector_index")
    frame = pd.concat(pd.DataFrame({k: v for k, v in case.items() if k != "result"}) for case in cases)
    options = TALLIED | {"trap_nights": "trap_time", "estimator": estimator}
    with pytest.warns(jp.Notice, match="Species differ in their trap nights"):
        summed = jp.estimate(frame, by="name", species="vector", **options)
    with pytest.warns(jp.Notice, match="Species differ in their trap nights"):
        each = jp.estimate(frame, by=["name", "vector"], **options).set_index(["name", "vector"])
    for case, index in zip(cases, summed["vector_index"], strict=True):
        expected, found = case["result"][estimator], each.loc[case["name"]]
        assert index == pytest.approx(expected["vector_index"], rel=1e-6)
        assert found["abundance"].to_dict() == pytest.approx(expected["mean_catch"])
        assert found["prevalence"].to_dict() == pytest.approx(expected["prevalence"], rel=1e-6)
    scaled = each[["prevalence", "lower", "upper"]].mul(each["abundance"], axis=0)
    np.testing.assert_allclose(each[INDEX], scaled, atol=1e-14)


def test_empty_traps_and_untested_catches_count_in_the_abundance():
    text = "site;size;result;nights\na;1;1;0,5\na;1;0;0\na;0;;2\na;8;;1,5\nb;0;;3\nc;1;0;0\n"
    with notices() as said:
        found = jp.estimate(
            stream(text), size="size", result="result", by="site", trap_nights="nights", per=1000
        )
    np.testing.assert_allclose(found[["abundance", "vector_index"]], [[2.5, 1.25], [0, 0], [np.nan, np.nan]])
    assert found.loc[1:, INDEX[1:]].isna().all(axis=None)
    assert "no vector index for 1 group ('c')" in said[-1]


def test_the_interval_for_several_species_covers():
    rng, surveys = np.random.default_rng(0), 2000
    frame = pd.DataFrame({"survey": np.repeat(range(surveys), 3), "species": ["a", "b", "c"] * surveys})
    size, pools, truth = (np.tile(x, surveys) for x in ([50, 20, 10], [40, 30, 30], [0.004, 0.01, 0.02]))
    frame = frame.assign(size=size, pools=pools, positive=rng.binomial(pools, 1 - (1 - truth) ** size))
    found = jp.estimate(frame, by="survey", species="species", trap_nights=10, **TALLIED)
    index = (size * pools * truth)[:3].sum() / 10
    covered = (found["vector_index_lower"] <= index) & (index <= found["vector_index_upper"])
    assert covered.mean() == pytest.approx(0.95, abs=0.02)


RIVERS = pd.DataFrame({"river": list("abc"), "size": 100, "pools": 60, "positive": [0, 3, 20]})


@pytest.mark.parametrize(
    ("alternative", "verdicts", "upper"),
    [
        ("less", ["below", "inconclusive", "inconclusive"], 0.998),
        ("two-sided", ["inconclusive", "inconclusive", "above"], 1.229),
        ("greater", ["inconclusive", "inconclusive", "above"], 2000),
    ],
)
def test_the_exact_test_is_binomial_for_one_size(alternative, verdicts, upper):
    found = threshold_test(RIVERS, null="1/2000", alternative=alternative, by="river", per=2000, **TALLIED)
    null, observed = stats.binom(60, 1 - 0.9995**100), RIVERS["positive"]
    tails = {"less": null.cdf(observed), "greater": null.sf(observed - 1)}
    expected = tails.get(alternative, np.minimum(2 * np.minimum(*tails.values()), 1))
    np.testing.assert_allclose(found["p_value"], expected, rtol=1e-9)
    assert (list(found["verdict"]), round(found["upper"][0], 3)) == (verdicts, upper)
    assert found["method"][0].startswith("exact test")
    assert alternative in found["method"][0]


def test_the_likelihood_ratio_test():
    found = threshold_test(RIVERS, null=0.0005, method="likelihood-ratio", by="river", **TALLIED)
    best = 1 - (1 - RIVERS["positive"] / 60) ** 0.01
    gain = [
        np.diff(oracles.independent([0.0005, p], 100, 60, x))[0]
        for p, x in zip(best, RIVERS["positive"], strict=True)
    ]
    np.testing.assert_allclose(found["p_value"], stats.chi2.sf(2 * np.array(gain), 1), rtol=1e-6)
    assert list(found["verdict"]) == ["below", "inconclusive", "above"]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "mid-p", "likelihood-ratio", "score", "wald"])
def test_the_p_value_and_the_interval_agree(method):
    frame = pd.DataFrame({"river": np.repeat(range(1, 30), 2), "size": [100, 20] * 29, "pools": 60})
    frame["positive"] = frame["river"] // np.tile([1, 5], 29)
    with notices() as heard:
        found = threshold_test(frame, null=0.002, method=method, by="river", sensitivity=0.9, **TALLIED)
    assert len(heard) == (method == "wald")  # which passes a river that the exact test would not
    assert list(found["p_value"] <= 0.05) == list((found["upper"] < 0.002) | (found["lower"] > 0.002))
    assert set(found["verdict"]) == {"below", "inconclusive", "above"}


@pytest.mark.slow
def test_clusters_are_tested_by_the_likelihood_ratio():
    pools = jp.datasets.seed_health()
    frame = pd.DataFrame({"size": pools.size, "pools": pools.count, "positive": pools.positive}).reset_index()
    with pytest.warns(jp.Notice, match="--method simulation"):
        found = threshold_test(frame, null=0.070230, cluster="index", **TALLIED)  # the published upper limit
    assert found["p_value"][0] == pytest.approx(0.05, rel=1e-3)


@pytest.mark.slow
def test_simulation_is_binomial_for_one_size():
    found = threshold_test(
        RIVERS, null=0.0005, method="simulation", alternative="less", by="river", key=1, alpha=0.06, **TALLIED
    )
    np.testing.assert_allclose(
        found["p_value"], stats.binom.cdf(RIVERS["positive"], 60, 1 - 0.9995**100), atol=0.005
    )
    assert list(found["verdict"]) == ["below", "inconclusive", "inconclusive"]
    assert found[["lower", "upper"]].isna().all(axis=None)


def test_the_exact_test_refuses_clusters():
    with pytest.raises(jp.InputError, match="likelihood-ratio"):
        threshold_test(RIVERS, null=0.01, cluster="river", method="exact", **TALLIED)


def test_pairs_within_groups():
    frame = pd.DataFrame(
        {"year": [1, 1, 1, 2, 2, 3], "site": list("abcbaa"), "size": [500, 250, 10, 10, 10, 10]}
    )
    frame = frame.assign(pools=[400, 600, 50, 50, 50, 50], positive=[12, 3, 5, 5, 12, 1])
    found = pairwise(frame, between="site", by="year", per=1000, **TALLIED)
    assert found[["year", "first", "second"]].values.tolist() == [
        [1, *"ab"],
        [1, *"ac"],
        [1, *"bc"],
        [2, *"ab"],
    ]
    assert list(found.loc[0, ["lower", "upper"]]) == pytest.approx([-1.55e-3, 8.60e-2], rel=4e-3)
    assert found["difference"][3] == pytest.approx(1000 * (0.9**0.1 - 0.76**0.1))
    g_test = stats.chi2_contingency([[12, 38], [5, 45]], correction=False, lambda_="log-likelihood")
    assert found["p_value"][3] == pytest.approx(g_test.pvalue, rel=1e-6)
    assert found["adjusted_p_value"].min() == pytest.approx(4 * found["p_value"].min())


@pytest.mark.slow
def test_a_ratio_between_periods():
    frame = pd.DataFrame({"day": ["2023-05-01", "2024-05-01"], "size": 1, "pools": 50, "positive": [12, 5]})
    found = pairwise(frame, date="day", period="year", between="year", contrast="ratio", **TALLIED).iloc[0]
    assert (found["first"], found["second"], found["ratio"]) == ("2023", "2024", pytest.approx(2.4))

    def height(ratio):
        def loss(p):
            return -stats.binom.logpmf([12, 5], 50, [ratio * p, p]).sum()

        return -optimize.minimize_scalar(loss, bounds=(0, 1 / max(ratio, 1)), options={"xatol": 1e-10}).fun

    for limit in ("lower", "upper"):
        assert 2 * (height(2.4) - height(found[limit])) == pytest.approx(stats.chi2.ppf(0.95, 1), rel=1e-5)


def test_holm():
    np.testing.assert_allclose(
        pairs.holm(np.array([0.01, np.nan, 0.04, 0.03, 0.6])), [0.04, np.nan, 0.09, 0.09, 0.6]
    )


def test_too_few_and_too_many_pairs():
    for labels, message in [(1, "nothing to compare"), (500, "124,750 pairs")]:
        with pytest.raises(jp.InputError, match=message):
            pairwise({"site": range(labels), "result": 0}, between="site", size=5, result="result")


def test_an_empty_trap_without_a_species_counts_for_every_species():
    text = "species,size,result,nights\nA,50,1,1\nA,50,0,1\nB,50,0,2\n,0,,1\n,0,,1\n"
    columns = {"size": "size", "result": "result", "trap_nights": "nights"}
    with notices():
        found = jp.estimate(stream(text), species="species", **columns)
    assert found.vector_index[0] == pytest.approx(100 / 4 * (1 - 0.5 ** (1 / 50)))
    assert found.abundance[0] == 100 / 4 + 50 / 4
    for choice in {"where": {"species": "A"}}, {"by": "species"}:
        with notices() as said:
            jp.estimate(stream(text), **columns, **choice)
        assert any("Empty traps have no 'species' (lines 5, 6)" in each for each in said)


@pytest.mark.parametrize(("positive", "name"), [(1, "specificity"), (198, "sensitivity"), (8, None)])
def test_results_that_the_assay_cannot_explain_get_a_notice(positive, name):
    with notices() as said:
        jp.estimate({"r": [positive]}, size=10, count=200, result="r", sensitivity=0.9, specificity=0.95)
    assert [f"Check --{name}" in each for each in said] == [True] * bool(name)


def test_options_that_could_be_misread_are_refused():
    table, columns = {"r": [1], "site": ["a"]}, {"size": 10, "count": 20, "result": "r"}
    with pytest.raises(jp.InputError, match="separate thousands"):
        threshold_test(table, null="1/2.000", **columns)
    with pytest.raises(jp.InputError, match="bayes must be True or False"):
        jp.estimate(table, bayes="no", **columns)
    with pytest.raises(TypeError, match=r"pairwise\(\) got an unexpected keyword argument 'method'"):
        pairwise(table, between="site", method="score", **columns)


@pytest.mark.parametrize("sensitivity", [1.0, 0.9])
def test_a_verdict_of_below_that_an_exact_test_would_not_give_is_doubted(sensitivity):
    pools, positive = np.tile(np.arange(30, 200, 4), 4), np.repeat(np.arange(4), 43)
    frame = pd.DataFrame({"river": np.arange(172), "size": 100, "pools": pools, "positive": positive})
    options = TALLIED | {"by": "river", "threshold": "1/2000", "sensitivity": sensitivity}
    with listening() as heard:
        below = jp.estimate(frame, **options).verdict == "below"
    weak = stats.binom.cdf(positive, pools, sensitivity * (1 - 0.9995**100)) > 0.05
    assert (below & weak).any()
    assert [sorted(map(int, x.groups.river)) for x in heard] == [np.flatnonzero(below & weak).tolist()]


@pytest.mark.slow
def test_validation_counts_do_not_pass_a_clean_survey_in_silence():
    options = {"size": 20, "count": 108, "result": "positive", "null": "1/1000", "alternative": "less"}
    with pytest.warns(jp.Notice, match=r"14\.3% of the time. Give --method exact, with the accuracy as a"):
        threshold_test({"positive": [0]}, **options, sensitivity="45/50")


def test_exact_limits_and_a_large_enough_survey_are_not_doubted():
    options = {"size": 100, "count": "pools", "result": "positive", "threshold": "1/2000"}
    with notices() as heard:
        assert jp.estimate({"pools": [60], "positive": [0]}, **options).verdict[0] == "below"
        assert (
            jp.estimate({"pools": [80], "positive": [0]}, **options, interval="exact").verdict[0] == "below"
        )
    assert not heard
