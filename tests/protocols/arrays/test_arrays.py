import jax
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import jaxpool as jp
from tests import enumeration

ASSAY = jp.Assay(0.9, 0.95)
MODEL = jp.Independent(ASSAY)
EXAMPLE_3 = np.pad([[76, 4, 0], [4, 14, 0], [0, 1, 1]], (0, 2))


def every_result(shape, **options):
    rows, columns = np.indices(np.add(shape, 1))[..., None]
    return jp.Arrays(shape, rows, columns, **options)


def probabilities(model, data, prevalence, **others):
    return np.exp(model.log_likelihood({"prevalence": prevalence, **others}, data))


def test_the_papers_two_by_two_matrix_and_its_estimate():
    model = jp.Independent(jp.Assay(0.95, 0.95))
    printed = [[0.5351, 0.0689, 0.0029], [0.0689, 0.2477, 0.0277], [0.0029, 0.0277, 0.0183]]
    exact = probabilities(model, every_result((2, 2)), 0.1)
    assert_allclose(exact, printed, atol=5e-5)
    folded = np.triu(exact + exact.T) - np.diag(np.diag(exact))
    estimates = jp.fit(model, jp.Arrays.from_tally([exact, folded, printed])).params["prevalence"]
    assert_allclose(estimates[:2], 0.1, rtol=1e-9)
    assert estimates[2] == pytest.approx(0.1, abs=5e-5)


def test_the_papers_third_example():
    fit = jp.fit(jp.Independent(jp.Assay(0.99, 0.99)), jp.Arrays.from_tally(EXAMPLE_3))
    assert fit.params["prevalence"] == pytest.approx(0.0109974, abs=5e-8)


@pytest.mark.parametrize(
    "shape",
    [(3, 4), (32, 32)]
    + [
        pytest.param(x, marks=pytest.mark.slow) for x in [(2, 2), (4, 4), (7, 7), (10, 10), (8, 12), (16, 24)]
    ],
)
def test_reference_values_and_slopes(reference, shape):
    cases = [case[1:] for case in reference("array_likelihood")["cases"] if tuple(case[0]) == shape]
    assert cases
    for rows, columns, sensitivity, specificity, p, value, slope in cases:
        arguments = {"prevalence": p}, jp.Arrays(shape, rows, columns)
        model = jp.Independent(jp.Assay(sensitivity, specificity))
        assert model.log_likelihood(*arguments) == pytest.approx(value, abs=1e-10)
        assert jp.score(model, *arguments)["prevalence"] == pytest.approx(slope, rel=1e-9)


def test_the_largest_array_far_into_the_tails():
    def exact(i, j, p):
        q = 1 - mpmath.mpf(p)
        covered = sum((-1) ** k * mpmath.binomial(i, k) * (q**k - q**i) ** j for k in range(i + 1))
        return float(
            mpmath.log(mpmath.binomial(48, i) * mpmath.binomial(48, j) * q ** (2304 - i * j) * covered)
        )

    cases = [(48, 48, 1e-12), (48, 1, 1e-15), (1, 1, 0.999), (24, 47, 0.5), (0, 0, 0.9), (30, 28, 0.02)]
    rows, columns, p = np.array(cases).T
    found = jp.Independent().log_likelihood(
        {"prevalence": p}, jp.Arrays((48, 48), rows[:, None], columns[:, None])
    )
    with mpmath.workdps(1000):
        assert_allclose(found, [exact(*case) for case in cases], rtol=1e-12)


@pytest.mark.parametrize("master", [None, (0.9, 0.95), (0.7, 0.99)])
@pytest.mark.parametrize("p", [0, 0.2, 1])
def test_against_enumeration(master, p):
    options = {"master": 1, "master_assay": jp.Assay(*master) if master[0] < 0.9 else None} if master else {}
    expected = enumeration.array_table((2, 3), p, 0.9, 0.95, master)
    assert_allclose(probabilities(MODEL, every_result((2, 3), **options), p), expected, rtol=1e-11)
    if master:
        negative = jp.Arrays((2, 3), 0, 0, **options | {"master": 0})
        assert probabilities(MODEL, negative, p) == pytest.approx(1 - expected.sum(), rel=1e-11)


