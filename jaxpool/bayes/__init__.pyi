from .credible import CredibleInterval as CredibleInterval
from .credible import credible_interval as credible_interval
from .distributions import Likelihood as Likelihood
from .distributions import numpyro_model as numpyro_model
from .fitting import posterior as posterior
from .hierarchy.families import LogitNormal as LogitNormal
from .priors.choices import Validation as Validation
from .result import Posterior as Posterior
