import jax
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpool as jp
from tests import oracles

SIZES = np.array([1, 2, 2, 5, 9, 10, 25, 25, 31, 50, 100, 500])
ASSAY = jp.Assay(0.9, 0.98)


def evenly(pools, individuals):
    """Sizes spread evenly over 25..50, and nudged to a total."""
    size = np.linspace(25, 50, pools).round().astype(int)
    order = np.flatnonzero((size > 25) & (size < 50))
    gap = individuals - size.sum()
    np.add.at(size, order[np.linspace(0, len(order) - 1, abs(gap)).astype(int)], np.sign(gap))
    return jp.Pools(size)


@pytest.mark.parametrize("accuracy", [(1, 1), (0.9, 0.98)])
def test_pmf_equals_enumeration(accuracy):
    prevalences = [0, 1e-4, 0.03, 1]
    expected = [oracles.positive_pools(oracles.chance(p, SIZES, *accuracy)) for p in prevalences]
    assert_allclose(
        jp.PositivePools(jp.Pools(SIZES), prevalences, assay=jp.Assay(*accuracy)).pmf(), expected, rtol=1e-9
    )
    for p, pmf in zip(prevalences, expected, strict=True):
        assert_allclose(jp.PositivePools(jp.Pools(SIZES), p, assay=jp.Assay(*accuracy)).pmf(), pmf, rtol=1e-9)


@pytest.mark.parametrize("prevalence", [1e-7, 5e-4, 0.05, 0.6])
def test_deep_tails_keep_their_relative_accuracy(prevalence):
    size, count = [1, 25, 50], [50, 200, 150]
    with mpmath.workdps(40):
        pmf = np.array([mpmath.mpf(1)])
        for k in np.repeat(size, count).tolist():
            clean = (1 - mpmath.mpf(prevalence)) ** k
            pmf = np.append(pmf * clean, 0) + np.append(0, pmf * (1 - clean))
        at, below, above = (x.astype(float) for x in (pmf, pmf.cumsum(), pmf[::-1].cumsum()[::-1]))
    assert at.min() < 1e-200

    def check(found, expected):
        assert_allclose(found[expected > 1e-250], expected[expected > 1e-250], rtol=1e-10)

    for distribution in (jp.PositivePools(jp.Pools(size, count), p) for p in (prevalence, [prevalence])):
        check(distribution.pmf().ravel(), at)
        check(distribution.cdf().ravel(), below)
        check(distribution.sf().ravel()[:-1], above[1:])
    every = jp.Pools(size, count, np.clip(np.arange(401)[:, None] - [0, 50, 250], 0, count))
    check(jp.exact_test(every, null=prevalence, alternative="less").p_value, below)
    check(jp.exact_test(every, null=prevalence, alternative="greater").p_value, above)
    check(
        jp.exact_test(every, null=prevalence, mid_p=True).p_value,
        np.minimum(2 * np.minimum(below, above) - at, 1),
    )


def test_many_pools():
    count, chance = 10**5, oracles.chance(0.01, 20)
    pmf = jp.PositivePools(jp.Pools(20, count), 0.01).pmf()
    expected = stats.binom.pmf(np.arange(count + 1), count, chance)
    assert_allclose(pmf[expected > 1e-200], expected[expected > 1e-200], rtol=1e-10)
    found = jp.exact_test(jp.Pools(20, count, 17_000), null=0.01, alternative="less")
    assert_allclose(found.p_value, stats.binom.cdf(17_000, count, chance), rtol=1e-10)


def test_cumulants_and_saddlepoint():
    distribution = jp.PositivePools(jp.Pools(SIZES), 0.03)
    pmf = oracles.positive_pools(oracles.chance(0.03, SIZES))
    mean, variance, skewness, kurtosis = stats.rv_discrete(values=(np.arange(13), pmf)).stats(moments="mvsk")
    assert_allclose(distribution.cumulants()[:2], [mean, variance])
    assert_allclose([distribution.skewness(), distribution.kurtosis()], [skewness, kurtosis])
    assert_allclose(distribution.saddlepoint()[3:], pmf[3:], rtol=0.08)


