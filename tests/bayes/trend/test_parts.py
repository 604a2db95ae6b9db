"""The pieces of the trend's model, with no sampling."""

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import jaxpool as jp
from jaxpool.bayes.trend import coordinates, curves, evidence, laplace, model

CELL, SIZE = np.array([0, 0, 0, 1, 2, 2]), np.array([5, 5, 20, 50, 1, 8])
COUNT, POSITIVE = np.array([3, 4, 2, 6, 9, 1]), np.array([1, 0, 2, 0, 3, 1])
LOGITS = np.array([[-3.0, -6, -1], [-9, -2, 2]])


def binomial(logits, sensitivity, specificity):
    chance = sensitivity - (sensitivity + specificity - 1) * (1 - expit(logits[CELL])) ** SIZE
    return np.bincount(CELL, stats.binom.logpmf(POSITIVE, COUNT, chance))


def by_cell(tests, logits, shift=()):
    return np.bincount(tests.cell, np.concatenate(tests.terms(logits, np.array(shift, float))))


@pytest.mark.parametrize("accuracy", [(1, 1), (1, 0.9), (0.8, 1), (0.8, 0.9)])
def test_summed_rows_keep_the_likelihood(accuracy):
    tests = evidence.counted(CELL, SIZE, COUNT, POSITIVE, jp.Assay(*accuracy), {})
    found, expected = [by_cell(tests, x) for x in LOGITS], [binomial(x, *accuracy) for x in LOGITS]
    np.testing.assert_allclose(np.subtract(*found), np.subtract(*expected), rtol=1e-9)


def test_a_table_follows_the_likelihood_between_its_nodes_and_below_them():
    def exact(p):
        return np.stack([3 * np.log(p) + 900 * np.log1p(-p), 40 * np.log1p(-p)], axis=-1)

    tests = evidence.tabulated(exact)
    for logit in (-30.0, -5.71, 0.06):
        np.testing.assert_allclose(by_cell(tests, np.full(2, logit)), exact(expit(logit)), atol=1e-4)


def test_a_curve_keeps_its_variance_away_from_the_knots():
    curve, times = curves.Curve(curves.matern, np.array([0, 1, 2, 40]), 5.0), np.arange(-3, 60)
    (basis, rest), (steps, rest_of_step) = curve.values(times), curve.steps(times)
    neighbours = (1 + np.sqrt(3) / 5) * np.exp(-np.sqrt(3) / 5)
    np.testing.assert_allclose((basis**2).sum(1) + rest, 1)
    np.testing.assert_allclose((steps**2).sum(1) + rest_of_step, 2 - 2 * neighbours)
    assert rest[np.isin(times, curve.knots)].max() < 1e-8 < 0.99 < rest[times == 20]


@pytest.mark.slow
def test_the_coordinates_whiten_very_many_data(x64):
    """With groups and crossed clusters, the weights' curvature is that of a standard normal."""
    period, group, site = np.indices((6, 2, 3)).reshape(3, -1)
    chance = 1 - (1 - expit(-6 + np.sin(period + group) + site / 2)) ** 20
    count, cell = np.full(36, 10**5), np.arange(36)
    tests = evidence.counted(cell, np.full(36, 20), count, (chance * count).astype(int), jp.Assay(), {})
    season = model.trend_model(tests, period, group, {"site": site}, 8.0)
    space = coordinates.coordinates(season, laplace.approximate(season))
    curvature = jax.jit(jax.hessian(space.potential))(np.zeros(space.size))[4:, 4:]
    np.testing.assert_allclose(np.linalg.eigvalsh(curvature), 1, atol=0.02)


def test_a_model_too_large_to_sample_is_refused():
    cell = np.arange(30_000)
    tests = evidence.counted(cell, cell * 0 + 5, cell * 0 + 1, cell * 0, jp.Assay(), {})
    with pytest.raises(jp.InputError, match="too many to sample"):
        model.trend_model(tests, cell % 100, cell // 100, {}, 8.0)
