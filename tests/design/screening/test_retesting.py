import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpool as jp
from jaxpool.design import (
    ArrayTesting,
    HierarchicalTesting,
    best_array,
    best_hierarchy,
    information_per_test,
    operating_characteristics,
)
from tests import enumeration

SENSITIVITY, SPECIFICITY = np.array([0.85, 0.9, 0.95, 0.8]), np.array([0.9, 0.97, 0.93, 0.99])
RULES = {
    HierarchicalTesting([1]): enumeration.hierarchy_rule(1),
    HierarchicalTesting([5]): enumeration.hierarchy_rule(5),
    HierarchicalTesting([3, 1]): enumeration.hierarchy_rule([1, 1, 1]),
    HierarchicalTesting([8, 3]): enumeration.hierarchy_rule([3, 3, 2]),
    HierarchicalTesting([3, 3, 1]): enumeration.hierarchy_rule([[1, 1, 1]]),
    HierarchicalTesting([6, [3, 1, 2], 1]): enumeration.hierarchy_rule([[1, 1, 1], 1, [1, 1]]),
    HierarchicalTesting([7, 4, 2, 1]): enumeration.hierarchy_rule([[[1, 1], [1, 1]], [[1, 1], 1]]),
} | {
    ArrayTesting(shape, master=master, retest=retest): enumeration.array_rule(*shape, master, retest)
    for shape, master, retest in [
        ((2, 3), False, True),
        ((3, 2), True, True),
        ((3, 3), False, False),
        ((2, 4), True, False),
    ]
}


def assay_for(protocol):
    return jp.Assay(SENSITIVITY[: protocol.stages], SPECIFICITY[: protocol.stages])


@functools.cache
def histories(protocol):
    return enumeration.histories(*RULES[protocol], SENSITIVITY, SPECIFICITY)


def distribution(protocol, p):
    statuses, runs = histories(protocol)
    return np.array([given for *_, given in runs]) @ enumeration.prior(statuses, p)


@pytest.mark.parametrize("protocol", RULES, ids=repr)
def test_characteristics_against_enumeration(protocol):
    p, size, (statuses, runs) = 0.13, protocol.individuals, histories(protocol)
    joint = np.array([given for *_, given in runs]) * enumeration.prior(statuses, p)
    flagged = np.array([[any(x in pool for pool in pools) for x in range(size)] for _, pools, _ in runs])
    (tn, fn), (fp, tp) = [
        [np.sum(joint * (1.0 * (flagged == a) @ (statuses == b).T)) for b in (0, 1)] for a in (0, 1)
    ]
    chance, share = joint.sum(1), np.array([len(pools) for _, pools, _ in runs]) / size
    variance = (chance @ share**2 - (chance @ share) ** 2) / 10
    expected = {
        "expected_tests": chance @ [len(seen) for seen, *_ in runs],
        "sensitivity": tp / (tp + fn),
        "specificity": tn / (tn + fp),
        "positive_predictive_value": tp / (tp + fp),
        "negative_predictive_value": tn / (tn + fn),
        "bias": chance @ share - p,
        "variance": variance,
        "mse": variance + (chance @ share - p) ** 2,
    }
    found = operating_characteristics(protocol, p, assay=assay_for(protocol), individuals=10 * size)
    assert {name: getattr(found, name) for name in expected} == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("protocol", RULES, ids=repr)
def test_information_against_enumeration(protocol):
    tests = distribution(protocol, 0.13) @ [len(seen) for seen, *_ in histories(protocol)[1]]
    expected = enumeration.information(lambda p: distribution(protocol, p), 0.13) / tests
    assert information_per_test(protocol, 0.13, assay=assay_for(protocol)) == pytest.approx(
        expected, rel=1e-9
    )


