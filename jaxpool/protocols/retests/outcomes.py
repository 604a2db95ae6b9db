"""New results for a record of tests, and the list of all that it can give."""

from collections import Counter, defaultdict

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, Key

from jaxpool.assay import Assay
from jaxpool.core.arrays import AnyArray, Array, HostArray
from jaxpool.core.logs import Risk
from jaxpool.core.trees import is_traced, namespace, pytree, static
from jaxpool.protocols.base import Outcomes, Tally
from jaxpool.protocols.blocks import BlockTally
from jaxpool.protocols.pools.listing import MOST_OUTCOMES
from jaxpool.protocols.retests import tally as retest_tally
from jaxpool.protocols.retests.record import Record, Rule
from jaxpool.protocols.retests.tally import NOT_RUN

_MOST_DESIGNS = 32  # each is compiled separately
_ELEMENTS = 2**22


def follow(scheme: Rule | None, positive: Bool[AnyArray, "*batch test"]) -> Int[AnyArray, "*batch test"]:
    """What is recorded, given the result that every test would have if it were run."""
    if scheme is None:
        return positive.astype(int)
    run = scheme._run(positive.reshape(-1, len(scheme._members))).reshape(positive.shape)
    return namespace(positive).where(run, positive, NOT_RUN).astype(int)


@pytree
class RetestSampler:
    size: Int[AnyArray, "cell"]  # of each cell
    cluster: Int[AnyArray, "cell"]
    holder: Int[AnyArray, "pair"]  # a site, for each pair of a site and a cell in it
    held: Int[AnyArray, "pair"]
    site: Int[AnyArray, "test"]  # of each test
    sensitivity: Float[AnyArray, "test"]
    specificity: Float[AnyArray, "test"]
    sites: int = static()
    scheme: Rule | None = static()

    @classmethod
    def of(cls, record: Record, assay: Assay) -> "RetestSampler":
        cluster = record.block_cluster[record.block[: record.cells]]
        (holder, held), (sensitivity, specificity) = record.contents.nonzero(), record.accuracy(assay)
        one = cls(
            record.cell_size,
            cluster,
            holder,
            held,
            record.site,
            sensitivity,
            specificity,
            record.sites,
            record.scheme,
        )
        return jax.tree.map(lambda leaf: leaf[None], one)

    def draw(self, key: Key[Array, ""], prevalence: Float[Array, "cluster"]) -> Int[Array, "test"]:
        noise = jax.random.uniform(key, (len(self.size) + len(self.site),))
        cells = noise[: len(self.size)] < -jnp.expm1(self.size * jnp.log1p(-prevalence[self.cluster]))
        infected = jnp.zeros(self.sites, bool).at[self.holder].max(cells[self.held])
        chance = jnp.where(infected[self.site], self.sensitivity, 1 - self.specificity)
        return jnp.asarray(follow(self.scheme, noise[len(self.size) :] < chance))


@pytree
class ListedTally(Tally):
    """Each tally is a batch of one-unit datasets: the results of one design."""

    tallies: tuple[BlockTally, ...]
    size: Float[AnyArray, "unit"]
    weight: Float[AnyArray, "unit"]
    constant: Float[AnyArray, ""]

    @property
    def cost(self) -> int:
        return self.weight.shape[-1] * max(tally.cost for tally in self.tallies)

    def log_probabilities(self, risk: Risk) -> Float[Array, "node unit"]:
        def evaluate(tally: BlockTally) -> Array:
            axes = jax.tree.map(lambda leaf: None if len(leaf) == 1 else 0, tally)
            tally = jax.tree.map(lambda leaf: leaf[0] if len(leaf) == 1 else leaf, tally)
            return jax.vmap(lambda one: one.log_probabilities(risk) @ one.weight, (axes,), 1)(tally)

        return jnp.concatenate([evaluate(tally) for tally in self.tallies], axis=1)

    def individuals(self) -> Float[Array, "unit"]:
        return jnp.asarray(self.size)

    def replicated(self) -> Bool[Array, ""]:
        return jnp.asarray(True)


def outcomes(record: Record, assay: Assay, *, by_cluster: bool) -> Outcomes | None:
    """Of each distinct design of a block or cluster, or None if they are too many."""
    unit = record.test_cluster if by_cluster else record.block[record.site]
    if 2 ** int(np.bincount(unit).max()) > (MOST_OUTCOMES if record.scheme is None else 2**20):
        return None
    sensitivity, specificity = record.accuracy(assay)
    designs = _designs(record, unit, assay)
    if len(designs) > _MOST_DESIGNS:
        return None
    results = [_all_results(record.scheme, tests) for tests, _ in designs]
    if sum(map(len, results)) > MOST_OUTCOMES:
        return None
    tallies, size = [], []
    for (tests, _), codes in zip(designs, results, strict=True):
        part = Record([record.tests[test] for test in tests])
        evidence = retest_tally.evidence_of(part, codes, Assay(sensitivity[tests], specificity[tests]))
        tallies.append(jax.tree.map(lambda leaf: leaf[None], retest_tally.tally(part, evidence, None)))
        size.append(len(part.ids))
    size_of, weight = (
        np.repeat(each, [len(codes) for codes in results])[None] * 1.0
        for each in (size, [n for _, n in designs])
    )
    return Outcomes(ListedTally(tuple(tallies), size_of, weight, np.zeros(1)), 0 * weight)


def _designs(
    record: Record, unit: Int[HostArray, "test"], assay: Assay
) -> list[tuple[Int[HostArray, "_"], int]]:
    """The tests of one unit of each design, and how many units have it."""
    accuracy = record.accuracy(assay)
    if not is_traced(accuracy):
        kind = np.unique(np.stack(accuracy, axis=1), axis=0, return_inverse=True)[1].ravel()
    elif assay._uniform:
        kind = np.zeros(record.width, int)
    elif record.source is not None and max(assay.sensitivity.size, assay.specificity.size) == record.sources:
        kind = record.source
    else:
        kind = np.arange(record.width)
    tests_of = defaultdict(list)
    for test, number in enumerate(unit.tolist()):
        tests_of[number].append(test)
    example, units = {}, Counter[tuple[tuple[int, ...], ...]]()
    for tests in tests_of.values():
        local: dict[int, int] = {}
        key = tuple(
            (kind[t], *sorted(local.setdefault(m, len(local)) for m in record.tests[t])) for t in tests
        )
        example[key] = tests
        units[key] += 1
    return [(np.array(example[key]), number) for key, number in units.items()]


def _all_results(scheme: Rule | None, tests: Int[HostArray, "test"]) -> Int[HostArray, "outcome test"]:
    """Of linked tests, which can be a part of one run of the scheme, or several runs."""
    each, lists = 1 if scheme is None else len(scheme._members), np.arange(2 ** len(tests))
    runs, run = np.unique(tests // each, return_inverse=True)
    place, powers = run * each + tests % each, 1 << np.arange(len(tests))
    codes = []
    for some in np.array_split(lists, min(len(lists), 1 + len(lists) * len(runs) * each // _ELEMENTS)):
        positive = np.zeros((len(some), len(runs) * each), bool)
        positive[:, place] = some[:, None] & powers > 0
        followed = np.asarray(follow(scheme, positive))[:, place]
        # Keep the one list of each kind in which every test that was not run would have been negative.
        codes.append(followed[(followed == 1) @ powers == some])
    return np.vstack(codes)
