import os
import subprocess
import sys
from types import SimpleNamespace

import pytest

import jaxpool as jp
from jaxpool.cli import cache

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the cache directory is found differently")


@pytest.fixture
def settings(tmp_path, monkeypatch):
    """The environment of a new process."""
    variables = {"XDG_CACHE_HOME": str(tmp_path)}
    monkeypatch.setattr(cache, "sys", SimpleNamespace(modules={}, platform=sys.platform))
    monkeypatch.setattr(cache, "os", SimpleNamespace(environ=variables, geteuid=os.geteuid, path=os.path))
    return variables


@pytest.mark.parametrize("chosen", [False, True])
@pytest.mark.parametrize("mode", [0o770, 0o707, 0o1777])
def test_a_folder_that_others_can_write_to_is_not_used(settings, tmp_path, mode, chosen):
    (folder := tmp_path / "jaxpool").mkdir()
    folder.chmod(mode)
    settings |= {"JAX_COMPILATION_CACHE_DIR": str(folder)} if chosen else {}
    with pytest.warns(jp.Notice, match="Others can write"):
        cache.use_compilation_cache(True)
    assert settings["JAX_ENABLE_COMPILATION_CACHE"] == "false"


def test_another_users_folder_is_not_used(settings):
    cache.os.geteuid = lambda: os.geteuid() + 1
    with pytest.warns(jp.Notice, match="Others can write"):
        cache.use_compilation_cache(True)
    assert "JAX_COMPILATION_CACHE_DIR" not in settings


@pytest.mark.parametrize("chosen", [False, True])
def test_only_its_own_folder_is_cut_to_the_newest_entries(settings, tmp_path, monkeypatch, chosen):
    monkeypatch.setattr(cache, "_MOST_BYTES", 25)
    (folder := tmp_path / "jaxpool").mkdir(0o700)
    settings |= {"JAX_COMPILATION_CACHE_DIR": str(folder)} if chosen else {}
    for name, used in {"a-cache": 3, "b-cache": 1, "c-cache": 2, "notes": 0}.items():
        (folder / name).write_bytes(bytes(10))
        os.utime(folder / name, (used, 0))
    cache.use_compilation_cache(True)
    assert {x.name for x in folder.iterdir()} == {"a-cache", "c-cache", "notes", *["b-cache"] * chosen}
    assert settings["JAX_COMPILATION_CACHE_DIR"] == str(folder)


def test_no_cache_where_no_folder_can_be_made(settings, tmp_path):
    (tmp_path / "jaxpool").touch()
    cache.use_compilation_cache(True)
    assert settings["JAX_ENABLE_COMPILATION_CACHE"] == "false"


@pytest.mark.slow
def test_a_damaged_entry_is_replaced(tmp_path):
    def estimate(*flags):
        environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
        done = subprocess.run(
            [
                sys.executable,
                "-m",
                "jaxpool",
                "estimate",
                "-",
                "--size",
                "size",
                "--result",
                "result",
                *flags,
            ],
            input="size,result\n1,1\n1,0\n",
            capture_output=True,
            text=True,
            env=environment | {"XDG_CACHE_HOME": str(tmp_path)},
            check=True,
        )
        assert (done.stderr, done.stdout.splitlines()[1].split()[3]) == ("", "0.5")
        return sorted(tmp_path.glob("*/*"))

    assert not estimate("--no-cache")
    entries = estimate()
    for entry in entries:
        entry.write_bytes(b"damaged")
    assert estimate() == entries != []
    assert min(entry.stat().st_size for entry in entries) > 100
