import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxpool as jp
from jaxpool.core.batching.datasets import map_datasets
from tests import enumeration
from tests.enumeration import lines

ASSAY = jp.Assay(0.9, 0.95)
MODEL = jp.Independent(ASSAY)
CUBE = np.arange(12).reshape(2, 2, 3)
RECORDS = {
    "halving": [range(8), range(4), range(4, 8), [4, 5], [6, 7], [4], [5], [5], range(8)],
    "one at a time": [range(i, 7) for i in range(6)] + [[0], [1], [2]],
    "array": [range(12), *lines(3, 4), [0], [5], [6], [8, 9]],
    "planes": [plane.ravel() for axis in range(3) for plane in np.moveaxis(CUBE, axis, 0)] + [[3]],
    "overlapping cells": [range(6), range(3, 9), [0, 1, 8]],
    "dense": [*list(itertools.combinations(range(13), 2))[:70], range(13)],
}


def mixed_record(seed):
    """Blocks of every kind in one shuffled record, with the tests of each, their results and accuracies."""
    generator = np.random.default_rng(seed)
    tests = [(name, [(name, int(x)) for x in test]) for name, record in RECORDS.items() for test in record]
    names, members = zip(*(tests[i] for i in generator.permutation(len(tests))), strict=True)
    accuracy = generator.uniform(0.7, 0.999, (2, len(names)))
    return np.array(names), members, generator.integers(2, size=len(names)), accuracy


def by_block(names, members, result, accuracy, p):
    for name in sorted(RECORDS):
        own = np.flatnonzero(names == name)
        yield enumeration.joint([members[t] for t in own], result[own], p, *accuracy[:, own])


def test_every_kind_of_block_against_enumeration():
    names, members, result, accuracy = mixed_record(0)
    grid = [0, 1e-9, 0.05, 0.6, 1]
    expected = [[each[1].sum() for each in by_block(names, members, result, accuracy, p)] for p in grid]
    found = jp.Retests(members, result, cluster=names).cluster_log_likelihood(grid, assay=jp.Assay(*accuracy))
    assert_allclose(found, np.log(expected), rtol=1e-12)


def test_each_individuals_probability_against_enumeration():
    names, members, result, accuracy = mixed_record(0)
    data, model = jp.Retests(members, result), jp.Independent(jp.Assay(*accuracy))
    expected = [
        joint @ statuses / joint.sum() for statuses, joint in by_block(names, members, result, accuracy, 0.2)
    ]
    assert data.individuals == sorted({member for test in members for member in test})
    assert_allclose(
        data.probability_positive(model, {"prevalence": 0.2}), np.concatenate(expected), rtol=1e-10
    )


def test_traced_results_and_assay(x64):
    members = RECORDS["halving"] + [[x + 8 for x in line] for line in lines(2, 3)]
    results = np.random.default_rng(1).integers(2, size=(2, len(members)))

    def value(point, result):
        model = jp.Independent(jp.Assay(point[1], point[2]))
        return model.log_likelihood({"prevalence": point[0]}, jp.Retests(members, result))

    point = np.array([0.1, 0.9, 0.95])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value), (None, 0)))(point, results)
    steps = np.log(
        [[enumeration.likelihood(members, y, *x) for x in point + 1e-30j * np.eye(3)] for y in results]
    )
    assert_allclose(values, steps[:, 0].real, rtol=1e-12)
    assert_allclose(slopes, steps.imag / 1e-30, rtol=1e-10)


@pytest.mark.parametrize("accuracy", [(1, 1), (1, 0.9), (0.9, 1), (1 - 1e-15, 1 - 1e-15)])
def test_assays_that_hardly_err(accuracy):
    for name in ("array", "dense", "halving"):
        members = RECORDS[name]
        result = [int(5 in test or 6 in test) for test in members]
        found = jp.Retests(members, result).cluster_log_likelihood([0, 0.1, 1], assay=jp.Assay(*accuracy))
        expected = [
            enumeration.likelihood(members, result, np.longdouble(p), *np.longdouble(accuracy))
            for p in (0, 0.1, 1)
        ]
        assert_allclose(np.exp(found[:, 0]), np.float64(expected), rtol=1e-10)


