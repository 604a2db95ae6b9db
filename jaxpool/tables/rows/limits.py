"""The most that a table of pools may hold. Each limit is far above any real survey."""

POOL_SIZE = 1_000_000
POOLS_IN_A_ROW = 1_000_000_000
INDIVIDUALS = 10**15  # in all, so that every total is exact in float64
