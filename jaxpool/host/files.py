"""Files that are written whole or not at all."""

import contextlib
import os
import secrets
import shutil
from pathlib import Path

from jaxpool.errors import InputError


def write_atomically(path: Path, data: bytes) -> None:
    """The file holds all of `data`, or else whatever it held before."""
    try:
        if path.exists() and not path.is_file():  # a device or a pipe must not be replaced
            path.write_bytes(data)
        else:
            _replace(path.resolve(), data)
    except OSError as error:
        raise InputError(f"Cannot write {str(path)!r}: {error.strerror or error}.") from None


def _replace(path: Path, data: bytes) -> None:
    draft = path.with_name(f".jaxpool-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as stream:
            with contextlib.suppress(OSError):
                shutil.copymode(path, draft)
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
