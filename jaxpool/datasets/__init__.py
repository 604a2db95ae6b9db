"""Small published datasets.

Both are tables in Montesinos-López, Montesinos-López, Eskridge and Crossa (2014), "Estimating a proportion
based on group testing for correlated binary response", J Biomet Biostat 5:185, which is published under
the Creative Commons Attribution licence.
"""

import numpy as np

from jaxpool.core import checks
from jaxpool.protocols.pools.data import Pools

__all__ = ["maize", "seed_health"]


def maize(*, simulated: bool = False) -> Pools:
    """Transgenic maize in Oaxaca, Mexico: 30 fields, each with 6 pools of 50 leaves. A row is a field.

    The leaves were collected and tested by Piñeyro-Nelson et al. (2009). With `simulated`, the counts are
    those that Montesinos-López et al. (2014, Table 3) drew with a correlation of 0.045.

    >>> maize()
    Pools(30 rows, 180 pools, 11 positive, 9000 individuals)
    """
    fields = [26, 1, 1, 1, 1] if checks.flag("simulated", simulated) else [22, 6, 1, 1]
    return Pools(size=50, count=6, positive=np.repeat(np.arange(len(fields)), fields))


def seed_health() -> Pools:
    """Cucumber green mottle mosaic virus in bottle gourd seed: 15 subsamples of one lot, one a row.

    The seeds were tested by Liu, Chiang, Lin and Deng (2011). See Montesinos-López et al. (2014, Table 4).

    >>> seed_health()
    Pools(15 rows, 135 pools, 12 positive, 2040 individuals)
    """
    return Pools(
        size=np.repeat([1, 2, 5, 10, 100], 3),
        count=np.repeat([10, 10, 10, 10, 5], 3),
        positive=[0, 1, 0, 1, 2, 0, 0, 1, 1, 2, 4, 0, 0, 0, 0],
    )
