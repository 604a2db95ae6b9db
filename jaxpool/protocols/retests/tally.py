"""The likelihood of a record of tests: which method each block gets, and those that run inside kernels."""

from collections import defaultdict

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxpool.assay import Assay
from jaxpool.core.arrays import AnyArray, Array, HostArray
from jaxpool.core.logs import LOG_ZERO, Risk, safe_log
from jaxpool.core.trees import is_traced, namespace, pytree, round_up, sum_by
from jaxpool.errors import InputError
from jaxpool.protocols.blocks import Blocks, BlockTally, pad_to
from jaxpool.protocols.chances import Chances, floored
from jaxpool.protocols.retests import nesting, polynomials, trellis
from jaxpool.protocols.retests.nesting import Forest
from jaxpool.protocols.retests.polynomials import Polynomials
from jaxpool.protocols.retests.record import Group, Record

NOT_RUN = -1


def readings_of(record: Record, assay: Assay) -> Chances:
    """With axes (code, test, clean or infected). The last code stands for a test that was not run."""
    sensitivity, specificity = record.accuracy(assay)
    xp = namespace(sensitivity, specificity)
    table = xp.stack(
        [xp.stack(pair, 1) for pair in ((specificity, 1 - sensitivity), (1 - specificity, sensitivity))]
    )
    return Chances.of(table).map(lambda leaf: pad_to(leaf, 3, 0))


def evidence_of(record: Record, codes: Int[AnyArray, "dataset test"], assay: Assay) -> Chances:
    """Of each site's results, with axes (dataset, site, clean or infected)."""
    readings = readings_of(record, assay)
    if readings.varying is None:
        logs = readings[codes, np.arange(record.width)[None]].log
        sums = [sum_by(logs[:, :, status], record.site[None], record.sites) for status in (0, 1)]
        return Chances(floored(namespace(sums).stack(sums, axis=2)))
    tests = readings[codes.T, np.arange(record.width)[:, None]]
    sites = tests.product_by(record.site, record.sites, int(np.bincount(record.site).max()))
    return sites.map(lambda leaf: leaf.swapaxes(0, 1))


def tally(
    record: Record,
    evidence: Chances,
    cluster: Int[HostArray, "block"] | None,
    tilt: Float[AnyArray, "dataset cell"] | None = None,
) -> BlockTally:
    """With the `cluster` of each block, or None for blocks that are each a unit."""
    concrete = tilt is None and not is_traced(evidence)
    expanded, rest = defaultdict(list), []
    for group in record.groups:
        size = group.pattern.individuals
        found = (
            _expand(group, np.asarray(evidence.log))
            if concrete and size <= polynomials.LARGEST_BLOCK
            else None
        )
        if found is None:
            rest.append(group)
        else:
            # Large blocks are kept apart, so that one does not pad all the others.
            expanded[size >= 32].append((group, *found))
    pieces = [_polynomials(expanded[large]) for large in sorted(expanded)]
    if rest:
        part, blocks = Summed.of(record, rest, evidence, tilt)
        pieces.append((part, record.block_size[blocks], blocks, np.arange(len(blocks))[None]))
    block, first = np.zeros((max(len(piece[3]) for piece in pieces), record.blocks), int), 0
    for _, sizes, blocks, place in pieces:
        block[:, blocks], first = first + place, first + len(sizes)
    parts, sizes = tuple(piece[0] for piece in pieces), np.concatenate([piece[1] for piece in pieces])
    return BlockTally.of(parts, sizes, block, np.ones((1, record.blocks)), cluster, record.varied)


def _expand(
    group: Group, evidence: Float[HostArray, "dataset site 2"]
) -> tuple[Float[HostArray, "distinct positives"], Int[HostArray, "dataset block"]] | None:
    """The weights of the group's distinct results, and which of them each (dataset, block) has."""
    rows = np.ascontiguousarray(evidence[:, group.sites].reshape(-1, group.sites.shape[1], 2))
    keys = rows.reshape(len(rows), -1).view(np.dtype((np.void, rows[0].nbytes))).ravel()
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    weights = polynomials.log_weights(group.pattern, rows[first])
    return None if weights is None else (weights, which.reshape(len(evidence), -1))


def _polynomials(
    expanded: list[tuple[Group, HostArray, HostArray]],
) -> tuple[Blocks, Float[AnyArray, "_"], Int[HostArray, "block"], Int[HostArray, "dataset block"]]:
    """A part, the sizes of its blocks, the record's blocks that it covers, and their places in it."""
    groups, weights, which = zip(*expanded, strict=True)
    size = np.concatenate([np.full(len(each), each.shape[1] - 1) for each in weights])
    firsts = np.cumsum([0, *map(len, weights)])
    place = np.hstack([first + each for first, each in zip(firsts, which, strict=False)])
    table = np.vstack([pad_to(each, round_up(size.max() + 1, 16), 1, LOG_ZERO) for each in weights])
    if len(table) <= round_up(place.shape[1], 32):
        part = Polynomials.of(table[None], size)
    else:  # the datasets have too few results in common to share a table
        part, place = Polynomials.of(table[place], size[place[0]]), np.arange(place.shape[1])[None]
    return part, part.size[0], np.concatenate([group.blocks for group in groups]), place


