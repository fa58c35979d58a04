"""The stated limits. They stand well above real use, so that a mistake is refused quickly."""

from jaxlbs.errors import DataError

MAX_ROWS = 20_000_000
MAX_TERMS = 1_000
MAX_CELLS = 500_000_000
"""Rows times terms."""
MAX_FILE_BYTES = 2 * 1024**3


def check_limit(size: int, limit: int, what: str, cure: str) -> None:
    """Refuse a size past its limit."""
    if size > limit:
        raise DataError(f"Too many {what}: the limit is {limit:,}, and {size:,} is past it. {cure}")


def check_bytes(size: int) -> None:
    check_limit(size, MAX_FILE_BYTES, "bytes", "Save only the columns that the fit needs.")


def check_rows(rows: int) -> None:
    check_limit(rows, MAX_ROWS, "rows", "Fit a random sample of them.")


def check_cells(rows: int, terms: int, cure: str) -> None:
    check_limit(rows * terms, MAX_CELLS, "cells (rows times terms)", cure)
