"""JAX's persistent compilation cache, for the command line alone."""

import contextlib
import glob
import os
import re
import stat
import sys
import warnings
from pathlib import Path

from jaxpool.errors import Notice

_MOST_BYTES = 2**28  # room for about a thousand programs
_FOLDER = "JAX_COMPILATION_CACHE_DIR"
_TROUBLE = re.compile(r"Error (reading|writing) persistent compilation cache entry for '([^']*)'")


def use_compilation_cache(enabled: bool) -> None:
    """JAX reads these settings on import. A program that has already imported it keeps its own."""
    if "jax" in sys.modules:
        return
    chosen = os.environ.get(_FOLDER)
    if enabled and chosen and "://" in chosen:  # a bucket, which has rules of its own
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    elif enabled and chosen != "" and (folder := _private_folder(chosen)):
        if chosen is None:  # a folder of the user's choice can hold the work of other programs
            _prune(folder)
        os.environ[_FOLDER] = str(folder)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    else:
        os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"


def mend_cache(warning: object) -> bool:
    """Whether this is JAX's warning about the cache. JAX never overwrites a damaged entry, so that goes."""
    found = _TROUBLE.match(str(warning))
    if found and found[1] == "reading" and (folder := os.environ.get(_FOLDER)):
        # The warning names the program, and not which of its entries is at fault.
        for entry in Path(folder).glob(f"{glob.escape(found[2])}-*cache"):
            with contextlib.suppress(OSError):
                entry.unlink()
    return found is not None


def _private_folder(chosen: str | None) -> Path | None:
    """The cache holds code that is run, so no one else may write to it."""
    try:
        folder = Path(chosen) if chosen else _user_cache() / "jaxpool"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):  # read-only, or no home directory
        return None
    if sys.platform != "win32" and (
        status.st_uid != os.geteuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    ):
        warnings.warn(
            f"Others can write to {folder}, so compiled code is not kept there. "
            f"Remove that folder, or name a private one in {_FOLDER}.",
            Notice,
            stacklevel=1,
        )
        return None
    return folder


def _prune(folder: Path) -> None:
    """Keep the entries that were last used, up to the limit."""
    with contextlib.suppress(OSError):  # another run can be pruning too
        entries = [(entry.stat(), entry) for entry in folder.glob("*-cache")]
        kept = 0
        for status, entry in sorted(entries, key=lambda x: -max(x[0].st_atime, x[0].st_mtime)):
            kept += status.st_size
            if kept > _MOST_BYTES:
                entry.unlink()


def _user_cache() -> Path:
    stated = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME", "")
    if os.path.isabs(stated):
        return Path(stated)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
