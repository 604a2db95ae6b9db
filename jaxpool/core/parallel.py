"""Several cores through threads, and several devices through `jax.sharding`."""

import collections
import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxpool.core.arrays import AnyArray

T = TypeVar("T")
R = TypeVar("R")

_MOST_THREADS = 8  # beyond this they queue for Python's interpreter lock
_in_worker = contextvars.ContextVar("in_worker", default=False)
_mesh: contextvars.ContextVar[Mesh | None] = contextvars.ContextVar("mesh", default=None)
_resident = contextvars.ContextVar("resident", default=0)


def default_device() -> object:
    """The user's choice: a device, a platform's name, or None."""
    return jax.config.jax_default_device  # type: ignore[attr-defined]


def on_cpu() -> bool:
    device = default_device()
    return (getattr(device, "platform", device) or jax.default_backend()) == "cpu"


def _threads() -> int:
    if _in_worker.get() or not on_cpu() or _mesh.get() is not None:
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _MOST_THREADS)


@contextlib.contextmanager
def as_worker(device: object = None) -> Iterator[None]:
    """For a thread that is one of several: it starts no more, and computes in float64."""
    token = _in_worker.set(True)
    try:
        with jax.enable_x64(True), jax.default_device(device):  # threads inherit neither setting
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
                pending.append(pool.submit(as_worker(default_device())(function), item))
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
def on_devices(devices: Iterable[jax.Device] | None) -> Iterator[None]:
    """Within this, resident batches are spread over the devices. One default device needs no spreading."""
    chosen = [] if devices is None and default_device() else list(devices or jax.local_devices())
    spread = len(chosen) > 1 or (
        devices is not None and chosen != [default_device() or jax.local_devices()[0]]
    )
    token = _mesh.set(Mesh(np.array(chosen), ("datasets",)) if spread else None)
    try:
        yield
    finally:
        _mesh.reset(token)


@contextlib.contextmanager
def residing(datasets: int) -> Iterator[None]:
    """Within this, a batch of this length is one call of a program, and its results stay on the devices."""
    token = _resident.set(datasets)
    try:
        yield
    finally:
        _resident.reset(token)


def resident() -> int:
    return _resident.get()


def device_count() -> int:
    mesh = _mesh.get()
    return 1 if mesh is None else mesh.size


def place(leaves: list[AnyArray]) -> list[AnyArray]:
    """Deal the datasets out between the devices in equal shares, and copy shared leaves to each."""
    mesh = _mesh.get()
    if mesh is None:
        return leaves
    specs = [PartitionSpec(None if len(leaf) % mesh.size else "datasets") for leaf in leaves]
    return jax.device_put(leaves, [NamedSharding(mesh, spec) for spec in specs])
