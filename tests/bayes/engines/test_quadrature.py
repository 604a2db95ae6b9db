import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, special, stats

import jaxpool as jp
from jaxpool.bayes.engines import quadrature

QUANTILES = np.array([0.5, 0.025, 0.975])
UNIFORM = {"prevalence": dist.Beta(1, 1)}


def limits(found, name="prevalence"):
    return np.stack([found.median[name], found.lower[name], found.upper[name]], axis=-1)


def dense_cdf(log_density, x):
    total = integrate.cumulative_trapezoid(np.exp(log_density - log_density.max()), x, initial=0)
    return total / total[-1]


def test_single_tests_give_the_conjugate_beta_at_every_scale():
    count = np.array([1, 10, 10, 10, 1000, 10**6, 10**9, 10**9])
    positive = np.array([0, 0, 10, 3, 1, 100, 0, 4 * 10**8])
    found = jp.bayes.credible_interval(jp.Independent(), jp.Pools(1, count[:, None], positive[:, None]))
    expected = stats.beta.ppf(QUANTILES, positive[:, None] + 0.5, (count - positive)[:, None] + 0.5)
    np.testing.assert_allclose(limits(found), expected, rtol=2e-5)
    assert found.prior == "prevalence ~ Jeffreys"
    assert not found.status.any()


def test_summaries_of_negative_pools_match_the_closed_form():
    result = jp.bayes.posterior(jp.Independent(), jp.Pools(100, 60, 0), prior=UNIFORM, method="quadrature")
    exact, row = stats.beta(1, 6001), result.summary(side="upper").loc["prevalence"]
    expected = [exact.median(), 0, exact.ppf(0.95), exact.mean(), exact.std()]
    np.testing.assert_allclose(row[["median", "lower", "upper", "mean", "sd"]], expected, rtol=1e-5)
    thresholds = [0, 1e-5, 5e-4, 1]
    np.testing.assert_allclose(result.probability_below(thresholds), exact.cdf(thresholds), atol=2e-6)
    assert stats.kstest(result.samples["prevalence"], exact.cdf).pvalue > 0.001
    assert result.samples["prevalence"].dtype == np.float64
    assert not jax.config.jax_enable_x64
    assert "only an upper limit" in repr(result)


def test_a_bounded_prior_built_in_float32_keeps_its_digits():
    prior = {"prevalence": dist.Uniform(jax.numpy.float32(0.1), jax.numpy.float32(0.3))}
    found = jp.bayes.credible_interval(jp.Independent(), jp.Pools(1, 20, 7), prior=prior)
    beta = stats.beta(8, 14)
    expected = beta.ppf(beta.cdf(0.1) + QUANTILES * (beta.cdf(0.3) - beta.cdf(0.1)))
    np.testing.assert_allclose(limits(found), expected, rtol=1e-6)
    assert found.prior == "prevalence ~ Uniform(0.1, 0.3)"


@pytest.mark.parametrize("case", range(3))
def test_independent_reference_cases(case, reference, example):
    case = reference("bayes")["cases"][case]
    rows = example if case["subset"] == "all" else example.query(case["subset"])
    prior = None if case["prior"].startswith("Jeffreys") else UNIFORM
    pools = jp.Pools(rows.NumInPool, 1, rows.Result)
    row = jp.bayes.posterior(jp.Independent(), pools, prior=prior, method="quadrature").summary().iloc[0]
    np.testing.assert_allclose(row[list(case["check"])], list(case["check"].values()), rtol=2e-6)


