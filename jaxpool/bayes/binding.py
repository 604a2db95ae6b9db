"""A model, data and priors, checked and bound into a target."""

import copy
import dataclasses
import math
from typing import TypeAlias, TypeVar

import numpy as np

from jaxpool.assay import Assay
from jaxpool.bayes.density import Density, Marginal, Target
from jaxpool.bayes.engines.clustered_grid import ROOM
from jaxpool.bayes.hierarchy.families import BetaFamily, Family, LogitNormal, NormalFamily
from jaxpool.bayes.hierarchy.levels import Clusters, Level, nest
from jaxpool.bayes.hierarchy.likelihood import Hierarchy
from jaxpool.bayes.priors import choices
from jaxpool.bayes.priors.choices import ACCURACY, JEFFREYS, Beta, Choice, Priors
from jaxpool.bayes.priors.coordinates import Prior, shared
from jaxpool.bayes.priors.jeffreys import jeffreys_for
from jaxpool.bayes.uncertain_accuracy import STAND_IN, Accuracy, assay_at, tally_of
from jaxpool.core.batching.datasets import broadcast_batch
from jaxpool.core.precision import inside_jit
from jaxpool.core.trees import is_traced, resolve
from jaxpool.errors import InputError
from jaxpool.models.base import Model, TallyModel, check_model
from jaxpool.models.clustered.approximate import ClusteredApprox
from jaxpool.models.clustered.model import Clustered, plan_lattice
from jaxpool.models.clustered.problem import ClusteredProblem, KnownCorrelation
from jaxpool.models.coinfection.model import Coinfection
from jaxpool.models.independent import Independent
from jaxpool.models.parameters import Parameter
from jaxpool.protocols.base import Data, check_data

AnyModel: TypeAlias = Model | LogitNormal
Held = TypeVar("Held", bound=AnyModel)


@dataclasses.dataclass(frozen=True, eq=False)
class Setup:
    title: str
    model: AnyModel  # with a stand-in for each uncertain accuracy
    data: Data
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
    def hierarchy(self) -> Hierarchy | None:
        return self.target.likelihood if isinstance(self.target.likelihood, Hierarchy) else None

    @property
    def level_names(self) -> tuple[str, ...]:
        """Of the levels whose clusters have latent values."""
        return tuple(level.name for level in self.levels if self.hierarchy)

    @property
    def direct(self) -> Model:
        """The model that scores the results: with a hierarchy, those of one cluster."""
        return _direct(self.model, self.hierarchy is not None)

    @property
    def built_in(self) -> bool:
        return isinstance(self.model, TallyModel | LogitNormal)

    def prior_text(self, absent: float) -> str:
        parts = [f"{name} ~ {text}" for name, text in self.priors.items()]
        return "; ".join(parts + [f"P(absent) = {absent:g}"] * (absent > 0)).replace("~ set by", "set by")


def require_concrete(function: str, *arguments: object) -> None:
    if is_traced(arguments) or inside_jit():
        raise InputError(
            f"{function} adapts to its data, so it cannot be traced. Call it outside jit and vmap."
        )


def bounds_of(setup: Setup, label: str) -> tuple[float, float]:
    if isinstance(setup.model, Model) and label in setup.model.parameter_names:
        parameters = setup.model._parameters
        return parameters.lower[parameters.index(label)], parameters.upper[parameters.index(label)]
    return -np.inf if label == "intercept" else 0.0, np.inf if label.startswith(("intercept", "sd")) else 1.0


