"""The `jaxpool` command. Nothing here imports JAX or pandas until a command runs."""

from jaxpool.cli.running import main

__all__ = ["main"]