def test_pmf_and_power_are_differentiable(x64):
    def exact(p):
        return oracles.positive_pools(oracles.chance(p, SIZES[:8]))

    slope = jax.jacrev(lambda p: jp.PositivePools(jp.Pools(SIZES[:8]), p).pmf())
    assert_allclose(slope(0.03), (exact(0.03 + 1e-7) - exact(0.03 - 1e-7)) / 2e-7, rtol=1e-6)
    assert_allclose(slope(0.0)[:2], [-79, 79])

    def power(p):
        return jp.exact_power(jp.Pools(SIZES), null=0.01, prevalence=p)

    assert_allclose(jax.grad(power)(0.03), (power(0.03 + 1e-7) - power(0.03 - 1e-7)) / 2e-7, rtol=1e-6)


@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
def test_randomised_test_has_size_alpha(alternative):
    null, alpha, t = np.geomspace(1e-6, 0.9, 16), np.tile([0.05, 0.001], 8), np.arange(13)[:, None]
    options = {"null": null, "alpha": alpha, "alternative": alternative, "assay": ASSAY}
    test = jp.exact_test(jp.Pools(SIZES, 1, 0), **options)
    reject = (t < test.lower_critical) * 1.0 + (t > test.upper_critical)
    reject += test.lower_weight * (t == test.lower_critical) + test.upper_weight * (t == test.upper_critical)
    pmf = np.transpose([oracles.positive_pools(oracles.chance(p, SIZES, 0.9, 0.98)) for p in null])
    assert_allclose((reject * pmf).sum(0), alpha, atol=1e-12, rtol=0)
    assert_allclose(jp.exact_power(jp.Pools(SIZES), prevalence=null, **options), alpha, atol=1e-12, rtol=0)
    p_values = jp.exact_test(jp.Pools(SIZES, 1, (np.arange(12) < t)[:, None]), **options).p_value
    plain = jp.exact_power(jp.Pools(SIZES), prevalence=null[::-1], randomized=False, **options)
    assert_allclose(plain, ((p_values <= alpha) * pmf[:, ::-1]).sum(0), atol=1e-12)


def test_power_table():
    """Table 2 of Gao, Aban and Katholi (2009). Above the null, the values are their equation's."""
    totals = [1906, 3709, 5665, 7493, 9335, 11368, 12954, 14916, 16887, 19082, 20660, 22506, 24366]
    designs = jp.Pools.stack([evenly(50 * (i + 1), total) for i, total in enumerate(totals)])
    power = jp.exact_power(designs, null=5e-4, prevalence=np.array([[2e-5], [1e-4], [1e-3]]))
    lowest = [0.063, 0.148, 0.380, 0.863, 0.884, 0.979, 0.982, 0.997, 0.998, 1, 1, 1, 1]
    low = [0.055, 0.110, 0.241, 0.478, 0.523, 0.694, 0.723, 0.824, 0.863, 0.907, 0.943, 0.953, 0.973]
    assert_allclose(power[:2], [lowest, low], atol=0.005)
    assert_allclose(power[2, :4], [0.159, 0.238, 0.330, 0.395], atol=1e-3)


@pytest.mark.parametrize(
    ("null", "prevalence", "alternative"), [(0.01, 0.02, "greater"), (0.02, 0.005, "two-sided")]
)
def test_sample_size_allows_for_the_sawtooth(null, prevalence, alternative):
    found = jp.exact_sample_size(size=10, null=null, prevalence=prevalence, alternative=alternative)
    pools, t = np.arange(1, 400)[:, None], np.arange(400)
    under_null = stats.binom(pools, oracles.chance(null, 10))
    tails = (
        under_null.sf(t - 1)
        if alternative == "greater"
        else 2 * np.minimum(under_null.cdf(t), under_null.sf(t - 1))
    )
    power = ((tails <= 0.05) * stats.binom.pmf(t, pools, oracles.chance(prevalence, 10))).sum(1)
    assert found.pools == pools[power >= 0.8].min() < found.stable_pools == pools[power < 0.8].max() + 1
    assert_allclose(found.power, power[found.pools - 1])


def test_impossible_sample_size():
    with pytest.raises(jp.InputError, match="No number of pools"):
        jp.exact_sample_size(size=10, null=0.01, prevalence=0.02, alternative="less")


def test_text_is_not_taken_for_true():
    with pytest.raises(jp.InputError, match="mid_p must be True or False"):
        jp.exact_test(jp.Pools(5, 4, 1), null=0.1, mid_p="no")
