"""Square matrices whose rows and columns are labelled."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxlbs.errors import DataError
from jaxlbs.inputs.categories import find_labels
from jaxlbs.inputs.cohort import Floats
from jaxlbs.inputs.wording import listing


def labelled_matrix(matrix: Any, what: str) -> tuple[list[Any], Floats]:
    """The column labels, and the values with their rows in that same order.

    The outer keys of a dict of dicts are the columns, as in pandas. A pair that it omits is 0.
    """
    if isinstance(matrix, Mapping) and all(isinstance(v, Mapping) for v in matrix.values()):
        rows = list(dict.fromkeys(row for column in matrix.values() for row in column))
        cells = [[column.get(row, 0.0) for column in matrix.values()] for row in rows]
        matrix = pd.DataFrame(cells, index=rows, columns=list(matrix))
    if not isinstance(matrix, pd.DataFrame) or matrix.empty:
        raise DataError(f"{what} must be a labelled matrix: a data frame or a dict of dicts.")
    labels = matrix.columns.tolist()
    order = find_labels(labels, matrix.index.tolist())
    if sorted(order) != list(range(len(matrix))):
        raise DataError(
            f"{what} must have the same labels, once each, on its rows ({listing(matrix.index)}) "
            f"and its columns ({listing(labels)})."
        )
    try:
        values = matrix.to_numpy(dtype=np.float64)[order]
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if not np.isfinite(values).all():
        raise DataError(f"{what} must hold a finite number in every cell.")
    return labels, values
