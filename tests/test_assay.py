import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import jaxpool as jp
from tests import enumeration

POOLS = jp.Pools(size=[1, 5, 30], count=[3, 4, 6], positive=[1, 0, 4], cluster=[0, 1, 1])
ASSAY = jp.Assay(0.95, 0.98, dilution=jp.Dilution(0.05))


def chance(p, size, strength=0.05):
    positives = np.arange(1, size + 1)
    kept = positives / (positives + strength * (size - positives))
    return 0.02 * (1 - p) ** size + stats.binom.pmf(positives, size, p) @ (0.95 * kept)


def rows(p, strength=0.05):
    return stats.binom.pmf(POOLS.positive, POOLS.count, [chance(p, size, strength) for size in POOLS.size])


@pytest.mark.parametrize(
    "curve",
    [
        jp.Dilution(0.05),
        lambda size, positives: positives / (0.95 * positives + 0.05 * size) - 1e-16,
        lambda size, positives: 1 if positives == size else positives / (0.95 * positives + 0.05 * size),
    ],
)
def test_diluted_pools_against_a_direct_sum(curve):
    grid = [0, 1e-8, 0.1, 0.9, 1]
    found = jp.Independent(jp.Assay(0.95, 0.98, dilution=curve)).log_likelihood({"prevalence": grid}, POOLS)
    assert_allclose(found, [np.log(rows(p)).sum() for p in grid], rtol=1e-11)


def test_the_ends_of_the_standard_curve():
    pools, grid = jp.Pools(2000, positive=0), np.array([1e-6, 0.5, 0.9])
    none, full = (pools.cluster_log_likelihood(grid, assay=jp.Assay(dilution=jp.Dilution(x))) for x in (0, 1))
    assert_allclose(none[:, 0], 2000 * np.log1p(-grid), rtol=1e-10)
    assert_allclose(full[:, 0], np.log1p(-grid), atol=1e-10)


def test_diluted_clusters_against_quadrature():
    expected = [
        integrate.quad(lambda p, at=at: rows(p)[at].prod() * stats.beta.pdf(p, 1, 4), 0, 1, epsabs=1e-14)[0]
        for at in ([0], [1, 2])
    ]
    found = jp.Clustered(ASSAY).log_likelihood({"prevalence": 0.2, "correlation": 1 / 6}, POOLS)
    assert found == pytest.approx(np.log(expected).sum(), abs=1e-9)


def test_fit_and_simulation_allow_for_dilution():
    model, pools = jp.Independent(ASSAY), jp.Pools(30, 20, 9)
    expected = optimize.brentq(lambda p: chance(p, 30) - 9 / 20, 0, 1, xtol=1e-14)
    assert jp.fit(model, pools).params["prevalence"] == pytest.approx(expected, rel=1e-9)
    drawn = jp.simulate(model, {"prevalence": 0.03}, jp.Pools([5, 30], 100_000), key=0).positive
    for positive, size in zip(drawn, (5, 30), strict=True):
        expected = chance(0.03, size)
        enumeration.assert_frequencies([positive, 100_000 - positive], [expected, 1 - expected])


def test_the_curve_can_be_traced(x64):
    def value(strength):
        model = jp.Independent(jp.Assay(0.95, 0.98, dilution=jp.Dilution(strength)))
        return model.log_likelihood({"prevalence": 0.1}, POOLS)

    expected = np.log(rows(0.1, 0.05 + 1e-7) / rows(0.1, 0.05 - 1e-7)).sum() / 2e-7
    assert jax.jit(jax.grad(value))(0.05) == pytest.approx(expected, rel=1e-6)


def test_an_assay_survives_flattening():
    assert jp.Assay().dilution is None
    for curve in (None, jp.Dilution(0.5), min):
        assay = jp.Assay(0.9, dilution=curve)
        assert repr(jax.tree.map(lambda leaf: leaf, assay)) == repr(assay)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jp.Assay(dilution=0.1), "function of"),
        (lambda: jp.Assay(dilution=jp.Dilution), "function of"),
        (lambda: jp.Dilution(-1), "at least 0"),
        (
            lambda: jp.fit(jp.Independent(jp.Assay(dilution=lambda k, d: d / 3)), POOLS),
            "size 5 with 4 positive",
        ),
        (lambda: jp.fit(jp.Independent(ASSAY), jp.Arrays((2, 2), 1, 1)), "works with Pools"),
        (lambda: jp.fit(jp.Independent(ASSAY), jp.Retests([[0]], [1])), "works with Pools"),
        (lambda: jp.ClusteredApprox(jp.Assay(dilution=jp.Dilution(0.1))), "perfect assay"),
    ],
)
def test_bad_dilution(call, message):
    with pytest.raises(jp.InputError, match=message):
        call()
