import sys

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, special, stats

import jaxpool as jp
from jaxpool.bayes.binding import set_up
from jaxpool.bayes.engines import diagnostics
from jaxpool.core.trees import pick


@pytest.fixture(scope="module")
def seeds():
    return jp.bayes.posterior(jp.Clustered(), jp.datasets.seed_health(), key=jax.random.key(0))


def check_against_quadrature(result, data, agrees):
    exact = jp.bayes.posterior(jp.Clustered(), data, method="quadrature")
    table = result.summary()
    assert result.divergences == 0
    assert (table.r_hat < 1.01).all()
    assert (table.ess > 1000).all()
    for name in table.index:
        agrees(result, name, lambda x, name=name: exact.probability_below(x, parameter=name))


def test_seed_health_agrees_with_quadrature(seeds, agrees):
    check_against_quadrature(seeds, jp.datasets.seed_health(), agrees)
    assert seeds.samples["prevalence"].shape == (6000,)
    assert "Beta(0.5, 0.5)" in repr(seeds)
    assert "<table>" in seeds._repr_html_()


@pytest.mark.slow
@pytest.mark.parametrize("simulated", [False, True])
def test_maize_agrees_with_quadrature(simulated, agrees):
    data = jp.datasets.maize(simulated=simulated)
    check_against_quadrature(jp.bayes.posterior(jp.Clustered(), data, key=0), data, agrees)


@pytest.mark.slow
@pytest.mark.parametrize("positive", [0, 6])
def test_pools_that_all_agree(positive, agrees):
    data = jp.Pools(50, 6, [positive] * 30)
    result = jp.bayes.posterior(jp.Clustered(), data, key=0, target_acceptance=0.99)
    check_against_quadrature(result, data, agrees)
    assert f"only {'a lower' if positive else 'an upper'} limit" in repr(result)


