import itertools

import numpy as np
import pytest
from scipy import stats

import jaxpool as jp
from jaxpool import design
from tests import enumeration


@pytest.mark.parametrize(
    ("prevalence", "correlation", "accepted"), [(0.05, 0.2, 0), (0.3, 0.7, 1), (0.1, 0, 2)]
)
def test_lot_risk_against_every_lot_of_ten(prevalence, correlation, accepted):
    statuses = enumeration.binary(10)
    weight = enumeration.prior(statuses, prevalence, correlation)
    true = np.transpose([statuses[:, pool].any(1) for pool in ([0, 1], [2, 3], [4, 5, 6])])
    chance, results = np.where(true, 0.9, 0.03), enumeration.binary(3)
    passes = weight * sum(
        np.where(y, chance, 1 - chance).prod(1) for y in results[results.sum(1) <= accepted]
    )
    dirty, left = statuses.any(1), statuses[:, 7:].sum(1)
    found = design.lot_risk(
        jp.Pools([2, 3], [2, 1]),
        lot_size=10,
        prevalence=prevalence,
        correlation=correlation,
        acceptance_number=accepted,
        assay=jp.Assay(0.9, 0.97),
    )
    expected = {
        "contaminated": weight @ dirty,
        "passing": passes.sum(),
        "contaminated_passing": passes @ dirty / (weight @ dirty),
        "leaking": passes @ (left > 0),
        "expected_leakage": passes @ left,
        "leakage_per_passed_lot": passes @ left / passes.sum(),
    }
    assert {name: getattr(found, name) for name in expected} == pytest.approx(expected, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("lot_size", [65, 8000, 10**9])
def test_lot_risk_of_large_lots_has_a_closed_form(lot_size):
    import mpmath

    p, d = 0.002, 0.27
    with mpmath.workdps(40):
        a, b = mpmath.mpf(p) * (1 / d - 1), (1 - mpmath.mpf(p)) * (1 / d - 1)
        sample, lot = (mpmath.beta(a, b + n) / mpmath.beta(a, b) for n in (65, lot_size))
        expected = [(sample - lot) / (1 - lot), sample - lot, (lot_size - 65) * sample * a / (a + b + 65)]
    found = design.lot_risk(jp.Pools(5, 13), lot_size=lot_size, prevalence=p, correlation=d)
    np.testing.assert_allclose(
        [found.contaminated_passing, found.leaking, found.expected_leakage],
        np.array(expected, float),
        rtol=1e-7,
        atol=1e-9,
    )


def test_lot_risk_of_an_acceptance_plan():
    plan = design.acceptance_plan(acceptable=0.001, rejectable=0.005, size=100)
    assert design.lot_risk(plan, lot_size=10**6, prevalence=0.005).passing == pytest.approx(
        plan.consumer_risk
    )
    with pytest.raises(jp.InputError, match="lot_size is only 50"):
        design.lot_risk(plan, lot_size=50, prevalence=0.005)


def test_clearance_plans_are_the_smallest():
    rng = np.random.default_rng(0)
    for threshold, accepted, level in zip(
        10 ** rng.uniform(-6, -0.1, 40), rng.integers(0, 50, 40), rng.uniform(0.5, 1, 40), strict=True
    ):
        pools = design.clearance_plan(threshold, acceptance_number=accepted, level=level).pools
        assert (
            stats.binom.cdf(accepted, pools, threshold)
            <= 1 - level
            < stats.binom.cdf(accepted, pools - 1, threshold)
        )


@pytest.mark.parametrize("correlation", [0, pytest.param(0.05, marks=pytest.mark.slow)])
def test_the_best_trapping_periods_beat_every_other(correlation):
    costs, truth = (
        design.Costs(individual=1, test=4, cluster=40, period=10),
        {"prevalence": 0.1, "correlation": correlation},
    )

    def unit_variance(periods, size):
        catch = design.RandomCatch(mean=2 * periods, variance=3 * periods, size=size)
        caught = np.arange(200)
        tests = stats.nbinom(4 * periods, 2 / 3).pmf(caught) @ np.ceil(caught / size)
        return np.linalg.inv(design.cluster_information(catch, **truth))[0, 0] * (
            40 + 12 * periods + 4 * tests
        )

    every = {pair: unit_variance(*pair) for pair in itertools.product(range(1, 6), range(1, 5))}
    catch = design.RandomCatch(mean=2, variance=3, size=4)
    found = design.best_trapping_periods(catch, **truth, costs=costs, largest_periods=5, choose_pooling=True)
    assert (found.periods, found.size) == min(every, key=every.get)
    assert found.unit_variance == pytest.approx(min(every.values()), rel=1e-7)
    assert found.catch.mean == 2 * found.periods


@pytest.mark.parametrize(
    ("mean", "variance"), [(1e300, None), (1e12, None), (1e200, 1e300), (5, 1e300), (5, 1e5), (19_990, None)]
)
def test_a_catch_beyond_the_limit_is_refused_in_numbers(mean, variance):
    with pytest.raises(
        jp.InputError, match=r"mean [\d.e+]+ and variance [\d.e+]+ can exceed the limit of 20,000"
    ):
        design.detection(design.RandomCatch(mean=mean, variance=variance, size=10), prevalence=0.01)


def test_limits_name_what_is_too_large():
    with pytest.raises(jp.InputError, match="replicates can be at most 10,000,000"):
        design.survey_precision(jp.Pools(10, 4), clusters=1, prevalence=0.01, replicates=10**10)
    with pytest.raises(jp.InputError, match="no trapping periods"):
        design.best_pool_size(0.01, costs=design.Costs(period=1))


@pytest.mark.slow
def test_survey_size_prints_the_size_that_works_first():
    found = design.survey_size(
        jp.Pools(25, 10), null=0.005, prevalence=0.001, correlation=0.01, alternative="less"
    )
    assert found.simulated_clusters > 2 * found.clusters
    assert repr(found).splitlines()[2].split()[-1] == str(found.simulated_clusters)
