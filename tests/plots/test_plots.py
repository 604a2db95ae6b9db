"""What each plot draws, read back from its artists."""

import datetime
import io

import numpy as np
import pandas as pd
import pytest
from matplotlib import dates, rc_context, style
from matplotlib.figure import Figure
from scipy import special, stats

import jaxpool as jp
from jaxpool import plots
from tests import oracles

POOLS = jp.Pools(size=5, count=24, positive=3)
TABLE = pd.DataFrame(
    {
        "site": ["$\\bad{$", "_a", None],
        "pools": 9,
        "prevalence": [1.0, 2, 0],
        "lower": [0.5, 1, 0],
        "upper": [2.0, 3, 900],
        "status": ["converged", "not identified", "boundary"],
        "per": 1000,
        "threshold": 1.5,
    }
)
STUDY = pd.DataFrame(
    [
        (p, n, name, sign * p / n, 0.001)
        for p in (0.2, 0.1)
        for n in (10, 20)
        for name, sign in (("mle", 1), ("$x$", -1))
    ],
    columns=["prevalence", "clusters", "estimator", "bias", "bias_se"],
)


@pytest.fixture
def ax():
    return Figure().subplots()


def svg(ax):
    stream = io.StringIO()
    with rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(stream, format="svg")
    return stream.getvalue()


def vertices(contours, level=0):
    return contours.get_paths()[level].vertices.T


def test_estimates_by_group(ax):
    assert plots.estimates(TABLE, ax=ax) is ax
    sound, hollow, arrows, threshold = (line.get_xydata().tolist() for line in ax.lines)
    assert (sound, hollow, arrows, threshold[0][0]) == ([[1, 0], [0, 2]], [[2, 1]], [[7.5, 2]], 1.5)
    assert ax.collections[0].get_segments()[1].tolist() == [[1, 1], [3, 1]]
    assert all(text in svg(ax) for text in (">$\\bad{$<", "(missing)", "per 1,000"))


def test_an_interval_shorter_than_its_marker_still_shows_its_limits(ax):
    plots.estimates(TABLE.assign(upper=[1.001, 3, 900]), ax=ax)
    caps = ax.collections[1]
    assert caps.get_offsets().tolist() == [[0.5, 0], [1, 1], [0, 2], [1.001, 0], [3, 1]]
    assert np.sqrt(caps.get_sizes()[0]) > ax.lines[0].get_markersize()


def test_the_style_is_found_by_its_name():
    with style.context("jaxpool.plots.notebook"):
        assert not Figure().subplots().spines["top"].get_visible()


def test_estimates_over_time(ax):
    table = pd.concat([pd.Series(["2024-W01", "2024-W03", None], name="week"), TABLE], axis=1)
    with pytest.warns(jp.Notice, match="1 group with no date"):
        plots.estimates(table, ax=ax)
    assert [x.date() for x in dates.num2date(ax.get_xticks())] == [
        datetime.date(2024, 1, day) for day in (1, 15)
    ]
    assert all(text in svg(ax) for text in (">$\\bad{$<", ">_a<", "2024-W03"))


@pytest.mark.parametrize(
    "table",
    [
        TABLE.iloc[:1, 1:],
        TABLE.assign(prevalence=np.nan, lower=np.nan, upper=np.nan),
        TABLE.assign(prevalence=0.0, lower=0.0),
        TABLE.rename(columns={"site": "week"}),
        TABLE.assign(site=pd.date_range("2024-01-01", periods=3)),
        pd.concat([TABLE] * 100),
    ],
)
def test_unusual_tables_are_drawn(table, ax):
    plots.estimates(table, ax=ax)
    assert sum(len(line.get_xdata()) for line in ax.lines[:2]) == len(table)
    assert "prevalence" in svg(ax)


def test_profile(ax):
    x, y = plots.profile(jp.Independent(), POOLS, ax=ax).lines[0].get_data()
    logs = oracles.independent(np.r_[x, 1 - 0.875**0.2], 5, 24, 3)
    np.testing.assert_allclose(y, np.exp(logs[:-1] - logs[-1]), rtol=1e-7)
    assert ax.lines[1].get_ydata()[0] == pytest.approx(0.1465, abs=1e-4)
    plots.profile(jp.Independent(), POOLS, label="_$x$", ax=ax)
    assert all(text in svg(ax) for text in (">Independent()<", ">_$x$<"))


@pytest.mark.slow
def test_the_surface_has_its_regions_at_the_chi_square_heights(ax):
    plots.surface(jp.Clustered(), jp.datasets.maize(simulated=True), ax=ax)
    p, d = np.c_[vertices(ax.collections[1], 2)[:, ::10], [0.0014863, 0.0194906]]
    positive, fields = np.arange(5), [26, 1, 1, 1, 1]
    logs = sum(n * oracles.clustered_rows(p, d, 50, 6, x) for x, n in zip(positive, fields, strict=True))
    np.testing.assert_allclose(2 * (logs[-1] - logs[:-1]), stats.chi2.ppf(0.95, 2), rtol=0.05)


