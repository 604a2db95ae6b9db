import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxpool as jp
from jaxpool.studies import Estimator, run
from jaxpool.studies.describing import Describer
from tests.studies.test_running import DESIGN, MODEL, assert_same

X = np.arange(21)


def pmf(prevalence):
    return stats.binom.pmf(X, 20, 1 - (1 - prevalence) ** 10)


def exact(estimators, prevalence=0.03, **options):
    found = run(
        MODEL, DESIGN, scenarios={"prevalence": prevalence}, estimators=estimators, exact=True, **options
    )
    return found.set_index("estimator")


def drawn(estimators, **options):
    options = {"replicates": 40, "key": 1} | options
    return run(MODEL, DESIGN, scenarios={"prevalence": 0.05}, estimators=estimators, **options)


def by_scipy(pools):
    """Raises when no pool is positive, or every one is."""
    size, count, positive = pools.size, pools.count, pools.positive
    return optimize.brentq(
        lambda p: np.sum(positive * size / (1 - (1 - p) ** size) - count * size), 1e-9, 0.9, xtol=1e-15
    )


def test_the_jeffreys_interval_has_the_coverage_of_beta_quantiles():
    prevalences = [0.002, 0.03, 0.2]
    found = exact({"jeffreys": Estimator(MODEL, interval="credible")}, prevalences)
    lower, median, upper = (1 - stats.beta.isf(q, 20.5 - X, X + 0.5) ** 0.1 for q in (0.025, 0.5, 0.975))
    assert_allclose(found.coverage, [pmf(p) @ ((lower <= p) & (p <= upper)) for p in prevalences], rtol=1e-10)
    assert_allclose(found.bias, [pmf(p) @ median - p for p in prevalences], rtol=1e-4)
    assert_allclose(found.width, [pmf(p) @ (upper - lower) for p in prevalences], rtol=1e-4)


@pytest.mark.slow
def test_any_prior_and_either_estimate():
    prior = {"prevalence": dist.Beta(1, 30)}
    found = exact(
        {
            "median": Estimator(MODEL, method="median", prior=prior),
            "with mle": Estimator(MODEL, interval="credible", method="mle", prior=prior),
            "mle": MODEL,
            "function": lambda pools: jp.bayes.credible_interval(MODEL, pools, prior=prior),
        }
    )
    # With this prior, (1 - p)^10 is Beta(3, 1).
    median = 1 - stats.beta.median(23 - X, X + 1) ** 0.1
    assert_allclose(found.bias[["median", "function"]], pmf(0.03) @ median - 0.03, rtol=1e-4)
    assert found.bias["with mle"] == found.bias["mle"]
    assert found.coverage["with mle"] == pytest.approx(found.coverage["function"])


def test_a_checkpoint_knows_the_prior():
    priors = [
        dist.Beta(1, 2),
        dist.Beta(1, 3),
        dist.Uniform(0, 0.5),
        dist.TruncatedNormal(0, 1, low=0, high=0.5),
    ]
    priors += [dist.TruncatedNormal(0, 2, low=0, high=0.5), dist.Beta(1, 2)]
    digests = [Describer()(Estimator(MODEL, interval="credible", prior={"prevalence": x})) for x in priors]
    assert len(set(digests)) == 5
    assert digests[0] == digests[-1]


def test_a_scipy_function_that_raises_on_some_datasets():
    def guarded(pools):
        try:
            return by_scipy(pools)
        except Exception:
            return np.nan

    with pytest.warns(jp.Notice) as notices:
        found = exact({"mle": MODEL, "raises": by_scipy, "guarded": guarded}, reference="mle", chunk=4)
    weights, errors = pmf(0.03)[1:-1], 1 - (1 - X[1:-1] / 20) ** 0.1 - 0.03
    assert_allclose(found.bias[1:], weights @ errors / weights.sum(), rtol=1e-9)
    assert_allclose(found.failed[1:], 1 - weights.sum(), rtol=1e-9)
    assert_allclose(found.relative_mse, 1, rtol=1e-9)
    assert found.error["raises"].startswith("ValueError: f(a) and f(b)")
    assert "'raises', in (prevalence=0.03: probability 0.00226): raised ValueError" in str(notices[0].message)


@pytest.mark.filterwarnings("ignore::jaxpool.Notice")
def test_a_dataset_with_no_answer_does_not_cover_whatever_its_chunk():
    def limits(pools):
        return None if pools.positive[0] < 4 else {"lower": 0.0, "upper": float(pools.positive[0])}

    found = exact({"limits": limits}, chunk=4)
    assert_allclose(found[["coverage", "no_interval"]].iloc[0], [pmf(0.03)[4:].sum(), pmf(0.03)[:4].sum()])
    assert_same(found, exact({"limits": limits}, chunk=2))


def test_random_estimators_get_numbers_of_their_own():
    estimators = {
        "traced": lambda pools, key: jax.random.uniform(key) + 0 * pools.positive[0],
        "host": lambda key, pools: float(jax.random.uniform(key)),
        "numpy": lambda pools, rng: rng.random(),
    }
    found = drawn(estimators)
    assert found.bias[0] == pytest.approx(found.bias[1], rel=1e-12)
    assert_allclose(found.bias_se, np.sqrt(1 / 12 / 40), rtol=0.3)
    assert_same(found, drawn(estimators, chunk=20))


def test_a_draw_from_numpy_is_not_frozen_by_the_trace():
    found = drawn({"noisy": lambda pools: 0 * jnp.sum(pools.positive) + np.random.rand()})  # noqa: NPY002
    assert found.bias_se[0] > 0.01


@pytest.mark.slow
def test_the_bootstrap():
    estimators = {"bootstrap": Estimator(MODEL, interval="bootstrap", replicates=1000)}
    found = drawn(estimators, replicates=150)
    assert_same(found, drawn(estimators, replicates=150, chunk=75))
    lower, upper = (1 - (1 - stats.binom.ppf(q, 20, X / 20) / 20) ** 0.1 for q in (0.025, 0.975))
    for name, values in ("width", upper - lower), ("coverage", (lower <= 0.05) & (upper >= 0.05)):
        assert abs(found[name][0] - pmf(0.05) @ values) < 4 * found[f"{name}_se"][0]


@pytest.mark.parametrize(
    "estimator",
    [
        Estimator(MODEL, interval="bootstrap"),
        lambda pools, rng: rng.random(),
        Estimator(jp.bayes.LogitNormal(), interval="credible"),
    ],
)
def test_random_estimators_are_not_called_exact(estimator):
    with pytest.raises(jp.InputError, match="'own' draws random numbers"):
        exact({"own": estimator})


@pytest.mark.parametrize(
    ("options", "message"),
    [({"prior": "jeffreys"}, "prior goes with"), ({"replicates": 10}, "replicates goes with")],
)
def test_an_option_that_would_do_nothing_is_refused(options, message):
    with pytest.raises(jp.InputError, match=message):
        Estimator(MODEL, interval="profile", **options)
