"""Retesting protocols by brute force: every true status, and every result."""

import itertools

import numpy as np
from scipy import special


def binary(length):
    return np.array(list(itertools.product([0, 1], repeat=length)), int).reshape(-1, length)


def chances(members, sensitivity, specificity):
    """Every list of true statuses, and each test's chance of being positive under each."""
    ids = sorted({member for test in members for member in test})
    statuses = binary(len(ids))
    holds = np.array([[member in test for test in members] for member in ids])
    return statuses, np.where(statuses @ holds > 0, sensitivity, 1 - np.asarray(specificity))


def prior(statuses, prevalence, correlation=0):
    positives, size = statuses.sum(1), statuses.shape[1]
    if correlation == 0:
        return prevalence**positives * (1 - prevalence) ** (size - positives)
    a, b = np.array([prevalence, 1 - prevalence]) * (1 / correlation - 1)
    return np.exp(special.betaln(a + positives, b + size - positives) - special.betaln(a, b))


def joint(members, result, prevalence, sensitivity=1.0, specificity=1.0, correlation=0):
    """Every list of true statuses, and its probability together with the results."""
    statuses, chance = chances(members, sensitivity, specificity)
    given = np.where(np.asarray(result) == 1, chance, 1 - chance).prod(1)
    return statuses, given * prior(statuses, prevalence, correlation)


def likelihood(*arguments, **options):
    return joint(*arguments, **options)[1].sum()


def lines(rows, columns):
    cells = np.arange(rows * columns).reshape(rows, columns)
    return cells.tolist() + cells.T.tolist()


def array_table(shape, prevalence, sensitivity, specificity, master=None, correlation=0):
    """The chance of each count of positive rows and columns. The rest is a negative master pool."""
    statuses, chance = chances(lines(*shape), sensitivity, specificity)
    weight = prior(statuses, prevalence, correlation)
    if master:
        weight = weight * np.where(statuses.any(1), master[0], 1 - master[1])
    table = np.zeros(np.add(shape, 1), np.result_type(weight, chance))
    for result in binary(sum(shape)):
        given = np.where(result == 1, chance, 1 - chance).prod(1)
        table[result[: shape[0]].sum(), result[shape[0] :].sum()] += weight @ given
    return table


def hierarchy_rule(tree):
    """A protocol as a function of the results so far: the (stage, members) to test next, or whom it flags.

    A tree is a size, or a list of trees.
    """

    def size(tree):
        return tree if isinstance(tree, int) else sum(map(size, tree))

    def rule(seen):
        queue, flagged = [(tree, 0, 0)], []
        for part, start, stage in queue:
            test = stage, tuple(range(start, start + size(part)))
            if test not in seen:
                return test, None
            if seen[test] and isinstance(part, int):
                flagged.append(test[1])
            elif seen[test]:
                queue += [(each, start + size(part[:i]), stage + 1) for i, each in enumerate(part)]
        return None, flagged

    return size(tree), rule


def array_rule(rows, columns, master, retest):
    def rule(seen):
        whole = 0, tuple(range(rows * columns))
        if master and not seen.get(whole):
            return (None, []) if whole in seen else (whole, None)
        tests = [(int(master), tuple(line)) for line in lines(rows, columns)]
        for test in tests:
            if test not in seen:
                return test, None
        across, down = (
            {x for test in part if seen[test] for x in test[1]} for part in (tests[:rows], tests[rows:])
        )
        if not retest:
            return None, [(x,) for x in across & down]
        tests = [(master + 1, (x,)) for x in sorted(across & down if across and down else across | down)]
        for test in tests:
            if test not in seen:
                return test, None
        return None, [test[1] for test in tests if seen[test]]

    return rows * columns, rule


def histories(size, rule, sensitivity, specificity):
    """Every way that a run can go: its results, the flagged pools, and its chance under each status."""
    statuses = binary(size)

    def extend(seen, given):
        test, flagged = rule(seen)
        if test is None:
            yield seen, flagged, given
            return
        chance = np.where(statuses[:, test[1]].any(1), sensitivity[test[0]], 1 - specificity[test[0]])
        yield from extend(seen | {test: 1}, given * chance)
        yield from extend(seen | {test: 0}, given * (1 - chance))

    return statuses, list(extend({}, np.ones(len(statuses))))


def information(probabilities, prevalence):
    """Of a distribution, differentiated by a complex step."""
    values = np.ravel(probabilities(prevalence + 1e-30j))
    values = values[values.real > 0]
    return ((values.imag / 1e-30) ** 2 / values.real).sum()


def assert_frequencies(counts, probabilities):
    """Within five standard errors in every cell."""
    expected = np.sum(counts) * np.asarray(probabilities)
    assert np.all(abs(counts - expected) <= 5 * np.sqrt(expected) + (expected > 0))
