"""Groups, clusters, assays and other kinds of file. Each compiles a sampler of its own."""

import numpy as np
import pandas as pd
import pytest

import jaxpool as jp
from tests.tables.support import notices
from tests.tables.trend import support
from tests.tables.trend.support import PEAK, sampled_well, season, table, trend

pytestmark = pytest.mark.slow


def test_groups_clusters_and_a_validated_assay_have_the_stated_posterior():
    labels = {"g": [0, 0, 0, 0, 1, 1], "site": [0, 1, 0, 1, 0, 2]}
    frame = table([0, 0, 1, 3, 1, 3], [0, 1, 1, 3, 0, 1], pools=3, size=10, **labels)
    options = {"cluster": "site", "sensitivity": "18/20", "specificity": 0.95, "ahead": 1, "threshold": 0.03}
    found = trend(frame.assign(species=frame.g), by="species", **options)
    oracle = support.from_the_prior(frame, found, lambda rng, n: (rng.beta(19, 3, n), 0.95), 600_000)
    support.assert_is_the_posterior(found, *oracle)
    assert found.correlation.between(0, found.prevalence * 3).all()
    assert found.sensitivity[0] == pytest.approx(0.87, abs=0.03)


def test_a_group_of_two_pools_borrows_from_a_very_large_one():
    frame = pd.concat([season(PEAK, 10**4, site="a"), table([3, 4], 0, pools=1, site="b")])
    found = trend(frame, by="site")
    assert sampled_well(found)
    large, small = (found[found.site == x].reset_index() for x in "ab")
    assert small.prevalence[14] > 5 * small.prevalence[2]
    assert (small.upper / small.lower > 10 * large.upper / large.lower).all()


def test_the_index_adds_up_species_and_counts_empty_traps():
    common, scarce = season(PEAK, species="a", trap=1), season(PEAK / 2, 5, species="b", trap=2).drop(index=3)
    frame = pd.concat([common, scarce, table([3, 24], 0, pools=0, species="a", trap=2)])
    with notices():
        each, total = (trend(frame, trap=["trap", "day"], **{x: "species"}) for x in ("by", "species"))
    np.testing.assert_allclose(total.abundance, [750] * 3 + [625] + [750] * 20 + [0])
    assert each.loc[7, ["week", "species", "abundance", "vector_index"]].tolist() == ["2024-W22", "b", 0, 0]
    summed = each.groupby("week")[["vector_index", "vector_index_upper"]].sum()
    np.testing.assert_allclose(total.vector_index, summed.vector_index, rtol=0.06)
    assert total.vector_index_upper[14] < summed.vector_index_upper.iloc[14]


def test_each_pathogen_has_a_fit_of_its_own():
    found = trend(season(PEAK).assign(other=0), result=["y", "other"])
    assert found.target[:4].tolist() == ["y", "other"] * 2
    first, second = (found[found.target == x].reset_index() for x in ("y", "other"))
    np.testing.assert_allclose(first.prevalence, trend(season(PEAK)).prevalence)
    assert second.upper.max() < 0.001
    assert second.probability_rising.between(0.35, 0.65).all()


def test_retests_are_as_informative_as_the_individuals_that_they_resolve():
    """With a perfect assay, Dorfman's two stages show everyone's status."""
    status, rows = np.random.default_rng(0).random((6, 8, 4)) < np.linspace(0.03, 0.3, 6)[:, None, None], []
    for week, pool in np.ndindex(6, 8):
        ids, sick = [f"{week}-{pool}-{i}" for i in range(4)], status[week, pool]
        rows += [(week, ";".join(ids), sick.any())]
        rows += [(week, x, y) for x, y in zip(ids, sick, strict=True) if sick.any()]
    week, members, result = zip(*rows, strict=True)
    found = trend(table(week, np.array(result) * 1, ids=members), size=None, count=None, members="ids")
    plain = trend(table(range(6), status.sum((1, 2)), pools=32, size=1))
    np.testing.assert_allclose(found.raw_prevalence, plain.raw_prevalence, atol=1e-7)
    np.testing.assert_allclose(found[["prevalence", "upper"]], plain[["prevalence", "upper"]], rtol=0.08)


def test_one_period_is_no_trend():
    with pytest.warns(jp.Notice, match="of one week, which cannot show a trend"):
        found = trend(table([0], 10), ahead=1)
    assert sampled_well(found)
    assert found.prevalence[0] == pytest.approx(1 - 0.6 ** (1 / 50), rel=0.05)
    np.testing.assert_allclose(found.probability_rising, 0.5, atol=0.05)


def test_chicago_samples_well(field_file):
    found = jp.trend(
        field_file("chicago_west_nile.csv"), size="NumMosquitos", result="WnvPresent", date="Date"
    )
    assert sampled_well(found)
    assert (len(found), found.pools.sum(), found.positive_pools.sum()) == (331, 10506, 551)
    assert found.week[found.prevalence.idxmax()] == "2013-W35"
