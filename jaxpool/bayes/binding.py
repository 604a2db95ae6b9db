"""A model, data and priors, checked and bound into a target."""

import copy
import dataclasses
import math
from typing import Any

import numpy as np

from jaxpool.assay import Assay
from jaxpool.bayes.density import Marginal, Target
from jaxpool.bayes.hierarchy.families import BetaFamily, LogitNormal, NormalFamily
from jaxpool.bayes.hierarchy.levels import Level, nest
from jaxpool.bayes.hierarchy.likelihood import Hierarchy
from jaxpool.bayes.priors import choices as priors
from jaxpool.bayes.priors.choices import ACCURACY, JEFFREYS, Beta
from jaxpool.bayes.priors.coordinates import Prior, shared
from jaxpool.bayes.priors.jeffreys import jeffreys_for
from jaxpool.bayes.uncertain_accuracy import STAND_IN, Accuracy, assay_at, tally_of
from jaxpool.core.batching import broadcast_batch
from jaxpool.core.precision import inside_jit
from jaxpool.core.trees import Values, is_traced
from jaxpool.errors import InputError
from jaxpool.models.base import TallyModel, check_model
from jaxpool.models.clustered.approximate import ClusteredApprox
from jaxpool.models.clustered.model import Clustered
from jaxpool.models.independent import Independent
from jaxpool.models.parameters import Parameter
from jaxpool.protocols.base import Data, check_data
from jaxpool.protocols.pools.data import Pools


@dataclasses.dataclass(frozen=True, eq=False)
class Setup:
    title: str
    model: Any  # with a stand-in for each uncertain accuracy
    data: Any
    levels: list[Level]  # empty for a batch
    uncertain: tuple[str, ...]
    target: Target
    priors: dict[str, str]

    @property
    def total(self) -> int:
        return math.prod(self.data.batch_shape)

    @property
    def flat(self) -> Data:
        return self.data._take(np.arange(self.total))

    @property
    def hierarchical(self) -> bool:
        return isinstance(self.target.likelihood, Hierarchy)

    @property
    def built_in(self) -> bool:
        return isinstance(self.model, TallyModel | LogitNormal)

    def prior_text(self, absent: float) -> str:
        parts = [f"{name} ~ {text}" for name, text in self.priors.items()]
        return "; ".join(parts + [f"P(absent) = {absent:g}"] * (absent > 0)).replace("~ set by", "set by")


def require_concrete(function: str, *arguments: Any) -> None:
    if is_traced(arguments) or inside_jit():
        raise InputError(
            f"{function} adapts to its data, so it cannot be traced. Call it outside jit and vmap."
        )


def bounds_of(setup: Setup, label: str) -> tuple[float, float]:
    if not setup.built_in:
        parameters = setup.model._parameters
        return parameters.lower[parameters.index(label)], parameters.upper[parameters.index(label)]
    return -np.inf if label == "intercept" else 0.0, np.inf if label.startswith(("intercept", "sd")) else 1.0


def set_up(model: Any, data: Any, prior: Any, clusters: Any = None) -> Setup:
    model = model if isinstance(model, LogitNormal) else check_model(model)
    data, levels, title = check_data(data), list[Level](), repr(model)
    if clusters is not None and isinstance(model, Independent):
        raise InputError(
            "Independent ignores clusters. With cluster=, use Clustered() or bayes.LogitNormal()."
        )
    if broadcast_batch(data) == ():
        data, levels = nest(data, clusters)
    family = _family(model, len(levels))
    parameters = list(family.parameters if family else model._parameters.items)
    parameters += [Parameter("shares", shape=(len(levels),))] * (len(levels) > 1)
    names = tuple(parameter.name for parameter in parameters)
    given = priors.given_priors(prior, names)
    uncertain = tuple(name for name in ACCURACY if name in given and name not in names)
    model = _with_stand_ins(model, uncertain)
    data = (Independent(model.assay) if family else model)._check(data)
    flat = data._take(np.arange(math.prod(data.batch_shape)))

    chosen = _defaults(model, data, family, len(levels), uncertain) | given
    made = {p.name: priors.term_for(p, chosen[p.name]) for p in parameters + list(map(Parameter, uncertain))}
    flat_names = [name for name in made if priors.is_jeffreys(chosen[name])]
    jeffreys = jeffreys_for(model, flat, flat_names) if flat_names else None
    if family:
        accuracy = Accuracy.of(model.assay, flat, uncertain, "ordered")
        likelihood: Any = Hierarchy.of(family, tally_of(flat, model.assay, "ordered"), accuracy, levels)
    else:
        likelihood = marginal(model, flat, uncertain)
    target = Target(Prior(shared(tuple(term for term, _ in made.values())), jeffreys), likelihood)
    return Setup(
        title, model, data, levels, uncertain, target, {name: text for name, (_, text) in made.items()}
    )


def marginal(model: Any, flat: Data, uncertain: tuple[str, ...], *, absent: bool = False) -> Marginal:
    accuracy = Accuracy.of(model.assay, flat, uncertain, "clusters" if model._by_cluster else "any")
    problem = model._bind(flat)
    if isinstance(model, Clustered) and isinstance(flat, Pools) and flat.batch_shape == (1,):
        # A list of every outcome suits a batch. One dataset may have far fewer clusters.
        listed = model._problem(tally_of(flat, model.assay, "ordered"), flat)
        problem = min(problem, listed, key=lambda each: each.cost)
    return Marginal(problem, accuracy, model._parameters, absent)


def _family(model: Any, levels: int) -> Any:
    """The family of the latent values, or None if the model's own likelihood serves."""
    if isinstance(model, LogitNormal):
        return NormalFamily
    if levels > 1 and not isinstance(model, Clustered):
        raise InputError(f"Nested clusters need Clustered() or bayes.LogitNormal(), not {model!r}.")
    return BetaFamily if levels > 1 else None


def _with_stand_ins(model: Any, uncertain: tuple[str, ...]) -> Any:
    if not uncertain:
        return model
    if isinstance(model, ClusteredApprox):
        raise InputError(
            f"ClusteredApprox assumes a perfect assay. For a prior on {uncertain[0]}, use Clustered."
        )
    if not isinstance(model, TallyModel | LogitNormal):
        raise InputError(f"To put a prior on {uncertain[0]}, make it one of the parameters of {model!r}.")
    return with_assay(model, assay_at(model.assay, dict.fromkeys(uncertain, STAND_IN)))


def with_assay(model: Any, assay: Assay) -> Any:
    model = copy.copy(model)
    model.assay = assay
    return model


def _defaults(model: Any, data: Data, family: Any, levels: int, uncertain: tuple[str, ...]) -> dict[str, Any]:
    if levels > 1:
        import numpyro.distributions as dist

        return family.defaults() | {"shares": dist.Dirichlet(np.ones(levels))}
    if family or isinstance(model, Clustered | ClusteredApprox):
        return (family or BetaFamily).defaults()
    if isinstance(model, Independent):
        return {"prevalence": JEFFREYS if isinstance(data, Pools) and not uncertain else Beta(0.5, 0.5)}
    parameters = model._parameters
    start: Values = parameters.unpack(np.array(getattr(model, "_start", np.zeros(len(parameters.labels)))))
    return {item.name: priors.vague(item, float(np.mean(start[item.name]))) for item in parameters.items}
