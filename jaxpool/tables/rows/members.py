"""Tables with one row a test and a column that lists its members."""

import collections
import re
from collections.abc import Collection

import numpy as np
from jaxtyping import Shaped

from jaxpool.core.arrays import HostArray
from jaxpool.files.cells.numbers import MISSING
from jaxpool.files.messages import notify, quoted
from jaxpool.files.table import Column, Numbers, Table, key_of

_SEPARATOR = re.compile(r"[;,|\n]")
_RANGE = re.compile(r"((?:.*\D)??)(\d{1,15}) ?(?:-|\u2013|:|\.\.|to) ?\1(\d{1,15})")
# One mark at a time, since the ids themselves may hold another.
_JOINS = [re.compile(x) for x in (r"[+&]| and ", "/", " ", r"[-\u2013]", r":|\.\.| to ")]
_HOW = "List every member's id, with semicolons between them."


def read_members(table: Table, column: Column) -> tuple[Shaped[HostArray, " row"], Numbers]:
    """Each row's ids as a tuple, and their number, which is NaN for an empty cell."""
    spaces = not any(isinstance(cell, str) and _SEPARATOR.search(cell) for cell in column.cells)
    lists = [_ids(cell, spaces) for cell in column.cells]
    known = collections.Counter(member for ids in lists for member in set(ids))
    single = all(len(ids) < 2 for ids in lists)
    numbered = single or any(map(str.isdecimal, known))
    # In "Bat 1" and "Bat 2" the space is part of the id.
    prefixes = {x for x, n in known.items() if spaces and n == sum(map(bool, lists)) > 1 and x.isalpha()}
    faults = {
        "A member is listed twice.": lambda ids: len(set(ids)) < len(ids),
        f"That could be a range or one id. {_HOW}": lambda ids: any(_is_range(x, numbered) for x in ids),
        f"That holds the ids of other tests, but would be read as one id. {_HOW}": lambda ids: any(
            _joins_ids(x, known) for x in ids
        ),
        f"Spaces could be inside ids or between them. {_HOW}": lambda ids: bool(prefixes.intersection(ids)),
        f"That is not a list of ids. {_HOW}": lambda ids: any(x in MISSING for x in ids),
    }
    for rule, found in faults.items():
        table.refuse(column.spread([found(ids) for ids in lists], bool), column, rule)
    fractions = [isinstance(cell, float) and not cell.is_integer() for cell in column.cells]
    table.refuse(column.spread(fractions, bool), column, f"A list has been turned into a number. {_HOW}")
    _mention_doubts(column, known, single)
    sizes = column.spread([len(ids) or np.nan for ids in lists], float)
    return np.fromiter(lists, object, len(lists))[column.codes], sizes


def _ids(cell: object, spaces: bool) -> tuple[str, ...]:
    if isinstance(cell, tuple):
        return tuple(map(key_of, cell))
    if key_of(cell) in MISSING:
        return ()
    text = (cell if isinstance(cell, str) else key_of(cell)).strip().strip("[](){}")
    parts = (key_of(part).strip("'\"") for part in (text.split() if spaces else _SEPARATOR.split(text)))
    return tuple(filter(None, parts))


def _joins_ids(member: str, known: Collection[str]) -> bool:
    """Such as S1-S3 or A+B, where S1 and S3, or A and B, are ids too."""
    return any(sum(part.strip() in known for part in mark.split(member)) > 1 for mark in _JOINS)


def _mention_doubts(column: Column, known: Collection[str], single: bool) -> None:
    if single:
        notify(f"No cell of {quoted(column.name)} lists two ids, so every test is of one individual. {_HOW}")
    spelt: dict[str, str] = {}
    for member in filter(str.isdecimal, known):
        if (other := spelt.setdefault(member.lstrip("0"), member)) != member:
            notify(
                f"Ids such as {quoted(other)} and {quoted(member)} count as different individuals. If a "
                "spreadsheet dropped leading zeros, restore them."
            )
            return


def _is_range(member: str, numbered: bool) -> bool:
    ends = _RANGE.fullmatch(member)
    if ends is None or int(ends[2]) >= int(ends[3]):
        return False
    # 4-10 can be an id, as of person 10 in house 4, but not among ids that are plain numbers.
    return bool(ends[1]) or (numbered and not ends[3].startswith("0"))
