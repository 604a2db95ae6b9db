"""From the options to a table that has the columns which they name."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Unpack, cast

from jaxpool.core import checks
from jaxpool.errors import InputError
from jaxpool.files.cells.dates import with_one_spelling
from jaxpool.files.cells.labels import as_list
from jaxpool.files.cells.numbers import constant
from jaxpool.files.header import Wanted
from jaxpool.files.joining import Join, join
from jaxpool.files.messages import about, notify, quoted
from jaxpool.files.sources import Source, name_of, read_tables
from jaxpool.files.summaries import Summed
from jaxpool.files.table import Table, positions, text_of
from jaxpool.tables.hints.suggestions import suggestion
from jaxpool.tables.options import IndexOptions, declared
from jaxpool.tables.rows.results import WORDS

Named = Sequence[tuple[str, str]]  # columns, each after what asks for it
_OPTIONS = {name: option for name, (_, option) in declared(IndexOptions).items()}
_AMOUNTS = ("--size", "--count", "--individuals")

# An option, those of which it needs one, and why.
_NEEDS = (
    ("date", {"period"}, "To group by date give both --date COLUMN and --period week, month or year."),
    ("period", {"date"}, "To group by date give both --date COLUMN and --period week, month or year."),
    ("join", {"on"}, "--join needs --on, the column that both tables have."),
    ("on", {"join"}, "--on is the key for --join FILE."),
    ("pool_result", {"pool"}, "--pool-result settles the rows of one pool, so give --pool."),
    ("pool_size", {"pool"}, "--pool-size settles the rows of one pool, so give --pool."),
    ("pool_size", {"size"}, "--pool-size combines the rows' sizes, so give --size."),
    ("catch", {"trap"}, "--catch is counted once a trap night, so give --trap."),
    ("correlation", {"cluster"}, "--correlation is that within a cluster, so give --cluster."),
    (
        "largest_correlation",
        {"cluster"},
        "--largest-correlation is that within a cluster, so give --cluster.",
    ),
    (
        "species",
        {"trap", "trap_nights"},
        "--species is for the vector index, which needs --trap-nights or --trap. To group, use --by.",
    ),
)
# An option, those that it rules out, and why.
_EXCLUDES = (
    (
        "members",
        {"size", "count", "individuals", "pool", "trap", "trap_nights", "missing_size"},
        "With --members a row is one test",
    ),
    ("individuals", {"size"}, "--individuals gives the mean size"),
    ("pool", {"count", "individuals"}, "With --pool a row is a part of one pool"),
    ("positive_below", {"positive_above"}, "--positive-below is the one cut-off"),
    ("correlation", {"largest_correlation"}, "--correlation fixes the correlation"),
)


def flag_of(option: str) -> str:
    return "--" + option.replace("_", "-")


def checked(index: bool = False, /, **reading: Unpack[IndexOptions]) -> IndexOptions:
    """The options, with a default for each that was left out. `index` is whether a vector index is given."""
    filled = cast(IndexOptions, {name: option.default for name, option in _OPTIONS.items()})
    filled.update(reading)
    given = {
        name for name, x in reading.items() if x is not None and not (isinstance(x, list | tuple) and not x)
    }
    for name, value in reading.items():
        if name in given and _OPTIONS[name].choices:
            checks.choice(name, value, _OPTIONS[name].choices)
    for name, needed, message in _NEEDS:
        if name in given and not given & needed:
            raise InputError(message)
    for name, excluded, reason in _EXCLUDES:
        if name in given and (found := sorted(given & excluded)):
            raise InputError(f"{reason}, so leave out {' and '.join(map(flag_of, found))}.")
    if "target" in given and len(as_list(filled["result"])) > 1:
        raise InputError("Pathogens are either named in --target or have a --result each, not both.")
    if given >= {"screen", "target"} and "pool" not in given:
        raise InputError("To match each test with its screen, give --pool, the column of pool ids.")
    if not isinstance(where := filled["where"], Mapping | None):
        raise InputError(f"where must be like {{'Species': 'Culex pipiens'}}, but is {where!r}.")
    if "trap" in given and not index:
        notify(
            "--trap is for the vector index, which only estimate and trend give, so it changes nothing here. "
            "If pools from one trap are alike, give --cluster."
        )
        filled["trap"] = None
    # Lists, so that an array or an index of names has a truth value.
    for key in ("pool", "trap", "cluster", "by", "on", "result"):
        filled[key] = as_list(filled[key]) or None
    return filled


def named_columns(reading: IndexOptions) -> Named:
    named = [
        (flag_of(option), str(name) if kind == "amount" else cast(str, name))
        for option, value in reading.items()
        if (kind := _OPTIONS[option].kind) in ("column", "columns", "conditions", "amount") and option != "on"
        for name in as_list(value)
        if kind != "amount" or constant(name) is None
    ]
    screen = reading["screen"] if reading["target"] is None else None
    return named + ([] if screen is None else [("--screen", screen)])


def open_table(source: Source, reading: IndexOptions, more: Named = ()) -> Table:
    """`more` are columns that the caller needs besides those of the options."""
    named = [*more, *named_columns(reading)]
    table = _read(source, reading, named)
    sized = any(reading.get(x) is not None for x in ("size", "individuals", "members", "pool"))
    absent = [
        f"Give {flag}: {what}.{suggestion(table.head(), flag)}"
        for flag, what, present in (
            ("--size", "the column of pool sizes, or one size for all", sized),
            ("--result", "the column of test results", reading["result"]),
        )
        if not present
    ]
    if absent:
        raise InputError(" ".join([*absent, table.describe_columns()]))
    for option, given in reading.items():
        if (
            _OPTIONS[option].kind == "amount"
            and constant(given) is not None
            and positions(table.names, given)
        ):
            raise InputError(
                f"{flag_of(option)} {given} could be one number for all rows or the column of that name. "
                "Rename the column."
            )
    roles: dict[int, str] = {}
    for flag, name in named:
        if not (text_of(name) and positions(table.names, name)):
            hint = suggestion(table.head(), flag, name)
            raise InputError(f"{flag}: there is no column {quoted(name)}.{hint} {table.describe_columns()}")
        column = table.column(name, flag)
        if flag in (*_AMOUNTS, "--result"):
            if id(column) in roles:
                raise InputError(
                    f"{roles[id(column)]} and {flag} both name the column {quoted(column.name)}."
                )
            roles[id(column)] = flag
    if not len(table):
        raise InputError("The table is empty: it has column names, but no rows.")
    for flag, name in named:
        if flag in ("--trap", "--pool", "--cluster"):
            column = with_one_spelling(table, table.column(name, flag), reading["date_order"])
            table = dataclasses.replace(
                table, columns=table.columns | {positions(table.names, name)[0]: column}
            )
    return table


def _read(source: Source, reading: IndexOptions, named: Named) -> Table:
    names, results = [name for _, name in named], as_list(reading["result"])
    summed = Summed(results[0] if results else "", [x for flag, x in named if flag in _AMOUNTS], WORDS)
    sheet, encoding, other = reading["sheet"], reading["encoding"], reading["join"]
    if other is None:
        return read_tables(source, Wanted(names, words=WORDS), sheet, encoding, summed)
    keys = [
        (ours, theirs or ours) for ours, _, theirs in (str(x).partition("=") for x in as_list(reading["on"]))
    ]
    wanted = Wanted([*names, *(ours for ours, _ in keys)], partial=True, words=WORDS)
    left = read_tables(source, wanted, sheet, encoding, summed)
    lacking = [name for name in names if not positions(left.names, name)]
    wanted = Wanted([*lacking, *(theirs for _, theirs in keys)], also=names, partial=True, words=WORDS)
    name = name_of(other) or "the joined table"
    with about(name):
        right = read_tables(other, wanted, None, encoding, summed)
    remedy = "If a row is a member of a pool, give --pool."
    once = [] if reading["pool"] else results[:1]
    # A trap night that gave no pool still counts.
    return join(
        left, right, Join(keys, name, names, once, remedy, reading["date_order"], outer=bool(reading["trap"]))
    )
