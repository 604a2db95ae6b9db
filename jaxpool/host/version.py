"""Which jaxpool this is."""

import importlib.metadata


def version() -> str:
    try:
        return f"jaxpool {importlib.metadata.version('jaxpool')}"
    except importlib.metadata.PackageNotFoundError:
        return "jaxpool (not installed, so of no known version)"
