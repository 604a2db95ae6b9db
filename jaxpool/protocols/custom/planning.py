"""How the results of a user's protocol become a tally.

Nothing is known of the formula, so the host finds what repeats. A large batch holds few distinct cases, and
often few distinct clusters, and each is then evaluated once for all its datasets.
"""

import collections
import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Real

from jaxpool.assay import Assay
from jaxpool.core.arrays import AnyArray, HostArray
from jaxpool.core.logs import log_factorial
from jaxpool.core.trees import count_by, round_up
from jaxpool.protocols.base import Outcomes
from jaxpool.protocols.blocks import pad_to
from jaxpool.protocols.custom.tally import Blueprint, Cases, Sums, tally_now
from jaxpool.protocols.custom.units import Units, distinct
from jaxpool.protocols.pools.listing import MOST_OUTCOMES

_MOST_SLOTS = 2**19  # in all the listed outcomes of the clusters
_MOST_CASES = 16  # for each row, beyond which sharing them saves nothing
_VECTOR = 8  # rows that a CPU takes at a time: an odd few at the end cost more than all the rest
_LISTED_ROWS = 64  # larger clusters seldom repeat


class Seen(NamedTuple):
    """The distinct cases of a concrete batch, tried out with an assay."""

    assay: Assay
    picks: Int[HostArray, "dataset row"]
    rows: Int[HostArray, "case"]
    results: Real[HostArray, "case entry"]
    individuals: Float[HostArray, "case"]
    logs: Float[HostArray, "case probe"]

    @classmethod
    def of(cls, units: Units, results: Real[HostArray, "dataset row entry"], assay: Assay) -> "Seen":
        flat = results.reshape(-1, results.shape[-1])
        found = distinct([units.kinds(assay).code[None], *np.moveaxis(results, 2, 0)])
        cases = found.example % units.width, flat[found.example]
        return cls(
            assay,
            found.code.astype(np.int32).reshape(results.shape[:2]),
            *cases,
            *units.try_out(*cases, assay),
        )


def _padded(length: int, to: int) -> Int[HostArray, "padded"]:
    return np.minimum(np.arange(to), length - 1)


def _shared_cases(units: Units, rows: HostArray, results: HostArray, assay: Assay) -> Cases:
    each = _padded(len(rows), round_up(len(rows), 16))
    return units.cases(rows[each], results[each][None], assay)


def _extent(size: HostArray, weight: HostArray) -> Float[HostArray, "1 2"]:
    return np.array([[size @ weight, size.max()]])


def plan(
    units: Units,
    results: Real[AnyArray, "dataset row entry"],
    assay: Assay,
    seen: Seen | None,
    *,
    by_cluster: bool,
    ordered: bool,
    pad: bool,
) -> Blueprint:
    """With `pad`, to shapes that similar designs share. `ordered` keeps the clusters as the first units."""
    spare = 0 if by_cluster or units.width < _VECTOR else -units.width % _VECTOR
    rows = _padded(units.width, round_up(units.width, 16) if pad else units.width + spare)
    sums, weight, size = _grouping(units, len(rows), by_cluster, ordered, pad)
    extent, constant = None if size is None else _extent(size[0], weight[0]), units.accuracies(assay)[1]
    # A NaN in a shared case would reach every dataset.
    if (
        seen is None
        or len(seen.rows) > _MOST_CASES * (units.width + 16)
        or not ((seen.logs < np.inf).all() and np.isfinite(seen.individuals).all())
    ):
        cases = units.cases(rows, results if len(rows) == units.width else results[:, rows], assay)
        return Blueprint(cases, None, sums, weight, size, extent, constant, False)
    cases = _shared_cases(units, seen.rows, seen.results, assay)
    if extent is None and not by_cluster:  # it only sets the scale of the search
        extent = np.full((1, 2), np.median(seen.individuals[seen.picks].sum(1)))
    listable = by_cluster and not ordered and extent is not None
    if listable and (listed := _listed(units, seen, cases.results.shape[1])):
        return Blueprint(cases, None, *listed, extent, constant, True)
    picks = np.take(seen.picks, rows, 1)
    return Blueprint(cases, picks, sums, weight, size, extent, constant, False)


