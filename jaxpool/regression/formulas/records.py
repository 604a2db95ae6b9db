"""From a table's rows to tests, their members, and the covariates of each."""

import dataclasses
import functools

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxpool.assay import Assay
from jaxpool.core.arrays import HostArray
from jaxpool.errors import InputError
from jaxpool.files.cells.labels import as_list, examples, identify, label_of, matching_rows, read_labels
from jaxpool.files.cells.numbers import constant, is_missing, read_numbers
from jaxpool.files.messages import notify, quoted
from jaxpool.files.sources import Source
from jaxpool.files.table import Table, key_of, text_of
from jaxpool.protocols.pools.data import Pools
from jaxpool.protocols.retests.data import Retests
from jaxpool.regression.formulas.basis import outliers
from jaxpool.regression.formulas.covariates import Encoding, encode
from jaxpool.regression.formulas.formula import Formula
from jaxpool.tables.options import IndexOptions
from jaxpool.tables.rows.misfit import mention_misfit
from jaxpool.tables.rows.pooling import Pooling, settle
from jaxpool.tables.rows.reading import open_table
from jaxpool.tables.rows.results import read_results
from jaxpool.tables.rows.survey import survey_of


@dataclasses.dataclass(frozen=True, kw_only=True)
class Request:
    """How to read the table, and the further columns that a regression needs."""

    reading: IndexOptions
    formula: Formula
    individual: str | None = None
    retest: str | None = None
    sensitivity: float | str = 1.0
    specificity: float | str = 1.0

    @property
    def pool(self) -> list[str]:
        """The columns of pool ids, where a row is an individual."""
        return as_list(self.reading["pool"]) if self.reading["size"] is None else []

    def named(self) -> list[tuple[str, str]]:
        pairs = [("The formula", self.formula.result)]
        pairs += [("The formula", x) for names in (self.formula.columns, *self.formula.levels) for x in names]
        pairs += [(f"--{x}", getattr(self, x)) for x in ("individual", "retest")]
        pairs += [("--pool", x) for x in self.pool]
        pairs += [
            (f"--{x}", getattr(self, x)) for x in ("sensitivity", "specificity") if _is_name(getattr(self, x))
        ]
        return [(flag, name) for flag, name in pairs if name is not None]


@dataclasses.dataclass(frozen=True)
class Records:
    """A unit is what has a row of covariates: a row of pools, or an individual."""

    data: Pools | Retests
    assay: Assay
    encoding: Encoding
    frame: pd.DataFrame  # the covariates' columns, by unit
    matrix: Float[HostArray, "unit coefficient"]
    places: Table  # says where each unit is
    tests: pd.Index
    test: Int[HostArray, "pair"]  # of each pair of a test and a unit in it
    unit: Int[HostArray, "pair"]
    weight: Float[HostArray, "unit"]  # the individuals that each unit stands for
    pool: Int[HostArray, "unit"] | None
    levels: dict[str, Int[HostArray, "unit"]]  # each unit's cluster

    @property
    def counts(self) -> tuple[Int[HostArray, "test"], Int[HostArray, "test"]]:
        """Each test's positive pools, and its pools."""
        if isinstance(self.data, Pools):
            return np.asarray(self.data.positive), np.asarray(self.data.count)
        return np.asarray(self.data.result), np.ones(len(self.tests), int)

    @functools.cached_property
    def typical(self) -> Bool[HostArray, "unit"] | None:
        """The units that should set the covariates' scale, where a few far values must not."""
        far = outliers(self.matrix)
        if not far.any():
            return None
        column = int(far.any(0).argmax())
        notify(
            f"The term {quoted(self.encoding.names[column])} is {self.matrix[far[:, column], column][0]:g} "
            f"in {self.places.locate(far[:, column])}, far from its other values. Check that this is no code "
            "for a missing value."
        )
        return np.asarray(~far.any(1))

    def by_test(self, values: Float[HostArray, "unit"]) -> Float[HostArray, "test"]:
        """The sum over the individuals of one pool."""
        return np.bincount(self.test, (values * self.weight)[self.unit], len(self.tests))


def _is_name(value: object) -> bool:
    if not isinstance(value, str):
        return False
    try:
        float(value)
    except ValueError:
        return True
    return False