@pytest.mark.slow
def test_moment_contours(ax):
    plots.moment_contours(jp.datasets.maize(simulated=True), ax=ax)
    negative = 6 - np.repeat(np.arange(5), [26, 1, 1, 1, 1])
    shares = {50: negative.mean() / 6, 100: (negative * (negative - 1)).mean() / 30}
    for contour, (size, share) in zip(ax.collections, shares.items(), strict=True):
        p, d = np.c_[vertices(contour), ax.lines[0].get_xydata().T]
        a, b = (x[d > 0] * (1 / d[d > 0] - 1) for x in (p, 1 - p))
        np.testing.assert_allclose(
            np.exp(special.betaln(a, b + size) - special.betaln(a, b)), share, atol=1e-4
        )


def test_fitted_counts(ax):
    plots.fitted_counts(jp.Independent(), jp.datasets.maize(), ax=ax)
    assert [bar.get_height() for bar in ax.patches] == [22, 6, 1, 1, 0]
    law = stats.binom(6, 11 / 180)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), 30 * np.r_[law.pmf(range(4)), law.sf(3)], atol=0.2)


@pytest.mark.slow
def test_posterior(ax):
    result = jp.bayes.posterior(jp.Independent(), jp.Pools(1, 50, 12), key=0, method="quadrature")
    x, y = plots.posterior(result, ax=ax).lines[0].get_data()
    law, shaded = stats.beta(12.5, 38.5), ax.collections[0].get_paths()[0].vertices[:, 0]
    np.testing.assert_allclose(y, law.pdf(x), rtol=0.01)
    np.testing.assert_allclose([shaded.min(), shaded.max()], law.interval(0.95), rtol=1e-3)


def test_power(ax):
    plots.power(jp.Pools(100, 60), null=5e-4, alternative="less", randomized=False, ax=ax)
    x, y = ax.lines[0].get_data()
    np.testing.assert_allclose(y, (1 - x) ** 6000, rtol=1e-9)  # only a survey with no positive rejects


def test_efficiency(ax):
    plots.efficiency([0.1, 0.01], baseline_size=10, ax=ax)
    for line, q in zip(ax.lines, (0.99, 0.9), strict=False):
        sizes = np.r_[line.get_xdata(), 10]
        information = sizes**2 * q**sizes / (1 - q**sizes)
        np.testing.assert_allclose(line.get_ydata(), information[:-1] / information[-1], rtol=1e-8)
    assert "0.01: best near 159" in svg(ax)


def test_study(ax):
    plots.study(STUDY, ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[0.1, 0.01], [0.2, 0.02]])
    np.testing.assert_allclose(ax.collections[0].get_segments()[0][:, 1], [0.01 - 0.00196, 0.01 + 0.00196])
    assert len(ax.lines) == 5
    assert ">$x$, clusters 20<" in svg(ax)


def test_a_new_figure_is_made_without_axes():
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    made = plots.study(STUDY.assign(clusters=STUDY["clusters"].astype(str)), x="clusters")
    plt.close(made.figure)
    assert [label.get_text() for label in made.get_xticklabels()] == ["10", "20"]


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: plots.estimates(STUDY), "that jaxpool.estimate returns"),
        (lambda: plots.profile(jp.Independent(), jp.Pools(5, 3, [[0], [1]])), "one dataset"),
        (lambda: plots.surface(jp.Independent(), POOLS), "two parameters"),
        (lambda: plots.moment_contours(jp.datasets.seed_health()), "one size"),
        (lambda: plots.posterior(POOLS), "bayes.posterior"),
        (lambda: plots.study(STUDY, metric="mse"), "one of 'bias'"),
        (lambda: plots.study(pd.concat([STUDY, STUDY])), "same scenario"),
    ],
)
def test_refusals(draw, message):
    with pytest.raises(jp.InputError, match=message):
        draw()


@pytest.mark.slow
def test_the_upper_limit_of_a_clean_survey_against_the_correlation(ax):
    plots.upper_limit(jp.Pools(25, 10, [0] * 30), threshold=0.002, ax=ax)
    curve, _, crossing = (line.get_xydata() for line in ax.lines)
    for correlation, limit in [*curve, *crossing]:
        total = 1 / correlation - 1
        clean = stats.betabinom.logpmf(0, 250, limit * total, (1 - limit) * total)
        assert -2 * 30 * clean == pytest.approx(stats.chi2.ppf(0.95, 1), rel=1e-4)
    assert f"reached at a correlation of {crossing[0, 0]:.3g}" in svg(ax)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"side": "lower"}, "side must be one of"),
        ({"correlation": [0.1, 2]}, "between 0 and 1"),
        ({"threshold": 0}, "strictly between"),
    ],
)
def test_the_upper_limit_refuses_bad_options(ax, options, message):
    with pytest.raises(jp.InputError, match=message):
        plots.upper_limit(POOLS, ax=ax, **options)
