"""Case weights, strata and clusters."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from jaxlbs.errors import DataError
from jaxlbs.inputs.cohort import Floats
from jaxlbs.inputs.columns import numbers
from jaxlbs.inputs.table import Codes, Mask, Table
from jaxlbs.inputs.wording import listing, option

_FEW_CLUSTERS = 20


def read_weights(table: Table, name: str | None) -> Floats:
    """The case weights; ones unless a column is named."""
    if name is None:
        return np.ones(len(table))
    weights = numbers(table, name)
    table.refuse(weights < 0, name, "is negative", "Weights must be 0 or more.")
    return weights


def strata_of(
    labels: pd.Categorical | None, rows: Codes, is_event: Mask, notes: list[str]
) -> tuple[Codes | None, tuple[Hashable, ...]]:
    """The code of each row, and the label of each code."""
    if labels is None:
        return None, ()
    used = labels[rows].remove_unused_categories()
    codes = used.codes.astype(np.intp)
    if (empty := np.bincount(codes, is_event) == 0).any():
        notes.append(
            f"These strata have no events, and say nothing about the coefficients: "
            f"{listing(used.categories[empty])}."
        )
    return codes, tuple(used.categories.tolist())


def clusters_of(labels: pd.Categorical | None, rows: Codes, notes: list[str]) -> Codes | None:
    """The code of each row, numbered in order of appearance."""
    if labels is None:
        return None
    codes, found = pd.factorize(labels.codes[rows])
    if len(found) == 1:
        raise DataError(
            f"All rows are in one cluster, which leaves no variance. Leave out {option('cluster')}."
        )
    if len(found) < _FEW_CLUSTERS:
        notes.append(f"With only {len(found)} clusters, the standard errors may be too small.")
    return codes.astype(np.intp)
