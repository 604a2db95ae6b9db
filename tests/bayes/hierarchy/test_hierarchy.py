import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import jaxpool as jp
from jaxpool.bayes.hierarchy.levels import nest

LEVELS = {"village": list("aabbcc"), "site": [1, 2, 1, 2, 1, 2]}
POOLS = jp.Pools(3, 4, [0, 1, 3, 2, 0, 0])


def test_a_label_names_a_site_only_within_its_village():
    data, (villages, sites) = nest(
        jp.Pools(5, 1, [0, 1, 0, 0]), {"village": list("babb"), "site": [1, 1, 2, 1]}
    )
    assert villages.labels == ["a", "b"]
    assert sites.labels == [("a", 1), ("b", 1), ("b", 2)]
    assert sites.parent.tolist() == [0, 1, 1]
    assert data.cluster_index.tolist() == [1, 0, 2, 1]


def weighted_prior_draws(family, number=1_000_000):
    """Importance sampling from the prior, which shares no code with the sampler."""
    generator = np.random.default_rng(0)
    share = generator.random((number, 1))
    if family == "beta":
        p, d = generator.beta(2, 8, (number, 1)), generator.beta(2, 6, (number, 1))
        outer, inner = 1 / (d * share) - 1, (1 - d * share) / (d * (1 - share)) - 1
        villages = np.clip(generator.beta(p * outer, (1 - p) * outer, (number, 3)), 1e-100, 1 - 1e-16).repeat(
            2, 1
        )
        sites = generator.beta(villages * inner, (1 - villages) * inner)
        values = {"prevalence": p, "correlation_village": d * share, "correlation_site": d}
    else:
        mean, sd = generator.normal(-2, 1, (number, 1)), abs(generator.normal(0, 1.5, (number, 1)))
        villages = generator.normal(mean, sd * np.sqrt(share), (number, 3)).repeat(2, 1)
        sites = special.expit(generator.normal(villages, sd * np.sqrt(1 - share)))
        values = {"intercept": mean, "sd": sd, "sd_village": sd * np.sqrt(share)}
    weights = stats.binom.pmf(POOLS.positive, 4, 1 - (1 - sites) ** 3).prod(1)
    return values, sites, weights


def check_against_weights(result, family, agrees):
    values, sites, weights = weighted_prior_draws(family)
    for name, drawn in values.items():
        agrees(result, name, lambda x, drawn=drawn: weights @ (drawn < x) / weights.sum())
    own = result.cluster_prevalence(key=0)
    assert np.all(abs(own.mean(0) - weights @ sites / weights.sum()) < 4 * own.std(0) / np.sqrt(1000))
    return weights.mean()


@pytest.mark.slow
def test_nested_betas(agrees):
    prior = {"prevalence": dist.Beta(2, 8), "correlation": dist.Beta(2, 6)}
    result = jp.bayes.posterior(jp.Clustered(), POOLS, cluster=LEVELS, prior=prior, key=0)
    evidence = check_against_weights(result, "beta", agrees)
    with jax.enable_x64(True):
        assert result._present.log_evidence() == pytest.approx(np.log(evidence), abs=0.05)
    assert result.clusters["site"][2] == ("b", 1)

    samples, villages = result.samples, result.cluster_prevalence(key=0, cluster="village")
    inner = (samples["correlation_site"] - samples["correlation_village"]) / (
        1 - samples["correlation_village"]
    )
    expected = jp.Clustered().log_likelihood(
        {"prevalence": villages[:200, 1], "correlation": inner[:200]}, jp.Pools(3, 4, 3)
    )
    np.testing.assert_allclose(result.pointwise_log_likelihood()[:200, 2], expected, atol=2e-3)


