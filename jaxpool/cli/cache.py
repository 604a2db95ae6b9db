"""JAX's persistent compilation cache, for the command line alone."""

import os
import sys
from pathlib import Path


def use_compilation_cache(enabled: bool) -> None:
    """JAX reads these settings on import. A program that has already imported it keeps its own."""
    if "jax" in sys.modules:
        return
    if not enabled:
        os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
        return
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            directory = _user_cache() / "jaxpool"
            # The cache holds code that is run, so no one else may write to it.
            directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):  # read-only, or no home directory
            return
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(directory)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def _user_cache() -> Path:
    stated = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME", "")
    if os.path.isabs(stated):
        return Path(stated)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
