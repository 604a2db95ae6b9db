import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxpool as jp
from tests import oracles

MODELS = {"independent": jp.Independent(), "exact": jp.Clustered(), "approximate": jp.ClusteredApprox()}
PAPER = jp.Pools.stack([jp.datasets.maize(), jp.datasets.maize(simulated=True), jp.datasets.seed_health()])
# Prevalence, correlation, Wald limits and profile limits of the three datasets.
FIGURES = {
    "independent": [
        [0.0012604, 0, 0.000516, 0.002005, 0.000655, 0.002158],
        [0.0011425, 0, 0.000435, 0.001850, 0.000573, 0.002003],
        [0.0059786, 0, 0.002606, 0.009351, 0.003206, 0.010007],
    ],
    "exact": [
        [0.0013243, 0.0021040, 0.000335, 0.002314, 0.000599, 0.003094],
        [0.0014863, 0.0194906, -0.000662, 0.003635, 0.000367, 0.012265],
        [0.0202119, 0.0579163, -0.002024, 0.042448, 0.006920, 0.070230],
    ],
    "approximate": [
        [0.0013243, 0.0021039, 0.000335, 0.002314, 0.000599, 0.003088],
        [0.0015053, 0.0198807, -0.000688, 0.003699, 0.000369, 0.012063],
        [0.0202605, 0.0578120, -0.001894, 0.042415, 0.006950, 0.068454],
    ],
}


@pytest.mark.parametrize("name", MODELS)
def test_maize_and_seed_health(name):
    figures, fit = np.array(FIGURES[name]).T, jp.fit(MODELS[name], PAPER)
    wald, profile = (jp.interval(MODELS[name], PAPER, method=method) for method in ("wald", "profile"))
    assert_allclose(fit.params["prevalence"], figures[0], atol=5.1e-8, rtol=0)
    assert_allclose(fit.params.get("correlation", 0), figures[1], atol=5.1e-8, rtol=0)
    assert_allclose([wald.lower, wald.upper, profile.lower, profile.upper], figures[2:], atol=5.1e-7, rtol=0)


def test_equal_pools_have_closed_forms():
    positive = np.arange(1, 24)
    fit = jp.fit(jp.Independent(), jp.Pools(5, 24, positive[:, None]))
    clean = 1 - positive / 24
    assert_allclose(fit.params["prevalence"], 1 - clean**0.2, rtol=1e-12)
    assert_allclose(
        fit.standard_errors["prevalence"] ** 2, (1 - clean) / (24 * 25 * clean ** (3 / 5)), rtol=1e-9
    )
    assert_allclose(fit.log_likelihood, stats.binom.logpmf(positive, 24, 1 - clean), rtol=1e-12)


@pytest.mark.parametrize("name", ["independent", "exact"])
def test_awkward_datasets_leave_their_neighbours_alone(name):
    awkward = [
        jp.Pools(10, 5, [0, 0]),
        jp.Pools([1, 10], 5, 5),
        jp.Pools(10, 0, 0),
        jp.Pools(10, 1, [0, 1, 0]),
    ]
    good = jp.datasets.seed_health()
    fit = jp.fit(MODELS[name], jp.Pools.stack([good, *awkward, jp.Pools(10, 6, [2] * 30), good]))
    alone = jp.fit(MODELS[name], good)
    for values, value in (fit.params, alone.params), (fit.standard_errors, alone.standard_errors):
        assert_allclose(values["prevalence"][[0, -1]], value["prevalence"], rtol=1e-7)
    assert fit.params["prevalence"][1:3].tolist() == [0, 1]
    assert_allclose(fit.log_likelihood[1:3], 0, atol=1e-12)
    assert np.isnan(fit.params["prevalence"][3])
    assert_allclose(fit.params["prevalence"][5], 1 - (2 / 3) ** 0.1, rtol=1e-9)
    ridge, unclustered = ("not identified", "boundary") if name == "exact" else ("converged", "converged")
    labels = ["converged", "boundary", "boundary", "not identified", ridge, unclustered, "converged"]
    assert [jp.Status(code).label for code in fit.status] == labels
    assert fit.converged.tolist() == [label != "not identified" for label in labels]
    if name == "exact":
        assert fit.params["correlation"][[1, 2, 5]].tolist() == [0, 0, 0]


@pytest.mark.parametrize("name", MODELS)
def test_large_pools_that_all_agree(name):
    fit = jp.fit(MODELS[name], jp.Pools.stack([jp.Pools(25, 10, [10] * 30), jp.Pools(100, 6, 0), PAPER[2]]))
    assert fit.params["prevalence"][:2].tolist() == [1, 0]
    assert fit.converged.all()


def test_clusters_that_are_all_or_nothing_have_correlation_one():
    fit = jp.fit(jp.Clustered(), jp.Pools.stack([jp.Pools(10, 6, [0, 0, 0, 6]), PAPER[0], PAPER[2]]))
    assert fit.params["correlation"][0] == 1
    assert_allclose(fit.params["prevalence"][0], 0.25, rtol=1e-8)


