"""What a Dask worker does, once it has shown that it would give the client's numbers."""

import functools
import hashlib
import pickle
import socket
from pathlib import Path

import jax

from jaxpool.core import parallel
from jaxpool.studies.plan import Outcome, Plan, Task

_RANDOM_SETTINGS = ("jax_default_prng_impl", "jax_threefry_partitionable", "jax_random_seed_offset")


@functools.cache
def _source() -> str:
    """Two checkouts can differ under one version number."""
    root, found = Path(__file__).parents[2], hashlib.sha256()
    for name in sorted(path.relative_to(root).as_posix() for path in root.rglob("*.py")):
        found.update((root / name).read_bytes().replace(b"\r\n", b"\n"))
    return found.hexdigest()[:8]


def environment() -> dict[str, str]:
    """What decides the numbers that a key gives."""
    settings = {name: str(getattr(jax.config, name, None)) for name in _RANDOM_SETTINGS}
    return {"jaxpool": f"of source {_source()}", "JAX": jax.__version__} | settings


@functools.lru_cache(maxsize=4)
def _unpack(packed: bytes) -> Plan:
    """Once a worker, so that the user's functions keep their identity and their compilations."""
    return pickle.loads(packed)


def run_task(clients: dict[str, str], packed: bytes, task: tuple[int, int, int]) -> Outcome | str:
    """Or why it will not. Every task checks, since a worker can join at any time."""
    own, place = environment(), f"on {socket.gethostname()}"
    if differing := [
        f"{name} {own.get(name)} where the client has {x}"
        for name, x in clients.items()
        if own.get(name) != x
    ]:
        return (
            f"{place} has {'; '.join(differing)}, so its results could differ. Give every machine the same "
            "versions and random-number settings, and restart the workers."
        )
    with parallel.as_worker(), parallel.on_devices(None):
        try:
            plan = _unpack(packed)
        except Exception as error:
            return (
                f"{place} cannot load the study's functions ({type(error).__name__}: {error}). Install their "
                "modules there, or send them with client.upload_file."
            )
        return plan.work(Task(*task))
