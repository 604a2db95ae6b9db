"""Validation counts in place of a known accuracy."""

import io

import pandas as pd
import pytest

import jaxpool as jp
from jaxpool.cli import main

TABLE, LAYOUT = {"positive": [29]}, {"size": 5, "count": 60, "result": "positive"}


def test_the_table_and_the_command_give_the_models_limits(tmp_path, capsys):
    study = jp.bayes.Validation(correct=45, tested=50)
    sure = jp.bayes.Validation(correct=10_000, tested=10_000)
    model = jp.Validated(jp.Independent(), sensitivity=study, specificity=sure)
    expected = jp.interval(model, jp.Pools(5, 60, 29))
    found = jp.estimate(TABLE, sensitivity=study, specificity="10000/10000", per=100, **LAYOUT).iloc[0]
    assert (found.prevalence, found.sensitivity) == pytest.approx((14.27, 0.9), rel=5e-4)
    assert (found.lower, found.upper) == pytest.approx((100 * expected.lower, 100 * expected.upper))
    assert "sensitivity estimated from 45 of 50" in found.method

    pd.DataFrame(TABLE).to_csv(tmp_path / "pools.csv", index=False)
    flags = "--size 5 --count 60 --result positive --sensitivity 45/50 --specificity 10000/10000 --format csv"
    main(["test", str(tmp_path / "pools.csv"), "--null", repr(float(expected.upper)), *flags.split()])
    assert pd.read_csv(io.StringIO(capsys.readouterr().out)).p_value.item() == pytest.approx(0.05, rel=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sensitivity": "51/50"}, "such as 45/50"),
        ({"specificity": "good"}, "such as 45/50"),
        ({"sensitivity": "45/50", "interval": "exact"}, "leave out"),
        ({"sensitivity": "45/50", "bayes": True}, "leave out"),
    ],
)
def test_what_cannot_use_the_counts_says_so(options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.estimate(TABLE, **LAYOUT, **options)