@pytest.mark.slow
def test_ranks_of_the_truth_are_uniform():
    """Simulation-based calibration (Talts et al., 2018), with data drawn by NumPy."""
    generator, number = np.random.default_rng(1), 32
    truth = {"prevalence": generator.beta(2, 150, number), "correlation": generator.beta(1, 40, number)}
    total = 1 / truth["correlation"][:, None] - 1
    own = generator.beta(
        truth["prevalence"][:, None] * total, (1 - truth["prevalence"][:, None]) * total, (number, 30)
    )
    positive = generator.binomial(6, 1 - (1 - own) ** 50)
    prior, ranks = {"prevalence": dist.Beta(2, 150), "correlation": dist.Beta(1, 40)}, []
    for i in range(number):
        with pytest.warns(jp.Notice):
            result = jp.bayes.posterior(
                jp.Clustered(),
                jp.Pools(50, 6, positive[i]),
                prior=prior,
                key=i,
                chains=1,
                draws=100,
                warmup=100,
            )
        ranks.append([result.probability_below(truth[name][i], parameter=name) for name in truth])
    assert all(stats.kstest(column, "uniform").pvalue > 0.005 for column in np.transpose(ranks))

    found = jp.bayes.credible_interval(jp.Clustered(), jp.Pools(50, 6, positive), prior=prior, level=0.5)
    for name, values in truth.items():
        covered = (found.lower[name] < values) & (values < found.upper[name])
        assert stats.binomtest(int(covered.sum()), number, 0.5).pvalue > 0.005


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [None, 0.01])
def test_the_samplers_density_and_its_gradient_are_those_of_the_likelihood(correlation, x64):
    pools = jp.Pools([1, 10, 50, 200] * 3, 5, [0, 0, 1, 5, 0, 2, 5, 5, 0, 0, 0, 0], np.arange(12) // 2)
    target = set_up(jp.Clustered(jp.Assay(0.9, 1), correlation=correlation), pools, None).target
    points = np.random.default_rng(0).uniform([-16, -25], [6, 8], (200, 2))[:, : target.size]
    fast, general = (
        jax.jit(jax.vmap(jax.value_and_grad(pick(each, 0).log_density)))(points)
        for each in (target.tabulated(), target)
    )
    np.testing.assert_allclose(fast[0], general[0], rtol=1e-9)
    np.testing.assert_allclose(fast[1], general[1], rtol=1e-5, atol=1e-6)


def test_a_short_run_says_what_to_do_and_repeats_exactly(seeds, capsys):
    def run(key, **options):
        with pytest.warns(jp.Notice, match="Raise (warmup and )?draws"):
            return jp.bayes.posterior(
                jp.Clustered(), jp.datasets.seed_health(), key=key, draws=30, chains=2, **options
            )

    first = run(3)
    assert capsys.readouterr() == ("", "")
    assert not first.converged
    assert "Raise draws" in repr(first)
    np.testing.assert_array_equal(
        first.samples["prevalence"], run(jax.random.key(3), progress=True).samples["prevalence"]
    )
    assert "100%" in capsys.readouterr().err
    assert not np.array_equal(first.samples["prevalence"], run(4).samples["prevalence"])


def test_divergences_are_reported(seeds):
    with pytest.warns(jp.Notice) as caught:
        result = jp.bayes.posterior(
            jp.Clustered(), jp.datasets.seed_health(), key=0, target_acceptance=0.1, chains=1
        )
    assert result.summary().divergences.iloc[0] == result.divergences > 0
    assert "Raise target_acceptance" in str(caught[0].message)


def test_diagnostics_see_correlation_and_disagreement():
    noise = np.random.default_rng(0).standard_normal((4, 5000))
    chains = noise.copy()
    for i in range(1, 5000):
        chains[:, i] += 0.6 * chains[:, i - 1]
    assert diagnostics.mixing(np.exp(chains)).ess == pytest.approx(20_000 * 0.4 / 1.6, rel=0.1)
    assert diagnostics.mixing(noise).r_hat < 1.002
    assert diagnostics.mixing(noise * np.array([[1], [1], [1], [3]])).r_hat > 1.05


def test_each_cluster_follows_its_exact_conditional(seeds):
    pools, drawn = jp.datasets.seed_health(), seeds.cluster_prevalence(key=0)
    total = 1 / seeds.samples["correlation"] - 1
    a, b = seeds.samples["prevalence"] * total, (1 - seeds.samples["prevalence"]) * total
    assert drawn.shape == (6000, 15)
    for row in (0, 1, 4, 10, 14):
        size, count, positive = pools.size[row], pools.count[row], pools.positive[row]
        # Expanding (1 - q^k)^x makes the conditional a signed mixture of betas.
        j = np.arange(positive + 1)[:, None]
        shifted = b + size * (count - positive + j)
        weights = (
            (-1.0) ** j
            * special.comb(positive, j)
            * np.exp(special.betaln(a, shifted) - special.betaln(a, b))
        )
        ranks = (weights * stats.beta.cdf(drawn[:, row], a, shifted)).sum(0) / weights.sum(0)
        assert stats.kstest(ranks, "uniform").pvalue > 0.001


def test_predictions_have_the_right_means(seeds):
    pools, samples = jp.datasets.seed_health(), seeds.samples
    total = 1 / samples["correlation"][:, None] - 1
    a, b = samples["prevalence"][:, None] * total, (1 - samples["prevalence"][:, None]) * total
    clean = {
        "new": np.exp(special.betaln(a, b + pools.size) - special.betaln(a, b)),
        "same": (1 - seeds.cluster_prevalence(key=1)) ** pools.size,
    }
    for clusters, chance in clean.items():
        drawn = seeds.predictive(key=2, clusters=clusters).positive
        assert np.all(
            abs(drawn.mean(0) - pools.count * (1 - chance.mean(0))) < 5 * drawn.std(0) / np.sqrt(6000)
        )


def test_arviz_gets_chains_and_a_log_likelihood_by_cluster(seeds, cluster_probability):
    converted = seeds.to_arviz()
    logs = converted.log_likelihood["results"]
    assert logs.dims == ("chain", "draw", "cluster")
    assert logs.shape == (4, 1500, 15)
    expected = cluster_probability(4, 10, 10, seeds.samples["prevalence"], seeds.samples["correlation"])
    np.testing.assert_allclose(logs.values[:, :, 10].ravel(), np.log(expected), rtol=1e-7)
    assert not converted.sample_stats["diverging"].values.any()
    ess = sys.modules["arviz"].ess(converted)["prevalence"]
    assert float(ess) == pytest.approx(seeds.summary().ess["prevalence"], rel=0.03)


def test_a_missing_arviz_says_what_to_install(seeds, monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match="pip install arviz"):
        seeds.to_arviz()


@pytest.mark.slow
def test_a_model_of_ones_own_with_an_array_of_parameters(agrees):
    def log_likelihood(params, data):
        return jax.numpy.trace(data.cluster_log_likelihood(params["rates"]))

    model = jp.CustomModel(log_likelihood, bounds={"rates": (0, 1)}, start={"rates": np.full(3, 0.1)})
    prior = {"rates": dist.Beta(np.array([1.0, 2, 3]), 4.0)}
    result = jp.bayes.posterior(model, jp.Pools(5, 10, [0, 0, 0]), prior=prior, key=0)
    assert result.parameter_names == ("rates[0]", "rates[1]", "rates[2]")
    for i in range(3):
        assert (
            abs(result.samples["rates"][:, i].mean() - (i + 1) / (i + 55))
            < 4 * stats.beta.std(i + 1, 54) / 30
        )


@pytest.mark.slow
def test_clusters_with_an_uncertain_sensitivity(agrees):
    pools, prior = jp.datasets.seed_health(), {"prevalence": dist.Beta(1, 9), "correlation": dist.Beta(1, 4)}
    result = jp.bayes.posterior(jp.Clustered(), pools, prior=prior | {"sensitivity": dist.Beta(16, 4)}, key=0)
    x, y = np.linspace(-7, 1, 81), np.linspace(-12, 3, 46)
    p, d = np.meshgrid(special.expit(x), special.expit(y), indexing="ij")
    nodes, weights = special.roots_jacobi(5, 3, 15)
    logs = [
        jp.Clustered(jp.Assay(se)).log_likelihood({"prevalence": p, "correlation": d}, pools)
        for se in (nodes + 1) / 2
    ]
    density = np.tensordot(weights, np.exp(logs), 1) * p * (1 - p) ** 9 * d * (1 - d) ** 4
    cdf = integrate.cumulative_simpson(density.sum(1), x=x, initial=0)
    agrees(result, "prevalence", lambda value: np.interp(special.logit(value), x, cdf / cdf[-1]))


def test_the_jeffreys_default_by_nuts(agrees):
    result = jp.bayes.posterior(jp.Independent(), jp.Pools(1, 5000, 0), key=0)
    agrees(result, "prevalence", stats.beta(0.5, 5000.5).cdf)
    assert result.prior == "prevalence ~ Jeffreys"


@pytest.mark.slow
@pytest.mark.parametrize("case", range(3))
def test_independent_reference_cases(case, reference, example):
    case = reference("bayes")["cases"][case]
    rows = example if case["subset"] == "all" else example.query(case["subset"])
    prior = "jeffreys" if case["prior"].startswith("Jeffreys") else {"prevalence": dist.Beta(1, 1)}
    result = jp.bayes.posterior(
        jp.Independent(), jp.Pools(rows.NumInPool, 1, rows.Result), prior=prior, key=0
    )
    row = result.summary().loc["prevalence"]
    assert abs(row["mean"] - case["check"]["mean"]) < 4 * row.sd / np.sqrt(row.ess)
