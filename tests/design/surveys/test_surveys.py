import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxpool as jp
from jaxpool import design
from jaxpool.design.surveys.clusters import Survey
from tests import oracles

CLUSTER = jp.Pools(size=10, count=4)


def cases(reference, *functions):
    found = [case for case in reference("cluster_design")["cases"] if case["function"] in functions]
    assert found
    for case in found:
        x = case["inputs"]
        cluster = jp.Pools(x.get("pool_size", 1), x.get("pool_number", 1))
        options = {
            "correlation": x.get("correlation", 0),
            "assay": jp.Assay(x["sensitivity"], x["specificity"]),
        }
        yield case, x, cluster, options


def test_information(reference):
    for case, x, cluster, options in cases(reference, "fi_pool", "fi_pool_cluster"):
        found = design.cluster_information(cluster, prevalence=x["prevalence"], **options)
        assert_allclose(found.squeeze(), case.get("check", case["value"]), rtol=1e-6)


def test_design_effect(reference):
    for case, x, cluster, options in cases(reference, "design_effect"):
        assert_allclose(
            design.design_effect(cluster, prevalence=x["prevalence"], **options), case["value"], rtol=1e-6
        )


def test_best_design(reference):
    for case, x, _, options in cases(reference, "optimise_sN_prevalence"):
        costs = design.Costs(individual=x["cost_unit"], test=x["cost_pool"], cluster=x["cost_cluster"])
        found = design.best_cluster_design(x["prevalence"], costs=costs, **options)
        if "error" not in case:
            assert (found.size, found.count) == (case["s"], case["N"])
            assert_allclose(found.unit_variance, case["cost"], rtol=1e-6)
            continue

        def unit_variance(size, count, x=x):
            def pmf(dp, dd):
                at = x["prevalence"] + dp, x["correlation"] + dd
                return np.exp(
                    [oracles.clustered_rows(*at, [size], count, z, 0.95, 0.99) for z in range(count + 1)]
                )

            slopes = np.array([pmf(1e-7, 0) - pmf(-1e-7, 0), pmf(0, 1e-7) - pmf(0, -1e-7)]) / 2e-7
            return np.linalg.inv(slopes / pmf(0, 0) @ slopes.T)[0, 0] * (200 + count * (20 + size / 2))

        around = [unit_variance(found.size + i, found.count + j) for i in (-1, 0, 1) for j in (-1, 0, 1)]
        assert np.argmin(around) == 4
        assert_allclose(found.unit_variance, around[4], rtol=1e-6)


def test_a_budget_buys_whole_clusters():
    costs = design.Costs(individual=1, test=4, cluster=40)
    found = design.best_cluster_design(0.01, correlation=0.05, costs=costs, budget=10_000)
    assert found.clusters == 10_000 // (40 + found.count * (4 + found.size))
    assert 0.0778449 <= found.standard_error**2 * 10_000 < 0.0785
    with pytest.raises(jp.InputError, match="cheapest two clusters cost 100"):
        design.best_cluster_design(0.01, correlation=0.05, costs=costs, budget=99)


def test_power_and_size(reference):
    for case, x, cluster, options in cases(reference, "power_pool", "sample_size_pool"):
        options |= {
            "null": x["prevalence_null"],
            "prevalence": x["prevalence_alt"],
            "link": x["link"],
            "replicates": 0,
        }
        options["alternative"] = x["alternative"].replace(".", "-")
        if "cluster_number" in x:
            assert_allclose(
                design.survey_power(cluster, clusters=x["cluster_number"], **options).power,
                case["power"],
                rtol=1e-6,
            )
        else:
            found = design.survey_size(cluster, **options)
            assert [found.clusters, found.pools, found.individuals] == [
                case[k] for k in ("cluster_number", "total_pools", "total_units")
            ]


def test_detection(reference):
    for case, x, cluster, options in cases(reference, "detection_errors", "detection_errors_cluster"):
        found = design.detection(
            cluster, clusters=x.get("cluster_number", 1), prevalence=x["prevalence"], **options
        )
        assert_allclose(
            [found.false_alarm, found.miss, found.detection],
            [case["typeI"], case["typeII"], 1 - case["typeII"]],
            rtol=1e-6,
        )


