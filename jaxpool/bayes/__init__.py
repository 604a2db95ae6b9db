"""Bayesian posteriors from the likelihoods that `fit` uses.

The public names are listed in `__init__.pyi`. Each loads on first use, so quadrature need not import NumPyro.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
