import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpool as jp
from jaxpool import design
from tests import oracles


def information(p, size, sensitivity=1.0, specificity=1.0):
    gap, clean = sensitivity + specificity - 1, (1 - p) ** size
    return (
        (gap * size) ** 2
        * (1 - p) ** (size - 2.0)
        / (sensitivity - gap * clean)
        * (clean / (1 - sensitivity + gap * clean))
    )


def test_stage_two_efficiencies():
    found = design.relative_efficiency(
        np.arange(1, 7) / 10, sizes=[6, 4], shares=[0.4, 0.6], baseline_size=10
    )
    assert_allclose(found, [0.64721, 0.97898, 1.70399, 3.50813, 8.88549, 29.69828], atol=5e-6, rtol=0)


@pytest.mark.parametrize("stages", [2, 3, 4])
def test_the_product_formulas_for_the_variance_are_the_summed_information(stages):
    p, size, count = 0.07, np.array([10, 21, 17, 6])[:stages], np.array([20, 30, 15, 35])[:stages]
    spread = oracles.chance(p, size) * (1 - p) ** size
    denominator = sum(
        np.delete(spread, i).prod() * count[i] * size[i] ** 2 * (1 - p) ** (2 * size[i] - 2)
        for i in range(stages)
    )
    summed = jp.fisher_information(jp.Independent(), {"prevalence": p}, jp.Pools(size, count))[0, 0]
    assert_allclose(1 / summed, spread.prod() / denominator, rtol=1e-12)


@pytest.mark.parametrize("accuracy", [(1, 1), (0.8, 0.97)])
def test_next_size_maximises_the_information(accuracy):
    results, sizes = jp.Pools(3, 200, np.arange(201)[:, None]), np.arange(1, 151)
    estimate = jp.fit(jp.Independent(jp.Assay(*accuracy)), results).params["prevalence"]
    found, inside = (
        design.next_pool_size(results, largest_size=150, assay=jp.Assay(*accuracy)),
        (estimate > 0) & (estimate < 1),
    )
    with np.errstate(all="ignore"):
        assert np.array_equal(
            found[inside], sizes[np.nanargmax(information(estimate[inside, None], sizes, *accuracy), 1)]
        )
    assert (found[0], found[-1]) == (150, 1)


def test_dilution_favours_smaller_pools():
    assay = jp.Assay(dilution=jp.Dilution(0.2))
    results = jp.Pools(5, 100, 10)
    estimate = jp.fit(jp.Independent(assay), results).params
    each = jp.fisher_information(jp.Independent(assay), estimate, jp.Pools(np.arange(1, 61)[:, None]))[
        :, 0, 0
    ]
    assert design.next_pool_size(results, largest_size=60, assay=assay) == each.argmax() + 1


def test_two_stages_exactly_and_by_simulation():
    plan, p = design.AdaptivePlan(count=10, shares=[0.4, 0.6], first_size=5, largest_size=30), 0.08
    moments, sizes = np.zeros(2), np.arange(1, 31)
    for x in range(5):
        k = 30 if x == 0 else 1 if x == 4 else sizes[information(1 - (1 - x / 4) ** 0.2, sizes).argmax()]
        for y in range(7):

            def score(q, x=x, y=y, k=k):
                return 5 * x / oracles.chance(q, 5) + k * y / oracles.chance(q, k) - 20 - 6 * k

            estimate = 0 if x + y == 0 else 1 if x + y == 10 else oracles.root(score, 1e-9, 1 - 1e-9)
            chance = stats.binom.pmf([x, y], [4, 6], oracles.chance(p, [5, k])).prod()
            moments += chance * (estimate - p) ** np.array([1, 2])
    exact, simulated = (
        design.adaptive_performance(plan, p),
        design.adaptive_performance(plan, p, key=0, replicates=20_000),
    )
    assert_allclose([exact.bias, exact.mse], moments, rtol=1e-9)
    fixed = (
        stats.binom.pmf(np.arange(11), 10, oracles.chance(p, 5))
        @ (1 - (1 - np.arange(11) / 10) ** 0.2 - p) ** 2
    )
    assert_allclose(exact.efficiency, fixed / moments[1], rtol=1e-9)
    for name in "bias", "mse", "coverage":
        assert abs(getattr(simulated, name) - getattr(exact, name)) < 4 * getattr(simulated, f"{name}_se")


@pytest.mark.parametrize(
    ("count", "assay"),
    [([5, 8, 8, 8], None), pytest.param([300, 20, 20], jp.Assay(0.9, 0.98), marks=pytest.mark.slow)],
)
def test_every_simulated_stage_follows_the_rule(count, assay):
    runs = design.AdaptivePlan(count=count, first_size=4, largest_size=60, assay=assay).simulate(
        0.05, key=1, replicates=500
    )
    for stage in range(1, len(count)):
        earlier = jp.Pools(
            runs.size,
            runs.count * (np.arange(len(count)) < stage),
            runs.positive * (np.arange(len(count)) < stage),
        )
        assert np.array_equal(
            runs.size[:, stage], design.next_pool_size(earlier, largest_size=60, assay=assay)
        )
    chance = oracles.chance(0.05, runs.size, *((0.9, 0.98) if assay else ()))
    assert np.all(
        abs((runs.positive - runs.count * chance).sum(0))
        < 4 * np.sqrt((runs.count * chance * (1 - chance)).sum(0))
    )


def test_three_stages_need_a_key():
    with pytest.raises(jp.InputError, match="key="):
        design.adaptive_performance(design.AdaptivePlan(count=[5, 5, 5], first_size=4, largest_size=9), 0.1)


def test_the_bias_is_the_mles_whatever_the_interval():
    plan = jp.design.AdaptivePlan(count=[6, 6], first_size=5, largest_size=20)
    profile, other = (jp.design.adaptive_performance(plan, 0.05, interval=x) for x in ("profile", "mir"))
    assert other.bias == pytest.approx(profile.bias, rel=1e-8)
