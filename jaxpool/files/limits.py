"""The largest input that is read."""

from jaxpool.errors import InputError

ROWS = 10_000_000
BYTES = 2**30
SHEET_CELLS = 100_000_000
_SPARSE_CELLS = 10_000_000  # a sheet is held as a rectangle, so scattered cells could exhaust the memory
_GLIMPSED_CELLS = 300_000  # a tenth of a second's reading


def glimpsed_rows(width: int) -> int:
    """How many rows are kept of the columns that nobody asked for."""
    return max(_GLIMPSED_CELLS // max(width, 1), 20)


def check_sheet(rectangle: int, filled: int) -> None:
    if rectangle > (most := min(SHEET_CELLS, max(_SPARSE_CELLS, 10 * filled))):
        raise InputError(
            f"The rows and columns that hold something span more than the limit of {most:,} cells. Delete "
            "any stray cells, or save the table as CSV."
        )


def check_bytes(number: int, what: str) -> None:
    if number > BYTES:
        raise InputError(f"{what} is larger than the limit of 1 GiB. Split it, or drop unused columns.")


def check_rows(number: int) -> None:
    if number > ROWS:
        raise InputError(
            f"The table has more rows than the limit of {ROWS:,}. Split it, or add up rows that are alike."
        )