@pytest.mark.parametrize("protocol", [list(RULES)[5], list(RULES)[8]], ids=repr)
def test_a_plan_is_simulated_by_its_rule(protocol):
    model, params = jp.Independent(assay_for(protocol)), {"prevalence": 0.3}
    drawn = jp.simulate(model, params, protocol.plan(), key=0, replicates=20_000)
    tests = [tuple(test) for test in drawn.members]
    number = {
        tuple({members: y for (_, members), y in seen.items()}.get(test, -1) for test in tests): i
        for i, (seen, *_) in enumerate(histories(protocol)[1])
    }
    which = [number[tuple(row)] for row in np.where(drawn.tested, drawn.result, -1).tolist()]
    chance = distribution(protocol, 0.3)
    common = np.where(chance > 1e-3, np.arange(len(chance)), 0)
    enumeration.assert_frequencies(
        np.bincount(common[which], minlength=common.max() + 1), np.bincount(common, chance)
    )
    assert_allclose(model.log_likelihood(params, drawn[:60]), np.log(chance[which[:60]]), rtol=1e-11)


def test_information_of_large_hierarchies():
    perfect = HierarchicalTesting([400, 40, 8, 1])
    tests = operating_characteristics(perfect, 0.01).expected_tests
    assert information_per_test(perfect, 0.01) == pytest.approx(400 / 0.0099 / tests, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "protocol", [HierarchicalTesting([64, 16, 4, 1]), HierarchicalTesting([100, 10, 1])], ids=repr
)
def test_information_of_large_hierarchies_against_simulation(protocol):
    assay = assay_for(protocol)
    simulated = jp.fisher_information(
        jp.Independent(assay), {"prevalence": 0.03}, protocol.plan(), key=0, replicates=20_000
    )
    tests = operating_characteristics(protocol, 0.03, assay=assay).expected_tests
    assert information_per_test(protocol, 0.03, assay=assay) == pytest.approx(
        simulated[0, 0] / tests, rel=0.04
    )


