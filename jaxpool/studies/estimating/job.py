"""One estimator's work on one chunk: over its batches, or on the host a dataset at a time."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Int, Key, UInt32

from jaxpool.core import parallel
from jaxpool.core.arrays import Array, HostArray
from jaxpool.core.precision import to_host
from jaxpool.inference.status import Status
from jaxpool.protocols.base import Data
from jaxpool.studies.estimating.findings import Findings, read
from jaxpool.studies.generating.calling import randomness
from jaxpool.studies.generating.sample import Sample, seeds_of

_PURPOSE = 2**31  # folded into the key, and far from the data's
_OF_THE_MACHINE = (MemoryError, OSError, ImportError)  # these say nothing of the dataset


@dataclasses.dataclass
class Job:
    sample: Sample
    numbers: Int[HostArray, "dataset"]
    counted: Bool[HostArray, "dataset"]
    key: Key[Array, ""]
    impl: str
    parameter: str
    null: float | None
    raised: tuple[int, str] | None = None  # the first replicate on which it raised, and what
    retry: bool = False  # whether a later run could do better, so that the chunk must not be saved

    def seeds(self) -> UInt32[HostArray, "dataset word"]:
        """The same for every estimator, so that none depends on the others."""
        return seeds_of(self.key, _PURPOSE, self.numbers)

    def note(self, position: int, error: Exception) -> None:
        message = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
        self.raised = self.raised or (int(self.numbers[position]), message)

    def over_batches(self, apply: Callable[[Data], Findings], *, on_devices: bool = True) -> Findings:
        parts, resident = self.sample.parts, self.sample.resident and on_devices
        with parallel.residing(len(self.numbers) * resident):
            found = [apply(data if resident else to_host(data)) for _, data in parts]
        if len(parts) == 1:
            return found[0]
        order = np.argsort(np.concatenate([part.positions for part in parts]))
        columns = zip(*found, strict=True)
        return Findings(*(None if x[0] is None else np.concatenate(x)[order] for x in columns))

    def in_turn(self, call: Callable[..., object], random: tuple[str, ...]) -> Findings:
        """`call(dataset, **random)`. A dataset on which it raises, or gives nothing, has failed."""
        wanted = np.flatnonzero(self.counted & (np.asarray(self.sample.weights) > 0))
        seeds, rows, errors = self.seeds() if random else None, {}, 0
        for position in wanted.tolist():
            given = {} if seeds is None else randomness(random, seeds[position], self.impl)
            try:
                result = call(self.sample.one(position), **given)
                if not _is_nothing(result):
                    rows[position] = read(result, self.parameter)
            except Exception as error:
                self.note(position, error)
                errors += 1
                self.retry |= isinstance(error, _OF_THE_MACHINE) or errors == len(wanted)
        return _columns(rows, len(self.numbers))


def _is_nothing(result: object) -> bool:
    return result is None or (isinstance(result, float) and np.isnan(result))


def _columns(rows: dict[int, Findings], length: int) -> Findings:
    columns = {"status": np.full(length, float(Status.NOT_CONVERGED))}
    for position, row in rows.items():
        columns["status"][position] = Status.BOUNDARY if row.estimate in (0, 1) else Status.CONVERGED
        for name, value in row._asdict().items():
            if value is not None:
                if name not in columns:
                    columns[name] = np.full(length, np.nan)
                columns[name][position] = value
    return Findings(**columns)