@pytest.mark.parametrize("accuracy", [(1.0, 1.0), (1.0, 0.9), (0.9, 1.0)])
def test_assays_that_never_err_in_one_direction(accuracy):
    expected = enumeration.array_table((2, 3), 0.2, *accuracy, accuracy)
    rows, columns = np.nonzero(expected)
    data = jp.Arrays((2, 3), rows[:, None], columns[:, None], master=1)
    assert_allclose(
        probabilities(jp.Independent(jp.Assay(*accuracy)), data, 0.2), expected[rows, columns], rtol=1e-11
    )


def test_each_entry_can_have_its_own_accuracy():
    entries = [
        (1, 2, 2, 0.9, 0.95),
        (0, 1, 1, 0.8, 1.0),
        (2, 0, 3, 0.9, 0.95),
        (1, 1, 1, 1.0, 1.0),
        (2, 3, 1, 0.7, 0.9),
    ]
    rows, columns, count, *accuracy = zip(*entries, strict=True)
    expected = sum(
        n * np.log(enumeration.array_table((2, 3), 0.1, *each)[i, j]) for i, j, n, *each in entries
    )
    model, data = jp.Independent(jp.Assay(*accuracy)), jp.Arrays((2, 3), rows, columns, count)
    assert model.log_likelihood({"prevalence": 0.1}, data) == pytest.approx(expected, rel=1e-12)
    drawn = jp.simulate(model, {"prevalence": 0.0}, data, key=0, replicates=64)
    assert not drawn.positive_rows[:, [2, 6]].any()  # the arrays whose specificity is 1
    assert drawn.positive_rows[:, 7].any()


def test_clusters_against_quadrature():
    data = jp.Arrays((2, 3), [1, 0, 2], [2, 0, 2], [1, 3, 2], cluster=["b", "a", "b"])

    def clusters(p):
        table = enumeration.array_table((2, 3), p, 0.9, 0.95)
        return np.array([table[0, 0] ** 3, table[1, 2] * table[2, 2] ** 2])

    assert_allclose(data.cluster_log_likelihood(0.3, assay=ASSAY), np.log(clusters(0.3)), rtol=1e-12)
    mixed = integrate.fixed_quad(
        lambda x: np.array([clusters(p) * stats.beta.pdf(p, 1, 4) for p in x]).T, 0, 1, n=16
    )
    found = jp.Clustered(ASSAY).log_likelihood({"prevalence": 0.2, "correlation": 1 / 6}, data)
    assert found == pytest.approx(np.log(mixed[0]).sum(), abs=1e-9)


def test_without_labels_each_array_is_a_cluster():
    data = jp.Arrays((2, 3), [1, 0], [2, 0], [1, 3])
    table = np.log(enumeration.array_table((2, 3), 0.2, 0.9, 0.95, correlation=0.3))
    found = jp.Clustered(ASSAY).log_likelihood({"prevalence": 0.2, "correlation": 0.3}, data)
    assert found == pytest.approx(table[1, 2] + 3 * table[0, 0], abs=1e-9)
    assert data.cluster_log_likelihood([0.1, 0.2]).shape == (2, 4)


def test_simulation_and_information_with_a_master_pool():
    def distribution(p):
        table = enumeration.array_table((2, 3), p, 0.9, 0.95, (0.7, 0.99))
        return np.append(table, 1 - table.sum())

    design = jp.Arrays((2, 3), count=50, master=True, master_assay=jp.Assay(0.7, 0.99))
    drawn = jp.simulate(MODEL, {"prevalence": 0.2}, design, key=0, replicates=1000)
    code = np.where(drawn.master, drawn.positive_rows * 4 + drawn.positive_columns, 12)
    enumeration.assert_frequencies(np.bincount(code.ravel()), distribution(0.2))
    information = jp.fisher_information(MODEL, {"prevalence": 0.2}, design)
    assert information[0, 0] == pytest.approx(50 * enumeration.information(distribution, 0.2), rel=1e-10)


def test_bounds_are_exact():
    fit = jp.fit(
        jp.Independent(), jp.Arrays.from_tally([np.diag([5, 0, 0]), np.diag([0, 0, 5]), np.zeros((3, 3))])
    )
    assert_allclose(fit.params["prevalence"], [0, 1, np.nan], rtol=0)
    assert fit.converged.tolist() == [True, True, False]