def test_reference_fits(reference):
    for case in reference("retest")["cases"]:
        accuracy = np.array(case["assays"])[list(map(int, case["assay"]))]
        data = jp.Retests(case["members"], list(map(int, case["result"])))
        fit = jp.fit(jp.Independent(jp.Assay(*accuracy.T)), data)
        found = [fit.params["prevalence"], fit.standard_errors["prevalence"], fit.log_likelihood]
        if case["check"]:
            assert_allclose(found, list(case["check"].values()), rtol=1e-6)
        else:
            assert_allclose(found[:2], list(case["monte_carlo"].values()), atol=4e-4)


@pytest.mark.parametrize("shape", [(8, 12), (12, 8), pytest.param((12, 12), marks=pytest.mark.slow)])
def test_a_plate_against_the_sum_over_clean_rows(shape):
    """Multiplying out each row's test leaves independent columns. It subtracts, so suits mild cases."""
    (rows, columns), p, (hit, false) = shape, 0.04, (0.9, 0.05)
    row_result, column_result = np.isin(range(rows), [1, 4, 6]), np.isin(range(columns), [0, 3, 7])
    retested = np.argwhere(np.outer(row_result, column_result))
    own_result = np.array([1, 0, 0, 0, 1, 0, 1, 0, 1])
    clean, infected = np.full(shape, 1 - p), np.full(shape, p)
    clean[*retested.T] *= np.where(own_result, false, 1 - false)
    infected[*retested.T] *= np.where(own_result, hit, 1 - hit)
    held = enumeration.binary(rows)
    row_terms = np.where(
        held, np.where(row_result, -1, 1) * (hit - false), np.where(row_result, hit, 1 - hit)
    )
    total = (clean + infected * (1 - held[:, :, None])).prod(1)
    positive = hit * total - (hit - false) * clean.prod(0)
    expected = row_terms.prod(1) @ np.where(column_result, positive, total - positive).prod(1)

    ids = np.random.default_rng(0).permutation(rows * columns)
    members = [ids[test] for test in lines(*shape) + [[i * columns + j] for i, j in retested]]
    data = jp.Retests(members, np.concatenate([row_result, column_result, own_result]))
    assert data.cluster_log_likelihood(p, assay=ASSAY)[0] == pytest.approx(np.log(expected), abs=1e-9)


def test_a_large_deep_hierarchy():
    """Pools of the first k individuals: all that matters is who is the first positive."""
    size, p = 700, 0.002
    result = (np.arange(size) >= 400) ^ (np.random.default_rng(0).random(size) < 0.1)
    first = np.arange(size + 1)
    chance = np.where(np.arange(size)[None] >= first[:, None], 0.9, 0.05)
    logs = (
        np.log(np.where(result, chance, 1 - chance)).sum(1)
        + first * np.log1p(-p)
        + (first < size) * np.log(p)
    )
    data = jp.Retests([range(k + 1) for k in range(size)], result)
    assert data.cluster_log_likelihood(p, assay=ASSAY)[0] == pytest.approx(special.logsumexp(logs), rel=1e-12)


def test_pools_that_share_nobody_are_pools():
    sizes, result = [3, 40, 2000, 1], [0, 1, 1, 0]
    data = jp.Retests(np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1]), result)
    expected = np.log(abs(1 - np.array(result) - (0.9 - 0.85 * 0.999 ** np.array(sizes))))
    assert_allclose(data.cluster_log_likelihood(0.001, assay=ASSAY), expected, rtol=1e-11)


CLUSTERS = [[0, 1, 2], [0], [1], [3, 4], [5, 6], [6, 7], [8, 9]], [1, 1, 0, 0, 1, 1, 0], list("aaaabbb")
CLUSTER_PARAMS = {"prevalence": 0.2, "correlation": 0.3}


