"""The checker of a new model or protocol."""

import copy
import dataclasses
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Float, Key

from jaxpool.assay import Assay
from jaxpool.core import checks
from jaxpool.core.arrays import Array, HostArray, Seed
from jaxpool.core.precision import in_float64, inside_jit, to_host
from jaxpool.core.trees import is_traced
from jaxpool.errors import InputError
from jaxpool.inference.checking import distribution, slopes
from jaxpool.inference.checking.protocols import judge_protocol
from jaxpool.inference.checking.verdicts import BOUNDS, INDIVIDUALS, NAMES, SAMPLER, SCORE, TOTAL, Verdict
from jaxpool.inference.display import Displayed, Report
from jaxpool.inference.simulation.drawing import check_replicates, draw_directly
from jaxpool.inference.simulation.listing import Listing
from jaxpool.models.base import Model, check_model
from jaxpool.models.independent import Independent
from jaxpool.models.parameters import Params
from jaxpool.models.validated.model import Validated
from jaxpool.protocols.base import Data, check_data
from jaxpool.protocols.custom.data import CustomData
from jaxpool.protocols.custom.planning import Seen
from jaxpool.protocols.multiplex.data import MultiplexPools

_FEW, _MOST_RESULTS = 14, 2**22
_USUAL = 0.05  # a prevalence, where the parameters name none


@dataclasses.dataclass(frozen=True, repr=False)
class Check(Displayed):
    """What `check` found. It is true if nothing failed.

    Attributes:
        passed: Whether nothing failed.
        failures: For each check that failed, what was wrong and where.
        skipped: For each check that could not be made, why not.
    """

    passed: bool
    failures: dict[str, str]
    skipped: dict[str, str]
    _names: tuple[str, ...]

    def __bool__(self) -> bool:
        return self.passed

    def _report(self) -> Report:
        states = dict.fromkeys(self.skipped, "not checked") | dict.fromkeys(self.failures, "FAILED")
        notes = [f"{name}: {text}" for name, text in (self.failures | self.skipped).items()]
        title = f"{len(self.failures)} of {len(self._names)} checks failed"
        rows = [(name, states.get(name, "passed")) for name in self._names]
        return Report(title if self.failures else "No check failed", ("check", "result"), rows, notes)


