"""Exact decoding: the likelihood's own plan of sums, run forwards and then once in reverse.

The reverse pass gives the gradient in each cell's log-probability of being infected, which is its posterior
chance. It runs on the host, since every record has its own shape and would be compiled for one use.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxpool.core.arrays import HostArray
from jaxpool.errors import InputError
from jaxpool.protocols.retests import nesting, trellis
from jaxpool.protocols.retests.nesting import Forest
from jaxpool.protocols.retests.record import Group

_ELEMENTS = 2**23  # transitions kept for the reverse pass, over all the blocks of a chunk


class Pass(NamedTuple):
    log_total: float
    infected: Float[HostArray, "site"]  # the posterior chance of each cell in these blocks


class Exact:
    """Blocks that are nested, or whose overlaps are within the limit of `trellis.plan`."""

    def __init__(self, groups: list[Group]):
        nested = [group for group in groups if nesting.parents(group.pattern) is not None]
        self.groups, self.forest = groups, Forest.of(nested) if nested else None
        self.tangled = [
            (group, steps_of(group)) for group in groups if nesting.parents(group.pattern) is None
        ]

    def __call__(self, sites: Float[HostArray, "site 2"]) -> Pass:
        """From each site's log-weight when it is clean and when it is infected."""
        infected, total = np.zeros(len(sites)), 0.0
        if self.forest is not None:
            total += _forest(self.forest, sites, infected)
        for group, steps in self.tangled:
            chunk = max(1, _ELEMENTS // sum(len(step.source) for step in steps))
            total += sum(
                _trellis(steps, group.sites[i : i + chunk], sites, infected)
                for i in range(0, len(group.sites), chunk)
            )
        return Pass(total, np.clip(infected, 0, 1))


def steps_of(group: Group) -> tuple[trellis.Step, ...]:
    steps = trellis.plan(group.pattern)
    if steps is None:
        raise InputError(
            f"A set of {group.pattern.individuals:,} linked people is too large for an exact sum."
        )
    return steps


def _forest(forest: Forest, sites: Float[HostArray, "site 2"], infected: Float[HostArray, "site"]) -> float:
    cells, left, right, site, roots = (np.asarray(x[0]) for x in vars(forest).values())
    own = len(cells) + np.arange(left.size).reshape(left.shape)
    parts = np.vstack([sites[cells], np.zeros((left.size, 2))])
    sites, shares = np.vstack([sites, np.zeros(2)]), []  # site -1 has no tests
    for wave in range(len(left)):
        a, b = parts[left[wave]], parts[right[wave]]
        ways = np.stack([a[:, 1] + b[:, 0], a[:, 0] + b[:, 1], a[:, 1] + b[:, 1]])
        either = np.logaddexp.reduce(ways)
        parts[own[wave]] = np.column_stack([a[:, 0] + b[:, 0], either]) + sites[site[wave]]
        shares.append(np.exp(ways - either))
    totals, chance = np.logaddexp.reduce(parts[roots], 1), np.zeros(len(parts))
    chance[roots] = np.exp(parts[roots, 1] - totals)
    for wave in reversed(range(len(left))):
        only_left, only_right, both = shares[wave] * chance[own[wave]]
        np.add.at(chance, left[wave], only_left + both)
        np.add.at(chance, right[wave], only_right + both)
    infected[cells] = chance[: len(cells)]
    return float(totals.sum())


def _trellis(
    steps: tuple[trellis.Step, ...],
    own: Int[HostArray, "block own"],
    sites: Float[HostArray, "site 2"],
    infected: Float[HostArray, "site"],
) -> float:
    states, shares = np.zeros((1, len(own))), []
    for step in steps:
        terms = states[step.source] + sites[own[:, step.site]].T[step.infected]
        states = np.logaddexp.reduceat(terms, _firsts(step))
        shares.append(np.exp(terms - states[step.target]))
    chance = np.ones_like(states)
    for step, share in zip(reversed(steps), reversed(shares), strict=True):
        flow, chance = share * chance[step.target], np.zeros((step.source.max() + 1, len(own)))
        for status in (step.infected == 0, step.infected == 1):  # a state leaves once for each status
            chance[step.source[status]] += flow[status]
        infected[own[:, step.site]] = flow[step.infected == 1].sum(0)
    return float(states.sum())


def _firsts(step: trellis.Step) -> Int[HostArray, "state"]:
    return np.flatnonzero(np.diff(step.target, prepend=-1))


def positives(
    group: Group, sites: Float[HostArray, "own 2"], counts: list[Float[HostArray, "_"]]
) -> Float[HostArray, "positives"]:
    """The posterior of one block's number of positives. `counts` has each cell's, if it is infected."""
    factors, states = np.exp(sites - sites.max(1, keepdims=True)), np.ones((1, 1))
    for step in steps_of(group):
        inside = counts[step.site] if step.site < len(counts) else np.ones(1)
        before, status = (
            states[step.source] * factors[step.site, step.infected][:, None],
            step.infected[:, None],
        )
        terms = np.zeros((len(before), before.shape[1] + len(inside) - 1))
        for number, chance in enumerate(inside):
            terms[:, number : number + before.shape[1]] += before * np.where(status, chance, number == 0)
        states = np.add.reduceat(terms, _firsts(step)) / terms.sum()
    return states[0]