def cluster_joints():
    members, result, _ = CLUSTERS
    return [enumeration.joint(members[at], result[at], 0.2, 0.9, 0.95, 0.3) for at in (slice(4), slice(4, 7))]


def test_clusters_against_enumeration():
    data = jp.Retests(*CLUSTERS[:2], cluster=CLUSTERS[2])
    expected = sum(np.log(joint.sum()) for _, joint in cluster_joints())
    assert jp.Clustered(ASSAY).log_likelihood(CLUSTER_PARAMS, data) == pytest.approx(expected, abs=1e-9)


@pytest.mark.slow
def test_individuals_probabilities_use_the_rest_of_the_cluster():
    data = jp.Retests(*CLUSTERS[:2], cluster=CLUSTERS[2])
    expected = np.concatenate([joint @ statuses / joint.sum() for statuses, joint in cluster_joints()])
    found = data.probability_positive(jp.Clustered(ASSAY), {"prevalence": [0.2, 0, 1], "correlation": 0.3})
    assert_allclose(found, [expected, np.zeros(10), np.ones(10)], atol=1e-9)


def test_a_plain_record_is_simulated_as_a_fixed_design():
    members, results = [[0, 1, 2], [2, 3], [0, 3], [0]], enumeration.binary(4)

    def distribution(p):
        return np.array([enumeration.likelihood(members, result, p, 0.9, 0.95) for result in results])

    drawn = jp.simulate(MODEL, {"prevalence": 0.2}, jp.Retests(members), key=0, replicates=20_000)
    enumeration.assert_frequencies(np.bincount(drawn.result @ [8, 4, 2, 1]), distribution(0.2))
    found = MODEL.log_likelihood({"prevalence": 0.2}, jp.Retests(members, results))
    assert_allclose(found, np.log(distribution(0.2)), rtol=1e-12)
    twice = jp.Retests(members + [[x + 4 for x in test] for test in members])
    information = jp.fisher_information(MODEL, {"prevalence": 0.2}, twice)
    assert information[0, 0] == pytest.approx(2 * enumeration.information(distribution, 0.2), rel=1e-10)


def test_a_batch_whose_datasets_differ_in_their_tests():
    members = RECORDS["halving"]
    result, tested = np.random.default_rng(2).integers(2, size=(2, 60, len(members)))
    tested[:, 0] = 1
    expected = [
        enumeration.likelihood([members[t] for t in np.flatnonzero(run)], y[run == 1], 0.1, 0.9, 0.95)
        for y, run in zip(result, tested, strict=True)
    ]
    found = MODEL.log_likelihood({"prevalence": 0.1}, jp.Retests(members, result, tested=tested))
    assert_allclose(found, np.log(expected), rtol=1e-12)


def dorfman(positives, size=4):
    members, result = [], []
    for pool, number in enumerate(positives):
        ids = [f"{pool}-{i}" for i in range(size)]
        members += [ids] + [[x] for x in ids if number]
        result += [number > 0] + [i < number for i in range(size) if number]
    return jp.Retests(members, result)


def test_records_of_different_designs_share_a_compilation():
    traces = []

    def kernel(problem):
        traces.append(problem)
        return problem.tally.total_individuals()

    with jax.enable_x64(True):
        records = [dorfman([0, 1, 2]), dorfman([0] * 90 + [1] * 9, 10), dorfman([3], 7)]
        assert [map_datasets(kernel, MODEL._bind, each) for each in records] == [12, 990, 7]
    assert len(traces) == 1


def test_a_perfect_assay_that_identifies_everyone_gives_the_proportion():
    for positives in ([0, 0], [0, 1, 2, 0, 0], [4, 4]):
        data, share = dorfman(positives), np.mean(positives) / 4
        assert jp.fit(jp.Independent(), data).params["prevalence"] == pytest.approx(share, rel=1e-9, abs=0)
        assert data.counting_estimate() == share


