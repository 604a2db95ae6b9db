import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpool as jp

LIU = jp.Pools([20, 10, 5], [5, 10, 15], [[5, 7, 4], [1, 7, 3]])


def test_dispersion():
    assert_allclose(jp.dispersion(LIU), [1.0028, 3.9986], atol=5e-5)


@pytest.mark.parametrize(
    ("method", "base"),
    [("quasi-profile", "profile"), ("quasi-score", "score"), ("quasi-wald", "wald-expected")],
)
def test_quasi_likelihood_scales_the_critical_value(method, base):
    quasi = jp.interval(jp.Independent(), LIU, method=method)
    level = stats.chi2.cdf(stats.chi2.ppf(0.95, 1) * jp.dispersion(LIU)[1], 1)
    plain = jp.interval(jp.Independent(), LIU, method=base, level=level)
    assert_allclose([quasi.lower[1], quasi.upper[1]], [plain.lower[1], plain.upper[1]], rtol=1e-8)


def test_moment_estimate_solves_the_moment_equations():
    count, positive = np.array([6, 6, 9, 4, 6]), np.array([[0, 1, 7, 0, 2], [2, 2, 3, 1, 2], [0, 0, 0, 0, 0]])
    estimate = jp.point_estimate(jp.Clustered(), jp.Pools(50, count, positive), method="moments")
    p, d = estimate.params["prevalence"], estimate.params["correlation"]
    pools, squares, chance = count.sum(), count @ count, positive[0].sum() / count.sum()
    correlation = ((positive[0] @ positive[0] - squares * chance**2) / (chance * (1 - chance)) - pools) / (
        squares - pools
    )
    clean = stats.betabinom.pmf(0, [50, 100], p[0] * (1 / d[0] - 1), (1 - p[0]) * (1 / d[0] - 1))
    assert_allclose(clean, [1 - chance, (1 - chance) * (1 - chance + chance * correlation)], rtol=1e-9)
    assert_allclose(p[1:], [1 - (21 / 31) ** (1 / 50), 0], rtol=1e-9)
    assert d[1:].tolist() == [0, 0]


def test_moments_need_one_size():
    with pytest.raises(jp.InputError, match=r"one size.*'mle'"):
        jp.point_estimate(jp.Clustered(), jp.datasets.seed_health(), method="moments")


def test_pool_moments_on_the_bounds():
    assert_allclose(jp.pool_moments(0.2, [0, 1], size=3), [[1 - 0.8**3, 0.2], [0, 1]], atol=1e-14)


def test_empirical_effective_size_is_the_closer_one():
    exact = 1 - stats.betabinom.pmf(0, 10, 0.4 * 9, 0.6 * 9)
    errors = [
        abs(1 - 0.6 ** jp.effective_pool_size(0.1, size=10, method=m) - exact)
        for m in ("empirical", "design-effect")
    ]
    assert errors[0] < errors[1] / 4
    assert_allclose(jp.effective_pool_size(0.5, size=2, method="empirical"), 2 / 1.900306)
