import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpool as jp
from tests import oracles

MODEL = jp.Independent()
METHODS = ["likelihood-ratio", "wald", "score"]


def signed_statistics(x, n=40, k=10, null=0.02):
    p = 1 - (1 - x / n) ** (1 / k)

    def information(p):
        return n * k**2 * (1 - p) ** (k - 2) / oracles.chance(p, k)

    deviance = 2 * (stats.binom.logpmf(x, n, x / n) - stats.binom.logpmf(x, n, oracles.chance(null, k)))
    score = (x / oracles.chance(null, k) - n) * k / (1 - null)
    with np.errstate(all="ignore"):
        wald = (p - null) * np.sqrt(information(p))
    return dict(
        zip(
            METHODS,
            [np.sign(p - null) * np.sqrt(deviance), wald, score / np.sqrt(information(null))],
            strict=True,
        )
    )


@pytest.mark.parametrize("method", METHODS)
def test_against_chi_square(method):
    x = np.array([1, 7, 15])
    z = signed_statistics(x)[method]
    for alternative, expected in (
        ("two-sided", stats.chi2.sf(z**2, 1)),
        ("less", stats.norm.cdf(z)),
        ("greater", stats.norm.sf(z)),
    ):
        found = jp.likelihood_test(
            MODEL, jp.Pools(10, 40, x[:, None]), null=0.02, method=method, alternative=alternative
        )
        assert_allclose(found.p_value, expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("method", "against"), [("likelihood-ratio", "simulation"), ("score", "simulation"), ("wald", "gao")]
)
def test_against_simulation(method, against):
    x, every = np.array([1, 3, 13]), np.arange(against == "gao", 40)
    found = jp.likelihood_test(
        MODEL, jp.Pools(10, 40, x[:, None]), null=0.02, method=method, against=against, key=0
    )
    pmf, values = stats.binom.pmf(every, 40, oracles.chance(0.02, 10)), signed_statistics(every)[method] ** 2
    observed = signed_statistics(x)[method][:, None] ** 2
    upper, lower = (values >= observed) @ pmf / pmf.sum(), (values <= observed) @ pmf / pmf.sum()
    assert_allclose(found.p_value, 2 * np.minimum(upper, lower) if against == "gao" else upper, atol=4e-3)
    assert np.array_equal(
        found.p_value <= 0.05,
        (found.statistic > found.upper_critical + 1e-6) | (found.statistic < found.lower_critical - 1e-6),
    )


def test_wald_has_no_answer_without_positives():
    found = jp.likelihood_test(MODEL, jp.Pools(10, 40, [[0], [1], [40]]), null=0.02, method="wald")
    assert np.isnan(found.p_value).tolist() == [True, False, True]
    assert found.status[0] == jp.Status.UNDEFINED


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_distance_to_chi_square_falls_as_pools_are_added(method):
    """Table 1 of Gao, Aban and Katholi (2009), whose pool sizes were random and are not given."""
    distances = []
    for pools in 50, 250, 700:
        design = jp.Pools(np.arange(25, 51), np.bincount(np.linspace(0, 25, pools).round().astype(int)))
        drawn = jp.simulate(MODEL, {"prevalence": 5e-4}, design, key=0, replicates=20_000)
        values = jp.likelihood_test(MODEL, drawn, null=5e-4, method=method).statistic
        distances.append(stats.kstest(values[drawn.positive.any(1)], "chi2", args=(1,)).statistic)
    assert distances[0] > 0.3 > distances[1] > distances[2] > 0.05
    assert distances[2] < 0.13


def test_no_clustering_allows_for_the_boundary():
    pools = jp.Pools(50, 6, [[0, 0, 0, 4, 1, 0], [1, 1, 1, 1, 1, 1], [0, 0, 0, 0, 0, 0]])
    deviance = 2 * (jp.fit(jp.Clustered(), pools).log_likelihood - jp.fit(MODEL, pools).log_likelihood)
    assert_allclose(jp.clustering_test(pools).p_value, [stats.chi2.sf(deviance[0], 1) / 2, 1, 1], rtol=1e-7)


@pytest.mark.slow
def test_no_clustering_by_simulation():
    pools, every = jp.Pools(5, 4, [0, 3, 1]), oracles.all_outcomes([4] * 3)
    statistics = jp.clustering_test(jp.Pools(5, 4, every)).statistic
    found = jp.clustering_test(pools, against="simulation", key=0)
    pmf = stats.binom.pmf(every, 4, 1 / 3).prod(1)
    assert_allclose(found.p_value, pmf[statistics >= found.statistic - 1e-6].sum(), atol=0.02)


@pytest.mark.slow
def test_clustered_tests_agree_with_their_intervals():
    model, pools = jp.Clustered(), jp.datasets.seed_health()
    assert_allclose(jp.likelihood_test(model, pools, null=[0.006920, 0.070230]).p_value, 0.05, atol=1e-4)
    wald = jp.likelihood_test(model, pools, null=0.042448, method="wald", information="observed")
    assert_allclose(wald.p_value, 0.05, atol=1e-4)
    params = {name: value[0] for name, value in jp.profile(model, pools, 0.05).params.items()}
    score = np.array([*jp.score(model, params, pools).values()])
    expected = score @ np.linalg.solve(jp.fisher_information(model, params, pools), score)
    assert_allclose(
        jp.likelihood_test(model, pools, null=0.05, method="score").statistic, expected, rtol=1e-6
    )