def test_traced_results_and_assay(x64):
    def value(accuracy, rows, columns):
        model = jp.Independent(jp.Assay(*accuracy))
        return model.log_likelihood({"prevalence": 0.2}, jp.Arrays((2, 3), rows, columns, master=1))

    def expected(*accuracy):
        return np.log(enumeration.array_table((2, 3), 0.2 + 0j, *accuracy, accuracy)[[1, 2], [2, 0]])

    slopes = jax.jit(jax.vmap(jax.grad(value), (None, 0, 0)))((0.9, 0.95), np.array([1, 2]), np.array([2, 0]))
    steps = [expected(0.9 + 1e-30j, 0.95), expected(0.9, 0.95 + 1e-30j)]
    assert_allclose(slopes, np.imag(steps) / 1e-30, rtol=1e-10)


@pytest.mark.slow
def test_profile_interval_and_a_custom_model():
    data = jp.Arrays((2, 3), [1, 0, 2], [2, 0, 2], [4, 9, 2])

    def loss(p):
        return -np.log(enumeration.array_table((2, 3), p, 0.9, 0.95)[[1, 0, 2], [2, 0, 2]]) @ data.count

    best = optimize.minimize_scalar(loss, bounds=(0.01, 0.9), options={"xatol": 1e-10})
    custom = jp.CustomModel(
        lambda params, data: data.cluster_log_likelihood(params["prevalence"], assay=ASSAY).sum(),
        bounds={"prevalence": (0, 1)},
        start={"prevalence": 0.5},
    )
    for model in (MODEL, custom):
        assert jp.fit(model, data).params["prevalence"] == pytest.approx(best.x, rel=1e-6)
        interval = jp.interval(model, data)
        assert_allclose([loss(interval.lower), loss(interval.upper)], best.fun + stats.chi2.ppf(0.95, 1) / 2)


@pytest.mark.slow
def test_clustered_information_and_fit_agree_with_simulation():
    model, params = jp.Clustered(ASSAY), {"prevalence": 0.2, "correlation": 0.2}
    design = jp.Arrays((2, 2), count=[2, 3] * 200, cluster=range(400))
    covariance = np.linalg.inv(jp.fisher_information(model, params, design))
    fits = jp.fit(model, jp.simulate(model, params, design, key=1, replicates=64))
    estimates, errors = np.array(list(fits.params.values())), np.sqrt(np.diag(covariance))
    assert np.all(abs(estimates.mean(1) - 0.2) < 4 * errors / 8)
    assert_allclose(np.mean(list(fits.standard_errors.values()), axis=1), errors, rtol=0.02)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (jp.Arrays((4, 4), [0, 1], [0, 0]), "Array 1 has 1 positive rows and 0 positive columns"),
        (jp.Arrays((4, 4), [[0], [0]], [[0], [2]]), "Array 0 of dataset 1 has 0 positive rows"),
        (jp.Arrays((4, 4), 0, 0, master=[0, 0, 1]), "Array 2 has a positive master pool"),
        (jp.Arrays.from_tally(EXAMPLE_3), "0 positive rows and 1 positive columns"),
    ],
)
def test_impossible_results_are_named(data, message):
    with pytest.raises(jp.InputError, match=message + ".*sensitivity="):
        jp.fit(jp.Independent(), data)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jp.Arrays(4, 1, 1), "pair"),
        (lambda: jp.Arrays((4, 49), 1, 1), "at most 48"),
        (lambda: jp.Arrays((4, 6), [1, 5], 1), "positive_rows cannot exceed 4.*5 in row 1"),
        (lambda: jp.Arrays((4, 6), 1, 1.5), "whole number"),
        (lambda: jp.Arrays((4, 6), 1), "both"),
        (lambda: jp.Arrays((4, 6), [], []), "at least one"),
        (lambda: jp.Arrays((4, 6), 1, 1, -1), "count must be at least 0"),
        (lambda: jp.Arrays((4, 6), 1, 1, master=0), "negative master pool"),
        (lambda: jp.Arrays((4, 6), 1, 1, master=2), "0 or 1"),
        (lambda: jp.Arrays((4, 6), 1, 1, master_assay=ASSAY), "needs a master pool"),
        (lambda: jp.Arrays((4, 6), [1, 1], 1, cluster=[1, 2, 3]), "broadcast"),
        (lambda: jp.Arrays.from_tally([1, 2]), "matrix"),
        (lambda: jp.fit(MODEL, jp.Arrays((4, 6))), "no results"),
        (lambda: jp.fit(jp.Independent(jp.Assay([0.9, 0.8])), jp.Arrays((4, 6), 1, 1)), "2 values"),
        (
            lambda: jp.simulate(MODEL, {"prevalence": 0.1}, jp.Arrays((4, 6), count=0.5), key=0),
            "whole numbers",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jp.InputError, match=message):
        call()
