import itertools

import numpy as np
import pandas as pd
import pytest

import jaxpool as jp
from tests import enumeration


def test_reference_cases(reference):
    for case in reference("decoding")["cases"]:
        members, result, sensitivity, specificity = (
            [test[name] for test in case["tests"]]
            for name in ("members", "result", "sensitivity", "specificity")
        )
        found = jp.decode(
            jp.Retests(members, result),
            dict(enumerate(case["risks"])),
            assay=jp.Assay(sensitivity, specificity),
        )
        check = case["check"]
        ours = [
            *found.probability,
            found.log_likelihood,
            found.most_probable_probability,
            *found.positives_distribution,
        ]
        expected = [
            *check["posterior"],
            check["log_evidence"],
            check["most_probable_probability"],
            *check["positives_pmf"],
        ]
        np.testing.assert_allclose(ours, expected, rtol=0, atol=1e-9)
        assert found.most_probable == sorted(check["most_probable"])


def observe(rng, members, positive, sensitivity, specificity):
    true = np.array([positive[list(test)].any() for test in members])
    return (rng.random(len(members)) < np.where(true, sensitivity, 1 - specificity)).astype(int)


def test_random_records_against_enumeration():
    """Few distinct risks and accuracies, so that ties and certainties are common."""
    rng = np.random.default_rng(0)
    for _ in range(150):
        members = [
            rng.choice(7, rng.integers(1, 5), replace=False).tolist() for _ in range(rng.integers(1, 8))
        ]
        risks, accuracy = (
            rng.choice([0, 0.1, 0.1, 0.1, 0.1, 0.5, 0.8, 1], 7),
            rng.choice([0.9, 0.9, 1], (2, len(members))),
        )
        result, tested = (
            observe(rng, members, rng.random(7) < risks, *accuracy),
            rng.random(len(members)) < 0.9,
        )
        retests = jp.Retests(members, result, tested=tested)
        ids, (statuses, chance) = np.array(retests.individuals), enumeration.chances(members, *accuracy)
        weight = np.where(result, chance, 1 - chance)[:, tested].prod(1) * np.where(
            statuses, risks[ids], 1 - risks[ids]
        ).prod(1)
        found, posterior = (
            jp.decode(retests, dict(enumerate(risks)), assay=jp.Assay(*accuracy)),
            weight / weight.sum(),
        )
        np.testing.assert_allclose(found.probability, posterior @ statuses, rtol=1e-10, atol=1e-14)
        np.testing.assert_allclose(
            found.positives_distribution, np.bincount(statuses.sum(1), posterior), atol=1e-12
        )
        assert found.log_likelihood == pytest.approx(np.log(weight.sum()))
        assert found.most_probable == sorted(
            ids[x > 0].tolist() for x in statuses[weight > weight.max() * (1 - 1e-10)]
        )
        assert found.most_probable_probability == pytest.approx(posterior.max())


@pytest.mark.slow
def test_equal_risks_give_the_gradient_of_the_likelihood():
    model, params = jp.Independent(jp.Assay([0.9, 0.95, 0.98], 0.97)), {"prevalence": 0.1}
    for protocol in (jp.design.ArrayTesting((3, 4), master=True), jp.design.HierarchicalTesting([7, 3, 1])):
        batch = jp.simulate(model, params, protocol.plan(2), key=0, replicates=5)
        found = jp.decode(batch, 0.1, assay=model.assay)
        np.testing.assert_allclose(found.probability, batch.probability_positive(model, params), atol=1e-12)
        np.testing.assert_allclose(found.log_likelihood, model.log_likelihood(params, batch))


def test_countless_ties_are_cut_short():
    members = [[4 * block + x for x in line] for block in range(30) for line in enumeration.lines(2, 2)]
    found = jp.decode(jp.Retests(members, 1), 0.1)
    with pytest.warns(jp.Notice, match="More than 100 sets tie"):
        sets = found.most_probable
    assert len({tuple(each) for each in sets}) == 100
    assert all(len(each) == 60 and all(set(each) & set(test) for test in members[:8]) for each in sets)


