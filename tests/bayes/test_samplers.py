"""Each sampler against the density that it is meant to follow."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, stats

import jaxpool as jp
from jaxpool.bayes.engines.svi import Normal
from jaxpool.bayes.hierarchy.families import BetaFamily, NormalFamily

UNSURE = {"prior": {"sensitivity": dist.Beta(4, 2), "prevalence": dist.Beta(2, 4)}, "absent": 0.4}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "data", "options"),
    [
        (jp.Clustered(), jp.Pools([2, 3, 1], 2, [1, 2, 0], cluster=[0, 0, 1]), {}),
        (jp.ClusteredApprox(), jp.Pools(3, 3, [1, 3]), {}),
        (jp.Independent(), jp.Pools([2, 5], 2, 0), UNSURE),
        (jp.Independent(), jp.Retests([[0, 1], [0], [1]], [0, 0, 0]), UNSURE),
        (jp.Independent(), jp.Arrays((2, 2), 0, 0), UNSURE),
    ],
    ids=["clustered", "approximate", "pools", "retests", "arrays"],
)
def test_predictions_follow_the_likelihood_of_the_draws(model, data, options, x64):
    result = jp.bayes.posterior(model, data, method="quadrature", draws=500, **options)
    outcomes, counts = np.unique(result.predictive(key=0)._results, axis=0, return_counts=True)

    def probabilities(draw):
        own = type(model)(jp.Assay(draw["sensitivity"])) if options else model
        params = {name: draw[name] for name in model.parameter_names}
        return jax.numpy.exp(jp.bayes.Likelihood(own, params, data).log_prob(outcomes))

    expected = np.sum(jax.jit(jax.vmap(probabilities))(result.samples), axis=0)
    assert expected.sum() == pytest.approx(2000, abs=10)  # what was never drawn is rare
    assert stats.chisquare(counts, expected * 2000 / expected.sum()).pvalue > 0.001


@pytest.mark.parametrize(("family", "setting"), [(BetaFamily, 0.7), (NormalFamily, 1.5)])
def test_a_family_draws_from_the_density_of_its_latent_values(family, setting, x64):
    latent, parent = np.linspace(-15, 15, 4000), np.full(4000, -1.0)
    evidence = family.evidence(np.tile([[1.0], [4.0]], 4000))
    logits, logs = jax.jit(family.place)(latent, parent, setting, evidence)
    total = integrate.cumulative_trapezoid(np.exp(logs), latent, initial=0)
    assert total[-1] == pytest.approx(1, abs=1e-5)
    drawn = jax.jit(family.draw)(jax.random.key(0), parent, setting)
    assert stats.kstest(np.interp(drawn, logits, total), "uniform").pvalue > 0.001


def test_the_variational_draws_have_the_entropy_that_was_optimised():
    generator = np.random.default_rng(0)
    guide = Normal(generator.normal(size=5), generator.normal(size=5), generator.normal(size=(5, 2)))
    root = guide.place(np.eye(5)) - guide.mean
    assert np.linalg.slogdet(root)[1] == pytest.approx(guide.log_scale.sum())
