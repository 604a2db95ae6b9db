from .pairs import pairwise as pairwise
from .screening.coinfection import coinfection as coinfection
from .thresholds import threshold_test as threshold_test