@pytest.mark.parametrize("name", ["independent", "exact"])
def test_row_order_and_tallying_change_nothing(name):
    seeds, rng = jp.datasets.seed_health(), np.random.default_rng(0)
    row = rng.permutation(np.repeat(np.arange(15), seeds.count))
    result = np.array([np.sum(row[:i] == r) < seeds.positive[r] for i, r in enumerate(row)])
    single_pools = jp.Pools(seeds.size[row], 1, result, cluster=[f"lot {r}" for r in row])
    fit, tallied = jp.fit(MODELS[name], single_pools), jp.fit(MODELS[name], seeds)
    assert_allclose(fit.covariance, tallied.covariance, rtol=1e-7)
    assert_allclose(fit.params["prevalence"], tallied.params["prevalence"], rtol=1e-9)
    ways = np.log(special.comb(seeds.count, seeds.positive)).sum()
    assert_allclose(fit.log_likelihood + ways, tallied.log_likelihood, rtol=1e-11)


@pytest.mark.parametrize(
    ("assay", "size"),
    [(None, [25] * 10), (jp.Assay(0.9, 0.99), [5, 25] * 5)],
)
@pytest.mark.slow
def test_a_large_batch_equals_its_datasets_in_small_batches(assay, size):
    model, rng = jp.Clustered(assay), np.random.default_rng(1)
    params = {"prevalence": 10 ** rng.uniform(-3, -0.5, 600), "correlation": 10 ** rng.uniform(-3, -0.3, 600)}
    pools = jp.simulate(model, params, jp.Pools(size, 10), key=1)
    fit, interval = jp.fit(model, pools), jp.interval(model, pools)
    assert fit.converged.all()
    assert 50 < np.sum(fit.status == jp.Status.BOUNDARY) < 550
    for part in slice(0, 300), slice(300, 600):
        small, limits = jp.fit(model, pools[part]), jp.interval(model, pools[part])
        assert np.array_equal(small.status, fit.status[part])
        assert_allclose(fit.log_likelihood[part], small.log_likelihood, atol=1e-8)
        assert_allclose(fit.covariance[part], small.covariance, rtol=1e-5)
        assert_allclose([interval.lower[part], interval.upper[part]], [limits.lower, limits.upper], rtol=1e-6)
        for name in params:
            assert_allclose(fit.params[name][part], small.params[name], rtol=1e-7)


def test_a_batch_of_listed_outcomes_equals_its_datasets_fitted_singly():
    positive = np.random.default_rng(4).binomial(10, np.random.default_rng(5).beta(3, 3, (512, 6)))
    batch = jp.fit(jp.Clustered(), jp.Pools(25, 10, positive))
    assert set(batch.status[:24].tolist()) == {jp.Status.CONVERGED, jp.Status.BOUNDARY}
    for i in range(24):
        single = jp.fit(jp.Clustered(), jp.Pools(25, 10, positive[i]))
        assert_allclose(
            [batch.params[name][i] for name in single.params], [*single.params.values()], rtol=1e-7
        )
        assert_allclose(batch.covariance[i], single.covariance, rtol=1e-5)


def test_independent_maximum_is_global_with_an_imperfect_assay():
    size, count = np.array([1, 12, 150]), np.array([20, 20, 20])
    positive = np.random.default_rng(2).integers(0, 21, (256, 3))
    model, pools = jp.Independent(jp.Assay(0.85, 0.95)), jp.Pools(size, count, positive)
    fit, interval = jp.fit(model, pools), jp.interval(model, pools)
    grid = np.r_[0, special.expit(np.linspace(-13, 9, 2000)), 1]
    values = oracles.independent(grid[:, None], size, count, positive, 0.85, 0.95)
    assert fit.converged.all()
    assert np.all(fit.log_likelihood >= values.max(0) - 1e-9)
    inside = values > fit.log_likelihood - stats.chi2.ppf(0.95, 1) / 2
    first, last = inside.argmax(0), len(grid) - 1 - inside[::-1].argmax(0)
    assert np.all((grid[np.maximum(first - 1, 0)] <= interval.lower) & (interval.lower <= grid[first]))
    assert np.all(
        (grid[last] <= interval.upper) & (interval.upper <= grid[np.minimum(last + 1, len(grid) - 1)])
    )


