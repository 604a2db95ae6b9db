"""The options for reading a table of pools, declared once for every function and command.

A function takes `**reading: Unpack[Options]`, or one of the smaller sets, which mypy checks. `reads_table`
shows them in `help()`, and `cli.reading.with_flags` makes them flags. This module must stay quick to import.
"""

import dataclasses
import functools
import inspect
import textwrap
import typing
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Literal, ParamSpec, TypeAlias, TypedDict, TypeVar

from jaxpool.files.messages import flags_as_keywords

if TYPE_CHECKING:
    from jaxpool.core.arrays import Array
    from jaxpool.files.sources import Source

P = ParamSpec("P")
R = TypeVar("R")
Names: TypeAlias = str | Sequence[str] | None
Words: TypeAlias = str | float | Iterable[str | float] | None


@dataclasses.dataclass(frozen=True)
class Option:
    """An "amount" is a column or one number. In `help`, backticks mark the name of another option."""

    kind: Literal["column", "columns", "amount", "words", "conditions", "number", "whole", "text"]
    help: str
    choices: tuple[str, ...] = ()
    group: str = "Columns"

    @property
    def default(self) -> tuple[()] | None:
        return () if self.kind == "words" else None


_reading, _method = (functools.partial(Option, group=group) for group in ("Reading", "Method"))


class FileOptions(TypedDict, total=False):
    """How to read the cells."""

    where: Annotated[
        Mapping[str, object] | None,
        _reading(
            "conditions", 'Keep the rows with these values, such as {"Site": ["A", "B"], "Year": 2024}.'
        ),
    ]
    positive: Annotated[Words, _reading("words", "More results that mean positive.")]
    negative: Annotated[Words, _reading("words", "More results that mean negative.")]
    ignore: Annotated[Words, _reading("words", "Results whose rows are left out.")]
    positive_below: Annotated[
        float | None,
        _reading(
            "number", "Results are Ct values: below this is positive. Undetermined, and the like, is not."
        ),
    ]
    positive_above: Annotated[
        float | None, _reading("number", "Results are amounts, such as reads: above this is positive.")
    ]
    sheet: Annotated[
        str | int | None, _reading("text", "A workbook's sheet, or R's data frame, by name or number from 1.")
    ]
    encoding: Annotated[str | None, _reading("text", "A text file's encoding, if it is not UTF-8 or UTF-16.")]
    decimal: Annotated[
        str | None, _reading("text", "The decimal mark, where the numbers do not show it.", (".", ","))
    ]
    date_order: Annotated[
        str | None,
        _reading(
            "text", "The order of day, month and year, where the dates do not show it.", ("dmy", "mdy", "ymd")
        ),
    ]


class RowOptions(FileOptions, total=False):
    """What a row is."""

    size: Annotated[str | int | None, Option("amount", "The column of pool sizes, or one size for all.")]
    count: Annotated[
        str | int | None,
        Option("amount", "The column of pools in each row, or one number for all. By default a row is one."),
    ]
    individuals: Annotated[
        str | int | None,
        Option("amount", "With `count`, in place of `size`: the column of the total in all the row's pools."),
    ]
    missing_size: Annotated[int | None, Option("whole", "The size to assume for a pool that has none.")]
    pool: Annotated[
        Names,
        Option("columns", "Rows that agree in these are one pool. With no `size`, each row is one member."),
    ]
    pool_result: Annotated[
        str | None,
        Option(
            "text", "Where a pool's rows disagree, which must be positive.", ("any", "all", "first", "last")
        ),
    ]
    pool_size: Annotated[
        str | None, Option("text", "How the sizes of a pool's rows combine.", ("sum", "largest"))
    ]
    target: Annotated[str | None, Option("column", "The column that names the pathogen of each row's test.")]
    screen: Annotated[
        str | None,
        Option(
            "text",
            "The test whose negative is a negative for all others: a label of `target`, or else a column.",
        ),
    ]
    cluster: Annotated[
        Names, Option("columns", "Columns of cluster labels, such as the village, outermost first.")
    ]
    trap: Annotated[
        Names,
        Option(
            "columns",
            "Each combination of these columns is a trap night. Gives estimate and trend a vector index.",
        ),
    ]
    join: Annotated[
        "Source | None",
        _reading("text", "A second table, whose columns are added to the rows that match `on`."),
    ]
    on: Annotated[Names, _reading("columns", "The key for `join`: a column of both tables, or FIRST=SECOND.")]


class PoolOptions(RowOptions, total=False):
    """Those that a formula would otherwise give."""

    result: Annotated[
        Names,
        Option(
            "columns",
            "The column of results, or one for each pathogen: 0 and 1, words such as positive, fractions "
            "such as 3/40, or with `count` the positive pools.",
        ),
    ]
    correlation: Annotated[
        float | None, _method("number", "With `cluster`: hold the correlation at this value.")
    ]
    largest_correlation: Annotated[
        float | None, _method("number", "With `cluster`: estimate the correlation, up to this value.")
    ]
    date: Annotated[str | None, Option("column", "A column of dates to group by, with `period`.")]
    period: Annotated[
        str | None,
        Option(
            "text",
            "A week is ISO's, from Monday. An epiweek is the CDC's, from Sunday.",
            ("day", "week", "epiweek", "month", "year"),
        ),
    ]