def test_reference_case_with_a_mass_at_zero(reference, example):
    case = reference("bayes")["cases"][3]
    rows = example.query(case["subset"])
    options = {"prior": {"prevalence": dist.Beta(0.5, 0.5)}, "absent": 0.3}
    pools = jp.Pools(rows.NumInPool, 1, rows.Result)
    result = jp.bayes.posterior(jp.Independent(), pools, method="quadrature", **options)
    row = result.summary(side="upper").iloc[0]
    found = [result.probability_absent, row["mean"], row["upper"]]
    np.testing.assert_allclose(found, [case["ProbAbsent"], case["PrevBayes"], case["CrIHigh"]], rtol=2e-5)
    assert row["median"] == 0
    batched = jp.bayes.credible_interval(jp.Independent(), pools, side="upper", **options)
    np.testing.assert_allclose(batched.upper["prevalence"], case["CrIHigh"], rtol=2e-5)


def test_both_modes_of_an_imperfect_assay_count():
    size, count, positive = np.array([1, 200]), np.array([60, 300]), np.array([17, 142])
    model, x = jp.Independent(jp.Assay(0.7, 0.98)), np.linspace(-14, 10, 400_001)
    p = special.expit(x)
    chance = 0.7 - 0.68 * (1 - p[:, None]) ** size
    cdf = dense_cdf(stats.binom.logpmf(positive, count, chance).sum(1) + np.log(p * (1 - p)), x)
    assert 1e-3 < np.interp(0.03, p, cdf) < 1 - 1e-3
    result = jp.bayes.posterior(model, jp.Pools(size, count, positive), prior=UNIFORM, method="quadrature")
    thresholds = [0.005, 0.01, 0.03, 0.3, 0.5]
    np.testing.assert_allclose(result.probability_below(thresholds), np.interp(thresholds, p, cdf), atol=5e-6)


@pytest.mark.parametrize("default", [False, True])
def test_clustered_posterior_matches_a_dense_grid_of_exact_sums(default, cluster_probability):
    x, y = np.linspace(-9, 3, 241), np.linspace(-24, 8, 321)
    p, d = np.meshgrid(special.expit(x), special.expit(y), indexing="ij")
    positive = [0, 0, 0, 1, 1, 3]
    logs = sum(positive.count(n) * np.log(cluster_probability(n, 3, 4, p, d)) for n in set(positive))
    if default:
        spread = np.sqrt(d / (1 - d) / (p * (1 - p)))
        logs += np.log(p * (1 - p)) / 2 + np.log(spread) - spread / 2
    else:
        logs += np.log(p * (1 - p) ** 3) + np.log(d * (1 - d) ** 2)
    prior = None if default else {"prevalence": dist.Beta(1, 3), "correlation": dist.Beta(1, 2)}
    result = jp.bayes.posterior(jp.Clustered(), jp.Pools(4, 3, positive), prior=prior, method="quadrature")
    for axis, (name, nodes) in enumerate({"prevalence": x, "correlation": y}.items()):
        cdf = integrate.cumulative_simpson(np.exp(logs).sum(1 - axis), x=nodes, initial=0)
        np.testing.assert_allclose(
            result.probability_below(special.expit(nodes), parameter=name), cdf / cdf[-1], atol=2e-4
        )
    expected = (np.exp(logs) * p * d).sum() / np.exp(logs).sum()
    product = result.samples["prevalence"] * result.samples["correlation"]
    assert abs(product.mean() - expected) < 4 * product.std() / np.sqrt(product.size)


def test_a_batch_matches_its_datasets_and_marks_the_weak_ones():
    generator = np.random.default_rng(0)
    groups = [jp.Pools(50, 6, [0] * 4), jp.Pools(50, 6, [6] * 4), jp.Pools(50, 6, 2), jp.Pools(50, 0, 0)]
    groups += [jp.Pools(generator.integers(1, 50, 4), 6, generator.integers(0, 4, 4)) for _ in range(13)]
    found = jp.bayes.credible_interval(jp.Clustered(), jp.Pools.stack(groups))
    assert found.status.tolist() == [0, 0, jp.Status.NOT_IDENTIFIED, jp.Status.NOT_IDENTIFIED] + [0] * 13
    assert np.isnan(limits(found)[3]).all()
    for index in (0, 1, 2, 4, 16):
        alone = jp.bayes.credible_interval(jp.Clustered(), jp.Pools.stack(groups)[index])
        for name in ("prevalence", "correlation"):
            np.testing.assert_allclose(limits(found, name)[index], limits(alone, name), rtol=1e-3)
    # Four clean clusters say less than 1,200 clean individuals would, and more than four would.
    assert stats.beta.ppf(0.975, 0.5, 1200.5) < found.upper["prevalence"][0] < stats.beta.ppf(0.975, 0.5, 4.5)
    assert found.lower["prevalence"][1] > 0.03
    assert "2 not identified" in repr(found)


