import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxpool as jp
from tests import oracles

MODEL = jp.Independent()


def stacked(cases):
    return [
        jp.Pools.stack([jp.Pools(c[s]["size"], c[s]["pools"], c[s]["positive"]) for c in cases]) for s in "ab"
    ]


@pytest.mark.parametrize(("method", "name"), [("profile", "lrt"), ("score", "score")])
def test_difference_against_the_checks(reference, method, name):
    cases = reference("two_sample_difference")["cases"]
    for level in 0.9, 0.95:
        found = jp.compare(MODEL, *stacked(cases), method=method, level=level)
        assert np.all((found.lower <= found.estimate) & (found.estimate <= found.upper))
        for i, case in enumerate(cases):
            if case["level"] == level and case.get("check"):
                expected = case["check"][name]
                assert_allclose(
                    [found.lower[i], found.upper[i]],
                    expected,
                    atol=1e-6 * np.ptp(expected),
                    err_msg=case["name"],
                )
        assert np.array_equal(found.p_value < 1 - level, (found.lower > 0) | (found.upper < 0))


@pytest.mark.parametrize(("method", "name"), [("skew-score", "skew-score"), ("wald-expected", "wald")])
def test_difference_against_the_package_where_it_is_accurate(reference, method, name):
    cases = reference("two_sample_difference")["cases"]
    found = jp.compare(MODEL, *stacked(cases), method=method)
    accurate = [
        i
        for i, c in enumerate(cases)
        if c["level"] == 0.95 and (c.get("check") or {}).get("peer_score_error_over_width", 1) < 0.01
    ]
    assert len(accurate) > 7
    for i in accurate:
        expected = [cases[i]["interval"][name][end] for end in ("lower", "upper")]
        assert_allclose(
            [found.lower[i], found.upper[i]], expected, atol=5e-3 * np.ptp(expected), err_msg=cases[i]["name"]
        )


def test_rare_difference():
    found = jp.compare(MODEL, jp.Pools(500, 400, 12), jp.Pools(250, 600, 3))
    assert_allclose([found.lower, found.upper], [-1.55e-6, 8.60e-5], rtol=3e-3)


def test_ratio_of_individual_tests_is_koopmans():
    first, second = jp.Pools(1, 40, [[36], [0], [5], [0]]), jp.Pools(1, 80, [[16], [9], [0], [0]])
    found = jp.compare(MODEL, first, second, contrast="ratio", method="score")
    for ratio in found.lower[0], found.upper[0]:
        b = np.roots([120 * ratio, -(ratio * 56 + 116), 52]).min()
        pearson = (36 - 40 * ratio * b) ** 2 / (40 * ratio * b * (1 - ratio * b)) + (16 - 80 * b) ** 2 / (
            80 * b * (1 - b)
        )
        assert_allclose(pearson, stats.chi2.ppf(0.95, 1), rtol=1e-7)
    assert (found.lower[1], found.upper[2], found.lower[3], found.upper[3]) == (0, np.inf, 0, np.inf)
    assert 0 < found.upper[1] < 1 < found.lower[2] < np.inf


def test_ratio_by_profile_and_wald_with_an_imperfect_assay():
    model, a, b = jp.Independent(jp.Assay(0.9, 0.99)), ([5, 20], [30, 30], [6, 17]), ([10], [50], [8])
    found = jp.compare(model, jp.Pools(*a), jp.Pools(*b), contrast="ratio")

    def profile(ratio):
        def loss(p):
            return -oracles.independent(ratio * p, *a, 0.9, 0.99) - oracles.independent(p, *b, 0.9, 0.99)

        return -optimize.minimize_scalar(loss, bounds=(1e-4, 0.1), options={"xatol": 1e-12}).fun

    deviances = [2 * (profile(found.estimate) - profile(x)) for x in (found.lower, found.upper, 1)]
    assert_allclose(stats.chi2.sf(deviances, 1), [0.05, 0.05, found.p_value], rtol=1e-6)
    fits, wald = (
        [jp.fit(model, jp.Pools(*x)) for x in (a, b)],
        jp.compare(model, jp.Pools(*a), jp.Pools(*b), contrast="ratio", method="wald"),
    )
    error = np.hypot(*(fit.standard_errors["prevalence"] / fit.params["prevalence"] for fit in fits))
    assert_allclose(np.log(wald.upper / found.estimate), stats.norm.ppf(0.975) * error)


@pytest.mark.parametrize("method", ["score", "skew-score"])
def test_score_methods_with_fewer_positives_than_the_specificity_predicts(method):
    model = jp.Independent(jp.Assay(0.9, 0.98))
    first = jp.Pools([[10], [10], [500]], [[200], [20], [400]], [[1], [0], [12]])
    second = jp.Pools([[10], [10], [250]], [[200], [20], [600]], [[1], [0], [3]])
    found = jp.compare(model, first, second, method=method)
    assert_allclose(found.upper[:2], [0.004, 0.022], rtol=0.3)
    assert_allclose(found.lower[:2], -found.upper[:2], rtol=1e-7)
    at_limit = jp.compare(model, first, second, method=method, null=np.nan_to_num(found.upper))
    assert_allclose(at_limit.p_value[:2], 0.05, rtol=1e-6)
    assert found.status[2] == jp.Status.UNDEFINED


@pytest.mark.slow
def test_clustered_difference():
    a, b = (5, 6, [0, 0, 1, 5, 3, 0, 2, 6]), (5, 6, [0, 0, 1, 0, 2, 0, 0, 0])
    found = jp.compare(jp.Clustered(), jp.Pools(*a), jp.Pools(*b))

    def profile(difference):
        def loss(x):
            return -oracles.clustered_rows(x[0] + difference, x[1], *a) - oracles.clustered_rows(
                x[0], x[2], *b
            )

        bounds = [(max(0, -difference) + 1e-6, 0.5), (0, 0.99), (0, 0.99)]
        return -optimize.minimize(loss, [0.08, 0.2, 0.1], bounds=bounds, tol=1e-13).fun

    deviances = [2 * (profile(found.estimate) - profile(x)) for x in (found.lower, found.upper, 0)]
    assert_allclose(stats.chi2.sf(deviances, 1), [0.05, 0.05, found.p_value], rtol=1e-4)
    assert jp.compare(jp.Clustered(), jp.Pools(*a), jp.Pools(*b), method="wald").lower < found.estimate