class Options(PoolOptions, total=False):
    by: Annotated[Names, Option("columns", "Columns to group by.")]


_ALL = typing.get_type_hints(Options, localns={"Source": object}, include_extras=True)


def _as_in_options(name: str) -> Option:
    option: Option = _ALL[name].__metadata__[0]
    return option


class PairOptions(FileOptions, total=False):
    """For independent pools that each have two results."""

    size: Annotated[str | int | None, _as_in_options("size")]
    missing_size: Annotated[int | None, _as_in_options("missing_size")]
    result: Annotated[
        Names, Option("columns", "The two columns of results, or with `target` the one that holds both.")
    ]
    target: Annotated[
        str | None,
        Option("column", "With `pool`: the column that says which infection a row's result is for."),
    ]
    pool: Annotated[Names, _as_in_options("pool")]
    pool_result: Annotated[str | None, _as_in_options("pool_result")]
    pool_size: Annotated[str | None, _as_in_options("pool_size")]
    date: Annotated[str | None, _as_in_options("date")]
    period: Annotated[str | None, _as_in_options("period")]
    by: Annotated[Names, _as_in_options("by")]
    join: Annotated["Source | None", _as_in_options("join")]
    on: Annotated[Names, _as_in_options("on")]


class RetestOptions(Options, total=False):
    members: Annotated[
        str | None,
        Option(
            "column", "In place of `size`, the column that lists the individuals in each test, for retests."
        ),
    ]


class TestOptions(RetestOptions, total=False):
    key: Annotated["Array | int | None", _method("whole", "The seed of a simulation. By default it is 0.")]


class IndexOptions(RetestOptions, total=False):
    """With those of the vector index."""

    trap_nights: Annotated[
        str | float | None,
        Option(
            "amount",
            "The nights of each row, or of each `trap`: a column or a number. Adds the vector index.",
        ),
    ]
    species: Annotated[
        str | None, Option("column", "The column of species, over which the vector index is summed.")
    ]
    catch: Annotated[
        str | None,
        Option(
            "column", "With `trap`: the column of all that a trap night caught of a species, tested or not."
        ),
    ]


def declared(options: type) -> dict[str, tuple[object, Option]]:
    """Each option's type and description, with the columns first."""
    # Two types are slow to import, and matter only to mypy.
    hints = typing.get_type_hints(options, localns={"Source": object, "Array": object}, include_extras=True)
    found = {name: (hint.__origin__, hint.__metadata__[0]) for name, hint in hints.items()}
    return dict(sorted(found.items(), key=lambda item: item[1][1].group))


def taken_by(function: Callable[..., object]) -> dict[str, tuple[object, Option]]:
    """The options in a function's `**reading`."""
    (options,) = typing.get_args(function.__annotations__["reading"])
    return declared(options)


def with_parameters(
    function: Callable[P, R], wrapper: Callable[P, R], parameters: list[inspect.Parameter]
) -> Callable[P, R]:
    """`wrapper`, with the signature of `function` but for these parameters in the place of `**reading`."""
    signature = inspect.signature(function)
    every = [*(x for x in signature.parameters.values() if x.kind is not x.VAR_KEYWORD), *parameters]
    vars(wrapper)["__signature__"] = signature.replace(parameters=every)
    wrapper.__annotations__ = {x.name: x.annotation for x in every} | {"return": signature.return_annotation}
    return wrapper


def reads_table(*, spelt_out: bool = True) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Refuses unknown keywords, and puts the options in the docstring, for its line `**reading: ...`.

    They also join the signature, unless `spelt_out` is false because `**reading` was released as such.
    """

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        options = taken_by(function)
        known = options.keys() | inspect.signature(function).parameters.keys() - {"reading"}

        @functools.wraps(function)
        def wrapper(*arguments: P.args, **keywords: P.kwargs) -> R:
            for name in keywords.keys() - known:
                raise TypeError(f"{function.__name__}() got an unexpected keyword argument {name!r}")
            with flags_as_keywords():
                return function(*arguments, **keywords)

        entries = "\n".join(_entry(name, option) for name, (_, option) in options.items())
        wrapper.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("    **reading: ...", entries)
        parameters = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=option.default, annotation=kind)
            for name, (kind, option) in options.items()
        ]
        return with_parameters(function, wrapper, parameters) if spelt_out else wrapper

    return decorate


def _entry(name: str, option: Option) -> str:
    choices = " One of " + ", ".join(f'"{x}"' for x in option.choices) + "." if option.choices else ""
    text = f"{name}: {option.help}{choices}"
    return textwrap.fill(text, 106, initial_indent=" " * 4, subsequent_indent=" " * 8)
