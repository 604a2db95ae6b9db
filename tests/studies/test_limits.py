import itertools

import pytest

import jaxpool as jp
from jaxpool.studies.ledger import split
from jaxpool.studies.plan import Task
from jaxpool.studies.spec import read_spec

SPEC = """
model = "clustered"
seed = 1
{top}
[design]
{design}
[scenarios]
prevalence = {values}
correlation = {values}
[estimators.own]
{estimator}
"""


def spec(tmp_path, **parts):
    usual = {"top": "", "design": "size = 5", "values": [0.1], "estimator": 'model = "clustered"'}
    (tmp_path / "study.toml").write_text(SPEC.format(**usual | parts))
    return read_spec(tmp_path / "study.toml")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicates": 10**12}, "at most 1,000,000,000"),
        ({"scenarios": {"prevalence": range(10**9)}}, "1,000,000 scenarios"),
        ({"scenarios": {"prevalence": itertools.repeat(0.1)}}, "1,000,000 scenarios"),
        ({"scenarios": dict.fromkeys("abc", range(1000))}, "at least 1,000,000,000"),
        ({"scenarios": [{"prevalence": 0.1}] * 1_000_001}, "1,000,000 scenarios"),
    ],
)
def test_a_vast_study_is_refused(options, message):
    usual = {"scenarios": {"prevalence": 0.1}, "estimators": {"mle": jp.Independent()}, "key": 0}
    with pytest.raises(jp.InputError, match=message):
        jp.studies.run(jp.Independent(), jp.Pools(5, 5), **usual | options)


def test_a_long_list_of_scenarios_is_read():
    scenarios = {"prevalence": range(2, 200_002)}
    with pytest.raises(jp.InputError, match="prevalence must be between 0 and 1"):
        jp.studies.run(
            jp.Independent(), jp.Pools(5, 5), scenarios=scenarios, estimators={"mle": jp.Independent()}, key=0
        )


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"top": "replicates = 1_000_000_000_000"}, "at most 1,000,000,000"),
        ({"values": [0.1] * 1001}, "1,000,000 scenarios"),
        ({"design": "shape = [2, 2]\ncount = 1_000_000\nclusters = 1_000_000"}, "limit is 100,000,000"),
        ({"estimator": 'model = "independent"\ncorrelation = 0.1'}, r"estimators\.own.*goes with"),
        ({"estimator": 'model = "clustered"\ncorrelation = 0.1\nlargest_correlation = 0.2'}, "not both"),
    ],
)
def test_a_file_is_refused_too(tmp_path, parts, message):
    with pytest.raises(jp.InputError, match=message):
        jp.studies.run(**spec(tmp_path, **parts))


@pytest.mark.parametrize("option", ["correlation", "largest_correlation"])
def test_an_estimator_in_a_file_takes_what_is_known_of_the_correlation(tmp_path, option):
    arguments = spec(tmp_path, estimator=f'model = "clustered"\nsensitivity = 0.9\n{option} = 0.01')
    assert repr(arguments["estimators"]["own"].model) == repr(jp.Clustered(jp.Assay(0.9), **{option: 0.01}))


def test_tasks_are_made_as_they_are_needed():
    assert next(split(Task(0, 0, 10**9), 1)) == Task(0, 0, 1)
    assert list(split(Task(2, 5, 15), 4)) == [Task(2, 5, 8), Task(2, 8, 11), Task(2, 11, 15)]


def test_simulate_refuses_more_than_it_can_hold():
    with pytest.raises(jp.InputError, match="can hold 1,073,741,824"):
        jp.simulate(jp.Independent(), {"prevalence": 0.1}, jp.Pools(5, [5] * 30), key=0, replicates=10**9)
