"""A labelled matrix from a text file."""

import csv
import io
from pathlib import Path

import pandas as pd

from jaxlbs.errors import DataError
from jaxlbs.inputs.columns.numbers import numbers
from jaxlbs.inputs.readers.encoding import encoding_of
from jaxlbs.inputs.readers.frames import from_pandas


def read_matrix(path: str) -> pd.DataFrame:
    """The matrix whose labels are in the file's first row and first column."""
    try:
        content = Path(path).expanduser().read_bytes()
        cells = pd.read_csv(
            io.BytesIO(content),
            encoding=encoding_of(content),
            sep=None,
            engine="python",
            index_col=0,
            dtype=str,
            na_filter=False,
        )
        return _labelled(cells)
    except OSError as error:
        raise DataError(f"Cannot read the matrix file {path!r}: {error.strerror}.") from None
    except (ValueError, csv.Error) as error:
        raise DataError(
            f"The matrix file {path!r} must be CSV text, with labels in its first row and first "
            f"column and numbers in the rest. {error}"
        ) from None


def _labelled(cells: pd.DataFrame) -> pd.DataFrame:
    """Labels stay text, and numbers are read by the rules that read a cohort's."""
    cells = cells.fillna("").rename(index=_label, columns=_label)
    filled = cells.map(str.strip) != ""
    cells = cells.loc[filled.any(axis=1), filled.any(axis=0)]
    if cells.empty or len(cells) != len(cells.columns):
        raise DataError("Under and beside its labels it is {} by {}.".format(*cells.shape))
    table = from_pandas(cells)
    table.sample = cells.T.to_numpy().tolist()
    return pd.DataFrame({label: numbers(table, label) for label in cells}, cells.index.tolist())


def _label(cell: object) -> str:
    return str(cell).strip()
