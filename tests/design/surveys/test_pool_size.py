import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpool as jp
from jaxpool import design
from tests import oracles
from tests.design.surveys.test_adaptive import information

SIZES = np.arange(1, 101)


def test_by_information_and_by_cost():
    for costs, price in (None, 1), (design.Costs(individual=1, test=20), SIZES + 20):
        merit = information(0.03, SIZES, 0.9, 0.98) / price
        found = design.best_pool_size(0.03, costs=costs, assay=jp.Assay(0.9, 0.98))
        assert found.size == SIZES[merit.argmax()]
        assert found.near_best == tuple(SIZES[merit >= 0.9 * merit.max()][[0, -1]])
        assert_allclose(found.variance, 1 / merit.max())
    assert "sensitivity 0.9 and specificity 0.98" in repr(found)


def test_rules():
    sizes = [design.best_pool_size(0.02, criterion=rule).size for rule in ("chiang-reeves", "thompson")]
    assert sizes == [34, 79]


def test_by_exact_mse_under_a_cap_on_bias():
    x = np.arange(21)[:, None]
    error, chance = (
        1 - (1 - x / 20) ** (1 / SIZES) - 0.02,
        stats.binom.pmf(x, 20, oracles.chance(0.02, SIZES)),
    )
    bias, mse = (chance * error).sum(0), (chance * error**2).sum(0)
    free, capped = (design.best_pool_size(0.02, count=20, largest_bias=cap) for cap in (None, 0.03))
    assert (
        free.size
        == SIZES[mse.argmin()]
        > capped.size
        == SIZES[np.where(bias <= 0.03 * 0.02, mse, np.inf).argmin()]
    )
    assert_allclose([free.mse, capped.relative_bias], [mse.min(), bias[capped.size - 1] / 0.02])


def test_robust_design_meets_the_equivalence_theorem():
    points = np.geomspace(0.003, 0.4, 40)
    found = design.robust_design(points, most_sizes=4)
    efficiency = information(points[:, None], SIZES)
    efficiency /= efficiency.max(1, keepdims=True)
    mixed = efficiency[:, found.sizes - 1] @ found.shares
    assert_allclose(found.efficiency, stats.hmean(mixed))
    # No move of effort toward any one size can help by more than this ratio.
    assert ((efficiency / mixed[:, None] ** 2).mean(0) / (1 / mixed).mean()).max() < 1.02
    assert found.efficiency > 1.5 * found.single_size_efficiency


def test_robust_shares_of_given_sizes():
    points, shares = (
        stats.loguniform(0.003, 0.4).ppf((np.arange(256) + 0.5) / 256),
        np.linspace(0, 1, 2001)[1:-1],
    )
    each = information(points[:, None], SIZES)
    mixed = each[:, [4, 79]] @ np.stack([shares, 1 - shares]) / each.max(1, keepdims=True)
    found = design.robust_design(stats.loguniform(0.003, 0.4), sizes=[5, 80])
    assert_allclose(found.shares[0], shares[(1 / mixed).mean(0).argmin()], atol=1e-3)


def test_acceptance_plan_is_the_smallest():
    found = design.acceptance_plan(
        acceptable=0.001, rejectable=0.005, size=100, consumer_risk=0.1, assay=jp.Assay(0.95, 0.99)
    )
    good, bad = oracles.chance(np.array([0.001, 0.005]), 100, 0.95, 0.99)
    pools, accepted = np.indices((200, 200))
    works = (stats.binom.sf(accepted, pools, good) <= 0.05) & (stats.binom.cdf(accepted, pools, bad) <= 0.1)
    assert [found.pools, found.acceptance_number] == np.argwhere(works)[0].tolist()
    assert_allclose(found.producer_risk, stats.binom.sf(found.acceptance_number, found.pools, good))


def test_5990_negative_individuals_clear_one_in_2000():
    assert design.clearance_plan(1 / 2000).individuals == 5990
    upper = jp.interval(
        jp.Independent(), jp.Pools(1, [[5989], [5990]], 0), method="exact", side="upper"
    ).upper
    assert upper[1] < 1 / 2000 < upper[0]
    assert design.clearance_plan(1 / 2000, size=100).pools == 60


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: design.Costs(test=-1), "cost of each test must be at least 0, but is -1"),
        (lambda: design.best_pool_size(0), "prevalence must be strictly between"),
        (lambda: design.best_pool_size(0.1, criterion="cost"), "needs costs"),
        (lambda: design.best_pool_size(0.1, criterion="thompson", assay=jp.Assay(0.9)), "perfect test"),
        (
            lambda: design.relative_efficiency(0.1, sizes=[6, 4], shares=[0.4, 0.5], baseline_size=10),
            "sum to 1",
        ),
        (lambda: design.acceptance_plan(acceptable=0.02, rejectable=0.01, size=10), "must be below"),
        (lambda: design.acceptance_plan(acceptable=0.1, rejectable=0.2, size=3000), "no practical plan"),
        (lambda: design.acceptance_plan(acceptable=0.01, rejectable=0.010001, size=10), "no practical plan"),
    ],
)
def test_impossible_requests(call, message):
    with pytest.raises(jp.InputError, match=message):
        call()


def test_a_clearance_plan_that_false_positives_would_fail_gets_a_notice():
    with pytest.warns(jp.Notice, match="fail this plan 94% of the time"):
        assert jp.design.clearance_plan(1 / 2000, assay=jp.Assay(specificity=0.99)).individuals == 284
