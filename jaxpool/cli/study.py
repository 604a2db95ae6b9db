"""`jaxpool study`."""

# ruff: noqa: B008  (the default options are frozen)

import contextlib
from pathlib import Path

from jaxpool.cli.output import Output, check_target
from jaxpool.errors import InputError


def study(
    spec: Path,
    /,
    *,
    checkpoint: Path | None = None,
    scheduler: str | None = None,
    chunk: int | None = None,
    out: Output = Output(),
) -> None:
    """Run a simulation study that a TOML file describes.

    Args:
        spec: The study's scenarios, design and estimators.
        checkpoint: A file that keeps finished work. The same command then resumes an interrupted study.
        scheduler: The address of a Dask scheduler whose workers do the work.
        chunk: Replicates held in memory at a time.
    """
    out.check(spec)
    if checkpoint is not None:
        check_target("--checkpoint", checkpoint, spec)
        if out.output is not None and out.output.resolve() == checkpoint.resolve():
            raise InputError("--output and --checkpoint name the same file. Choose another name for one.")
    from jaxpool.studies import running
    from jaxpool.studies.remote.client import connect
    from jaxpool.studies.spec import read_spec

    arguments = read_spec(spec)
    with contextlib.nullcontext() if scheduler is None else connect(scheduler) as client:
        results = running.run(**arguments, checkpoint=checkpoint, chunk=chunk, client=client)
    out.write(results)
    if results["error"].notna().any():
        raise InputError(
            "An estimator raised an error, so the results are incomplete. See the column 'error'."
        )
