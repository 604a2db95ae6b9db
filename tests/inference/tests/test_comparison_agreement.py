"""A comparison's interval encloses every value that its own test accepts, and nothing much more."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxpool as jp
from tests import oracles

ACCURACY = 0.9, 0.98
MODEL = jp.Independent(jp.Assay(*ACCURACY))
HALF = np.geomspace(0.002, 0.97, 8)
NULLS = {"difference": np.r_[-HALF, 0, HALF], "ratio": np.geomspace(1e-3, 1e3, 17)}


def samples(seed, number):
    """Two pool sizes, whose results often disagree or are near saturation."""
    generator = np.random.default_rng(seed)
    size = np.exp(generator.uniform(0, 4.6, (2, number, 2))).astype(int)
    count = generator.integers(1, 35, size.shape)
    prevalence = np.exp(generator.uniform(-6, -0.1, size.shape))
    prevalence[:, ::2, 1] = prevalence[:, ::2, 0]
    positive = generator.binomial(count, oracles.chance(prevalence, size, *ACCURACY))
    return [jp.Pools(*each) for each in zip(size, count, positive, strict=True)]


def check_agreement(model, first, second, nulls, *, level=0.95, **options):
    found = jp.compare(model, first, second, level=level, null=np.asarray(nulls)[:, None], **options)
    assert (found.status != jp.Status.NOT_CONVERGED).all()
    assert np.array_equal(np.isnan(found.p_value), np.isnan(found.lower))
    # The limits come from the first null's call, so the others cannot have steered the search.
    lower, upper, column = found.lower[0], found.upper[0], np.asarray(nulls)[:, None]
    wrong = (found.p_value > 1 - level) & ((column < lower) | (column > upper))
    assert not wrong.any(), np.argwhere(wrong)
    # Each limit is the range's end, or next to a value that the test of its side accepts.
    tail = (1 - level) / (2 if options.get("side", "two-sided") == "two-sided" else 1)
    least, most = (0, np.inf) if options.get("contrast") == "ratio" else (-1, 1)
    for limit, sign in (lower, -1), (upper, 1):
        inner = (limit > least) & (limit < most)
        inward = np.where(inner, limit * (1 - sign * np.sign(limit) * 1e-7), 0.5) + 0 * column
        statistic = jp.compare(model, first, second, level=level, null=inward, **options).statistic[0]
        assert (special.ndtr(sign * statistic[inner]) > tail * 0.999).all()
    return found


def restricted(first, second, null, contrast, accuracy=ACCURACY):
    """The prevalences and the deviance of the best fit, on a fine grid."""
    grid = special.expit(np.linspace(-16, 12, 6000))
    if contrast == "ratio":
        a, b = grid * min(null, 1), grid / max(null, 1)
    else:
        a, b = (max(sign * null, 0) + (1 - abs(null)) * grid for sign in (1, -1))

    def logs(p, data):
        sensitivity, specificity = accuracy
        # Not one minus the chance of a positive, which rounds to 0 near saturation.
        clean = np.log(sensitivity + specificity - 1) + np.outer(np.log1p(-p), data.size)
        negative = np.logaddexp(np.log(1 - sensitivity), clean) if sensitivity < 1 else clean
        return np.log(-np.expm1(negative)) @ data.positive + negative @ (data.count - data.positive)

    values = logs(a, first) + logs(b, second)
    top = logs(grid, first).max() + logs(grid, second).max()
    return a[values.argmax()], b[values.argmax()], 2 * (top - values.max())


def test_a_second_stretch_of_accepted_values():
    first, second = jp.Pools([7, 27], [10, 32], [7, 31]), jp.Pools([78, 1], [5, 4], [3, 0])
    found = jp.compare(MODEL, first, second, method="score")

    def statistic(null):
        parts = []
        for p, data in zip(restricted(first, second, null, "difference"), (first, second), strict=False):
            chance, slope = (
                oracles.chance(p, data.size, *ACCURACY),
                0.88 * data.size * (1 - p) ** (data.size - 1),
            )
            weight = slope / (chance * (1 - chance))
            parts.append((weight @ (data.positive - data.count * chance), weight @ (data.count * slope)))
        (u, i), (v, j) = parts
        return (u / i - v / j) / np.sqrt(1 / i + 1 / j)

    assert found.lower < -0.3
    expected = [1.96, -1.96, stats.norm.isf(found.p_value / 2)]
    assert_allclose([statistic(x) for x in (found.lower, found.upper, 0)], expected, atol=5e-3)


def test_a_score_test_is_not_blind_where_all_pools_would_be_positive():
    first, second = jp.Pools([1, 27], [1, 320], [1, 60]), jp.Pools([78, 1], [50, 4], [20, 0])
    found = jp.compare(MODEL, first, second, method="score", null=0.9)
    assert found.p_value < 1e-10
    assert found.upper < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "contrast", "side", "level"),
    [
        ("score", "difference", "two-sided", 0.95),
        ("skew-score", "difference", "upper", 0.99),
        ("score", "ratio", "two-sided", 0.95),
        ("skew-score", "ratio", "lower", 0.9),
        ("wald", "ratio", "two-sided", 0.95),
        ("wald-expected", "difference", "lower", 0.95),
    ],
)
def test_intervals_agree_with_their_tests(method, contrast, side, level):
    check_agreement(
        MODEL, *samples(0, 8), NULLS[contrast], method=method, contrast=contrast, side=side, level=level
    )


@pytest.mark.slow
@pytest.mark.parametrize(("accuracy", "contrast"), [(ACCURACY, "ratio"), ((1.0, 1.0), "difference")])
def test_the_profile_finds_the_best_restricted_fit(accuracy, contrast):
    (first, second), nulls = samples(1, 12), NULLS[contrast]
    found = check_agreement(jp.Independent(jp.Assay(*accuracy)), first, second, nulls, contrast=contrast)
    expected = [[restricted(first[i], second[i], x, contrast, accuracy)[2] for i in range(12)] for x in nulls]
    assert_allclose(found.statistic**2, expected, atol=5e-3, rtol=1e-3)


@pytest.mark.slow
def test_a_clustered_sample_leaves_a_correlation_of_one():
    first, second = (3, 5, [5] * 30), (3, 5, [1, 0, 2, 1, 0, 0] * 5)
    found = jp.compare(jp.Clustered(), jp.Pools(*first), jp.Pools(*second))
    p, d = np.linspace(0.02, 0.14, 121)[:, None], np.linspace(0, 0.9, 46)[None]
    ours = oracles.clustered_rows(p + found.lower, d, *first).max(1)
    theirs = oracles.clustered_rows(p, d, *second).max(1)
    assert_allclose(2 * (theirs.max() - (ours + theirs).max()), stats.chi2.ppf(0.95, 1), atol=5e-3)


@pytest.mark.slow
def test_derivatives(x64):
    first, second = jp.Pools([5, 20], [30, 30], [6, 17]), jp.Pools([10, 3], [50, 9], [8, 1])

    def results(x):
        model = jp.Independent(jp.Assay(x[0], 0.98))
        found = jp.compare(model, first, second, null=x[1])
        return jax.numpy.stack([found.estimate, found.lower, found.upper, found.p_value])

    at, steps = np.array([0.9, 0.0]), 1e-4 * np.eye(2)
    expected = np.transpose([(results(at + step) - results(at - step)) / 2e-4 for step in steps])
    assert_allclose(jax.jit(jax.jacrev(results))(at), expected, rtol=1e-3, atol=1e-6)
