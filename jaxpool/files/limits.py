"""The largest input that is read. Each limit is far above any real survey."""

from jaxpool.errors import InputError

POOL_SIZE = 1_000_000
POOLS_IN_A_ROW = 1_000_000_000
INDIVIDUALS = 10**15  # in all, so that every total is exact in float64
ROWS = 10_000_000
BYTES = 2**30
SHEET_CELLS = 100_000_000  # a sheet is held as a rectangle, so one far-off cell could exhaust the memory


def check_bytes(number: int, what: str) -> None:
    if number > BYTES:
        raise InputError(f"{what} is larger than the limit of 1 GiB. Split it, or drop unused columns.")


def check_rows(number: int) -> None:
    if number > ROWS:
        raise InputError(
            f"The table has more rows than the limit of {ROWS:,}. Split it, or tally with --count."
        )
