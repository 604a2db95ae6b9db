"""Each cluster is a LocalCluster on loopback."""

import contextlib
import json
import os
import subprocess
import sys
import threading

import jax
import pytest

import jaxpool as jp
from jaxpool.studies.remote import client as remote
from tests.studies.test_estimators import by_scipy
from tests.studies.test_generators import sequential
from tests.studies.test_running import ROOT, assert_same

distributed = pytest.importorskip("distributed")
dask = pytest.importorskip("dask")
pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning"),
]


@contextlib.contextmanager
def local(workers=1, processes=False):
    cluster = distributed.LocalCluster(
        n_workers=workers,
        processes=processes,
        threads_per_worker=1,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "allowed_failures": 0},
        worker_dashboard_address="127.0.0.1:0",
        silence_logs=50,
    )
    with cluster, distributed.Client(cluster, timeout=2) as client:
        yield client


def done(checkpoint):
    return json.loads(checkpoint.read_text())["content"]["done"]


def on_the_host(**options):
    scale = 2
    estimators = {"scipy": by_scipy, "closure": lambda pools, rng: scale * rng.random() / len(pools.size)}
    return sequential(estimators=estimators, **options)


@pytest.mark.filterwarnings("ignore::jaxpool.Notice")
def test_one_table_for_any_chunks_after_a_kill_and_on_a_cluster(tmp_path):
    code = """
import os, signal, sys
from tests.studies.test_cluster import on_the_host
writes = []
os.fsync = lambda descriptor: writes.append(1) or len(writes) < 4 or os.kill(os.getpid(), signal.SIGKILL)
on_the_host(checkpoint=sys.argv[1], chunk=50)
"""
    whole, checkpoint = on_the_host(), tmp_path / "study.json"
    assert whole.failed[0] > 0
    assert_same(on_the_host(chunk=3), whole)
    assert subprocess.run([sys.executable, "-c", code, checkpoint], cwd=ROOT, check=False).returncode == -9
    assert done(checkpoint) == [[[0, 100]]]
    with local(processes=True) as client:
        assert_same(on_the_host(checkpoint=checkpoint, chunk=40, client=client), whole)

        def crashes(pools):
            return 0.1 if not pools.positive[:2].all() else os._exit(1)

        client.run(lambda: jax.config.update("jax_threefry_partitionable", False))
        with pytest.raises(jp.InputError, match="jax_threefry_partitionable False where the client has True"):
            on_the_host(client=client)
        client.run(lambda: jax.config.update("jax_threefry_partitionable", True))
        client.run(lambda: sys.modules.update({"jaxpool.studies.remote.worker": None}))
        with pytest.raises(jp.InputError, match="another jaxpool, or none"):
            on_the_host(client=client)
        client.run(lambda: sys.modules.pop("jaxpool.studies.remote.worker"))
        with pytest.raises(
            jp.InputError, match=r"0 to 299 of the scenario \(prevalence=0.05\) killed each worker"
        ):
            sequential(estimators={"crashes": crashes}, client=client)


def test_no_workers(monkeypatch):
    monkeypatch.setattr(remote, "_NOTICE", 0.0)
    with (
        local(workers=0) as client,
        dask.config.set({"distributed.scheduler.no-workers-timeout": "1s"}),
        pytest.warns(jp.Notice, match="no workers"),
        pytest.raises(jp.InputError, match="no workers for 1 seconds"),
    ):
        sequential(client=client)


@pytest.mark.parametrize("name", ["JAX", "jaxpool"])
def test_workers_with_other_versions(monkeypatch, name):
    ours = remote.environment() | {name: "0.0.1"}
    monkeypatch.setattr(remote, "environment", lambda: ours)
    with local() as client, pytest.raises(jp.InputError, match=f"has {name} .* where the client has 0.0.1"):
        sequential(client=client)


def test_a_function_that_cannot_be_sent():
    lock = threading.Lock()
    with local() as client, pytest.raises(jp.InputError, match="cannot be sent to the workers"):
        sequential(estimators={"own": lambda pools: lock.locked()}, client=client)


def test_a_lost_scheduler_keeps_finished_work(tmp_path, monkeypatch):
    checkpoint = tmp_path / "study.json"
    monkeypatch.setattr(remote, "_IN_FLIGHT", 1)
    with local() as client:

        def close_after_two(bar, steps):
            if done(checkpoint) == [[[0, 200]]]:
                client.cluster.sync(client.cluster.scheduler.close)

        with monkeypatch.context() as patch:
            patch.setattr("jaxpool.host.progress.Progress.advance", close_after_two)
            with pytest.raises(jp.InputError, match="scheduler was lost"):
                sequential(checkpoint=checkpoint, chunk=100, client=client)
    assert done(checkpoint) == [[[0, 200]]]
    assert_same(sequential(checkpoint=checkpoint), sequential())
