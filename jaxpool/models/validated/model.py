"""A survey and its validation studies, as one likelihood."""

import copy
import dataclasses
from typing import NoReturn, Self

import jax
import numpy as np

from jaxpool.assay import Assay
from jaxpool.core.arrays import AnyArray
from jaxpool.core.trees import is_traced, namespace
from jaxpool.errors import InputError
from jaxpool.models.base import Model
from jaxpool.models.clustered.model import Clustered
from jaxpool.models.independent import Independent
from jaxpool.models.parameters import Parameter, Parameters
from jaxpool.models.validated.problem import ValidatedProblem
from jaxpool.models.validated.study import Validation
from jaxpool.protocols.base import Data, check_data, describe

_Studies = tuple[tuple[str, Validation], ...]
_STAND_IN = np.array(1 - 1e-6)  # any value will do that keeps a tally from the shortcuts of a perfect assay


@jax.tree_util.register_pytree_node_class
class Validated(Model):
    """A model whose sensitivity or specificity is estimated too, from the counts of a validation study.

    Each becomes a further parameter, and its counts a binomial term of the likelihood. A profile interval or
    a likelihood-ratio test of the prevalence then allows for the uncertain accuracy, with no prior.

    Args:
        model: `Independent` or `Clustered`. Its assay gives any accuracy that is taken as known.
        sensitivity: The known positives that were tested, and how many of them tested positive.
        specificity: Likewise for known negatives.

    >>> from jaxpool import Independent, Pools, interval
    >>> from jaxpool.bayes import Validation
    >>> model = Validated(Independent(), sensitivity=Validation(correct=45, tested=50))
    >>> print(interval(model, Pools(size=5, count=60, positive=29)).estimate.round(4))
    0.1427
    """

    def __init__(
        self,
        model: Independent | Clustered,
        *,
        sensitivity: Validation | None = None,
        specificity: Validation | None = None,
    ):
        if not isinstance(model, Independent | Clustered):
            raise InputError(f"Validated takes Independent() or Clustered(), but was given {model!r}.")
        given = {"sensitivity": sensitivity, "specificity": specificity}
        studies = tuple((name, study) for name, study in given.items() if study is not None)
        if not studies:
            raise InputError("Validated needs sensitivity=, specificity= or both.")
        for name, study in studies:
            if not isinstance(study, Validation):
                raise InputError(
                    f"{name} must be a jaxpool.bayes.Validation(correct=..., tested=...), but is {study!r}. "
                    "A known value goes in the model's Assay."
                )
            if is_traced(known := getattr(model.assay, name)) or np.any(known != 1):
                raise InputError(f"The {name} is given twice: in the model's assay, and as a Validation.")
        self._configure(model, studies)
        Assay(self.assay.sensitivity, self.assay.specificity)  # which refuses a test no better than chance

    def _configure(self, model: Independent | Clustered, studies: _Studies) -> None:
        self.model, self._studies, self._by_cluster = model, studies, model._by_cluster
        self.assay = _replaced(model.assay, {name: np.array(x.correct / x.tested) for name, x in studies})
        self._parameters = Parameters((*model._parameters.items, *(Parameter(name) for name, _ in studies)))

    def tree_flatten(self) -> tuple[tuple[Independent | Clustered], _Studies]:
        return (self.model,), self._studies

    @classmethod
    def tree_unflatten(cls, studies: _Studies, leaves: tuple[Independent | Clustered]) -> Self:
        model = object.__new__(cls)
        model._configure(leaves[0], studies)
        return model

    def __repr__(self) -> str:
        return f"Validated({self.model!r}, {', '.join(f'{name}={study}' for name, study in self._studies)})"

    @property
    def _survey(self) -> Independent | Clustered:
        model = copy.copy(self.model)
        model.assay = _replaced(model.assay, {name: _STAND_IN for name, _ in self._studies})
        return model

    def _check(self, data: Data) -> Data:
        if not check_data(data)._adjustable:
            raise InputError(
                f"Validation counts work with Pools or a CustomProtocol, not with {describe(data)}. For "
                "Arrays and Retests, give them as a prior to jaxpool.bayes.posterior."
            )
        return self._survey._check(data)

    def _bind(self, data: Data) -> ValidatedProblem:
        xp = namespace(self.assay)
        least = xp.stack([xp.min(self.assay.sensitivity), xp.min(self.assay.specificity)])
        counts = np.array([(study.correct, study.tested) for _, study in self._studies], float)
        names = tuple(name for name, _ in self._studies)
        return ValidatedProblem(self._survey._bind(data), counts[None], least[None], names)

    def _bind_clusters(self, data: Data) -> ValidatedProblem:
        return dataclasses.replace(self._bind(data), survey=self._survey._bind_clusters(data))

    def _sampler(self, data: Data) -> NoReturn:
        raise InputError(
            "Validated cannot simulate, since new validation counts have no place in the data. Use a profile "
            "interval or a likelihood-ratio test, or simulate its model with a known Assay."
        )

    def _expected_information(self, vector: AnyArray, data: Data) -> NoReturn:
        raise InputError("Validated has the observed information only. Prefer a profile interval.")


def _replaced(assay: Assay, values: dict[str, AnyArray]) -> Assay:
    assay = copy.copy(assay)
    vars(assay).update(values)
    return assay
