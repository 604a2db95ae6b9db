"""Several cores through threads, and several devices through `jax.sharding`."""

import collections
import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

T = TypeVar("T")
R = TypeVar("R")

_MOST_THREADS = 8  # beyond this they queue for Python's interpreter lock
_in_worker = contextvars.ContextVar("in_worker", default=False)
_mesh: contextvars.ContextVar[Mesh | None] = contextvars.ContextVar("mesh", default=None)


def _threads() -> int:
    if _in_worker.get() or jax.default_backend() != "cpu" or _mesh.get() is not None:
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _MOST_THREADS)


@contextlib.contextmanager
def as_worker() -> Iterator[None]:
    """For a thread that is one of several: it starts no more, and computes in float64."""
    token = _in_worker.set(True)
    try:
        with jax.enable_x64(True):  # threads do not inherit the setting
            yield
    finally:
        _in_worker.reset(token)


def map_on_cores(function: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
    """Results in order. Only a few items are under way at once, which bounds the memory."""
    threads = min(_threads(), len(items))
    if threads <= 1:
        yield from map(function, items)
        return
    pending: collections.deque[Future[R]] = collections.deque()
    with ThreadPoolExecutor(threads) as pool:
        try:
            for item in items:
                pending.append(pool.submit(as_worker()(function), item))
                if len(pending) > 2 * threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


@functools.lru_cache(maxsize=4096)
def _gate(signature: Hashable) -> threading.Event:
    return threading.Event()


_compiling = threading.RLock()


@contextlib.contextmanager
def first_call_alone(signature: Hashable) -> Iterator[None]:
    """Other threads wait for the first call with this signature, rather than compile it too."""
    done = _gate(signature)
    if done.is_set():
        yield
        return
    with _compiling:
        yield
        done.set()


@contextlib.contextmanager
def on_devices(devices: Iterable[Any] | None) -> Iterator[None]:
    """Within this, batches are spread over the devices. One default device needs no spreading."""
    chosen = list(jax.local_devices() if devices is None else devices)
    token = _mesh.set(None if chosen == jax.local_devices()[:1] else Mesh(np.array(chosen), ("datasets",)))
    try:
        yield
    finally:
        _mesh.reset(token)


def device_count() -> int:
    mesh = _mesh.get()
    return 1 if mesh is None else mesh.size


def shard(leaves: list[Any]) -> list[Any]:
    """Split batched leaves between the devices, and copy shared ones to each."""
    mesh = _mesh.get()
    if mesh is None:
        return leaves
    specs = [PartitionSpec() if len(leaf) == 1 else PartitionSpec("datasets") for leaf in leaves]
    return jax.device_put(leaves, [NamedSharding(mesh, spec) for spec in specs])