@pytest.mark.parametrize(
    ("size", "count", "accuracy"),
    [
        ([1, 1, 3, 20, 20], [4, 12, 2, 6, 3], (0.85, 0.97)),
        ([1, 1, 3, 20, 20], [4, 40, 2, 6, 3], (1, 1)),
        ([8] * 5, [6] * 5, (1, 1)),
    ],
)
@pytest.mark.slow
def test_clustered_maximum_and_limits_are_global(size, count, accuracy):
    rng = np.random.default_rng(3)
    positive = rng.binomial(count, rng.beta(0.4, 0.6, (64, 5)))
    model, pools = jp.Clustered(jp.Assay(*accuracy)), jp.Pools(size, count, positive)
    fit, interval = jp.fit(model, pools), jp.interval(model, pools)
    assert fit.converged.all()
    p, d = special.expit(np.linspace(-8, 6, 70))[:, None], np.r_[0, special.expit(np.linspace(-7, 12, 50))]
    for i, x in enumerate(positive):
        profile = oracles.clustered_rows(p, d, size, count, x, *accuracy).max(1)
        assert fit.log_likelihood[i] >= profile.max() - 1e-8
        inside = p[profile > fit.log_likelihood[i] - stats.chi2.ppf(0.95, 1) / 2]
        assert interval.lower[i] <= inside.min()
        assert inside.max() <= interval.upper[i]
        for limit in {interval.lower[i], interval.upper[i]} - {0, 1}:
            drop = fit.log_likelihood[i] - oracles.clustered_rows(limit, d, size, count, x, *accuracy).max()
            assert -1e-6 < drop - stats.chi2.ppf(0.95, 1) / 2 < 0.05  # the grid is that coarse


def test_each_row_can_have_its_own_accuracy():
    accuracy = [0.8, 0.95, 0.8], [0.99, 0.9, 0.99]
    fit = jp.fit(jp.Independent(jp.Assay(*accuracy)), jp.Pools(10, 40, [9, 16, 12]))

    def exact(p):
        return oracles.independent(p, 10, 40, [9, 16, 12], *np.array(accuracy))

    assert_allclose(
        fit.params["prevalence"],
        oracles.root(lambda p: exact(p + 1e-7) - exact(p - 1e-7), 0.01, 0.1),
        rtol=1e-7,
    )


def test_lbfgs_agrees_with_newton():
    pools = jp.Pools([1, 10], 20, [[0, 0], [2, 11], [20, 20]])
    lbfgs, newton = (jp.fit(jp.Independent(), pools, solver=solver) for solver in ("lbfgs", "newton"))
    assert_allclose(lbfgs.params["prevalence"], newton.params["prevalence"], rtol=1e-10)
    assert np.array_equal(lbfgs.status, newton.status)


def test_newton_steps_reach_the_maximum():
    model, pools, params = (
        jp.Clustered(),
        jp.datasets.seed_health(),
        {"prevalence": 0.015, "correlation": 0.04},
    )
    step = np.linalg.solve(
        jp.fisher_information(model, params, pools, kind="observed"),
        [*jp.score(model, params, pools).values()],
    )
    assert_allclose([*jp.newton_step(model, params, pools).values()], np.add([0.015, 0.04], step), rtol=1e-8)
    params = {"prevalence": 0.3, "correlation": 0.01}
    for _ in range(30):
        params = jp.newton_step(model, params, pools)
    assert_allclose([*params.values()], [0.0202119, 0.0579163], atol=1e-7)


def test_profile_curve():
    pools = jp.datasets.seed_health()
    curve = jp.profile(jp.Clustered(), pools, [0, 0.006920, 0.0202119, 0.070230])
    assert_allclose(curve.relative, [0, 0.1465, 1, 0.1465], atol=1e-4)
    exact = oracles.clustered_rows(
        curve.values[1:], curve.params["correlation"][1:], pools.size, pools.count, pools.positive
    )
    assert_allclose(curve.log_likelihood[1:], exact, rtol=1e-10)


def test_interval_for_the_correlation():
    fit, interval = jp.fit(jp.Clustered(), PAPER), jp.interval(jp.Clustered(), PAPER, parameter="correlation")
    assert interval.lower[0] == 0
    seeds = jp.datasets.seed_health()
    for limit in interval.lower[2], interval.upper[2]:
        best = oracles.clustered_rows(
            np.geomspace(0.005, 0.1, 2000), limit, seeds.size, seeds.count, seeds.positive
        ).max()
        assert_allclose(2 * (fit.log_likelihood[2] - best), stats.chi2.ppf(0.95, 1), atol=1e-4)


def test_interval_for_a_correlation_of_one_or_of_no_effect():
    pools = jp.Pools.stack([jp.Pools(50, 6, [0, 6, 0, 0]), jp.Pools(50, 6, [0] * 30), PAPER[2]])
    interval = jp.interval(jp.Clustered(), pools, parameter="correlation")
    assert_allclose([interval.lower[:2], interval.upper[:2]], [[0.047523, 0], [1, 1]], atol=1e-6)


def test_one_cluster_cannot_show_a_correlation():
    fit = jp.fit(jp.Clustered(), jp.Pools.stack([jp.Pools(50, 6, 2), PAPER[0], PAPER[2]]))
    assert fit.status.tolist() == [jp.Status.NOT_IDENTIFIED, jp.Status.CONVERGED, jp.Status.CONVERGED]


def test_a_fit_prints_in_a_terminal_and_a_notebook():
    fit = jp.fit(jp.Clustered(), jp.datasets.seed_health())
    assert repr(fit).splitlines()[2].split() == ["prevalence", "0.0202119", "0.0113451"]
    assert "<td>0.0579163</td>" in fit._repr_html_()
    assert "3 converged" in repr(jp.fit(jp.Clustered(), PAPER))
