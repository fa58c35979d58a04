"""A labelled matrix from a text file, read by the rules that read a cohort."""

from dataclasses import replace
from pathlib import Path

import pandas as pd

from jaxlbs.errors import DataError
from jaxlbs.inputs.columns.numbers import numbers
from jaxlbs.inputs.readers.delimited import read_delimited
from jaxlbs.inputs.readers.layout import Wanted
from jaxlbs.inputs.readers.options import ReadOptions


class _EveryColumn(Wanted):
    """Even one with no name, as the column of row labels often has."""

    def __contains__(self, cell: object) -> bool:
        return True


def read_matrix(path: str) -> pd.DataFrame:
    """The matrix whose labels are in the file's first row and first column."""
    try:
        content = Path(path).expanduser().read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read the matrix file {path!r}: {error.strerror}.") from None
    try:
        return _parse(content)
    except DataError as error:
        raise DataError(
            f"The matrix file {path!r} must be CSV text, with labels in its first row and first "
            f"column and numbers in the rest. {error}"
        ) from None


def _parse(content: bytes) -> pd.DataFrame:
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise DataError("Save this workbook as CSV.")
    # Wanting every name would mislead the search for the separator, so that comes first.
    options = ReadOptions(header=1)
    separator = str(read_delimited(content, Wanted([]), options).found["separator"])
    table = read_delimited(content, _EveryColumn([]), replace(options, separator=separator))
    labels = table.names[1:]
    if len(labels) != len(table):
        raise DataError(f"Under and beside its labels it is {len(table)} by {len(labels)}.")
    table.names = ["", *labels]
    values = {label: numbers(table, label) for label in labels}
    return pd.DataFrame(values, index=table.fetch(0).tolist())
