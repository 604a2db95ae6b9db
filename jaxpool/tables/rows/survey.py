"""From a table's cells to rows of pools, each in a group."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Real, Shaped

from jaxpool.assay import Assay
from jaxpool.core.arrays import HostArray
from jaxpool.errors import InputError
from jaxpool.files.cells import dates
from jaxpool.files.cells.labels import (
    as_list,
    combine,
    describe_groups,
    identify,
    matching_rows,
    number_pairs,
    read_labels,
)
from jaxpool.files.cells.numbers import is_missing
from jaxpool.files.messages import notify, plural, quoted
from jaxpool.files.remarks import Remark
from jaxpool.files.sources import Source
from jaxpool.files.table import Codes, Column, Mask, Numbers, Rows, Table, key_of, positions
from jaxpool.tables.hints.doubts import mention_doubts
from jaxpool.tables.options import IndexOptions
from jaxpool.tables.rows import limits
from jaxpool.tables.rows.amounts import Tests, with_known_sizes
from jaxpool.tables.rows.misfit import mention_misfit
from jaxpool.tables.rows.nights import Nights, mention_lost_nights, of_the_catch, read_nights, with_traps
from jaxpool.tables.rows.reading import Named, named_columns, open_table
from jaxpool.tables.rows.targets import check_whole_pools, read_entries, target_column


@dataclasses.dataclass(frozen=True)
class Survey:
    """One entry a row of `table`, which has a row for each pool, or row of pools, and each target.

    A row that is left out of the fit has a `count` of 0.
    """

    table: Table
    labels: pd.DataFrame  # one row a group
    group: Codes
    size: Real[HostArray, " row"]  # whole, unless it is a mean
    count: Codes
    positive: Codes
    caught: Numbers  # individuals, tested or not; NaN if not known
    levels: Mapping[str, Codes]  # each row's cluster, from the outermost level
    members: Shaped[HostArray, " row"] | None = None  # a tuple of ids for each row
    night: Codes | None = None
    nights: Nights | None = None
    series: Codes | None = None  # with periods: each row's place in the order of its other labels

    @property
    def cluster(self) -> Codes | None:
        return list(self.levels.values())[-1] if self.levels else None

    def total(self, values: Shaped[HostArray, " row"]) -> Float[HostArray, " group"]:
        return np.bincount(self.group, values * 1.0, len(self.labels))

    def take(self, rows: Rows) -> "Survey":
        return Survey(
            self.table.take(rows),
            self.labels,
            self.group[rows],
            self.size[rows],
            self.count[rows],
            self.positive[rows],
            self.caught[rows],
            {name: codes[rows] for name, codes in self.levels.items()},
            None if self.members is None else self.members[rows],
            None if self.night is None else self.night[rows],
            self.nights,
            None if self.series is None else self.series[rows],
        )

    def only(self, kept: Bool[HostArray, " group"]) -> "Survey":
        part, labels = self.take(kept[self.group]), self.labels[kept].reset_index(drop=True)
        return dataclasses.replace(part, labels=labels, group=(np.cumsum(kept) - 1)[part.group])


def read_survey(source: Source, reading: IndexOptions, assay: Assay) -> Survey:
    survey = survey_of(open_table(source, reading), reading)
    mention_misfit(survey.labels, survey.group, survey.count, survey.positive, assay)
    return survey


def survey_of(table: Table, reading: IndexOptions, more: Named = ()) -> Survey:
    """`more` are the caller's own columns, in which the rows of a pool must agree."""
    whole, where, target = table, reading["where"] or {}, target_column(reading)
    check_whole_pools(table, reading)
    # Trap nights are counted, and screens read, before rows are chosen by what was caught or tested for.
    last = {x: where[x] for x in where if key_of(x) == key_of(target) and reading["screen"] is not None}
    later = {x: where[x] for x in where if reading["trap"] and of_the_catch(x, reading) and x not in last}
    counted = matching_rows(table, {x: where[x] for x in where.keys() - later.keys() - last.keys()})
    mention_lost_nights(table, reading, counted)
    if reading["trap"]:
        counted[counted] = with_traps(table.take(counted), reading)
    table, groups = table.take(counted), _grouping(table, reading, counted)
    night, nights = read_nights(table, reading, groups) if reading["trap"] else (None, None)
    chosen = np.flatnonzero(matching_rows(table, later))
    if later:
        table, groups = table.take(chosen), [column.take(chosen) for column in groups]

    fixed = [*as_list(reading["cluster"]), *as_list(reading["species"]), *(name for _, name in more)]
    fixed += as_list(reading["trap"]) if reading["catch"] is not None else []
    fixed = [name for name in fixed if key_of(name) not in map(key_of, [target, *as_list(reading["result"])])]
    tests, targets, implied = read_entries(table, reading, groups, [table.column(x, "") for x in fixed])
    tests = with_known_sizes(table, tests, reading)
    seen = np.full(len(whole), -1)
    seen[np.flatnonzero(counted)[chosen]] = _codes(
        [*groups, *(table.column(x, "") for x in as_list(target))], len(table)
    )
    mention_doubts(whole, reading, seen, [name for _, name in (*more, *named_columns(reading))])

    table, groups = table.take(tests.row), [column.take(tests.row) for column in groups]
    if targets is not None:
        table, groups = _with_targets(
            table, groups, targets, target, shown=target is None or reading["target"] is not None
        )
    rows = np.flatnonzero(matching_rows(table, last))
    if last:
        table, groups, tests = table.take(rows), [x.take(rows) for x in groups], tests.take(rows)
    survey = _survey(table, groups, tests, implied[rows], reading)
    survey = dataclasses.replace(
        survey, night=None if night is None else night[chosen][tests.row], nights=nights
    )
    return _without_untested(survey, (tests.size == 0) | (tests.count == 0))


