"""How many coefficients a formula has, known before its matrix is built."""

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxpool.core.arrays import HostArray
from jaxpool.errors import InputError
from jaxpool.files.messages import quoted
from jaxpool.regression.formulas.formula import Formula

if TYPE_CHECKING:
    from formulaic.parser.types import Factor

_MOST_COEFFICIENTS = 10_000  # the fit holds a dozen square matrices of 0.8 GB each
_MOST_ELEMENTS = 2**28  # rows times coefficients, which is 2 GB


def check_terms(formula: Formula, frame: pd.DataFrame) -> None:
    """By a count that can only be too low, so the built matrix needs `check_width` too."""
    factors = {factor.expr: factor for term in formula.fixed for factor in term.factors}
    widths = {name: _width(factor, frame) for name, factor in factors.items()}
    terms = {str(term): math.prod(widths[factor.expr] for factor in term.factors) for term in formula.fixed}
    check_width(terms, len(frame))


def check_width(terms: dict[str, int], rows: int) -> None:
    """From the coefficients of each term."""
    total, most = sum(terms.values()), min(_MOST_COEFFICIENTS, _MOST_ELEMENTS // max(rows, 1))
    if total > most:
        widest = max(terms, key=terms.__getitem__)
        limit = f"{most:,}" + f" for {rows:,} rows" * (most < _MOST_COEFFICIENTS)
        raise InputError(
            f"The formula has too many coefficients: at least {total:,}, of which {quoted(widest)} has "
            f"{terms[widest]:,}. The limit is {limit}. Merge levels, leave out a term, or make a factor a "
            "random intercept, as in (1 | Site)."
        )


def _width(factor: "Factor", frame: pd.DataFrame) -> int:
    """Without the baseline of a factor."""
    from formulaic import SimpleFormula
    from formulaic.parser.types import Factor, Term

    if factor.eval_method.value == "literal":
        return 1
    if factor.eval_method.value == "lookup":
        kind = frame[factor.expr].dtype
        return len(kind.categories) - 1 if isinstance(kind, pd.CategoricalDtype) else 1
    counted = []

    def count(values: object, *_: object, **__: object) -> Float[HostArray, "row"]:
        """Stands in for `C`, whose time grows with the square of the levels."""
        counted.append(pd.Series(values).nunique())
        return np.zeros(len(frame))

    alone = SimpleFormula([Term([Factor("1", eval_method="literal")]), Term([factor])])
    matrix = alone.get_model_matrix(frame, context={"C": count}, output="sparse", na_action="ignore")
    return int(max([matrix.shape[1], *counted])) - 1