def read_records(source: Source, request: Request) -> Records:
    records = _records(source, request)
    count = records.counts[1]
    mention_misfit(
        pd.DataFrame(index=[0]),
        np.zeros(len(count), int),
        count,
        records.counts[0].astype(int),
        records.assay,
    )
    return records


def _records(source: Source, request: Request) -> Records:
    reading = request.reading | {"size": 1, "pool": None} if request.pool else request.reading
    table = open_table(source, request.reading, request.named())
    if request.pool:
        rule = (
            "--where leaves this row out, but keeps others of its pool. If they were tested together, make "
            "that column a covariate instead. If the id is used again for another pool, give each its own."
        )
        _check_whole_pools(table, request.pool, matching_rows(table, reading["where"] or {}), rule)
    survey = survey_of(table, reading, request.named())
    if len(survey.labels) > 1 and key_of(reading["target"]) not in map(key_of, request.formula.columns):
        raise InputError("The rows are tests for several targets. Choose one with --where.")
    tested = survey.count > 0
    if request.pool:
        rule = (
            "That pool's rows disagree on its result: this one has none. Give every member the pool's result."
        )
        _check_whole_pools(survey.table, request.pool, tested, rule)
        if survey.table.unlisted is not None:
            rule = "The table of --join lists no member of that pool. Add them, or leave it out with --where."
            table = survey.table
            table.refuse(survey.table.unlisted & tested, table.column(request.pool[-1], "--pool"), rule)
    table, positive = survey.table.take(tested), survey.positive[tested]
    encoding = encode(table, request.formula, request.reading["decimal"], request.reading["date_order"])
    frame, matrix = encoding.frame, encoding.matrix
    paths = request.formula.levels or ([tuple(as_list(reading["cluster"]))] if reading["cluster"] else [])
    levels = {":".join(path): _clusters(table, path) for path in paths}
    accuracy = [_accuracy(table, request, name) for name in ("sensitivity", "specificity")]
    places, rows = dataclasses.replace(table, columns={}, glimpse={}), np.arange(len(table))
    if not request.pool:
        size = survey.size[tested]
        data: Pools | Retests = Pools._of_mean_sizes(
            size, survey.count[tested], positive, _only(levels, rows)
        )
        tests = pd.Index(table.places, name=table.unit)
        return Records(
            data, Assay(*accuracy), encoding, frame, matrix, places, tests, rows, rows, size, None, levels
        )

    test, tests = _pool_ids(table, request.pool)
    positive = settle(Pooling.of(table, request.reading), rows, test, positive * 1.0, reading["pool_result"])[
        test
    ].astype(int)
    shared = {"sensitivity": accuracy[0], "specificity": accuracy[1]}
    _check_agreement(table, test, tests, "Pool", shared | {f"cluster {quoted(x)}": levels[x] for x in levels})
    unit, example = rows, rows
    if request.individual is not None:
        unit, people = _ids(table, request.individual, "--individual")
        own = {f"covariate {quoted(x)}": pd.factorize(frame[x])[0] for x in frame}
        _check_agreement(
            table, unit, people, "Individual", own | {f"cluster {quoted(x)}": levels[x] for x in levels}
        )
        twice = pd.Series(test * len(people) + unit).duplicated().to_numpy()
        table.refuse(twice, table.column(request.individual, "--individual"), "It is in that pool twice.")
        example = examples(unit)
        frame, matrix, places = frame.iloc[example], matrix[example], places.take(example)
    first = examples(test)
    result = positive[first]
    if request.retest is not None:
        again, outcome = _retests(table, request)
        test, unit = np.append(test, len(first) + np.arange(len(again))), np.append(unit, again)
        first, result = np.append(first, again), np.append(result, outcome)
        tests = tests.append(pd.Index([f"retest in {table.unit} {x}" for x in table.places[again]]))
    assay, cluster = (
        Assay(*(np.asarray(x)[first] if np.ndim(x) else x for x in accuracy)),
        _only(levels, first),
    )
    if len(unit) == len(example):
        data, pool = Pools(np.bincount(test), 1, result, cluster), test[example]
    else:
        members = np.split(unit[np.argsort(test, kind="stable")], np.bincount(test).cumsum()[:-1])
        data, pool = Retests([x.tolist() for x in members], result, cluster=cluster), None
        _check_possible(data, assay, tests)
    levels, weight = {name: x[example] for name, x in levels.items()}, np.ones(len(example))
    return Records(data, assay, encoding, frame, matrix, places, tests, test, unit, weight, pool, levels)


