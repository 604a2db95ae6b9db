"""The protocol that tests the rows and columns of an array."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from jaxpool.assay import Assay
from jaxpool.core import checks
from jaxpool.core.arrays import AnyArray, Array, HostArray
from jaxpool.core.trees import namespace
from jaxpool.design.screening.arrays import people
from jaxpool.design.screening.arrays.expectations import array_expectations
from jaxpool.design.screening.arrays.grid import Grid, picked, ranks
from jaxpool.design.screening.arrays.information import array_information
from jaxpool.design.screening.schemes import Expectations, Scheme
from jaxpool.design.screening.states import Assays, Readings, Screened
from jaxpool.protocols.arrays.layout import check_shape


@dataclasses.dataclass(frozen=True, init=False)
class ArrayTesting(Scheme):
    """Test a pool of each row and of each column of an array.

    Args:
        shape: Rows and columns, from 2 to 48 of each.
        master: Whether a pool of the whole array comes first, and ends the testing if it is negative.
        retest: Whether individuals are then tested: those where a positive row and column cross, or every
            member of the positive lines if these are all rows or all columns. Otherwise an individual is
            classified as positive when both its row and its column are.

    The stages are the master pool, the rows and columns, and the individuals.

    >>> ArrayTesting((8, 12), master=True).stages
    3
    """

    shape: tuple[int, int]
    master: bool
    retest: bool

    def __init__(self, shape: ArrayLike, *, master: bool = False, retest: bool = True):
        for name, value in (("master", master), ("retest", retest)):
            object.__setattr__(self, name, checks.flag(name, value))
        object.__setattr__(self, "shape", check_shape(shape, smallest=2))

    @property
    def individuals(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def stages(self) -> int:
        return 1 + self.master + self.retest

    @functools.cached_property
    def _members(self) -> list[tuple[int, Int[HostArray, "_"]]]:
        cells = np.arange(self.individuals).reshape(self.shape)
        stages = (
            [[cells.ravel()]] * self.master
            + [[*cells, *cells.T]]
            + [list(cells.reshape(-1, 1))] * self.retest
        )
        return [(stage, members) for stage, tests in enumerate(stages) for members in tests]

    def _run(self, positive: Bool[AnyArray, "run test"]) -> Bool[AnyArray, "run test"]:
        xp, first = namespace(positive), int(self.master)
        lines = positive[:, first : first + sum(self.shape)]
        run = [xp.ones_like(lines)]
        if self.retest:
            rows, columns = lines[:, : self.shape[0], None], lines[:, None, self.shape[0] :]
            chosen = picked(rows, columns, xp.any(rows, 1, keepdims=True), xp.any(columns, 2, keepdims=True))
            run.append(chosen.reshape(len(lines), -1))
        later = xp.hstack(run)
        return xp.hstack([xp.ones_like(positive[:, :1]), later & positive[:, :1]]) if self.master else later

    @property
    def _grid(self) -> Grid:
        return Grid(self.shape, self.master, self.retest)

    def _expectations(self, prevalence: Float[AnyArray, "*batch"], assay: Assays) -> Expectations:
        return array_expectations(self._grid, prevalence, *self._accuracy(assay))

    def _screen(self, joint: Float[HostArray, "#person state"], readings: Readings) -> Screened:
        return people.screen(self._grid, joint, readings)

    def _places(self, risk: Float[HostArray, "person"], arrangement: str) -> Int[HostArray, "person"]:
        return np.argsort(-risk, kind="stable")[ranks(self.shape, arrangement).ravel()]

    def _information(self, prevalence: float, assay: Assay | None, key: int | Array | None) -> float:
        if self.retest:
            return super()._information(prevalence, assay, key)
        return array_information(self._grid, prevalence, *self._accuracy(assay))
