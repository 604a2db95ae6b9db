from .pairs import pairwise as pairwise
from .thresholds import threshold_test as threshold_test
