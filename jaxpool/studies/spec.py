"""A study described in a TOML file."""

import tomllib
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from jaxpool.assay import Assay
from jaxpool.core import checks
from jaxpool.errors import InputError
from jaxpool.models.base import Model, TallyModel
from jaxpool.models.clustered.approximate import ClusteredApprox
from jaxpool.models.clustered.model import Clustered
from jaxpool.models.independent import Independent
from jaxpool.protocols.arrays.data import Arrays
from jaxpool.protocols.base import Data
from jaxpool.protocols.pools.data import Pools
from jaxpool.studies.estimators import Estimator

_Table: TypeAlias = dict[str, Any]  # as tomllib gives it; each value is checked by what takes it

_MODELS: dict[str, type[TallyModel]] = {
    "independent": Independent,
    "clustered": Clustered,
    "clustered-approx": ClusteredApprox,
}
_ACCURACY = ("sensitivity", "specificity")
_DESIGN = ("size", "shape", "count", "clusters")
_OPTIONS = ("replicates", "exact", "parameter", "reference", "null", "alpha")
_ANALYSIS = ("method", "interval", "level", "side", "test", "alternative", "prior", "replicates")
_CORRELATION = ("correlation", "largest_correlation")
_MOST_CLUSTERS, _MOST_ROWS = 10**7, 10**8


def read_spec(path: Path) -> _Table:
    """The arguments of `run`."""
    try:
        spec = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read {str(path)!r}: {error.strerror}.") from None
    except ValueError as error:
        raise InputError(f"{str(path)!r} is not a TOML file in UTF-8: {error}.") from None
    _table("The file", spec, ("model", "seed", *_ACCURACY, *_OPTIONS, "scenarios", "design", "estimators"))
    scenarios = _table(
        "[scenarios]", spec.get("scenarios"), ("prevalence", "correlation", "null", *_ACCURACY, *_DESIGN)
    )
    design = _table("[design]", spec.get("design", {}), _DESIGN)
    if twice := set(scenarios) & {*design, *spec}:
        raise InputError(f"{twice.pop()!r} is given in [scenarios] and elsewhere. Give it once.")
    if "correlation" in scenarios and spec.get("model") == "independent":
        raise InputError("The model 'independent' has no correlation. Take it out of [scenarios].")
    if not isinstance(spec.get("exact", False), bool):
        raise InputError(f"exact must be true or false, but is {spec['exact']!r}.")
    if "seed" not in spec and not spec.get("exact"):
        raise InputError("The file must give a seed, such as seed = 1, or exact = true.")
    estimators = {
        name: _estimator(name, x) for name, x in _table("[estimators]", spec.get("estimators")).items()
    }
    return {name: spec[name] for name in _OPTIONS if name in spec} | {
        "model": lambda **values: _model(spec | values),
        "design": lambda **values: _design(design | values),
        "scenarios": scenarios,
        "estimators": estimators,
        "key": checks.count("seed", spec.get("seed", 0), smallest=0),
    }


def _table(where: str, table: object, keys: tuple[str, ...] | None = None) -> _Table:
    if not isinstance(table, dict):
        raise InputError(f"The file needs a table {where}.")
    if keys is not None and (unknown := [name for name in table if name not in keys]):
        raise InputError(f"{where} has the unknown key {unknown[0]!r}. The keys are {', '.join(keys)}.")
    return table


def _model(values: _Table) -> Model:
    if "model" not in values:
        raise InputError(f'Give a model, such as model = "independent". The models are {", ".join(_MODELS)}.')
    kind = _MODELS[checks.choice("model", values["model"], _MODELS)]
    return kind(Assay(*(values.get(name, 1.0) for name in _ACCURACY)))


def _estimator(name: str, table: object) -> Estimator:
    table = _table(f"[estimators.{name}]", table, ("model", *_ACCURACY, *_CORRELATION, *_ANALYSIS))
    try:
        model = _model(table)
        if given := {key: table[key] for key in _CORRELATION if key in table}:
            if table["model"] != "clustered":
                raise InputError(
                    f'{next(iter(given))} goes with model = "clustered", not {table["model"]!r}.'
                )
            model = Clustered(model.assay, **given)
        return Estimator(model, **{key: table[key] for key in _ANALYSIS if key in table})
    except InputError as error:
        raise InputError(f"In [estimators.{name}]: {error}") from None


def _check_rows(rows: int) -> None:
    if rows > _MOST_ROWS:
        raise InputError(f"The design has {rows:,} rows or arrays in all, and the limit is {_MOST_ROWS:,}.")


def _design(values: _Table) -> Data:
    clusters = checks.count("clusters", values.get("clusters", 1))
    checks.require(
        np.asarray(clusters <= _MOST_CLUSTERS), "clusters", clusters, f"must be at most {_MOST_CLUSTERS:,}"
    )
    if ("size" in values) == ("shape" in values):
        raise InputError("The design needs either size, for pools, or shape, for arrays.")
    if "shape" in values:
        count = checks.count("count", values.get("count", 1))
        _check_rows(clusters * count)
        return Arrays(values["shape"], cluster=np.repeat(np.arange(clusters), count))
    one = Pools(values["size"], values.get("count", 1))
    _check_rows(clusters * one._width)
    labels = None if one._width == 1 else np.repeat(np.arange(clusters), one._width)
    return Pools(np.tile(one.size, clusters), np.tile(one.count, clusters), cluster=labels)
