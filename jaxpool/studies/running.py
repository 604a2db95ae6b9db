"""Run a study, and report it."""

import contextlib
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import numpy as np
import pandas as pd
from jax.typing import ArrayLike

from jaxpool.core import checks
from jaxpool.core.arrays import AnyArray
from jaxpool.core.precision import in_float64
from jaxpool.design.surveys.adaptive import AdaptivePlan
from jaxpool.errors import InputError, Notice
from jaxpool.host.progress import Progress
from jaxpool.inference.simulation.drawing import check_replicates
from jaxpool.models.base import Model
from jaxpool.protocols.base import Data
from jaxpool.studies import executors, metrics
from jaxpool.studies.estimators import Estimator, as_estimator
from jaxpool.studies.generating.fixed import Fixed
from jaxpool.studies.ledger import Ledger, split
from jaxpool.studies.plan import Plan
from jaxpool.studies.scenarios import Design, Scenario, Scenarios, lay_out

if TYPE_CHECKING:
    from distributed import Client

_CHUNK_ELEMENTS, _LARGEST_CHUNK = 2**21, 2**15
# Where each dataset may be made, or analysed, by a call of its own, work is saved and shared out in less.
_GENERATED_CHUNK, _SLOW_CHUNK = 1024, 256
_MOST_CHUNKS = 32  # usual ones in a chunk that the user chooses, which bounds the memory
_COLUMNS = {
    "estimator",
    "replicates",
    "error",
    *metrics.summarise(np.zeros(len(metrics.SUMS)), 0, exact=True),
}