def set_up(model: AnyModel, data: Data, prior: Priors | None, clusters: Clusters | None = None) -> Setup:
    model = model if isinstance(model, LogitNormal) else check_model(model)._in_box()
    data, levels, title = check_data(data), list[Level](), repr(model)
    if clusters is not None and isinstance(model, Independent):
        raise InputError(
            "Independent ignores clusters. With cluster=, use Clustered() or bayes.LogitNormal()."
        )
    if broadcast_batch(data) == ():
        data, levels = nest(data, clusters)
    family = _family(model, len(levels))
    parameters = list(NormalFamily.parameters if isinstance(model, LogitNormal) else model._parameters.items)
    parameters += [Parameter("shares", shape=(len(levels),))] * (len(levels) > 1)
    names = tuple(parameter.name for parameter in parameters)
    given = choices.given_priors(
        prior, names, isinstance(model, Clustered | ClusteredApprox) and "correlation" in names
    )
    uncertain = tuple(name for name in ACCURACY if name in given and name not in names)
    model = _with_stand_ins(model, uncertain)
    direct = _direct(model, family is not None)
    data = direct._check(data)
    flat = data._take(np.arange(math.prod(data.batch_shape)))

    chosen = _defaults(model, data, family, len(levels), uncertain) | given
    made = {p.name: choices.term_for(p, chosen[p.name]) for p in parameters + list(map(Parameter, uncertain))}
    flat_names = [name for name in made if choices.is_jeffreys(chosen[name])]
    jeffreys = jeffreys_for(model, flat, flat_names) if flat_names else None
    if family:
        accuracy = Accuracy.of(model.assay, flat, uncertain, "ordered")
        likelihood: Density = Hierarchy.of(family, tally_of(flat, model.assay, "ordered"), accuracy, levels)
    else:
        likelihood = marginal(direct, flat, uncertain)
    target = Target(Prior(shared(tuple(term for term, _ in made.values())), jeffreys), likelihood)
    return Setup(
        title, model, data, levels, uncertain, target, {name: text for name, (_, text) in made.items()}
    )


def marginal(model: Model, flat: Data, uncertain: tuple[str, ...], *, absent: bool = False) -> Marginal:
    accuracy = Accuracy.of(model.assay, flat, uncertain, "clusters" if model._by_cluster else "any")
    problem = resolve(model._bind(flat))
    if not isinstance(model, Clustered) or uncertain or absent:
        return Marginal(problem, accuracy, model._parameters, absent)
    assert isinstance(problem, ClusteredProblem | KnownCorrelation)
    lattice = plan_lattice(flat, model.assay, problem.tally, model.largest_correlation or 1.0, room=ROOM)
    return Marginal(problem.on(lattice), accuracy, model._parameters, absent, can_tabulate=True)


def _direct(model: AnyModel, latent: bool) -> Model:
    return Independent(model.assay) if latent or isinstance(model, LogitNormal) else model


def _family(model: AnyModel, levels: int) -> Family | None:
    """The family of the latent values, or None if the model's own likelihood serves."""
    if isinstance(model, LogitNormal):
        return NormalFamily
    if levels > 1 and not isinstance(model, Clustered):
        raise InputError(f"Nested clusters need Clustered() or bayes.LogitNormal(), not {model!r}.")
    if levels > 1 and "correlation" not in model.parameter_names:
        raise InputError(
            "Nested clusters have a correlation at each level, so one cannot be held. "
            "Give largest_correlation, which bounds them all."
        )
    return BetaFamily if levels > 1 else None


def _with_stand_ins(model: AnyModel, uncertain: tuple[str, ...]) -> AnyModel:
    if not uncertain:
        return model
    if isinstance(model, ClusteredApprox):
        raise InputError(
            f"ClusteredApprox assumes a perfect assay. For a prior on {uncertain[0]}, use Clustered."
        )
    if not isinstance(model, TallyModel | LogitNormal):
        raise InputError(f"To put a prior on {uncertain[0]}, make it one of the parameters of {model!r}.")
    return with_assay(model, assay_at(model.assay, dict.fromkeys(uncertain, STAND_IN)))


def with_assay(model: Held, assay: Assay) -> Held:
    model = copy.copy(model)
    model.assay = assay
    return model


def _defaults(
    model: AnyModel, data: Data, family: Family | None, levels: int, uncertain: tuple[str, ...]
) -> dict[str, Choice]:
    if family and levels > 1:
        import numpyro.distributions as dist

        return family.defaults() | {"shares": dist.Dirichlet(np.ones(levels))}
    if family or isinstance(model, Clustered | ClusteredApprox):
        return (family or BetaFamily).defaults()
    if isinstance(model, Independent):
        return {"prevalence": JEFFREYS if data._trials is not None and not uncertain else Beta(0.5, 0.5)}
    if isinstance(model, Coinfection):  # Dirichlet(1/2) on the four states, which treats the two alike
        return {"first": Beta(1, 1), "second_if_not_first": Beta(0.5, 0.5), "second_if_first": Beta(0.5, 0.5)}
    parameters = _direct(model, False)._parameters
    start = parameters.unpack(np.array(getattr(model, "_start", np.zeros(len(parameters.labels)))))
    return {item.name: choices.vague(item, float(np.mean(start[item.name]))) for item in parameters.items}
