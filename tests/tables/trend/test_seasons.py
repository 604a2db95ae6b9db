"""One curve. These seasons are of one shape, and so share a compiled sampler."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxpool as jp
from jaxpool.plots.trends import trend_picture
from jaxpool.tables.trend.grid import grid_of
from tests.cli.support import records, run
from tests.tables.support import notices
from tests.tables.trend import support
from tests.tables.trend.support import COLUMNS, PEAK, WEEKS, sampled_well, season, table, trend

FLAGS = [x for name, column in COLUMNS.items() for x in (f"--{name}", column)]


@pytest.fixture(scope="module")
def peak():
    frame = season(PEAK).drop(index=5).assign(nights=10)
    return frame, trend(frame, ahead=2, threshold="5/1000", per=1000, trap_nights="nights")


def test_the_posterior_is_the_stated_one_through_a_gap_and_ahead():
    week = np.r_[0:10, 15:23]
    frame = table(week, np.isin(week, [16, 19, 20]) * 1, pools=1, size=10)
    found = trend(frame, ahead=3, threshold=0.02)
    support.assert_is_the_posterior(found, *support.from_the_prior(frame, found, draws=120_000))


def test_every_week_has_a_row_in_the_words_of_estimate(peak):
    frame, found = peak
    assert found.week.tolist() == [f"2024-W{x}" for x in range(19, 45)]
    assert found.status.tolist() == ["converged"] * 5 + ["no pools"] + ["converged"] * 18 + ["forecast"] * 2
    alone = jp.estimate(frame, **COLUMNS, period="week", threshold="5/1000", per=1000, trap_nights="nights")
    assert set(alone) < set(found)
    tested = found[found.pools > 0].reset_index(drop=True)
    same = ["week", "pools", "positive_pools", "individuals", "per", "threshold", "abundance"]
    pd.testing.assert_frame_equal(tested[same], alone[same])
    np.testing.assert_allclose(tested.raw_prevalence, 1000 * (1 - (1 - frame.y / 25) ** (1 / 50)), atol=1e-7)


def test_a_peak_is_found(peak):
    found = peak[1]
    assert sampled_well(found)
    assert ((found.lower[:24] < 1000 * PEAK) & (found.upper[:24] > 1000 * PEAK)).mean() > 0.85
    assert found.probability_rising[7:13].mean() > 0.9 > 0.1 > found.probability_rising[17:22].mean()
    assert found.verdict[[1, 14]].tolist() == ["below", "above"]
    assert (np.diff((found.upper / found.lower)[23:]) > 0).all()


def test_the_vector_index_is_the_catch_times_the_curve(peak):
    found = peak[1]
    expected = found[["prevalence", "lower", "upper"]].mul(np.where(found.pools, 125 / 1000, np.nan), axis=0)
    np.testing.assert_allclose(found.filter(like="vector_index"), expected)


def test_no_positives_give_an_upper_limit():
    found = trend(season(0 * PEAK), side="upper")
    assert sampled_well(found)
    assert (found.lower == 0).all()
    # Below what one week could show alone, and above the median of all of them taken as one.
    assert found.upper.between(0.23 / 30_000, 1.92 / 1250).all()
    assert "only an upper limit" in found.method[0]


def test_bad_sampling_draws_a_notice():
    with pytest.warns(jp.Notice, match="has not converged.*effective sample size.*--draws"):
        found = trend(season(PEAK), draws=20, threshold=0.005)
    assert (found.status == "not converged").all()
    assert found.verdict.isna().all()


def test_the_command_gives_the_same_table_and_a_picture(peak, tmp_path):
    frame, found = peak
    frame.to_csv(path := tmp_path / "pools.csv", index=False)
    rows = records("trend", path, *FLAGS, "--ahead", 2, "--per", 1000, "--plot", tmp_path / "trend.svg")
    np.testing.assert_allclose([row["upper"] for row in rows], found.upper)
    assert "each week alone" in (tmp_path / "trend.svg").read_text()
    assert "input file" in run("trend", path, *FLAGS, "--output", path).err


def test_a_progress_bar_can_be_asked_for(peak, capsys):
    trend(peak[0], ahead=2, progress=True)
    assert "NUTS [####" in capsys.readouterr().err


def test_the_plot_has_the_band_and_the_raw_estimates(peak):
    found = peak[1]
    ax = jp.plots.trend(found, ax=Figure().subplots())
    np.testing.assert_allclose(ax.collections[0].get_offsets()[:, 1].filled(np.nan), found.raw_prevalence)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), found.prevalence)
    assert ax.collections[2].get_paths()[0].vertices[:, 1].max() == found.upper.max() < ax.get_ylim()[1]
    with pytest.raises(jp.InputError, match=r"that jaxpool\.trend returns"):
        jp.plots.trend(found.drop(columns="raw_prevalence"))


def test_a_band_that_leaves_the_axis_is_marked(peak):
    found = peak[1].assign(upper=peak[1].upper.where(peak[1].status != "forecast", 900))
    ax = jp.plots.trend(found, ax=Figure().subplots())
    (marks,) = (line for line in ax.lines if line.get_marker() == "2")
    assert len(marks.get_xdata()) == 2
    assert ax.get_ylim()[1] < 900


def test_a_lower_curve_on_a_shared_axis_cuts_off_no_earlier_band(peak):
    high = peak[1].drop(columns="threshold")
    low = high.assign(
        **{name: high[name] / 10 for name in ("prevalence", "lower", "upper", "raw_prevalence")}
    )
    left, right = Figure().subplots(1, 2, sharey=True)
    alone = jp.plots.trend(high, ax=left).get_ylim()
    assert jp.plots.trend(low, ax=right).get_ylim() == pytest.approx(alone)


def test_a_picture_has_a_panel_for_each_group_and_season(peak):
    both = pd.concat([peak[1], peak[1].assign(week=peak[1].week.str.replace("2024", "2025"))])
    groups = pd.concat([both.assign(site=x) for x in ("$a$", "_b")])
    picture = trend_picture(groups[["week", "site", *both.columns[1:]]], "svg").decode()
    assert picture.count('id="axes_') == 4


@pytest.mark.parametrize(
    ("period", "expected"),
    [
        ("day", ["2024-02-28", "2024-02-29", "2024-03-01", "2024-03-02"]),
        ("week", ["2020-W52", "2020-W53", "2021-W01", "2021-W02"]),
        ("epiweek", ["2014-EW52", "2014-EW53", "2015-EW01", "2015-EW02"]),
        ("month", ["2022-12", "2023-01", "2023-02", "2023-03"]),
        ("year", ["2022", "2023", "2024", "2025"]),
    ],
)
def test_the_calendar_has_no_holes(period, expected):
    grid = grid_of(
        pd.DataFrame({period: expected[::2], "site": ["site 10", "site 2"]}), np.array([7, 3]), period, 1
    )
    assert grid.labels().to_numpy().tolist() == [[x, y] for x in expected for y in ("site 2", "site 10")]
    assert (grid.time.tolist(), grid.series.tolist(), grid.last) == ([0, 2], [1, 0], 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"date": None}, "needs --date"),
        ({"ahead": -1}, "ahead must be at least 0"),
        ({"ahead": 10**9}, "too many rows"),
        ({"cluster": "t", "correlation": 0.1}, "Leave out --correlation"),
        ({"varying_catch": True}, "give --trap"),
        ({"level": 95}, "level must be"),
        ({"target_acceptance": 1}, "target_acceptance must be"),
        ({"date": "blank"}, "No tested pool has a date"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(jp.InputError, match=message):
        trend(season(PEAK).assign(blank=""), **options)


def test_doubtful_dates_are_mentioned():
    frame = season(PEAK).astype({"day": str})
    frame.loc[[2, 3], "day"] = "", "2014-05-27"
    with notices() as said:
        found = trend(frame, draws=20)
    assert "with no date" in said[0]
    assert "nothing between 2014-W22 and 2024-W19" in said[1]
    assert found.pools.sum() == 25 * 23


@pytest.mark.slow
@pytest.mark.parametrize(
    "frame",
    [
        season(PEAK, 10**6),
        season(np.where(WEEKS < 12, 0, 0.02), 10**4),
        season(PEAK, week=WEEKS + 80 * (WEEKS > 11)),
        season(0 * PEAK + 0.003),
    ],
    ids=["very many", "a step from nothing", "a long gap", "flat"],
)
def test_hard_seasons_sample_well(frame):
    found = trend(frame)
    assert sampled_well(found)
    if frame.pools[0] > 25:
        np.testing.assert_allclose(found.prevalence, found.raw_prevalence, rtol=0.02, atol=1e-5)
