"""Any model's likelihood of a whole dataset, as a NumPyro distribution."""

import math
import warnings

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from jaxpool.core import checks
from jaxpool.core.arrays import AnyArray, Array
from jaxpool.core.batching.datasets import map_datasets
from jaxpool.core.precision import in_float64
from jaxpool.core.trees import is_traced, namespace
from jaxpool.core.wording import plural
from jaxpool.errors import InputError, Notice
from jaxpool.inference.simulation.drawing import simulate
from jaxpool.models.base import Model, Problem, TallyModel, check_model
from jaxpool.models.parameters import Params
from jaxpool.protocols.base import Data, check_data


class Likelihood(dist.Distribution):
    """The distribution of a dataset's results under a model, as a NumPyro distribution.

    A value is one array: for `Pools`, the positive pools in each row. `observed` is that array for `data`,
    and `to_data` turns values back into datasets. A value that the design cannot give has log-probability
    -inf. NumPyro's samplers need `numpyro.enable_x64()`.

    Args:
        model: The model. The values of its assay may be sampled ones.
        params: Its parameters. Their axes, with those of a batch of datasets, are the batch shape, so each
            value is scored against all the rows. For a prevalence in each row, use `PoolResults`.
        data: The design, with or without results.
        by_cluster: For `Pools`, make the clusters the last axis of the batch, in the sorted order of their
            labels. Each then has its own log-probability, and may have its own parameters. A value has
            axes (cluster, row), padded with zeros.

    >>> from jaxpool import Independent, Pools
    >>> results = Likelihood(Independent(), {"prevalence": 0.5}, Pools(size=2, count=[1, 1]))
    >>> print(results.log_prob([0, 1]).round(4))
    -1.674
    """

    support = dist.constraints.independent(dist.constraints.nonnegative_integer, 1)
    pytree_data_fields: tuple[str, ...] = ("_params", "_data", "_traced_model")
    pytree_aux_fields = ("_fixed_model",)

    def __init__(self, model: Model, params: Params, data: Data, *, by_cluster: bool = False):
        # A model is a pytree only if its assay is all that it holds.
        built_in = isinstance(check_model(model), TallyModel)
        traced = built_in and is_traced(model)
        self._traced_model = model if traced else None
        self._fixed_model = None if traced else model
        shape, data = _batch_of(model, params), check_data(data)
        if checks.flag("by_cluster", by_cluster):
            if data.batch_shape:
                raise InputError(f"by_cluster takes one dataset, not a batch of {data.batch_shape}.")
            # An accuracy for each row, or a user's function, needs the rows where they were.
            data = data._apart(keep_rows=not (built_in and model.assay._uniform))
        self._params, self._data = dict(params), data._singly()
        batch = checks.common_shape(params=shape, **{"clusters" if by_cluster else "data": data.batch_shape})
        if not data.batch_shape:
            _notice_a_mistaken_batch(shape, self._data)
        super().__init__(batch, (self._data._width,), validate_args=False)

    @property
    def _model(self) -> Model:
        model = self._fixed_model or self._traced_model
        assert model is not None
        return model

    @property
    def observed(self) -> Int[AnyArray, "*batch result"]:
        """The results of `data`, for `obs=`."""
        return self._data._results

    def to_data(self, value: ArrayLike) -> Data:
        """The design with these results."""
        results, possible = self._read(value)
        if not is_traced(possible) and not possible.all():
            raise InputError(f"The value holds results that {self._data!r} cannot give.")
        return self._data._with_results(results)

    def _read(self, value: ArrayLike) -> tuple[Int[AnyArray, "*batch result"], Bool[AnyArray, "*batch"]]:
        """Whole numbers, with zeros in the place of each dataset that is not possible; and which are."""
        given = checks.numbers("value", value)
        if given.shape[-1:] != self.event_shape:
            raise InputError(
                f"A value holds {plural(self.event_shape[0], 'result')}, but has shape {given.shape}."
            )
        xp = namespace(given, self._data)
        shape = checks.common_shape(value=given.shape, data=self._data.batch_shape + self.event_shape)
        given = xp.broadcast_to(given, shape)
        whole = xp.where(abs(given) <= checks.LARGEST_COUNT, given, 0).astype(int)
        possible = (given == whole).all(-1) & self._data._possible(whole)
        return xp.where(possible[..., None], whole, 0), possible

    @in_float64
    def log_prob(self, value: ArrayLike | Data) -> Float[AnyArray, "..."]:
        if isinstance(value, Data):
            return self._model.log_likelihood(self._params, value)
        results, possible = self._read(value)
        logs = self._log_likelihood(self._data._with_results(results))
        xp = namespace(logs, possible)
        return xp.where(xp.broadcast_to(possible, logs.shape), logs, -np.inf)[()]

    def _log_likelihood(self, data: Data) -> Float[AnyArray, "..."]:
        # Only the design is checked: results that the assay could not give have probability 0, and no error.
        model = self._model
        model._check(self._data._design_only())
        return map_datasets(_closed, model._bind, data, model._parameters.pack(self._params))

    @in_float64
    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Int[AnyArray, "... result"]:
        drawn = simulate(self._model, self._params, self._data, key=key, replicates=math.prod(sample_shape))
        return drawn._results.reshape(tuple(sample_shape) + drawn._results.shape[1:])


def _closed(problem: Problem, vector: Float[Array, "parameter"]) -> Float[Array, ""]:
    return problem.closed_log_likelihood(vector)


@in_float64
def _batch_of(model: Model, params: Params) -> tuple[int, ...]:
    return model._parameters.pack(params).shape[:-1]


def _notice_a_mistaken_batch(shape: tuple[int, ...], data: Data) -> None:
    length = next((n for n in reversed(shape) if n > 1), 0)
    # Two values beside two clusters are as likely to be a coincidence.
    unit = "row" if length == data._width else "cluster" if length > 2 and length == data._clusters else None
    if unit:
        warnings.warn(
            f"The parameters have {length} values and the data {length} {unit}s, but Likelihood scores every "
            f"value against all the {unit}s. For a prevalence in each row, use jaxpool.bayes.PoolResults; "
            "for parameters of each cluster, by_cluster=True.",
            Notice,
            stacklevel=3,
        )