@in_float64
def run(
    model: Model | AdaptivePlan | Callable[..., Model | AdaptivePlan | Data],
    design: Design | Callable[..., Design] | None,
    *,
    scenarios: Scenarios,
    estimators: Mapping[str, Model | Estimator | Callable[..., object]],
    replicates: int = 1000,
    key: int | AnyArray | None = None,
    exact: bool = False,
    parameter: str = "prevalence",
    truth: float | Callable[..., ArrayLike] | None = None,
    reference: str | None = None,
    null: float | None = None,
    alpha: float = 0.05,
    checkpoint: str | os.PathLike[str] | None = None,
    chunk: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    client: "Client | None" = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Apply estimators to the same simulated datasets, in each of several scenarios.

    One key gives the same results, up to rounding, whatever the chunks, devices, workers or interruptions.

    Args:
        model: The model that generates the data, or a function that makes it from a scenario's values.
            Or a generator: a function of those values and a JAX `key` or a NumPy `rng`, that returns a
            dataset.
        design: Data of any protocol, an `AdaptivePlan` or a retesting scheme, or a function that makes one
            from a scenario's values, and for a random design from `key` or `rng`. With a generator, None.
        scenarios: A dict of lists, whose every combination is run; or a list of dicts, or a DataFrame. Each
            gives the model's parameters and the arguments of those functions, and may give a `null`.
            There can be a million.
        estimators: By name: a model (for its MLE), an `Estimator`, or a function of one dataset, and
            of `key` or `rng` if it needs them. A function returns a number, a result such as an `Interval`,
            or a dict with some of `estimate`, `lower`, `upper`, `p_value` and `status`. One that JAX cannot
            trace is called on each dataset in turn.
        replicates: Datasets for each scenario, up to 10^9.
        key: A `jax.random.key`, or a whole-number seed.
        exact: Weight every possible outcome of `Pools` by its probability, in place of simulating.
        parameter: The parameter that is estimated.
        truth: The value to score against, as a function of a scenario's values. The default is the
            scenario's value of `parameter`.
        reference: The estimator that `relative_mse` divides by.
        null: The value for `rejection_rate`. An estimator with no test rejects when its interval excludes it.
        alpha: The size at which a p-value rejects.
        checkpoint: A file in which finished work is kept, and from which the same study resumes.
        chunk: The most replicates held in memory at a time by each thread or worker.
        devices: JAX devices to spread each chunk over. The default is all local ones.
        client: A `dask.distributed.Client` whose workers do the work.
        progress: Whether to show a bar. By default a long run shows one in a terminal or a notebook.

    Returns:
        A row for each scenario and estimator: `bias`, `relative_bias`, `mse`, `relative_mse`, `coverage`,
        `width` and `rejection_rate`, each with its Monte Carlo standard error as `<name>_se`; the counts
        `boundary`, `failed`, `no_interval` and `no_test` (probabilities if `exact`); and any `error`.
    """
    if not isinstance(estimators, Mapping) or not estimators:
        raise InputError(
            "estimators must be a dict from names to estimators, such as {'mle': Independent()}."
        )
    key = checks.random_key(0 if checks.flag("exact", exact) else key, "A study")
    plan = Plan(
        lay_out(model, design, truth, scenarios, parameter, null),
        {name: as_estimator(name, given) for name, given in estimators.items()},
        parameter,
        None if reference is None else checks.choice("reference", reference, estimators),
        checks.number("alpha", alpha),
        None if exact else check_replicates(replicates),
        np.asarray(jax.random.key_data(key)),
        str(jax.random.key_impl(key)),
        truth is not None,
    )
    _check(plan, devices, client)
    chunks = [_chunk(plan, each, chunk) for each in plan.scenarios]
    ledger = Ledger(plan, None if checkpoint is None else Path(checkpoint).expanduser())
    gaps = list(ledger.gaps())
    tasks = (task for gap in gaps for task in split(gap, chunks[gap.scenario]))
    outcomes = executors.execute(plan, tasks, devices, client)
    with (
        Progress("Study", sum(gap.stop - gap.start for gap in gaps), progress) as bar,
        contextlib.closing(ledger),
        contextlib.closing(outcomes),
    ):
        for outcome in outcomes:
            ledger.add(outcome)
            bar.advance(outcome.task.stop - outcome.task.start)
    return _report(plan, ledger)


def _chunk(plan: Plan, scenario: Scenario, given: int | None) -> int:
    usual = _GENERATED_CHUNK
    if isinstance(scenario.source, Fixed):
        usual = min(_LARGEST_CHUNK, max(16, _CHUNK_ELEMENTS // scenario.source.design._width))
    if given is not None:
        return min(checks.count("chunk", given), _MOST_CHUNKS * usual)
    return min(usual, _SLOW_CHUNK) if any(each._slow for each in plan.estimators.values()) else usual


def _check(plan: Plan, devices: Sequence[jax.Device] | None, client: "Client | None") -> None:
    if devices is not None and client is not None:
        raise InputError("Give devices or a client, not both. Each worker uses all of its own devices.")
    if devices is not None and not (
        np.iterable(devices) and devices and all(isinstance(x, jax.Device) for x in devices)
    ):
        raise InputError(f"devices must be a list from jax.devices(), but is {devices!r}.")
    tested = [name for name, each in plan.estimators.items() if isinstance(each, Estimator) and each.test]
    for scenario in plan.scenarios:
        plan.datasets(scenario)
        if scenario.null is None and tested:
            raise InputError(
                f"Estimator {tested[0]!r} has a test, so give null=, or a null in each scenario."
            )
        if clash := {*_COLUMNS, *["truth"] * plan.own_truth} & set(scenario.values):
            raise InputError(f"The scenarios use the name {clash.pop()!r}, which is a column of the results.")
    if plan.replicates is None:
        _check_exact(plan)


def _check_exact(plan: Plan) -> None:
    """One random answer for each outcome would be reported as if it had no Monte Carlo error."""
    source = plan.scenarios[0].source
    assert isinstance(source, Fixed)
    for name, each in plan.estimators.items():
        sampled = False
        if isinstance(each, Estimator) and each._bayesian:
            with contextlib.suppress(InputError):  # it is reported in the table, as for any estimator
                sampled = each._samples(source.outcomes(np.zeros(1, int)).one(0))
        if each._random or sampled:
            raise InputError(
                f"Estimator {name!r} draws random numbers, so its results cannot be exact. Leave it out, or "
                "give replicates and a key in place of exact=True."
            )


def _report(plan: Plan, ledger: Ledger) -> pd.DataFrame:
    rows, totals, exact = [], ledger.sums + ledger.unsaved, plan.replicates is None
    troubles: dict[tuple[str, str], list[str]] = {}
    errors = ledger.errors()
    for i, scenario in enumerate(plan.scenarios):
        values = scenario.values | ({"truth": scenario.truth} if plan.own_truth else {})
        for j, name in enumerate(plan.estimators):
            row, error = metrics.summarise(totals[i, j], scenario.truth, exact=exact), errors.get((i, name))
            rows.append(values | {"estimator": name, "replicates": plan.replicates} | row | {"error": error})
            if error is not None and row["failed"] == totals[i, j, metrics.SUMS.index("datasets")]:
                troubles.setdefault((name, f"raised {error}"), []).append(f"({scenario})")
            elif error is not None or row["failed"]:
                amount = (
                    f"probability {row['failed']:.3g}" if exact else f"{row['failed']} of {plan.replicates}"
                )
                what = "it returned NaN or its fit failed" if error is None else f"raised {error.rstrip('.')}"
                troubles.setdefault((name, f"{what}. {_FAILED}"), []).append(f"({scenario}: {amount})")
    for (name, what), places in troubles.items():
        more = f" and {len(places) - 5} more" if len(places) > 5 else ""
        warnings.warn(f"Estimator {name!r}, in {', '.join(places[:5])}{more}: {what}", Notice, stacklevel=4)
    return pd.DataFrame(rows)


_FAILED = "Those datasets are counted in 'failed', and left out of bias and MSE."