def test_one_cluster_says_that_the_prior_decides():
    with pytest.warns(jp.Notice, match="rest on the prior"):
        result = jp.bayes.posterior(jp.Clustered(), jp.Pools(50, 6, 2), method="quadrature")
    lower, upper = result.quantile([0.025, 0.975])
    assert lower < 1 - (4 / 6) ** (1 / 50) < upper


@pytest.mark.parametrize("model", [jp.Independent(), jp.Clustered()], ids=repr)
def test_the_defaults_do_not_swamp_a_rare_trait(model):
    pools = jp.Pools(100, 30, [0] * 22 + [1] * 7 + [2])  # 9 positive pools among 90,000 individuals
    median, lower, upper = limits(jp.bayes.credible_interval(model, pools))
    assert 0.9e-4 < median < 1.15e-4
    assert 4e-5 < lower < upper < 2.5e-4


def test_a_model_of_ones_own_gets_stated_defaults():
    def log_likelihood(params, data):
        return data.cluster_log_likelihood(params["prevalence"]).sum() - (params["shift"] - 300) ** 2 / 0.02

    bounds, start = {"prevalence": (0, 1), "shift": (None, None)}, {"prevalence": 0.1, "shift": 0.0}
    model = jp.CustomModel(log_likelihood, bounds=bounds, start=start)
    result = jp.bayes.posterior(model, jp.Pools(1, 20, [3, 4]), method="quadrature")
    np.testing.assert_allclose(result.quantile(QUANTILES), stats.beta.ppf(QUANTILES, 7.5, 33.5), rtol=1e-4)
    np.testing.assert_allclose(
        result.quantile(QUANTILES, parameter="shift"), stats.norm.ppf(QUANTILES, 300, 0.1), atol=1e-3
    )
    assert result.prior == "prevalence ~ Beta(0.5, 0.5); shift ~ StudentT(3, 0, 10)"
    with pytest.raises(jp.InputError, match="sum over independent clusters"):
        result.pointwise_log_likelihood()


@pytest.mark.slow
def test_the_joint_jeffreys_prior_is_that_of_the_information():
    pools = jp.Pools(4, 3, [0, 0, 0, 1, 1, 3])
    x, y = np.linspace(-9, 5, 141), np.linspace(-16, 20, 181)
    p, d = np.meshgrid(special.expit(x), special.expit(y), indexing="ij")
    params = {"prevalence": p, "correlation": d}
    root = np.sqrt(abs(np.linalg.det(jp.fisher_information(jp.Clustered(), params, pools))))
    density = np.exp(jp.Clustered().log_likelihood(params, pools)) * root * p * (1 - p) * d * (1 - d)
    cdf = integrate.cumulative_simpson(density.sum(1), x=x, initial=0)
    result = jp.bayes.posterior(jp.Clustered(), pools, prior="jeffreys", method="quadrature")
    np.testing.assert_allclose(result.probability_below(special.expit(x)), cdf / cdf[-1], atol=3e-4)