@pytest.mark.slow
def test_nested_normals(agrees):
    prior = {"intercept": dist.Normal(-2, 1), "sd": dist.HalfNormal(1.5)}
    result = jp.bayes.posterior(jp.bayes.LogitNormal(), POOLS, cluster=LEVELS, prior=prior, key=0)
    check_against_weights(result, "normal", agrees)

    first = {name: values[0] for name, values in result.samples.items()}
    z, weights = special.roots_hermitenorm(100)
    p, weights = (
        special.expit(first["intercept"] + first["sd_village"] * z[:, None] + first["sd_site"] * z),
        weights / weights.sum(),
    )
    mean = weights @ p @ weights
    correlations = np.array([weights @ (p @ weights - mean) ** 2, weights @ (p - mean) ** 2 @ weights]) / (
        mean * (1 - mean)
    )
    found = [first[name] for name in ("prevalence", "correlation_village", "correlation_site")]
    np.testing.assert_allclose(found, [mean, *correlations], rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("model", [jp.Clustered(), jp.bayes.LogitNormal()], ids=repr)
def test_new_clusters_have_the_stated_mean_and_correlations(model):
    pools = jp.Pools(1, 12, [0, 1, 5, 3, 0, 0])
    result = jp.bayes.posterior(model, pools, cluster=LEVELS, key=0, target_acceptance=0.99)
    share, p = result.predictive(key=0).positive / 12, result.samples["prevalence"]
    expected = {
        "prevalence": (share.mean(1), p),
        "village": (
            (share[:, ::2] * share[:, 1::2]).mean(1),
            p**2 + p * (1 - p) * result.samples["correlation_village"],
        ),
        "site": (
            (share * (12 * share - 1) / 11).mean(1),
            p**2 + p * (1 - p) * result.samples["correlation_site"],
        ),
    }
    for found, wanted in expected.values():
        assert abs(np.mean(found - wanted)) < 4 * np.std(found - wanted) / np.sqrt(len(p))


@pytest.mark.slow
@pytest.mark.parametrize("case", [4, 5, 6])
def test_logit_normal_reference_cases(case, reference, example):
    case = reference("bayes")["cases"][case]
    rows = example if case["subset"] == "all" else example.query(case["subset"])
    levels, pools = list(case["ICC"]), jp.Pools(rows.NumInPool, 1, rows.Result)
    result = jp.bayes.posterior(jp.bayes.LogitNormal(), pools, cluster=rows[levels], key=0)
    quantiles = {"prevalence": [case[name] for name in ("CrILow", "PrevBayes", "CrIHigh")]}
    for level in levels:
        name = "correlation" if len(levels) == 1 else f"correlation_{level}"
        quantiles[name] = [case[field][level] for field in ("ICC_CrILow", "ICC", "ICC_CrIHigh")]
    for name, theirs in {"intercept": "Intercept", "sd": "total_group_sd"}.items():
        quantiles[name] = [case["parameters"][theirs][field] for field in ("2.5%", "50%", "97.5%")]
    probabilities, ess = (
        np.array([0.025, 0.5, 0.975]),
        min(each["ess_bulk"] for each in case["parameters"].values()),
    )
    error = np.sqrt(probabilities * (1 - probabilities) * (1 / ess + 1 / result.summary().ess.min()))
    for name, values in quantiles.items():
        assert np.all(abs(result.probability_below(values, parameter=name) - probabilities) < 3.5 * error), (
            name
        )


@pytest.mark.slow
def test_svi_is_close_to_quadrature_on_many_clusters():
    data = jp.simulate(
        jp.Clustered(), {"prevalence": 0.02, "correlation": 0.03}, jp.Pools(10, [8] * 300), key=0
    )
    exact, approximate = (
        jp.bayes.posterior(jp.Clustered(), data, key=0, method=m).summary() for m in ("quadrature", "svi")
    )
    assert (abs(approximate["median"] - exact["median"]) < 0.15 * exact.sd).all()
    np.testing.assert_allclose(approximate.sd, exact.sd, rtol=0.12)


@pytest.mark.slow
def test_svi_recovers_a_large_hierarchy():
    generator = np.random.default_rng(0)
    logits = -3 + generator.normal(0, 0.8, 150).repeat(6) + generator.normal(0, 0.5, 900)
    pools = jp.Pools(10, 12, generator.binomial(12, 1 - special.expit(-logits) ** 10))
    levels = {"village": np.arange(900) // 6, "site": np.arange(900) % 6}
    result = jp.bayes.posterior(jp.bayes.LogitNormal(), pools, cluster=levels, method="svi", key=0)
    table = result.summary().loc[["intercept", "sd_village", "sd_site"]]
    assert (abs(table["median"] - [-3, 0.8, 0.5]) < 3 * table.sd).all()
    assert (table.sd < 0.1).all()
    assert "approximation" in repr(result)
    with pytest.warns(jp.Notice, match="Raise steps"):
        jp.bayes.posterior(jp.bayes.LogitNormal(), pools, cluster=levels, method="svi", key=0, steps=20)