def _grouping(
    units: Units, entries: int, by_cluster: bool, ordered: bool, pad: bool
) -> tuple[Sums, HostArray, HostArray | None]:
    """How the rows add up, and the weight and the individuals of each unit."""
    owner = units.owner if by_cluster else np.zeros(units.width, int)
    number = length = int(owner.max()) + 1
    if not by_cluster:
        sums = Sums(real=(np.arange(entries) < units.width)[None] * 1.0)
    elif units.cluster is None and not ordered:
        sums, length = Sums(), entries
    else:
        length = round_up(number, 16) if pad else number
        slots = None if pad or units.slots is None else units.slots[None]
        sums = Sums(slots, pad_to(owner, entries, fill=length)[None])
    size = None if units.rule.open_ended else np.bincount(owner, units.individuals, length)[None]
    return sums, (np.arange(length) < number)[None] * 1.0, size


def _listed(
    units: Units, seen: Seen, cases: int
) -> tuple[Sums, Float[HostArray, "dataset unit"], Float[HostArray, "1 unit"]] | None:
    """The distinct clusters of the batch and each dataset's number of each, if they are few."""
    individuals = seen.individuals
    if units.slots is not None and units.slots.shape[1] == 1:
        if cases > max(4 * units.width, 64):
            return None
        return Sums(), count_by(seen.picks, cases), np.asarray(pad_to(individuals, cases))[None]
    if units.slots is None or units.slots.shape[1] > _LISTED_ROWS:
        return None
    most = max(4 * len(units.slots), 64)
    for picks in seen.picks[:16], seen.picks:  # a few datasets can show that there are too many
        held = np.sort(np.where(units.slots[None] < 0, -1, picks[:, units.slots]), axis=2)
        held = held.reshape(-1, held.shape[2])
        found = distinct(list(held.T), most)
        if len(found.example) > most:
            return None
    slots = pad_to(held[found.example], round_up(len(found.example), 16), 0, -1)
    size = np.where(slots < 0, 0, individuals[slots]).sum(1)
    return Sums(slots[None]), count_by(found.code.reshape(len(picks), -1), len(slots)), size[None]


def every_case(
    units: Units, assay: Assay
) -> tuple[Int[HostArray, "case"], Int[HostArray, "case"], Real[HostArray, "case entry"]]:
    """The outcomes of each kind of row in turn: their kind, a row of it, and their results."""
    examples = units.kinds(assay).example
    lists = [units.outcomes(row) for row in examples]
    kind = np.repeat(np.arange(len(lists)), [len(each) for each in lists])
    return kind, examples[kind], np.concatenate(lists)


def outcomes(units: Units, assay: Assay, *, by_cluster: bool) -> Outcomes | None:
    if units.rule.functions.outcomes is None:
        return None
    (kind, rows, results), of_row = every_case(units, assay), units.kinds(assay).code
    owner = units.owner if by_cluster else np.arange(units.width)
    order = np.lexsort((of_row, owner))
    designs = collections.Counter(
        map(tuple, np.split(of_row[order], np.flatnonzero(np.diff(owner[order])) + 1))
    )
    starts = np.searchsorted(kind, np.arange(kind.max() + 2))
    choices = [
        [(range(starts[k], starts[k + 1]), n) for k, n in collections.Counter(x).items()] for x in designs
    ]
    numbers = [math.prod(math.comb(len(each) + n - 1, n) for each, n in choice) for choice in choices]
    longest = max(map(len, designs))
    if sum(numbers) * longest > _MOST_SLOTS or (by_cluster and sum(numbers) > MOST_OUTCOMES):
        return None
    # The order of a kind's rows does not matter, so each set of their results is listed once.
    slots, log_ways = np.full((sum(numbers), longest), -1), np.zeros(sum(numbers))
    each_set = (
        (picked, choice)
        for choice in choices
        for picked in itertools.product(*(itertools.combinations_with_replacement(*x) for x in choice))
    )
    factorials = log_factorial(np.arange(longest + 1))
    for at, (picked, choice) in enumerate(each_set):
        held = [case for part in picked for case in part]
        slots[at, : len(held)] = held
        log_ways[at] = sum(factorials[n] for _, n in choice) - sum(
            factorials[n] for n in collections.Counter(held).values()
        )
    size = np.where(slots < 0, 0, units.try_out(rows, results, Assay())[0][slots]).sum(1)
    weight = np.repeat(list(designs.values()), numbers) * 1.0
    cases, constant = _shared_cases(units, rows, results, assay), units.accuracies(assay)[1]
    blueprint = Blueprint(
        cases, None, Sums(slots[None]), weight[None], size[None], _extent(size, weight), constant, True
    )
    return Outcomes(tally_now(blueprint), log_ways[None] + constant[:, None])
