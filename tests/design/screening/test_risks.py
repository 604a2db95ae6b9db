"""People with their own risks, against every status and every path of results."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest

import jaxpool as jp
from jaxpool import design
from jaxpool.design import ArrayTesting, HierarchicalTesting, Risks, SterrettTesting, best_grouping
from jaxpool.design import operating_characteristics as characteristics
from tests import enumeration


def sterrett_rule(size, repools):
    def rule(seen):
        flagged, pooling, left = [], True, repools
        for person in range(size):
            pool, alone = (0, tuple(range(person, size))), (1, (person,))
            if pooling and person < size - 1 and not seen.get(pool):
                return (None, flagged) if pool in seen else (pool, None)
            if alone not in seen:
                return alone, None
            flagged += [(person,)] * seen[alone]
            pooling = seen[alone] and left > 0
            left -= pooling
        return None, flagged

    return size, rule


PROTOCOLS = [
    (
        HierarchicalTesting([7, [4, 2, 1], [3, 1, 1, 1], 1]),
        enumeration.hierarchy_rule([[[1, 1, 1], 1], [1, 1], 1]),
    ),
    (HierarchicalTesting([6, [4, 2]]), enumeration.hierarchy_rule([4, 2])),
    (ArrayTesting((2, 3), master=True), enumeration.array_rule(2, 3, True, True)),
    (ArrayTesting((3, 2)), enumeration.array_rule(3, 2, False, True)),
    (ArrayTesting((2, 3), master=True, retest=False), enumeration.array_rule(2, 3, True, False)),
    (SterrettTesting(1), sterrett_rule(1, 1)),
    (SterrettTesting(5), sterrett_rule(5, 5)),
    *((SterrettTesting(6, repools=most), sterrett_rule(6, most)) for most in (0, 1, 2, 4)),
]


def random_assay(rng, stages):
    return jp.Assay(*rng.choice([0.7, 0.85, 0.97, 1], (2, stages)))


@pytest.mark.parametrize(("protocol", "rule"), PROTOCOLS, ids=[repr(pair[0]) for pair in PROTOCOLS])
def test_against_enumeration(protocol, rule):
    rng = np.random.default_rng(0)
    for extreme in (0.3, 0, 1):
        assay, risks = random_assay(rng, protocol.stages), rng.uniform(0, 0.6, protocol.individuals)
        risks[rng.integers(len(risks))] = extreme
        statuses, paths = enumeration.histories(*rule, assay.sensitivity, assay.specificity)
        each, found = (
            np.where(statuses, risks, 1 - risks),
            characteristics(protocol, Risks(risks), assay=assay, arrangement="given"),
        )
        tests = np.bincount(
            [len(seen) for seen, _, _ in paths],
            [given @ each.prod(1) for _, _, given in paths],
            len(found.tests_distribution),
        )
        np.testing.assert_allclose(found.tests_distribution, tests, atol=1e-13)
        assert found.expected_tests == pytest.approx(tests @ np.arange(len(tests)))
        for person in range(len(risks)):
            called = sum(given for _, flagged, given in paths if any(person in pool for pool in flagged))
            false, hit = np.bincount(statuses[:, person], called * np.delete(each, person, 1).prod(1))
            assert (found.person.sensitivity[person], found.person.specificity[person]) == pytest.approx(
                (hit, 1 - false)
            )


@pytest.mark.parametrize(("protocol", "rule"), PROTOCOLS[5:], ids=[repr(pair[0]) for pair in PROTOCOLS[5:]])
def test_sterrett_plans_and_variances_follow_the_rule(protocol, rule):
    statuses, paths = enumeration.histories(*rule, [0.9, 0.8], [0.95, 0.85])
    tests = [(stage, tuple(members.tolist())) for stage, members in protocol._members]
    for seen, _, _ in paths:
        run = protocol._run(np.array([[bool(seen.get(test, 1)) for test in tests]]))[0]
        assert set(itertools.compress(tests, run)) == set(seen)
    chance = np.array([given @ enumeration.prior(statuses, 0.2) for _, _, given in paths])
    share = np.array([len(flagged) for _, flagged, _ in paths]) / protocol.individuals
    found = characteristics(protocol, 0.2, assay=jp.Assay([0.9, 0.8], [0.95, 0.85]))
    assert found.mse == pytest.approx(chance @ (share - 0.2) ** 2)


@pytest.mark.parametrize(
    "protocol",
    [HierarchicalTesting([[5, 5, 3, 1], 1]), ArrayTesting((20, 48), master=True), *dict(PROTOCOLS)],
    ids=repr,
)
def test_equal_risks_give_the_results_of_a_shared_prevalence(protocol):
    assay = random_assay(np.random.default_rng(1), protocol.stages)
    shared = characteristics(protocol, 0.03, assay=assay)
    for risks in (0.03, 0.03 + 1e-15 * np.arange(protocol.individuals)):
        own = characteristics(protocol, Risks(risks), assay=assay)
        for name in ("expected_tests", *own.person._fields):
            assert getattr(own, name) == pytest.approx(getattr(shared, name), rel=1e-9)


@pytest.mark.parametrize("shape", [(2, 3), (3, 2)])
@pytest.mark.parametrize("master", [False, True])
def test_two_infections_in_an_array_against_enumeration(shape, master):
    rng, lines = np.random.default_rng(2), enumeration.lines(*shape)
    assays, joint = [random_assay(rng, 3) for _ in range(2)], np.array([0.6, 0.2, 0.05, 0.15])
    statuses, results = enumeration.binary(6), enumeration.binary(5)
    prior = joint[statuses[:, None] + 2 * statuses[None]].prod(2)
    rows, columns = results[:, : shape[0], None] > 0, results[:, None, shape[0] :] > 0
    both = rows.any(1, keepdims=True) & columns.any(2, keepdims=True)
    chosen = np.where(both, rows & columns, rows | columns).reshape(-1, 6)
    given, missed = [], []
    for assay in assays:
        chance = enumeration.chances(lines, assay.sensitivity[1], assay.specificity[1])[1][:, None]
        given.append(np.where(results, chance, 1 - chance).prod(2))
        missed.append(np.where(statuses.any(1), 1 - assay.sensitivity[0], assay.specificity[0]))
    opened, retested = prior * (1 - master * np.outer(*missed)), chosen[:, None] | chosen[None]
    tests = np.bincount(master + 5 + retested.sum(2).ravel(), (given[0].T @ opened @ given[1]).ravel())
    tests[1] += 1 - opened.sum()
    caught = ((given[0].T @ (opened * statuses[:, 0]) @ given[1]) * retested[:, :, 0]).sum()
    used = [jp.Assay(x.sensitivity[1 - master :], x.specificity[1 - master :]) for x in assays]
    found = characteristics(
        ArrayTesting(shape, master=master), Risks(0.35, second=0.2, both=0.15), assay=used
    )
    np.testing.assert_allclose(found.tests_distribution, tests, atol=1e-13)
    assert found.expected_tests == pytest.approx(tests @ np.arange(len(tests)))
    assert found.sensitivity[1] == pytest.approx(caught * assays[1].sensitivity[2] / 0.2)


def splits(total, largest):
    if not total:
        yield []
    for first in range(1, min(total, largest) + 1):
        yield from ([first, *rest] for rest in splits(total - first, largest))


@pytest.mark.parametrize("seed", range(6))
def test_the_best_grouping_beats_every_split(seed):
    rng = np.random.default_rng(seed)
    risks, largest = (
        Risks(rng.beta(0.5, 4, 6), second=rng.beta(0.5, 9, 6) if seed % 2 else None),
        [3, 4, 6][seed % 3],
    )

    def tests(sizes, assay):
        padded = [*sizes, 1 if max(sizes[-1], default=1) > 1 else []]
        return characteristics(HierarchicalTesting(padded), risks, assay=assay).expected_tests

    two, three = random_assay(rng, 2), random_assay(rng, 3)
    least = min(tests([sizes], two) for sizes in splits(6, largest))
    assert best_grouping(risks, largest_size=largest, assay=two).expected_tests == pytest.approx(least)
    least = min(
        tests([first, [size for each in parts for size in each]], three)
        for first in (splits(6, largest) if largest < 6 else [[6]])
        for parts in itertools.product(*(splits(size, size - 1) for size in first if size > 1))
    )
    assert best_grouping(risks, stages=3, largest_size=largest, assay=three).expected_tests == pytest.approx(
        least
    )


@pytest.mark.parametrize("stages", [2, 3])
@pytest.mark.parametrize("risks", [[0.2], [0.9, 1, 0.8], [0, 0, 0], [0, 1, 0, 1]], ids=str)
def test_groupings_at_the_extremes(risks, stages):
    found = best_grouping(risks, stages=stages, assay=jp.Assay([0.9] * stages, 0.95))
    assert sorted(itertools.chain(*found.pools)) == list(range(len(risks)))
    assert found.tests_distribution.sum() == pytest.approx(1)
    assert np.isfinite(found.person.sensitivity).all()
    assert eval(repr(found.protocol)) == found.protocol
    assert repr(pickle.loads(pickle.dumps(found))) == repr(found)


@pytest.mark.parametrize(
    "protocol",
    [HierarchicalTesting([[3, 2, 1], 1]), pytest.param(SterrettTesting(3), marks=pytest.mark.slow)],
    ids=repr,
)
def test_a_plan_has_the_information_of_its_protocol(protocol):
    accuracy = [0.9, 0.99], [0.8, 0.95]

    def information(rule, stages=slice(None)):
        statuses, paths = enumeration.histories(*rule, *(each[stages] for each in accuracy))
        return enumeration.information(
            lambda p: [given @ enumeration.prior(statuses, p) for *_, given in paths], 0.1
        )

    expected = information(sterrett_rule(3, 3))
    if isinstance(protocol, HierarchicalTesting):
        expected = sum(information(enumeration.hierarchy_rule([1] * size)) for size in (3, 2))
        expected += information(enumeration.hierarchy_rule(1), slice(1, None))
    assay = jp.Assay(*accuracy)
    assert jp.fisher_information(jp.Independent(assay), {"prevalence": 0.1}, protocol.plan(2))[
        0, 0
    ] == pytest.approx(2 * expected)
    assert design.information_per_test(protocol, 0.1, assay=assay) == pytest.approx(
        expected / characteristics(protocol, 0.1, assay=assay).expected_tests
    )


def test_ids_come_from_a_mapping_or_a_series():
    risks = {"ann": 0.5, "bo": 0.01, "cy": 0.02}
    assert best_grouping(risks).pools == best_grouping(pd.Series(risks)).pools == [["bo", "cy"], ["ann"]]
    turned = Risks(risks, second={"cy": 0.9, "bo": 0, "ann": 0})
    assert best_grouping(turned).pools[-1] == ["cy"]


@pytest.mark.parametrize(
    ("mean", "shape", "size"), [(0.5, 1, 3000), (0.01, 0.002, 50), (0.9, 0.05, 1), (0.05, 1e6, 200)]
)
def test_ordered_risks_average_to_the_mean(mean, shape, size):
    risks = design.beta_risks(mean, shape=shape, individuals=size)
    assert risks.mean() == pytest.approx(mean, abs=1e-11)
    assert (np.diff(risks) >= 0).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: best_grouping([0.1, 1.2]), "risk for person 1 must be a number between 0 and 1, but is 1.2"),
        (lambda: best_grouping({"ann": 0.1, "bo": None}), "person 'bo'"),
        (lambda: best_grouping(pd.Series({"ann": np.nan})), "person 'ann'"),
        (lambda: best_grouping([0.1, "0.2"]), "person 1"),
        (lambda: best_grouping([]), "one risk for each person"),
        (lambda: best_grouping([[0.1, 0.2]]), "one risk for each person"),
        (lambda: best_grouping(0.1), "use best_hierarchy"),
        (lambda: best_grouping([0.1, 0.2], stages=4), "2 or 3"),
        (lambda: best_grouping([0.1, 0.2], stages=3, threshold=0.1), "two stages"),
        (lambda: best_grouping(np.full(50_000, 0.1)), "smaller largest_size"),
        (lambda: Risks([0.1, 0.2], second=0.3, both=[0.1, 0.25]), "person 1 must be between 0 and 0.2"),
        (lambda: Risks({"a": 0.1, "b": 0.1}, second={"a": 0.1}), "'b' has no second risk"),
        (lambda: design.best_hierarchy(Risks([0.1, 0.2])), "Use best_grouping"),
        (lambda: characteristics(SterrettTesting(3), Risks([0.1, 0.2])), "3 people, but the risks are of 2"),
        (lambda: characteristics(SterrettTesting(2), {"a": 0.1, "b": 0.2}), "pass Risks"),
        (lambda: Risks(pd.Series([0.1, 0.2], ["a", "a"])), "'a' has more than one risk"),
        (lambda: characteristics(SterrettTesting(3), Risks(0.1, second=0.1)), "one infection"),
        (lambda: characteristics(SterrettTesting(3), Risks(0.1), arrangement="spiral"), "Only an array"),
        (lambda: characteristics(SterrettTesting(3), Risks(0.1), assay=[jp.Assay()] * 2), "2 for 1"),
        (lambda: HierarchicalTesting.halving(4, 4), "in 3 stages"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jp.InputError, match=message):
        call()
