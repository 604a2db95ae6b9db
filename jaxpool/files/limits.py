"""The largest input that is read."""

from jaxpool.errors import InputError

ROWS = 10_000_000
BYTES = 2**30
SHEET_CELLS = 100_000_000  # a sheet is held as a rectangle, so one far-off cell could exhaust the memory


def check_bytes(number: int, what: str) -> None:
    if number > BYTES:
        raise InputError(f"{what} is larger than the limit of 1 GiB. Split it, or drop unused columns.")


def check_rows(number: int) -> None:
    if number > ROWS:
        raise InputError(
            f"The table has more rows than the limit of {ROWS:,}. Split it, or add up rows that are alike."
        )
