from .estimators import Estimator as Estimator
from .running import run as run
