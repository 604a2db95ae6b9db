"""The likelihood of a record of tests: which method each block gets, and those that run inside kernels."""

from collections import defaultdict

import jax
import jax.numpy as jnp
import numpy as np

from jaxpool.assay import Assay
from jaxpool.core.logs import LOG_ZERO, Risk, safe_log
from jaxpool.core.trees import Values, is_traced, namespace, pytree, round_up, sum_by
from jaxpool.errors import InputError
from jaxpool.protocols.blocks import Blocks, BlockTally, floored, log_of, pad_to
from jaxpool.protocols.retests import nesting, polynomials, trellis
from jaxpool.protocols.retests.nesting import Forest
from jaxpool.protocols.retests.polynomials import Polynomials
from jaxpool.protocols.retests.record import Group, Record

NOT_RUN = -1


def evidence_of(record: Record, codes: Values, assay: Assay) -> Values:
    """The log-probability of each site's results, with axes (dataset, site, clean or infected)."""
    sensitivity, specificity = (x[None] for x in record.accuracy(assay))
    xp = namespace(codes, sensitivity, specificity)
    logs = (
        xp.where(codes == NOT_RUN, 0, log_of(xp.where(codes == 1, positive, negative)))
        for positive, negative in ((1 - specificity, specificity), (sensitivity, 1 - sensitivity))
    )
    return floored(xp.stack([sum_by(each, record.site[None], record.sites) for each in logs], axis=2))


def tally(record: Record, evidence: Values, cluster: Values, tilt: Values = None) -> BlockTally:
    """With the `cluster` of each block, or None for blocks that are each a unit."""
    concrete = tilt is None and not is_traced(evidence)
    expanded, rest = defaultdict(list), []
    for group in record.groups:
        size = group.pattern.individuals
        found = _expand(group, evidence) if concrete and size <= polynomials.LARGEST_BLOCK else None
        if found is None:
            rest.append(group)
        else:
            expanded[size >= 32].append(
                (group, *found)
            )  # so that one large block does not pad all the others
    pieces = [_polynomials(expanded[large]) for large in sorted(expanded)]
    if rest:
        part, blocks = Summed.of(record, rest, evidence, tilt)
        pieces.append((part, record.block_size[blocks], blocks, np.arange(len(blocks))[None]))
    block, first = np.zeros((max(len(piece[3]) for piece in pieces), record.blocks), int), 0
    for _, sizes, blocks, place in pieces:
        block[:, blocks], first = first + place, first + len(sizes)
    parts, sizes = tuple(piece[0] for piece in pieces), np.concatenate([piece[1] for piece in pieces])
    return BlockTally.of(parts, sizes, block, np.ones((1, record.blocks)), cluster, record.varied)


def _expand(group: Group, evidence: Values) -> tuple[Values, Values] | None:
    """The weights of the group's distinct results, and which of them each (dataset, block) has."""
    rows = np.ascontiguousarray(evidence[:, group.sites].reshape(-1, group.sites.shape[1], 2))
    keys = rows.reshape(len(rows), -1).view(np.dtype((np.void, rows[0].nbytes))).ravel()
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    weights = polynomials.log_weights(group.pattern, rows[first])
    return None if weights is None else (weights, which.reshape(len(evidence), -1))


def _polynomials(expanded: list[tuple[Group, Values, Values]]) -> tuple[Blocks, Values, Values, Values]:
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

    source: Values  # (steps, plans, transitions)
    target: Values
    infected: Values
    plan: Values  # of each block
    site: Values  # (steps, blocks)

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

    def log_probabilities(self, cells: Values, evidence: Values) -> Values:
        width, prevalences = self.source.shape[2], cells.shape[2]
        pools = jnp.broadcast_to(
            evidence[len(cells) :, :, None], (len(evidence) - len(cells), 2, prevalences)
        )
        sites = jnp.concatenate([cells, pools, jnp.zeros((1, 2, prevalences))])

        def advance(states: Values, source: Values, target: Values, infected: Values, site: Values) -> Values:
            logs = floored(states[source] + jnp.where(infected[:, None], site[1:], site[:1]))
            top = jnp.full_like(states, LOG_ZERO).at[target].max(jax.lax.stop_gradient(logs), mode="drop")
            shares = jnp.exp(jnp.where(target[:, None] < width, logs - top[target], 0))
            return top + safe_log(jnp.zeros_like(states).at[target].add(shares, mode="drop"))

        @jax.checkpoint
        def step(states: Values, tables: tuple[Values, ...]) -> tuple[Values, None]:
            source, target, infected = (table[self.plan] for table in tables[:3])
            return jax.vmap(advance)(states, source, target, infected, tables[3]), None

        # No step has more states than transitions.
        start = jnp.zeros((len(self.plan), width, prevalences))
        return jax.lax.scan(step, start, (self.source, self.target, self.infected, sites[self.site]))[0][
            :, 0
        ].T


@pytree
class Summed:
    """Blocks that are summed over afresh at each prevalence."""

    methods: tuple[Forest | Trellises, ...]
    cell_size: Values
    evidence: Values
    tilt: (
        Values  # zeros, in which the log-likelihood's gradient is the chance that a cell's member is positive
    )

    @classmethod
    def of(
        cls, record: Record, groups: list[Group], evidence: Values, tilt: Values
    ) -> tuple["Summed", Values]:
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

    def log_probabilities(self, risk: Risk) -> Values:
        clean = self.cell_size[:, None] * risk.log_negative[None, :]
        infected = safe_log(-jnp.expm1(clean))
        if self.tilt is not None:
            infected += self.tilt[:, None] * jnp.exp(risk.log_positive[None, :] - infected)
        cells = floored(jnp.stack([clean, infected], axis=1) + self.evidence[: len(clean), :, None])
        return jnp.concatenate(
            [method.log_probabilities(cells, self.evidence) for method in self.methods], axis=1
        )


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