@pytree
class Trellises:
    """Blocks with overlapping pools, whose plans are padded to one shape."""

    source: Int[AnyArray, "step plan transition"]
    target: Int[AnyArray, "step plan transition"]
    infected: Int[AnyArray, "step plan transition"]
    plan: Int[AnyArray, "block"]  # of each block
    site: Int[AnyArray, "step block"]

    @classmethod
    def of(cls, groups: list[Group], plans: list[tuple[trellis.Step, ...]]) -> "Trellises":
        steps, width = max(map(len, plans)), max(len(step.source) for each in plans for step in each)
        # Spare steps carry state 0 through a site with no tests, and spare transitions fall off the end.
        tables = np.zeros((3, steps, len(plans), width), np.int32)
        tables[1, :, :, 1:] = width
        for number, each in enumerate(plans):
            for at, step in enumerate(each):
                tables[:, at, number, : len(step.source)] = step[1:]
        sites = [
            group.sites[:, [step.site for step in each]] for group, each in zip(groups, plans, strict=True)
        ]
        plan = np.repeat(np.arange(len(plans)), [len(each) for each in sites])
        site = np.vstack([pad_to(each, steps, 1, -1) for each in sites]).T
        return cls(tables[:1], tables[1:2], tables[2:], plan[None], site[None])

    @property
    def cost(self) -> int:
        return self.plan.shape[-1] * self.source.shape[-1] * 8

    def chances(self, cells: Chances, evidence: Chances) -> Chances:
        """With axes (node, block), from those of `Summed.given`."""
        width, nodes = self.source.shape[2], cells.log.shape[2]
        pools = evidence[len(cells.log) :, :, None].map(lambda leaf: jnp.repeat(leaf, nodes, 2))
        sites = Chances.concatenate([cells, pools, Chances(jnp.zeros((1, 2, nodes)))])

        def advance(states: Chances, source: Array, target: Array, infected: Array, site: Chances) -> Chances:
            status = site.map(lambda leaf: jnp.where(infected[:, None], leaf[1:], leaf[:1]))
            return (states[source] * status).sum_by(target)

        @jax.checkpoint
        def step(states: Chances, inputs: tuple[tuple[Array, ...], Chances]) -> tuple[Chances, None]:
            source, target, infected = (table[self.plan] for table in inputs[0])
            return jax.vmap(advance)(states, source, target, infected, inputs[1]), None

        # No step has more states than transitions.
        start = sites.map(lambda _: jnp.zeros((len(self.plan), width, nodes)))
        end = jax.lax.scan(step, start, ((self.source, self.target, self.infected), sites[self.site]))[0]
        return end[:, 0].map(jnp.transpose)


@pytree
class Summed:
    """Blocks that are summed over afresh at each prevalence."""

    methods: tuple[Forest | Trellises, ...]
    cell_size: Float[AnyArray, "cell"]
    evidence: Chances
    # Zeros, in which the log-likelihood's gradient is the chance that a cell's member is positive.
    tilt: Float[AnyArray, "cell"] | None

    @classmethod
    def of(
        cls,
        record: Record,
        groups: list[Group],
        evidence: Chances,
        tilt: Float[AnyArray, "dataset cell"] | None = None,
    ) -> tuple["Summed", Int[HostArray, "block"]]:
        """The part, and the record's blocks in the order in which it gives them."""
        nested, tangled = [], defaultdict(list)
        for group in groups:
            if nesting.parents(group.pattern) is not None:
                nested.append(group)
                continue
            steps = _plan(record, group)
            shape = len(steps).bit_length(), max(len(step.source) for step in steps).bit_length()
            tangled[shape].append((group, steps))
        methods: list[Forest | Trellises] = [Forest.of(nested)] if nested else []
        methods += [
            Trellises.of([pair[0] for pair in each], [pair[1] for pair in each]) for each in tangled.values()
        ]
        ordered = nested + [group for each in tangled.values() for group, _ in each]
        blocks = np.concatenate([group.blocks for group in ordered])
        return cls(tuple(methods), record.cell_size[None] * 1.0, evidence, tilt), blocks

    @property
    def cost(self) -> int:
        return sum(method.cost for method in self.methods)

    def chances(self, risk: Risk) -> Chances:
        clean = self.cell_size[:, None] * risk.log_negative[None, :]
        infected = safe_log(-jnp.expm1(clean))
        if self.tilt is not None:
            infected += self.tilt[:, None] * jnp.exp(risk.log_positive[None, :] - infected)
        return self.given(jnp.stack([clean, infected], axis=1))

    def given(self, statuses: Float[AnyArray, "cell 2 node"]) -> Chances:
        """With axes (node, block), from the log-probabilities that each cell is clean and infected."""
        cells = (Chances(statuses) * self.evidence[: len(statuses), :, None]).map(floored)
        return Chances.concatenate([method.chances(cells, self.evidence) for method in self.methods], 1)


def _plan(record: Record, group: Group) -> tuple[trellis.Step, ...]:
    steps = trellis.plan(group.pattern)
    if steps is None:
        raise InputError(
            f"The pools linked to test {record.first_test[group.blocks[0]]}, which hold "
            f"{group.pattern.individuals:,} individuals, overlap too much for the exact likelihood. The "
            f"limit is {trellis.MOST_TRANSITIONS:,} terms, which covers an array of 12 x 12. Use the "
            "simulated estimator, simulated_mle, or Arrays for the row and column results alone."
        )
    return steps
