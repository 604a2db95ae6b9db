import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import jaxpool as jp
from jaxpool.studies import plan, run
from tests.studies.released import clustered_study
from tests.studies.test_running import ESTIMATORS, MODEL, ROOT, assert_same, small

RELEASED = Path(__file__).with_name("checkpoint_version_1.json")


@pytest.fixture
def worked(monkeypatch):
    """The tasks that are run."""
    tasks, work = [], plan.Plan.work
    monkeypatch.setattr(plan.Plan, "work", lambda self, task: tasks.append(task) or work(self, task))
    return tasks


def released_study(checkpoint):
    """The stored checkpoint is of exactly this study, with its first scenario done. Change neither."""
    return run(
        jp.Independent(jp.Assay(0.95)),
        lambda count: jp.Pools([5, 10], count),
        scenarios={"prevalence": [0.02, 0.1], "count": [8]},
        estimators={
            "mle": jp.studies.Estimator(jp.Independent(), interval="profile"),
            "share": lambda pools: pools.positive.sum() / 120,
        },
        replicates=200,
        key=1,
        reference="mle",
        checkpoint=checkpoint,
    )


def test_a_released_checkpoint_still_resumes(tmp_path, worked):
    found = released_study(shutil.copy(RELEASED, tmp_path))
    assert worked == [(1, 0, 200)]
    sums = json.loads(RELEASED.read_text())["content"]["sums"]
    assert_allclose(found.bias[:2], [error / 200 for error in sums["error"][0]], rtol=1e-14)


def test_a_released_clustered_study_resumes_to_the_results_of_that_release(tmp_path, worked):
    found = clustered_study(shutil.copy(RELEASED.with_name("checkpoint_clustered.json"), tmp_path))
    assert worked == [(1, 0, 40)]
    # What release 0.1.0 gave when it ran the whole study.
    assert_allclose(found.bias, [0.000713, -0.004042, -0.005469, -0.000118, -0.009461, -0.016927], atol=1e-6)
    assert_allclose(found.width[::3], [0.070616, 0.092990], atol=1e-6)


@pytest.mark.slow
def test_a_process_killed_in_the_middle_of_a_write_loses_nothing(tmp_path, worked):
    code = """
import os, signal, sys
from tests.studies.test_running import small
writes = []
def die_at_the_fourth(descriptor):
    writes.append(1)
    if len(writes) == 4:
        os.ftruncate(descriptor, 100)
        os.kill(os.getpid(), signal.SIGKILL)
os.fsync = die_at_the_fourth
small(checkpoint=sys.argv[1], chunk=500)
"""
    checkpoint = tmp_path / "study.json"
    assert subprocess.run([sys.executable, "-c", code, checkpoint], cwd=ROOT, check=False).returncode == -9
    resumed = small(checkpoint=checkpoint, chunk=750)
    assert sorted(worked) == [(0, 1000, 1500), (1, 0, 750), (1, 750, 1500)]
    assert_same(small(checkpoint=checkpoint), resumed)
    assert len(worked) == 3
    assert_same(resumed, small())


def scaled(factor):
    return lambda pools: factor * pools.positive.sum()


@pytest.mark.parametrize(
    ("options", "part"),
    [
        ({"key": 6}, "key"),
        ({"replicates": 1600}, "replicates"),
        ({"scenarios": {"prevalence": [0.01, 0.09]}}, "scenarios"),
        ({"estimators": {"mle": jp.Independent(jp.Assay(0.9)), "own": scaled(0.1)}}, "estimators"),
        ({"estimators": {"mle": MODEL, "own": scaled(0.2)}}, "estimators"),
        ({"estimators": {"mle": MODEL, "own": ESTIMATORS["rate"]}}, "estimators"),
    ],
)
def test_a_different_study_is_refused(tmp_path, options, part):
    checkpoint, original = tmp_path / "study.json", {"estimators": {"mle": MODEL, "own": OWN}}
    small(checkpoint=checkpoint, **original)
    before = checkpoint.read_bytes()
    with pytest.raises(jp.InputError, match=f"different study. It differs in {part}"):
        small(checkpoint=checkpoint, **original | options)
    assert checkpoint.read_bytes() == before


OWN = scaled(0.1)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: "[1, 2]", "not a study checkpoint"),
        (lambda text: text.replace("[[0, 200]]", "[[0, 100]]"), "checksum"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "Upgrade"),
    ],
)
def test_a_damaged_checkpoint_is_refused_and_left_alone(tmp_path, damage, message):
    checkpoint, text = tmp_path / "study.json", damage(RELEASED.read_text())
    checkpoint.write_text(text)
    with pytest.raises(jp.InputError, match=message):
        released_study(checkpoint)
    assert checkpoint.read_text() == text


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_a_worker_killed_in_the_middle_changes_no_result(tmp_path):
    distributed = pytest.importorskip("distributed")
    marker = str(tmp_path / "killed")

    def kill_one_worker(pools):
        import os

        try:
            os.close(os.open(marker, os.O_CREAT | os.O_EXCL))
        except FileExistsError:
            return pools.positive.sum() / 200
        return os.kill(os.getpid(), 9)

    options = {"estimators": {"mle": ESTIMATORS["mle"], "own": kill_one_worker}, "chunk": 300}
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        worker_dashboard_address="127.0.0.1:0",
    )
    with cluster, distributed.Client(cluster) as client:
        found = small(client=client, checkpoint=tmp_path / "study.json", **options)
    assert Path(marker).exists()
    assert_same(found, small(**options))
