"""Strata, from one column or from the combinations of several."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Indices, Mask
from jaxlbs.common.wording import listing


def combined(columns: Sequence[pd.Categorical]) -> pd.Categorical:
    """One column as it is; several as tuples, missing wherever any of them is."""
    if len(columns) == 1:
        return columns[0]
    parts = np.column_stack([column.codes for column in columns])
    present = (parts >= 0).all(axis=1)
    codes = np.full(len(parts), -1)
    found, codes[present] = np.unique(parts[present], axis=0, return_inverse=True)
    each = (column.categories[own].tolist() for column, own in zip(columns, found.T, strict=True))
    labels = pd.Index(list(zip(*each, strict=True)), tupleize_cols=False)
    return pd.Categorical.from_codes(codes, labels)


def strata_of(
    labels: pd.Categorical | None, rows: Indices, is_event: Mask, notes: list[str]
) -> tuple[Indices | None, tuple[Hashable, ...]]:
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


def by_column(labels: Sequence[Hashable], names: Sequence[str]) -> dict[str, list[Hashable]]:
    """Each column's value in each stratum."""
    parts = [label if isinstance(label, tuple) and len(names) > 1 else (label,) for label in labels]
    return {name: [own[j] for own in parts] for j, name in enumerate(names)}


def find_strata(known: Mapping[str, Any], wanted: Mapping[str, Any]) -> Indices:
    """The code of the stratum with each wanted combination of values; -1 if there is none."""
    have, asked = (pd.MultiIndex.from_arrays(list(own.values())) for own in (known, wanted))
    return have.get_indexer(asked)


def stratum_name(label: Hashable) -> Hashable:
    return ", ".join(map(str, label)) if isinstance(label, tuple) else label
