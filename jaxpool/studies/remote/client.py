"""Sends a study's tasks to a cluster, and explains each way in which that can fail."""

import asyncio
import concurrent.futures
import contextlib
import itertools
import time
import warnings
from collections.abc import Callable, Generator, Iterator
from types import ModuleType
from typing import TYPE_CHECKING

from jaxpool.errors import InputError, Notice
from jaxpool.studies.plan import Outcome, Plan, Task
from jaxpool.studies.remote.worker import environment

if TYPE_CHECKING:
    from distributed import Client, Future

_IN_FLIGHT = 256
_POLL, _HEARTBEAT, _NOTICE, _PATIENCE = 0.005, 0.5, 3.0, 30.0  # seconds
_KEPT = "With checkpoint=, finished work is kept, and the same call resumes."
_CANCELLED = (asyncio.CancelledError, concurrent.futures.CancelledError)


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
    if (first := next(tasks, None)) is None:
        return
    tasks, watch, work, ours = itertools.chain([first], tasks), _Watch(client), _guarded_work(), environment()
    watch.check()
    # A task's result, unlike scattered data, can be made again when the worker that held it is lost.
    packed = client.submit(bytes, _pack(plan))
    running, sent = distributed.as_completed(loop=client.loop), dict["Future", Task]()
    try:
        while True:
            for task in itertools.islice(tasks, _IN_FLIGHT - len(sent)):
                with watch.connected():
                    future = client.submit(work, ours, packed, tuple(task), pure=False)
                sent[future] = task
                running.add(future)
            if not sent:
                return
            while not running.has_ready():
                watch.check()
                time.sleep(_POLL)
            # Whatever has finished is recorded before a failure ends the study.
            for future in sorted(running.next_batch(), key=lambda future: future.status != "finished"):
                yield _outcome(plan, sent.pop(future), future, watch)
    finally:
        running.clear()
        for future in (*sent, packed):
            future.release()


def _pack(plan: Plan) -> bytes:
    import cloudpickle

    try:
        return cloudpickle.dumps(plan)
    except Exception as error:
        raise InputError(
            f"The study cannot be sent to the workers: {error}. One of its functions refers to something "
            "that cannot be pickled, such as an open file, a lock or the client. Make that inside the "
            "function."
        ) from None


def _guarded_work() -> Callable[[dict[str, str], bytes, tuple[int, int, int]], Outcome | str]:
    """A nested function travels by value, so it runs even on a worker with no jaxpool, or an old one."""

    def work(ours: dict[str, str], packed: bytes, task: tuple[int, int, int]) -> Outcome | str:
        try:
            from jaxpool.studies.remote.worker import run_task
        except ImportError as error:
            return f"has another jaxpool, or none ({error}). Install the same on every machine."
        return run_task(ours, packed, task)

    return work


def _outcome(plan: Plan, task: Task, future: "Future", watch: "_Watch") -> Outcome:
    try:
        with watch.connected():
            result = future.result()
    except _distributed().KilledWorker:
        raise InputError(
            f"Replicates {task.start:,} to {task.stop - 1:,} of the scenario "
            f"({plan.scenarios[task.scenario]}) killed each worker that ran them. They may have run out of "
            "memory, which a smaller chunk= mends, or a function crashed the process. The workers' logs say "
            f"which. {_KEPT}"
        ) from None
    if isinstance(result, str):
        raise InputError(f"A Dask worker {result} {_KEPT}")
    return result


class _Watch:
    """Asks the scheduler now and then whether it is there, and has workers."""

    def __init__(self, client: "Client"):
        self.client, self.asked, self.warned = client, -_HEARTBEAT, False
        self.staffed = time.monotonic()

    def _workers(self) -> int:
        for seconds in 1, 2, 4, 8, 16, 32:  # a busy scheduler is slow, and a closed one soon shows as such
            with contextlib.suppress(Exception, *_CANCELLED):  # which one depends on how the connection ended
                if self.client.status == "running":
                    return len(self.client.nthreads(callback_timeout=seconds))
        raise InputError(
            f"The connection to the Dask scheduler was lost. Connect a new client. {_KEPT}"
        ) from None

    @contextlib.contextmanager
    def connected(self) -> Iterator[None]:
        """An error stands as it is only if the scheduler is still there."""
        try:
            yield
        except _CANCELLED:
            self._workers()
            raise InputError(
                f"The Dask scheduler was lost or restarted, or the study's tasks were cancelled. {_KEPT}"
            ) from None
        except Exception:
            self._workers()
            raise

    def check(self) -> None:
        if time.monotonic() < self.asked + _HEARTBEAT:
            return
        workers, self.asked = self._workers(), time.monotonic()
        if workers:
            self.staffed = self.asked
        elif self.asked > self.staffed + (patience := self._patience()):
            raise InputError(
                f"The Dask cluster has had no workers for {patience:g} seconds: none has started, or all "
                "have died, which a chunk that crashes or runs out of memory can cause. Start some with "
                f"`dask worker`, and to wait for them call client.wait_for_workers(1). {_KEPT}"
            )
        elif self.asked > self.staffed + _NOTICE and not self.warned:
            self.warned = True
            warnings.warn(
                "The Dask cluster has no workers. The study is waiting for one.", Notice, stacklevel=6
            )

    def _patience(self) -> float:
        """Dask's own setting, if it is set. Workers that a cluster has asked for can queue for hours."""
        import dask.config
        import dask.utils

        if given := dask.config.get("distributed.scheduler.no-workers-timeout", None):
            return float(dask.utils.parse_timedelta(given))
        cluster = self.client.cluster
        queued = getattr(cluster, "requested", None) and not isinstance(cluster, _distributed().LocalCluster)
        return float("inf") if queued or getattr(cluster, "_adaptive", None) else _PATIENCE