@pytest.mark.slow
def test_a_clustered_plan_recovers_its_parameters():
    model, params = jp.Clustered(jp.Assay([0.9, 0.97], 0.98)), {"prevalence": 0.1, "correlation": 0.15}
    plan = HierarchicalTesting([4, 1]).plan(800, cluster=np.arange(800) // 2)
    errors = np.sqrt(np.diag(np.linalg.inv(jp.fisher_information(model, params, plan))))
    fits = jp.fit(model, jp.simulate(model, params, plan, key=0, replicates=64))
    assert np.all(abs(np.mean(list(fits.params.values()), axis=1) - [0.1, 0.15]) < 4 * errors / 8)
    assert_allclose(np.mean(list(fits.standard_errors.values()), axis=1), errors, rtol=0.03)


def accuracies(found):
    return [
        found.sensitivity,
        found.specificity,
        found.positive_predictive_value,
        found.negative_predictive_value,
    ]


def mended(case, side):
    """binGroup2's figures for an array with a master pool, without its two slips.

    Its expected tests add a correction that is per individual to a total that is per array, and one term of
    its specificity gives the master pool the specificity of the rows. Enumeration above settles both.
    """
    p, (sensitivity, specificity) = case["p"], (np.broadcast_to(case[name], 3) for name in ("Se", "Sp"))
    plain = operating_characteristics(
        ArrayTesting((side, side)), p, assay=jp.Assay(sensitivity[1:], specificity[1:])
    )
    total = sensitivity[0] * plain.expected_tests
    slip = (1 - specificity[2]) * (specificity[1] - specificity[0]) * (1 - specificity[1]) ** 2
    found, cleared = case["PSe"], case["PSp"] - slip * (1 - p) ** (side**2 - 1)
    return case | {
        "expected_tests": total + (case["expected_tests"] - total) * side**2,
        "PSp": cleared,
        "PPV": p * found / (p * found + (1 - p) * (1 - cleared)),
        "NPV": (1 - p) * cleared / ((1 - p) * cleared + p * (1 - found)),
    }


def assert_matches(protocol, case):
    found = operating_characteristics(protocol, case["p"], assay=jp.Assay(case["Se"], case["Sp"]))
    case = mended(case, protocol.shape[0]) if case["algorithm"] == "A2M" else case
    expected = [case[name] for name in ("expected_tests", "PSe", "PSp", "PPV", "NPV")]
    assert_allclose([found.expected_tests, *accuracies(found)], expected, rtol=1e-11)


def test_reference_characteristics(reference):
    for case in reference("operating")["characteristics"]:
        if "rowcol" in case:
            assert_matches(ArrayTesting([case["rowcol"]] * 2, master=case["algorithm"] == "A2M"), case)
        else:
            assert_matches(HierarchicalTesting([*case["stage_sizes"], 1]), case)


def test_reference_optima(reference):
    for case in reference("operating")["optimal"]:
        options = {
            "sizes": range(case["group_sizes"][0], case["group_sizes"][1] + 1),
            "assay": jp.Assay(case["Se"], case["Sp"]),
            "criterion": {"ET": "tests", "MAR": "tests-per-correct"}[case["objective"]],
        }
        if case["algorithm"].startswith("A"):
            best = best_array(case["p"], master=case["algorithm"] == "A2M", **options)
            assert best.shape == (case["optimum"]["Array.dim"][0],) * 2
        else:
            best = best_hierarchy(case["p"], stages=int(case["algorithm"][1]), **options)
            assert best == HierarchicalTesting([*case["optimum"].values(), 1])
        assert_matches(best, case)


def test_the_papers_second_table():
    protocols = [ArrayTesting((n, n), master=True, retest=x) for n, x in [(7, True), (10, True), (10, False)]]
    found = [operating_characteristics(each, 0.045, assay=jp.Assay(0.9, 0.99)) for each in protocols]
    assert_allclose([each.specificity for each in found], [0.99946, 0.99911, 0.91242], atol=5e-6)
    assert_allclose([each.sensitivity for each in found], [0.68098, 0.65964, 0.729], atol=5e-6)
    assert [round(each.tests_per_individual, 2) for each in found[:2]] == [0.34, 0.31]  # as printed
    assert found[2].tests_per_individual == pytest.approx(0.18822, abs=5e-6)


def test_a_master_pool_saves_the_rows_and_columns_of_a_clean_array():
    retests = 100 * (0.01 + 0.99 * (1 - 0.99**9) ** 2)
    found = operating_characteristics(ArrayTesting((10, 10), master=True), 0.01)
    assert found.expected_tests == pytest.approx(1 + 20 * (1 - 0.99**100) + retests, rel=1e-12)


def test_dorfmans_sizes_and_biases():
    assert [best_hierarchy(p).individuals for p in (0.1, 0.01, 0.001)] == [4, 11, 32]
    for size, p, accuracy, bias in [(4, 0.1, 0.95, 0.0034755), (11, 0.01, 0.99, 0.00082769)]:
        found = operating_characteristics(
            HierarchicalTesting([size, 1]), p, assay=jp.Assay(accuracy, accuracy), individuals=400
        )
        assert found.bias == pytest.approx(bias, rel=2e-5)
        assert found.binomial_variance == pytest.approx((p + bias) * (1 - p - bias) / 400, rel=1e-5)


def partitions(total, largest):
    if total == 0:
        yield []
    for first in range(1, min(total, largest) + 1):
        yield from ([first, *rest] for rest in partitions(total - first, first))


def hierarchies(stages, number):
    """Every way to add stages, down to individuals."""
    pools = [size for size in stages[-1] if size > 1]
    if not pools or len(stages) == number - 1:
        yield HierarchicalTesting([*stages, 1] if pools else stages)
        return
    splits = [[]]
    for size in pools:
        splits = [before + split for before in splits for split in partitions(size, size - 1)]
    for split in splits:
        yield from hierarchies([*stages, split], number)


@pytest.mark.parametrize("criterion", ["tests", "tests-per-correct"])
@pytest.mark.parametrize(
    ("p", "stages", "sizes"), [(0.02, 3, [11, 13, 14]), (0.3, 3, range(2, 9)), (0.04, 4, [7, 10])]
)
def test_the_search_against_listing_every_split(criterion, p, stages, sizes):
    def cost(protocol):
        found = operating_characteristics(protocol, p, assay=assay_for(protocol))
        correct = p * found.sensitivity + (1 - p) * found.specificity
        return found.tests_per_individual / (1 if criterion == "tests" else correct)

    assay = jp.Assay(SENSITIVITY[:stages], SPECIFICITY[:stages])
    best = best_hierarchy(p, stages=stages, sizes=sizes, assay=assay, criterion=criterion)
    assert cost(best) == pytest.approx(
        min(cost(x) for size in sizes for x in hierarchies([[size]], stages)), rel=1e-12
    )


def test_the_most_informative_protocols():
    sizes = np.arange(1, 201)
    single = best_hierarchy(0.02, stages=1, sizes=sizes, criterion="information")
    assert single.individuals == sizes[np.argmax(sizes**2 / (0.98**-sizes - 1))]

    def per_test(shape):
        return enumeration.information(lambda p: enumeration.array_table(shape, p, 0.9, 0.9), 0.45) / sum(
            shape
        )

    best = best_array(0.45, sizes=[2, 3, 4], square=False, assay=jp.Assay(0.9, 0.9), criterion="information")
    assert best == ArrayTesting(max([(2, 2), (2, 3), (2, 4), (3, 3), (3, 4)], key=per_test), retest=False)
    listed = [HierarchicalTesting([12, part]) for part in (1, 2, 3, 4, 6)]
    expected = max(listed, key=lambda each: information_per_test(each, 0.3))
    assert best_hierarchy(0.3, sizes=[12], criterion="information") == expected


def test_characteristics_broadcast_and_differentiate(x64):
    dorfman, p = HierarchicalTesting([5, 1]), np.array([0, 0.1, 1])
    found = operating_characteristics(dorfman, p)
    assert_allclose(found.expected_tests, 6 - 5 * (1 - p) ** 5)
    assert_allclose(found.positive_predictive_value, [np.nan, 1, 1])
    assert "expected tests" in repr(found)
    slope = jax.jit(
        jax.grad(lambda x: operating_characteristics(dorfman, 0.1, assay=jp.Assay(x)).sensitivity)
    )(0.9)
    assert slope == pytest.approx(1.8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: HierarchicalTesting(5), "for each stage"),
        (lambda: HierarchicalTesting([4, 8]), "cannot exceed"),
        (lambda: HierarchicalTesting([4, 1, 1]), "nothing to test"),
        (lambda: HierarchicalTesting([8, 4, [3, 3, 2]]), r"divide up the pools \[4, 4\]"),
        (lambda: HierarchicalTesting([4, 0]), "at least 1"),
        (lambda: HierarchicalTesting([4, 1]).plan(3, cluster=[1, 2]), "each of the 3 runs"),
        (lambda: ArrayTesting((1, 4)), "at least 2"),
        (lambda: ArrayTesting((4, 4), master="no"), "True or False"),
        (lambda: operating_characteristics([4, 1], 0.1), "protocol must be"),
        (lambda: operating_characteristics(ArrayTesting((4, 4)), 1.1), "between 0 and 1"),
        (lambda: operating_characteristics(ArrayTesting((4, 4)), 0.1, assay=jp.Assay([0.9] * 3)), "2 stages"),
        (lambda: information_per_test(ArrayTesting((8, 8)), 0.1, assay=jp.Assay(0.9)), "key="),
        (lambda: best_hierarchy(0), "strictly"),
        (lambda: best_hierarchy(0.1, stages=7), "at most 6"),
        (lambda: best_hierarchy(0.1, sizes=[]), "empty"),
        (lambda: best_hierarchy(0.1, stages=3, sizes=[7], criterion="information"), "split equally"),
        (lambda: best_array(0.1, criterion="cost"), "criterion"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jp.InputError, match=message):
        call()


def test_a_protocol_worse_than_individual_testing_gets_a_notice():
    for search in jp.design.best_hierarchy, jp.design.best_array:
        with pytest.warns(jp.Notice, match="Test them singly"):
            search(0.4)
