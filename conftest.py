"""Settings and fixtures for the tests and the doctests."""

import json
import os
from pathlib import Path

import jax
import pytest

from tools import shapes

ROOT = Path(__file__).parent

shapes.install("jaxpool")

if jax.__version_info__ < (0, 11):  # halves the time that the tests' own `jit` calls take to compile
    os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_cpu_use_fusion_emitters=false"
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(autouse=True, scope="module")
def _bounded_memory():
    """Compiled programs pile up, to 7 GB in each process over the slow tests."""
    pages = Path("/proc/self/statm")
    if pages.exists() and int(pages.read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") > 4 * 2**30:
        jax.clear_caches()


@pytest.fixture
def x64():
    """For tests that transform jaxpool's functions, as a user with the flag on would."""
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def reference():
    """Loads expected values from tests/reference."""
    return lambda name: json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())


@pytest.fixture(scope="session")
def field_file():
    """The path of a real data file that cannot be redistributed. Skips the test if it is absent."""

    def find(name):
        path = ROOT.parent / "shared" / "data" / name
        if not path.exists():
            pytest.skip(f"{name} is not here")
        return path

    return find