@pytest.mark.parametrize(
    "catch", [stats.poisson(12), stats.nbinom(6, 1 / 3)], ids=["Poisson", "negative binomial"]
)
def test_random_catches(catch):
    caught, p = np.arange(200), 0.02

    def information(size):
        return size**2 * (1 - p) ** (size - 2.0) / oracles.chance(p, np.maximum(size, 1))

    filled = caught // 5 * information(5) + information(caught % 5)
    split = caught % 3 * information(caught // 3 + 1) + (3 - caught % 3) * information(caught // 3)
    for rule, expected in ({"size": 5}, filled), ({"count": 3}, split):
        cluster = design.RandomCatch(mean=12, variance=round(catch.var()), **rule)
        assert_allclose(
            design.cluster_information(cluster, prevalence=p), [[catch.pmf(caught) @ expected]], rtol=1e-7
        )
    clean = catch.pmf(caught) @ stats.betabinom.pmf(0, caught, 9 * p, 9 * (1 - p))
    assert_allclose(
        design.detection(cluster, clusters=7, prevalence=p, correlation=0.1).miss, clean**7, rtol=1e-7
    )


def exact_power_of_the_likelihood_ratio_test(pools, size, null, prevalence):
    x = np.arange(pools + 1)
    at_null = oracles.chance(null, size)
    deviance = 2 * (stats.binom.logpmf(x, pools, x / pools) - stats.binom.logpmf(x, pools, at_null))
    return stats.binom.pmf(x, pools, oracles.chance(prevalence, size))[
        deviance > stats.chi2.ppf(0.95, 1)
    ].sum()


def test_a_sound_formula_gets_no_warning():
    found = design.survey_size(CLUSTER, null=0.05, prevalence=0.055)
    assert found.warning is None
    assert_allclose(
        exact_power_of_the_likelihood_ratio_test(4 * found.clusters, 10, 0.05, 0.055), 0.8, atol=0.025
    )


@pytest.mark.slow
def test_a_poor_formula_gets_a_warning_and_a_simulated_size():
    found = design.survey_size(CLUSTER, null=0.001, prevalence=0.01)
    assert "formula is poor" in repr(found)
    assert abs(exact_power_of_the_likelihood_ratio_test(4 * found.clusters, 10, 0.001, 0.01) - 0.8) > 0.05
    assert exact_power_of_the_likelihood_ratio_test(4 * found.simulated_clusters, 10, 0.001, 0.01) > 0.78
    assert exact_power_of_the_likelihood_ratio_test(4 * found.simulated_clusters - 4, 10, 0.001, 0.01) < 0.82


@pytest.mark.slow
def test_a_size_does_not_owe_its_power_to_a_test_that_is_too_bold():
    found = design.survey_size(jp.Pools(100, 1), null=1 / 2000, prevalence=1e-5, alternative="less")
    clean = 0.9995 ** (100 * np.array([found.simulated_clusters, found.calibrated_clusters]))
    assert_allclose(found.simulated_alpha, clean[0], atol=0.025)
    assert clean[0] > 0.1
    assert 0.03 < clean[1] < 0.065
    assert repr(found).splitlines()[2].split()[-1] == str(found.calibrated_clusters)


@pytest.mark.slow
def test_a_calibrated_size_beyond_the_simulation_keeps_the_warning(monkeypatch):
    simulated = Survey.simulated

    def limited(survey, analyse, clusters, *rest):
        if clusters > 80:
            raise jp.InputError("The check would simulate too many clusters.")
        return simulated(survey, analyse, clusters, *rest)

    monkeypatch.setattr(Survey, "simulated", limited)
    found = design.survey_size(jp.Pools(100, 1), null=1 / 2000, prevalence=1e-5, alternative="less")
    assert found.calibrated_clusters is None
    assert "rejects a true null" in found.warning


@pytest.mark.slow
def test_a_clustered_survey_has_its_power():
    found = design.survey_size(CLUSTER, null=0.01, prevalence=0.02, correlation=0.02, alternative="greater")
    rng = np.random.default_rng(0)
    prevalences = rng.beta(0.02 * 49, 0.98 * 49, (2000, found.simulated_clusters or found.clusters))
    surveys = jp.Pools(10, 4, rng.binomial(4, oracles.chance(prevalences, 10)))
    rejected = jp.likelihood_test(jp.Clustered(), surveys, null=0.01, alternative="greater").p_value < 0.05
    assert abs(rejected.mean() - 0.8) < 4 * np.sqrt(2 * 0.16 / 2000)


@pytest.mark.parametrize(
    ("cluster", "correlation"),
    [(CLUSTER, 0), pytest.param(design.RandomCatch(mean=10, size=4), 0.05, marks=pytest.mark.slow)],
)
def test_width_approaches_the_simulated_width_in_a_large_survey(cluster, correlation):
    found = design.survey_precision(
        cluster, clusters=120, prevalence=0.1, correlation=correlation, replicates=60
    )
    assert_allclose(found.simulated_width, found.width, rtol=0.04)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alternative": "less"}, "No survey"),
        ({"prevalence": 0.01}, "No survey"),
        ({"power": 1}, "power must be strictly between"),
        ({"correlation": 0.1, "cluster": jp.Pools(10, 1)}, "two pools or more"),
    ],
)
def test_impossible_requests(options, message):
    with pytest.raises(jp.InputError, match=message):
        design.survey_size(**{"cluster": CLUSTER, "null": 0.01, "prevalence": 0.02} | options)
