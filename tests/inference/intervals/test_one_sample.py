"""Estimators and intervals for independent pools, against the R packages and independent checks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpool as jp
from tests import oracles

MODEL = jp.Independent()
Z = stats.norm.ppf(0.975)


def batches(cases):
    """Cases of one accuracy and level, repeated and padded to one shape so that they share a compilation."""
    for key in sorted({(c["sensitivity"], c["specificity"], c["level"]) for c in cases}):
        group = [c for c in cases if (c["sensitivity"], c["specificity"], c["level"]) == key]
        widest = max(cases, key=lambda c: len(set(c["size"])))
        filled = [*group, widest, *[max(cases, key=lambda c: sum(c["pools"]))] * (47 - len(group))]
        pools = jp.Pools.stack([jp.Pools(c["size"], c["pools"], c["positive"]) for c in filled])
        yield group, jp.Independent(jp.Assay(*key[:2])), pools, key[2]


def sound(entry):
    return entry and not {"suspect", "error"} & set(entry) and None not in entry.values()


def test_mle_and_profile_interval(reference):
    for cases, model, pools, level in batches(reference("one_sample")["cases"]):
        fit, interval = jp.fit(model, pools), jp.interval(model, pools, level=level)
        for i, case in enumerate(cases):
            found = fit.params["prevalence"][i], interval.lower[i], interval.upper[i]
            assert_allclose(
                found, [case["check"]["mle"], *case["check"]["lrt"]], rtol=1e-6, err_msg=case["name"]
            )


def test_firth_is_the_root_next_to_the_mle(reference):
    for cases, model, pools, _ in batches(reference("one_sample")["cases"]):
        found = jp.point_estimate(model, pools, method="firth").params["prevalence"]
        for estimate, case in zip(found, cases, strict=False):
            expected = (case["check"]["firth_roots"] or [case["check"]["mle"]])[-1]
            assert_allclose(estimate, expected, rtol=1e-6, err_msg=case["name"])


@pytest.mark.parametrize("method", ["gart", "mir"])
def test_other_estimators(reference, method):
    usable = [c for c in reference("one_sample")["cases"] if sound(c["point"].get(method))]
    assert len(usable) > 20
    for cases, model, pools, _ in batches(usable):
        found = jp.point_estimate(model, pools, method=method).params["prevalence"][: len(cases)]
        assert_allclose(found, [c["point"][method]["estimate"] for c in cases], rtol=1e-6)


@pytest.mark.parametrize(
    ("method", "package", "name", "atol"),
    [
        ("score", "interval", "score", 0),
        ("skew-score", "interval", "skew-score", 0),
        ("bc-skew-score", "interval", "bc-skew-score", 0),
        ("wald-expected", "interval", "wald", 0),
        ("mir", "interval", "mir", 0),
        ("score", "binGroup2", "score", 0),
        ("exact", "binGroup2", "CP", 0),
        ("agresti-coull", "binGroup2", "AC", 0),
        ("blaker", "binGroup2", "Blaker", 1e-4),
        ("hepworth", "binGroup2", "exact", 1e-4),
    ],
)
def test_intervals(reference, method, package, name, atol):
    usable = [c for c in reference("one_sample")["cases"] if sound(c.get(package, {}).get(name))]
    assert len(usable) > 5
    for cases, model, pools, level in batches(usable):
        found = jp.interval(model, pools, method=method, level=level)
        for i, case in enumerate(cases):
            expected = case[package][name]
            limits = np.clip([found.lower[i], found.upper[i]], 0, 1)  # the packages clip Wald's limits
            expected = np.array([expected["lower"], expected["upper"]])
            if method == "blaker":  # the package's search steps by 1e-4 in the probability of a pool
                limits, expected = (oracles.chance(x, case["size"]) for x in (limits, expected))
            assert_allclose(limits, expected, rtol=1e-6, atol=atol, err_msg=case["name"])


def test_three_limits_for_sixty_negative_pools():
    pools = jp.Pools(100, 60, 0)
    options = [{}, {"method": "exact", "side": "upper"}, {"method": "exact"}]
    assert_allclose(
        [2000 * jp.interval(MODEL, pools, **o).upper for o in options], [0.640, 0.998, 1.229], atol=5e-4
    )


def test_one_side_is_the_matching_end_of_two():
    pools = jp.Pools(100, 60, 7)
    both, upper, lower = (
        jp.interval(MODEL, pools, level=x, side=s)
        for x, s in [(0.9, "two-sided"), (0.95, "upper"), (0.95, "lower")]
    )
    assert_allclose([lower.lower, lower.upper, upper.lower, upper.upper], [both.lower, 1, 0, both.upper])


def skew_score(p, size, count, positive, sensitivity=1.0, specificity=1.0):
    t = oracles.chance(p, size, sensitivity, specificity)
    clean = 1 - sensitivity + (sensitivity + specificity - 1) * (1 - p) ** size
    weight = (sensitivity + specificity - 1) * size * (1 - p) ** (size - 1) / (t * clean)
    information = np.sum(count * weight**2 * t * clean)
    skew = np.sum(count * weight**3 * t * clean * (clean - t)) / information**1.5
    return (
        np.sum(weight * (positive * clean - (count - positive) * t)) / np.sqrt(information)
        - skew * (Z**2 - 1) / 6
    )


def test_inputs_that_break_the_r_packages():
    rows = [
        ([1, 500], [20, 10], [4, 10]),
        ([1, 10, 100], [1, 5, 5], [0, 5, 5]),
        ([50], [3], [3]),
        ([50], [2], [0]),
    ]
    rows.append(([300, 300], [1, 1], [0, 1]))
    pools = jp.Pools.stack([jp.Pools(*row) for row in rows])
    firth, gart, mle = (jp.point_estimate(MODEL, pools, method=method) for method in ("firth", "gart", "mle"))
    burrows = 1 - (49 / (2 * 50 * 3 + 49)) ** (1 / 50)
    assert_allclose(firth.params["prevalence"][[0, 2, 3]], [0.2, burrows, 0], rtol=1e-9)
    assert_allclose(mle.params["prevalence"][2:], [1, 0, 0.0023078], atol=5e-8)
    assert np.isnan(gart.params["prevalence"][2])
    assert gart.status[2] == jp.Status.UNDEFINED
    interval = jp.interval(MODEL, pools, method="skew-score")
    assert (interval.upper[2], interval.lower[3]) == (1, 0)
    for i, limit, sign in (
        (1, interval.lower, 1),
        (1, interval.upper, -1),
        (2, interval.lower, 1),
        (3, interval.upper, -1),
    ):
        assert_allclose(skew_score(limit[i], *map(np.array, rows[i])), sign * Z, rtol=1e-7)
    assert interval.lower[1] < mle.params["prevalence"][1] < interval.upper[1] < 1
    assert interval.lower[2] < burrows
    assert 0.02 < interval.upper[3] < 0.04


def test_imperfect_assay_intervals():
    model, size, count, positive = (
        jp.Independent(jp.Assay(0.9, 0.98)),
        np.array([2, 9]),
        np.array([5, 6]),
        np.array([1, 3]),
    )
    pools = jp.Pools(size, count, positive)
    skew = jp.interval(model, pools, method="skew-score")
    assert_allclose(
        [skew_score(p, size, count, positive, 0.9, 0.98) for p in (skew.lower, skew.upper)],
        [Z, -Z],
        rtol=1e-8,
    )
    for method, share in ("exact", 1), ("mid-p", 0.5):
        interval = jp.interval(model, pools, method=method)
        low, high = (
            oracles.positive_pools(oracles.chance(p, np.repeat(size, count), 0.9, 0.98))
            for p in (interval.lower, interval.upper)
        )
        assert_allclose([low[5:].sum() + share * low[4], high[:4].sum() + share * high[4]], 0.025, rtol=1e-9)


def test_score_methods_where_every_pool_would_hold_a_positive():
    model = jp.Independent(jp.Assay(0.9, 0.98))
    pools = jp.Pools([[50], [500], [5000], [50]], [[10], [10], [10], [60]], [[8], [8], [8], [60]])
    for method in "score", "skew-score":
        interval = jp.interval(model, pools, method=method)
        assert interval.upper[:3].tolist() == [1, 1, 1]
        assert interval.status[3] == jp.Status.UNDEFINED
    test = jp.likelihood_test(model, jp.Pools(50, 10, 8), method="score", null=[0.5, 0.6, 0.9])
    assert_allclose(test.p_value, stats.chi2.sf(1 / 0.9, 1), rtol=1e-9)


def test_blaker_is_the_hull_of_its_acceptance_region():
    positive, grid = np.arange(31), np.linspace(0, 1, 20001)
    interval = jp.interval(MODEL, jp.Pools(1, 30, positive[:, None]), method="blaker")
    pmf = stats.binom.pmf(positive, 30, grid[:, None])
    tail = np.minimum(pmf.cumsum(1), pmf[:, ::-1].cumsum(1)[:, ::-1])
    for x in positive:
        accepted = grid[(pmf * (tail <= tail[:, x, None] * (1 + 1e-12))).sum(1) > 0.05]
        assert_allclose([interval.lower[x], interval.upper[x]], accepted[[0, -1]], atol=5e-5)


@pytest.mark.parametrize("method", ["exact", "hepworth"])
def test_exact_intervals_cover_with_an_imperfect_assay(method):
    size, count = [2, 15], [5, 6]
    outcomes, truth = oracles.all_outcomes(count), np.geomspace(1e-3, 0.9, 200)[:, None]
    interval = jp.interval(
        jp.Independent(jp.Assay(0.9, 0.98)), jp.Pools(size, count, outcomes), method=method
    )
    pmf = np.exp(oracles.independent(truth, size, count, outcomes, 0.9, 0.98))
    assert (pmf * ((interval.lower <= truth) & (truth <= interval.upper))).sum(1).min() >= 0.95


@pytest.mark.parametrize(
    ("method", "assay"),
    [
        ("wald", None),
        ("mir", None),
        ("bootstrap", None),
        ("exact", jp.Assay(1, 0.9)),
        ("score", jp.Assay(1, 0.9)),
    ],
)
def test_a_method_with_no_answer_gives_nan_and_never_a_limit_of_zero(method, assay):
    interval = jp.interval(jp.Independent(assay), jp.Pools(100, 60, 0), method=method, key=0)
    assert np.isnan(interval.upper)
    assert interval.status == jp.Status.UNDEFINED


def test_bootstrap_gives_the_percentiles_of_the_estimate():
    interval = jp.interval(MODEL, jp.Pools(100, 60, 20), method="bootstrap", key=0)
    positives = 60 * oracles.chance(np.array([interval.lower, interval.upper]), 100)
    assert_allclose(positives, stats.binom.ppf([0.025, 0.975], 60, 1 / 3), atol=1.01)


def test_first_order_bias():
    size, count, q = np.array([5, 40]), np.array([30, 10]), 0.98
    information = np.sum(count * size**2 * q ** (size - 2) / (1 - q**size))
    expected = np.sum(count * size**2 * (size - 1) * q ** (size - 3) / (1 - q**size)) / (2 * information**2)
    assert_allclose(jp.bias(MODEL, {"prevalence": 1 - q}, jp.Pools(size, count)), expected, rtol=1e-10)


@pytest.mark.parametrize(
    ("model", "method", "instead"),
    [
        (jp.Clustered(), "score", "'profile'"),
        (jp.Clustered(), "exact", "'profile'"),
        (MODEL, "blaker", "'exact'"),
        (MODEL, "agresti-coull", "'score'"),
        (MODEL, "hepworth", "'exact'"),
        (jp.Independent(jp.Assay(0.9)), "mir", "'profile'"),
        (MODEL, "lrt", "'profile'"),
    ],
)
def test_a_method_that_does_not_apply_names_one_that_does(model, method, instead):
    with pytest.raises(jp.InputError, match=instead):
        jp.interval(model, jp.Pools([5, 10, 20], 100, 3), method=method)


@pytest.mark.parametrize("method", ["score", "skew-score", "bc-skew-score"])
def test_score_limits_exist_for_every_design_whose_pools_all_agree(method):
    size, count = (x.reshape(-1, 1) for x in np.meshgrid(np.arange(1, 51), np.arange(1, 41)))
    low, high = (jp.interval(MODEL, jp.Pools(size, count, x), method=method) for x in (0 * count, count))
    assert (low.status == jp.Status.BOUNDARY).all()
    assert (high.status == jp.Status.BOUNDARY).all()
    assert (high.upper == 1).all()
    if method == "score":
        share = Z**2 / (count + Z**2)
        assert_allclose(high.lower, (1 - share ** (1 / size)).ravel(), rtol=1e-8)
        assert_allclose(low.upper, (1 - (1 - share) ** (1 / size)).ravel(), rtol=1e-8)


def test_a_share_of_positives_equal_to_the_sensitivity_gives_one():
    fit = jp.fit(jp.Independent(jp.Assay(0.95, 0.99)), jp.Pools(np.arange(1, 51)[:, None], 20, 19))
    assert (fit.params["prevalence"] == 1).all()
    assert (fit.status == jp.Status.BOUNDARY).all()