def test_counting_takes_the_last_result_of_each_last_stage_pool():
    members = [range(8), range(4), range(4, 8), [4, 5], [6, 7], [6, 7], range(8, 10)]
    result = [[1, 1, 1, 1, 1, 0, 1], [1, 0, 1, 0, 0, 0, 0], [1, 0, 1, 0, 0, 0, 0]]
    tested = [[1] * 7, [1] * 7, [1, 1, 1, 0, 0, 0, 1]]
    assert_allclose(jp.Retests(members, result, tested=tested).counting_estimate(), [0.3, 0, 0.1])


@pytest.mark.slow
def test_interval_custom_model_and_differentiable_fit(x64):
    members = RECORDS["halving"] + [[x + 8 for x in line] for line in lines(2, 2)]
    result = [1, 0, 1, 1, 0, 0, 1, 1, 1, 1, 0, 0, 1]
    data = jp.Retests(members, result)

    def loss(p, sensitivity=0.9):
        return -np.log(enumeration.likelihood(members, result, p, sensitivity, 0.95))

    def best(sensitivity):
        return optimize.brentq(lambda p: loss(p + 1e-30j, sensitivity).imag, 0.01, 0.9, xtol=1e-14)

    custom = jp.CustomModel(
        lambda params, data: data.cluster_log_likelihood(params["prevalence"], assay=ASSAY).sum(),
        bounds={"prevalence": (0, 1)},
        start={"prevalence": 0.5},
    )
    assert jp.fit(custom, data).params["prevalence"] == pytest.approx(best(0.9), rel=1e-8)
    interval = jax.jit(lambda data: jp.interval(MODEL, data))(data)
    limits = [loss(float(x)) for x in (interval.lower, interval.upper)]
    assert_allclose(limits, loss(best(0.9)) + stats.chi2.ppf(0.95, 1) / 2)
    slope = jax.grad(lambda x: jp.fit(jp.Independent(jp.Assay(x, 0.95)), data).params["prevalence"])(0.9)
    assert slope == pytest.approx((best(0.9 + 1e-5) - best(0.9 - 1e-5)) / 2e-5, rel=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: jp.fit(jp.Independent(), jp.Retests([[0], [0, 1], [1]], [0, 1, 0])),
            "Test 1 is.*sensitivity=",
        ),
        (
            lambda: jp.fit(jp.Independent(), jp.Retests(lines(2, 2), [[0] * 4, [0, 1, 0, 0]])),
            "Test 1 of dataset 1",
        ),
        (lambda: jp.fit(MODEL, jp.Retests(lines(40, 40), 0)), "limit.*simulated_mle"),
        (lambda: jp.Retests([], []), "at least one test"),
        (lambda: jp.Retests([0, 1], [0, 1]), r"members\[0\] is 0"),
        (lambda: jp.Retests(["ab"], [0]), "list of ids"),
        (lambda: jp.Retests([[0], []], [0, 1]), "Test 1 has no members"),
        (lambda: jp.Retests([[0, 0]], [0]), "twice"),
        (lambda: jp.Retests([[0], [1, np.nan]], [0, 1]), "Test 1 has a missing"),
        (lambda: jp.Retests([[[0]]], [0]), "hashable"),
        (lambda: jp.Retests([[0], [1]], [0, 2]), "0 or 1, but is 2 in row 1"),
        (lambda: jp.Retests([[0], [1]], [0]), "2 tests"),
        (lambda: jp.Retests([[0, 1], [1]], [0, 0], cluster=["a", "b"]), "clusters a and b"),
        (lambda: jp.Retests([[0], [1]], [0, 0], cluster=[1, 2, 3]), "each of the 2 tests"),
        (lambda: jp.fit(MODEL, jp.Retests([[0]])), "no results"),
        (
            lambda: jp.fit(jp.Independent(jp.Assay([0.9] * 3)), jp.Retests([[0], [1]], [0, 0])),
            "3 values.*2 tests",
        ),
        (lambda: jp.Retests(lines(2, 2), 0).counting_estimate(), "nested"),
        (lambda: jp.Retests([[0]], 0).probability_positive(0.1, {}), "must be a model"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jp.InputError, match=message):
        call()
