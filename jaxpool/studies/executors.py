"""Where a study's tasks run: here, or on a Dask cluster."""

import functools
import itertools
import pickle
from collections.abc import Generator, Iterator, Sequence
from types import ModuleType
from typing import TYPE_CHECKING

import jax

from jaxpool.core import parallel
from jaxpool.errors import InputError
from jaxpool.studies.plan import Outcome, Plan, Task

if TYPE_CHECKING:
    from distributed import Client

_IN_FLIGHT, _LISTED = 256, 4096


def run_here(
    plan: Plan, tasks: Iterator[Task], devices: Sequence[jax.Device] | None
) -> Generator[Outcome, None, None]:
    with parallel.on_devices(devices):
        while some := list(itertools.islice(tasks, _LISTED)):
            yield from parallel.map_on_cores(plan.work, some)


def connect(address: str) -> "Client":
    try:
        return _distributed().Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach the Dask scheduler at {address!r}: {error}") from None


def _distributed() -> ModuleType:
    try:
        import distributed
    except ImportError:
        raise ImportError(
            "A cluster needs jaxpool's extra [dask]. Install it with: pip install distributed"
        ) from None
    return distributed


def run_on_cluster(plan: Plan, tasks: Iterator[Task], client: "Client") -> Generator[Outcome, None, None]:
    """Dask reruns the tasks of a worker that dies. They are pure, so that changes nothing."""
    distributed = _distributed()
    if not isinstance(client, distributed.Client):
        raise InputError(f"client must be a dask.distributed.Client, but is {client!r}.")
    import cloudpickle

    # A task's result, unlike scattered data, can be made again when the worker that held it is lost.
    packed = client.submit(bytes, cloudpickle.dumps(plan))
    futures = (client.submit(_work, packed, tuple(task), pure=False) for task in tasks)
    running = distributed.as_completed(list(itertools.islice(futures, _IN_FLIGHT)), loop=client.loop)
    try:
        for future in running:
            running.update(list(itertools.islice(futures, 1)))
            yield future.result()
    finally:
        running.clear()


@functools.lru_cache(maxsize=4)
def _unpack(packed: bytes) -> Plan:
    """Once a worker, so that the user's functions keep their identity and their compilations."""
    return pickle.loads(packed)


def _work(packed: bytes, task: tuple[int, int, int]) -> Outcome:
    with parallel.as_worker(), parallel.on_devices(None):
        return _unpack(packed).work(Task(*task))