def lines_of_a_plane(people):
    """48 pools, with each person in six and no two sharing more than two: a Reed-Solomon code over GF(8)."""
    powers = [1, 2, 4, 3, 6, 7, 5]

    def times(a, b):
        return a and b and powers[(powers.index(a) + powers.index(b)) % 7]

    words = list(itertools.product(range(8), repeat=3))[:people]
    values = np.array([[times(times(a, x) ^ b, x) ^ c for x in range(6)] for a, b, c in words])
    return [np.flatnonzero(values[:, x] == y).tolist() for x in range(6) for y in range(8)]


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 8))])
def test_sampling_agrees_with_the_exact_answer(seed):
    rng = np.random.default_rng(seed)
    members = (
        enumeration.lines(7, 7)
        if seed % 2
        else [rng.choice(30, 9, replace=False).tolist() for _ in range(12)]
    )
    accuracy, risks = [(0.95, 0.98), (1, 1), (0.999, 0.9999), (0.8, 1)][seed // 2], rng.beta(1, 30, 49)
    retests = jp.Retests(members, observe(rng, members, rng.permutation(49) < 4, *accuracy))
    exact, sampled = (
        jp.decode(retests, dict(enumerate(risks)), assay=jp.Assay(*accuracy), method=method)
        for method in ("exact", "sampled")
    )
    assert exact.exact
    assert not sampled.exact
    assert (
        abs(sampled.probability - exact.probability) <= np.minimum(0.03, 5 * sampled.standard_error + 1e-3)
    ).all()
    assert sampled.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.2)
    assert sampled.most_probable == exact.most_probable


def test_a_perfect_assay_unties_384_people_in_48_pools():
    members = lines_of_a_plane(384)
    found = jp.decode(jp.Retests(members, [bool({5, 200, 333} & set(test)) for test in members]), 0.01)
    assert found.exact
    assert found.most_probable == [[5, 200, 333]]


@pytest.mark.slow
def test_384_people_in_48_pools_that_can_err():
    members, assay = lines_of_a_plane(384), jp.Assay(0.97, 0.99)
    result = np.array([bool({5, 200, 333} & set(test)) for test in members])
    result[result.argmax()] = False
    with pytest.warns(jp.Notice, match="approximated by sampling"):
        found = jp.decode(jp.Retests(members, result), 0.01, assay=assay)
    assert found.most_probable == [[5, 200, 333]]
    assert np.flatnonzero(found.probability > 0.5).tolist() == [5, 200, 333]
    assert "Approximate" in repr(found)
    with pytest.raises(jp.InputError, match="384 people overlap too much"):
        jp.decode(jp.Retests(members, result), 0.01, assay=assay, method="exact")


@pytest.mark.parametrize(
    ("result", "risks", "message"),
    [
        ([1, 1, 0], {"ann": 0.1}, "Person 'bo' has no risk"),
        ([1, 1, 0], {"ann": 0.1, "bo": -0.1}, "person 'bo' must be a number between 0 and 1, but is -0.1"),
        ([1, 1, 0], [0.1, 2], "person 'bo'"),
        ([1, 1, 0], 1.5, "The risk must be a number between 0 and 1, but is 1.5"),
        ([1, 1, 0], [0.1], "1 risk for 2 people"),
        ([1, 1, 0], {"ann": 0.1, 7: 0.2}, "'bo' has no risk"),
        ([1, 1, 0], pd.Series([0.1, 0.2, 0.3], ["ann", "bo", "ann"]), "'ann' has more than one risk"),
        (
            [1, 0, 0],
            0.1,
            r"Test 0 is positive, but each of its members \('ann', 'bo'\) is in a negative test",
        ),
        ([1, 1, 0], [0, 0.1], "or has a risk of 0"),
        ([[1, 1, 1], [1, 1, 0]], [0.1, 1], "Test 2 of dataset 1 is negative, but 'bo' has a risk of 1"),
        (None, 0.1, "hold no results"),
    ],
)
def test_bad_input_names_the_person_or_the_test(result, risks, message):
    with pytest.raises(jp.InputError, match=message):
        jp.decode(jp.Retests([["ann", "bo"], ["ann"], ["bo"]], result), risks)