@in_float64
def check(model: Model, params: Params, data: Data, *, key: Seed = 0, replicates: int = 4000) -> Check:
    """Look for mistakes in a model or a protocol of your own, and say what they are.

    Probabilities must sum to 1, the sampler must agree with the likelihood, the score must have mean 0, and
    two derivatives must be finite at each bound. A correct model fails by chance about once in a million.

    Args:
        model: The model. For a new protocol, `Independent` will do.
        params: Typical values, inside their bounds.
        data: One design. A small one, whose outcomes are few, is checked most sharply.
        key: A `jax.random.key`, or a whole-number seed.
        replicates: Datasets to draw. More find a smaller mismatch.

    >>> from jaxpool import Independent, Pools
    >>> check(Independent(), {"prevalence": 0.1}, Pools(size=5, count=4)).passed
    True
    """
    if is_traced(model, params, data) or inside_jit():
        raise InputError("check cannot be traced. Call it outside jit and vmap.")
    design = check_model(model)._check(check_data(data)._design_only())
    vector, key = np.asarray(model._parameters.pack(params)), checks.random_key(key, "check")
    if design.batch_shape or vector.ndim > 1:
        raise InputError("check takes one design and one value of each parameter, not a batch.")
    draws = max(2 * _FEW, min(check_replicates(replicates), _MOST_RESULTS // design._width))
    verdicts = list(_verdicts(model, vector, design, key, draws))
    names = tuple(name for name in NAMES if name != INDIVIDUALS or isinstance(design, CustomData))
    faults = {name: [x.fault for x in verdicts if x.name == name and x.fault] for name in names}
    failures = {
        name: " ".join(found[: 3 if name == BOUNDS else 1]) for name, found in faults.items() if found
    }
    made = {each.name for each in verdicts}
    reason = (
        "The design has too many outcomes. Check a smaller one."
        if _source(model, vector)[0]._sampler(design._take(np.zeros(1, int))) is not None
        else "The model has no sampler, and it takes one to check this. Give it sample_prevalence=."
    )
    skipped = {
        name: "It rests on a check that failed." if failures else reason for name in names if name not in made
    }
    return Check(not failures, failures, skipped, names)


def _source(model: Model, vector: Float[HostArray, "parameter"]) -> tuple[Model, Float[HostArray, "own"]]:
    """The model of the results alone. Validation counts are given, and cannot be drawn."""
    if not isinstance(model, Validated):
        return model, vector
    survey, values = copy.copy(model.model), model._parameters.unpack(vector)
    accuracy = (values.get(name, getattr(survey.assay, name)) for name in ("sensitivity", "specificity"))
    survey.assay = Assay(*accuracy, dilution=survey.assay.dilution)
    return survey, vector[: len(survey.parameter_names)]


def _verdicts(
    model: Model, vector: Float[HostArray, "parameter"], design: Data, key: Key[Array, ""], draws: int
) -> Iterator[Verdict]:
    (source, own), keys = _source(model, vector), jax.random.split(key, 3)
    prevalence = float(np.mean(model._parameters.unpack(vector).get("prevalence", _USUAL)))
    prevalence = prevalence if 0 < prevalence < 1 else _USUAL
    if isinstance(design, CustomData):
        yield from judge_protocol(design._layout, source.assay, prevalence, keys[0])
    sampled = source._sampler(design._take(np.zeros(1, int))) is not None
    stand_in = (source, own) if sampled else (Independent(source.assay), np.array([prevalence]))
    drawn = to_host(draw_directly(*stand_in, design, draws, keys[1]))

    listing = distribution.list_outcomes(source, own, design)
    if isinstance(listing, Listing):
        # They sum to 1 near here too, so the score has mean 0 if it is the log-likelihood's slope.
        yield from (Verdict(TOTAL), Verdict(SCORE))
        # With no sampler of its own, a model is drawn from this very list.
        yield from distribution.judge_listed(listing, own, drawn) if sampled else [Verdict(SAMPLER)]
    elif listing is not None:
        yield listing
    if sampled:
        if not isinstance(listing, Listing):
            yield from distribution.judge_whole(source, own, drawn, total=listing is None)
        yield from slopes.judge_drawn_score(source, own, drawn)
    few = _with_extremes(source, drawn, keys[2])
    yield from slopes.judge_gradient(model, vector, few)
    yield from slopes.judge_bounds(model, vector, few)


def _with_extremes(model: Model, drawn: Data, key: Key[Array, ""]) -> Data:
    """A few of the datasets, and two that suit prevalences 0 and 1, where few others are possible."""
    results, one = np.asarray(drawn._results), drawn._take(np.zeros((), int))
    if isinstance(drawn, CustomData):  # a user's sampler may never end at a prevalence of 0
        units, flat = drawn._layout, np.asarray(drawn._flat)
        seen = Seen.of(units, flat[:256], model.assay)
        logs = np.nan_to_num(seen.logs, nan=-np.inf)
        best = logs[:, [1, -2]].T[:, seen.picks].argmax(1)
        ends = flat[best, np.arange(units.width)[None]].reshape(2, -1)
    elif one._trials is not None:
        ends = np.arange(2)[:, None] * np.asarray(one._trials)[None]
    elif isinstance(drawn, MultiplexPools):
        ends = np.asarray(draw_directly(model, np.zeros(3), one._design_only(), 2, key)._results)
    else:
        plain, bounds = Independent(model.assay), np.array([[0.0], [1.0]])
        ends = np.asarray(draw_directly(plain, bounds, one._design_only(), 1, key)._results)[0]
    return one._with_results(np.concatenate([results[:_FEW], ends]))