@pytest.mark.slow
def test_a_model_of_ones_own_has_a_jeffreys_prior_and_a_pointwise_likelihood():
    model = jp.CustomModel(
        lambda params, data: data.cluster_log_likelihood(params["prevalence"]).sum(),
        bounds={"prevalence": (0, 1)},
        start={"prevalence": 0.1},
    )
    pools = jp.Pools([5, 20, 20], 4, [1, 2, 0], cluster=["b", "a", "b"])
    own, built_in = (
        jp.bayes.posterior(m, pools, prior="jeffreys", method="quadrature") for m in (model, jp.Independent())
    )
    np.testing.assert_allclose(own.quantile(QUANTILES), built_in.quantile(QUANTILES), rtol=1e-6)
    expected = pools.cluster_log_likelihood(own.samples["prevalence"])
    np.testing.assert_allclose(own.pointwise_log_likelihood(), expected, rtol=1e-10)
    assert own.predictive(key=0).batch_shape == (6000,)


@pytest.mark.slow
@pytest.mark.parametrize(
    "data",
    [
        jp.Arrays((3, 3), [1, 0, 1], [2, 0, 0], count=[1, 3, 1], cluster=["a", "a", "b"]),
        jp.Retests([[0, 1, 2], [0], [1], [2], [3, 4, 5]], [1, 0, 1, 0, 0]),
    ],
    ids=["arrays", "retests"],
)
def test_other_protocols_with_an_uncertain_sensitivity(data):
    prior = UNIFORM | {"sensitivity": jp.bayes.Validation(correct=18, tested=20)}
    result = jp.bayes.posterior(
        jp.Independent(jp.Assay(specificity=0.98)), data, prior=prior, method="quadrature"
    )
    p, (nodes, weights) = np.linspace(0, 1, 801), special.roots_jacobi(12, 2, 18)
    models = [jp.Independent(jp.Assay(sensitivity, 0.98)) for sensitivity in (nodes + 1) / 2]
    density = weights @ np.exp([model.log_likelihood({"prevalence": p}, data) for model in models])
    cdf = integrate.cumulative_simpson(density, x=p, initial=0)
    np.testing.assert_allclose(result.probability_below(p), cdf / cdf[-1], atol=2e-4)
    first = {name: values[0] for name, values in result.samples.items()}
    total = jp.Independent(jp.Assay(first.pop("sensitivity"), 0.98)).log_likelihood(first, data)
    np.testing.assert_allclose(result.pointwise_log_likelihood()[0].sum(), total, rtol=1e-9)
    assert result.predictive(key=0).batch_shape == (6000,)


def test_a_dataset_taken_from_a_batch_keeps_only_its_own_clusters():
    batch = jp.Pools.stack(
        [jp.Pools(4, 3, [0, 1, 3], cluster=[0, 1, 1]), jp.Pools(4, 3, [0] * 9, cluster=range(9))]
    )
    result = jp.bayes.posterior(jp.Independent(), batch[0], method="quadrature")
    total = jp.Independent().log_likelihood(result.samples, batch[0])
    np.testing.assert_allclose(result.pointwise_log_likelihood().sum(1), total, rtol=1e-10)


@pytest.mark.slow
def test_tiles_serve_a_batch_of_one_design_and_keep_the_digits(monkeypatch):
    model, design = (
        jp.Clustered(jp.Assay(0.95, 0.99)),
        jp.Pools([5, 25, 50] * 8, 4, cluster=np.arange(24) // 2),
    )
    truth = {"prevalence": np.geomspace(1e-4, 0.1, 32), "correlation": np.tile([0, 0.003, 0.03, 0.3], 8)}
    surveys = jp.simulate(model, truth, design, key=0)
    with monkeypatch.context() as patch:
        patch.setattr(quadrature, "can_tile", lambda target: False)
        general = jp.bayes.credible_interval(model, surveys)
    verdicts, confirmed = [], quadrature._confirmed
    monkeypatch.setattr(quadrature, "_confirmed", lambda *x: verdicts.append(confirmed(*x)) or verdicts[-1])
    tiled = jp.bayes.credible_interval(model, surveys)
    assert np.concatenate(verdicts).mean() > 0.9
    for name in "prevalence", "correlation":
        np.testing.assert_allclose(limits(tiled, name), limits(general, name), rtol=2e-4)
