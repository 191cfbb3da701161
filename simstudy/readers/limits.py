"""The limits on what a table's file may unpack to. A small file can stand for a huge table."""

from simstudy.util.errors import InputError

MAX_ROWS = 10_000_000
MAX_COLUMNS = 20_000
MAX_VALUES = 100_000_000
MAX_TEXT_BYTES = 300_000_000  # This also limits a workbook, which is XML in a zip file.
MAX_BINARY_BYTES = 1_000_000_000
# These values cost most, since each becomes a Python object.
MAX_SHEET_VALUES = 20_000_000
MAX_R_OBJECTS = 5_000_000

_ADVICE = "Keep only the rows and columns that you need."


def check_count(count: int, limit: int, things: str) -> None:
    if count > limit:
        raise InputError(f"it has more than the limit of {limit:,} {things}. {_ADVICE}")


def check_shape(rows: int, columns: int) -> None:
    check_count(rows, MAX_ROWS, "rows")
    check_count(columns, MAX_COLUMNS, "columns")
    check_count(rows * columns, MAX_VALUES, "values (rows × columns)")


def check_unpacked(size: int, limit: int) -> None:
    """Refuse content of more than `limit` bytes."""
    if size > limit:
        raise InputError(f"it unpacks to more than the limit of {limit // 10**6:,} MB. {_ADVICE}")
