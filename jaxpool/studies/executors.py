"""Where a study's tasks run: here, or on a Dask cluster."""

import itertools
from collections.abc import Generator, Iterator, Sequence
from typing import TYPE_CHECKING

import jax

from jaxpool.core import parallel
from jaxpool.studies.plan import Outcome, Plan, Task
from jaxpool.studies.remote.client import run_on_cluster

if TYPE_CHECKING:
    from distributed import Client

_LISTED = 4096


def execute(
    plan: Plan, tasks: Iterator[Task], devices: Sequence[jax.Device] | None, client: "Client | None"
) -> Generator[Outcome, None, None]:
    if client is not None:
        yield from run_on_cluster(plan, tasks, client)
        return
    with parallel.on_devices(devices):
        while some := list(itertools.islice(tasks, _LISTED)):
            yield from parallel.map_on_cores(plan.work, some)
