"""A column as labels."""

import re
from collections import defaultdict
from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from jaxlbs.common.wording import fold, listing, show, tidy
from jaxlbs.errors import DataError
from jaxlbs.inputs.columns.numerals import MISSING_LABEL, read_number
from jaxlbs.inputs.table import Table, as_label


def categories(table: Table, name: object, *, strict: bool = False) -> pd.Categorical:
    """A column as labels: in their own order if they have one, and sorted otherwise."""
    column = table.column(name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy()
        cells = column.cat.categories.tolist()
        spellings = frozenset({""})
    else:
        codes, cells = table.distinct_cells(name)
        spellings = MISSING_LABEL
    is_missing = table.missing_test(name, spellings)
    labels = [None if is_missing(cell) else as_label(cell) for cell in cells]
    if not isinstance(column.dtype, pd.CategoricalDtype):
        labels = _of_one_kind(labels)
    known: list[Any] = [label for label in dict.fromkeys(labels) if label is not None]
    if not isinstance(column.dtype, pd.CategoricalDtype):
        known.sort()
    _check_lookalikes(table, name, known, strict)
    position = {one: i for i, one in enumerate(known)}
    recode = np.array([position.get(label, -1) for label in [*labels, None]])
    return pd.Categorical.from_codes(recode[codes], pd.Index(known, tupleize_cols=False))


def label_key(label: object) -> Hashable:
    """A key under which 1, 1.0, "1" and True are one label."""
    number = read_number(label, ".")
    return tidy(str(label)) if number is None or abs(number) >= 2**53 else number


def find_labels(labels: Sequence[object], known: Sequence[object]) -> list[int]:
    """Each label's position among those known, however it is typed; -1 where it has none."""
    lookups = []
    for key in (str, label_key, fold):
        positions = defaultdict(list)
        for i, one in enumerate(known):
            positions[key(one)].append(i)
        lookups.append((key, {k: at[0] for k, at in positions.items() if len(at) == 1}))
    return [
        next((found[key(label)] for key, found in lookups if key(label) in found), -1)
        for label in labels
    ]


def _of_one_kind(labels: list[Any]) -> list[Any]:
    """All numbers if all are plainly numbers, as a frame would hold them; else all text."""
    present = [label for label in labels if label is not None]
    if all(isinstance(label, int | float) for label in present):
        return labels
    with suppress(ValueError):
        texts = [str(label) for label in present]
        read = {text: as_label(float(text)) for text in texts}
        if all(str(n) == re.sub(r"\.0+$", "", t) for t, n in read.items()):
            return [None if label is None else read[str(label)] for label in labels]
    return [None if label is None else str(label) for label in labels]


def _check_lookalikes(table: Table, name: object, known: list[Any], strict: bool) -> None:
    groups = defaultdict(list)
    for one in known:
        if isinstance(one, str):
            groups[fold(one).rstrip(".")].append(one)
    alike = next((group for group in groups.values() if len(group) > 1), None)
    if alike is None:
        return
    message = f"Column {show(name)} has categories that are spelled almost alike: {listing(alike)}."
    if strict:
        raise DataError(f"{message} Spell them one way or, if they differ, write C({name}).")
    table.warn_about(name, f"{message} They were kept apart.")