def _codes(columns: list[Column], rows: int) -> Codes:
    return identify(columns) if columns else np.zeros(rows, int)


def _grouping(table: Table, reading: IndexOptions, chosen: Mask) -> list[Column]:
    # Named as the caller spelt them, so that the same call gives the same columns for every file.
    groups = [
        dataclasses.replace(table.column(x, "--by").take(chosen), name=x) for x in as_list(reading["by"])
    ]
    if reading["period"] is not None:
        date = table.column(reading["date"], "--date")
        groups.insert(0, dates.read_periods(table, date, reading["period"], reading["date_order"], chosen))
    names = [key_of(column.name) for column in groups] + ["target"] * (len(as_list(reading["result"])) > 1)
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"The rows are grouped by {quoted(repeated[0])} twice. Leave out one --by.")
    return groups


def _with_targets(
    table: Table, groups: list[Column], targets: Column, name: str | None, *, shown: bool
) -> tuple[Table, list[Column]]:
    """An implied test has the labels of another row of its pool, but its own target."""
    if name is not None:
        table = dataclasses.replace(table, columns=table.columns | {positions(table.names, name)[0]: targets})
    same = [key_of(column.name) == key_of(name) for column in groups]
    groups = [
        dataclasses.replace(targets, name=x.name) if y else x for x, y in zip(groups, same, strict=True)
    ]
    return table, groups + [targets] * (shown and not any(same))


def _survey(table: Table, groups: list[Column], tests: Tests, implied: Mask, reading: IndexOptions) -> Survey:
    empty, given = (tests.size == 0) | (tests.count == 0), ~np.isnan(tests.positive)
    tested = ~empty & given & ~np.isnan(tests.size)
    _mention_left_out(table, tests, empty, tested, implied, reading)
    size, count, positive = (np.where(tested, x, 0) for x in (tests.size, tests.count, tests.positive))
    if size @ count > limits.INDIVIDUALS:
        raise InputError(f"The table has more individuals than the limit of {limits.INDIVIDUALS:,}.")
    if reading["individuals"] is not None and ((count > 1) & (size > 1)).any():
        notify(
            "The pools of each row were taken to be of equal size, its individuals over its pools. Where "
            "sizes differ and many pools are positive, that understates the prevalence."
        )
    labelled = [read_labels(column) for column in groups]
    group, labels = combine(labelled, len(table))
    series = None if reading["period"] is None else combine(labelled[1:], len(table))[0]
    size = size if (size % 1).any() else size.astype(np.int64)
    count, positive, levels = (
        count.astype(np.int64),
        positive.astype(np.int64),
        _levels(table, reading, tested),
    )
    return Survey(
        table, labels, group, size, count, positive, tests.individuals, levels, tests.members, series=series
    )


def _mention_left_out(
    table: Table, tests: Tests, empty: Mask, tested: Mask, implied: Mask, reading: IndexOptions
) -> None:
    untested = ~empty & np.isnan(tests.positive) & ~implied
    sizeless = ~empty & ~tested & ~np.isnan(tests.positive)
    results = as_list(reading["result"])
    kinds = [(untested, "with no result")]
    if len(results) > 1:
        kinds = [
            (untested & (tests.target == i), f"with no result in {quoted(x)}") for i, x in enumerate(results)
        ]
    kinds += [(empty, "of size 0 or with no pools"), (sizeless, "with a negative result and no size")]
    parts = {}
    for entries, what in kinds:
        rows = np.flatnonzero(entries)[np.unique(tests.row[entries], return_index=True)[1]]
        remedy = "That raises the estimate. To count them, give --missing-size N." * (entries is sizeless)
        if len(rows):
            part = f"{plural(len(rows), 'row')} {what} ({table.locate(rows)})"
            parts[part] = table.left_out(rows, what, remedy)
    if not tested.any():
        raise InputError(f"There is no tested pool: the table has only {' and '.join(parts)}.")
    for part, left_out in parts.items():
        notify(Remark(f"Left out {part}. {left_out.advice}".rstrip(), left_out))
    if untested.any() and not (reading["positive_below"] is reading["positive_above"] is None):
        notify(
            'If an empty cell means that nothing was detected, give --negative "", or likewise --negative NA.'
        )
    elif untested.any() and not (tests.positive[~empty] == 0).any():
        notify('No result is negative. If an empty cell means negative, give --negative "".')


def _levels(table: Table, reading: IndexOptions, tested: Mask) -> dict[str, Codes]:
    """A label names a cluster only within its parent."""
    levels, cluster = {}, np.zeros(len(table), np.int64)
    for name in as_list(reading["cluster"]):
        column = table.column(name, "--cluster").as_labels()
        if str(name) in levels:
            raise InputError(f"--cluster {quoted(name)} is given twice.")
        blank = column.spread([not key_of(cell) for cell in column.cells], bool)
        rule = "Every pool needs a cluster. Give a pool that has none a label of its own."
        table.refuse(blank & tested, column, rule)
        if (unknown := is_missing(column) & tested).any():
            label = column.shown(int(np.argmax(unknown)))
            notify(f"The label {label} is one cluster ({table.locate(unknown)}).")
        levels[str(name)] = cluster = number_pairs(cluster, read_labels(column)[0])
    return levels


def _without_untested(survey: Survey, empty: Mask) -> Survey:
    """A group of empty traps is a finding, and stays. One whose rows all lack a result is not."""
    kept = survey.total((survey.count > 0) | empty) > 0
    if kept.all():
        return survey
    notify(f"Left out {describe_groups(survey.labels, ~kept)} with no result in any row.")
    return survey.only(kept)