def _only(levels: dict[str, Int[HostArray, "unit"]], rows: np.ndarray) -> np.ndarray | None:
    return next(iter(levels.values()))[rows] if len(levels) == 1 else None


def _ids(table: Table, name: str, flag: str) -> tuple[np.ndarray, pd.Index]:
    """Each row's code, and the labels."""
    column = table.column(name, flag).as_labels()
    rule = "Every row needs this label, and none is dropped for lack of it."
    if column.dtype is not None and pd.api.types.is_numeric_dtype(column.dtype):
        table.refuse(column.codes == len(column.cells) - 1, column, rule)
        codes, used = pd.factorize(column.codes)
        return codes, pd.Index(column.cells[:-1], name=column.name)[used]
    table.refuse(is_missing(column), column, rule)
    codes, labels = read_labels(column)
    return codes, pd.Index(labels)


def _pool_ids(table: Table, names: list[str]) -> tuple[np.ndarray, pd.Index]:
    parts = [_ids(table, name, "--pool") for name in names]
    if len(parts) == 1:
        return parts[0]
    test = identify([table.column(name, "--pool") for name in names])
    cells = zip(*(labels[codes[examples(test)]] for codes, labels in parts), strict=True)
    return test, pd.Index(list(map(label_of, cells)), name=", ".join(names))


def _clusters(table: Table, path: tuple[str, ...]) -> np.ndarray:
    cluster = np.zeros(len(table), int)
    for name in path:
        codes, labels = _ids(table, name, "The cluster")
        cluster = pd.factorize(cluster * len(labels) + codes)[0]
    if not cluster.any():
        raise InputError(f"{quoted(':'.join(path))} has one cluster, which cannot show how clusters vary.")
    return cluster


def _accuracy(table: Table, request: Request, name: str) -> Float[HostArray, "row"] | float:
    given = getattr(request, name)
    if not _is_name(given):
        if np.ndim(given):
            raise InputError(f"--{name} must be one number, or the name of a column.")
        return float(given) if isinstance(given, str) or constant(given) is not None else given
    column = table.column(given, f"--{name}")
    values = read_numbers(table, column, request.reading["decimal"], whole=False)
    table.refuse(~((values >= 0) & (values <= 1)), column, f"A {name} is a number from 0 to 1.")
    return values


def _check_agreement(
    table: Table,
    codes: np.ndarray,
    labels: pd.Index,
    noun: str,
    values: dict[str, Float[HostArray, "row"] | float],
) -> None:
    first = examples(codes)[codes]
    for what, column in values.items():
        for row in np.flatnonzero(column != np.take(column, first))[:1] if np.ndim(column) else ():
            raise InputError(
                f"{noun} {quoted(text_of(labels[codes[row]]))} has rows that disagree on its {what}: "
                f"{table.locate(np.array([first[row], row]))}. Correct them, or if the id is used twice, "
                "give each its own."
            )


def _check_whole_pools(table: Table, pool: list[str], kept: np.ndarray, rule: str) -> None:
    """Leaving out one member would make the pool look smaller than it was."""
    if not kept.all():
        column = table.column(pool[0], "--pool")
        codes = identify([table.column(name, "--pool") for name in pool])
        table.refuse(~kept & np.isin(codes, codes[kept]), column, rule)


def _retests(table: Table, request: Request) -> tuple[np.ndarray, np.ndarray]:
    """The rows that were retested alone, and their results."""
    column = table.column(request.retest, "--retest")
    # Here an empty cell always means that there was no retest.
    values = read_results(table, column, request.reading, np.zeros(len(table), bool), blank_is_missing=True)[
        0
    ]
    run = ~np.isnan(values)
    table.refuse(
        run & (values != 0) & (values != 1), column, "A retest is 0 or 1, or empty if there was none."
    )
    return np.flatnonzero(run), values[run].astype(int)


def _check_possible(data: Retests, assay: Assay, tests: pd.Index) -> None:
    try:
        data._check(assay)
    except InputError as error:
        number = str(error).split()[1]
        if not number.isdecimal():
            raise
        raise InputError(
            f"Pool {quoted(tests[int(number)])} is positive, but each of its members is in a negative test. "
            "A perfect assay cannot do that, so check the rows, or give --sensitivity and --specificity."
        ) from None
