"""The variables of a formula: numbers or categories, whichever each column holds."""

from datetime import date
from typing import TypeAlias

import numpy as np
import pandas as pd

from jaxlbs.arrays import Floats, Indices
from jaxlbs.errors import DataError
from jaxlbs.inputs.columns.categories import categories
from jaxlbs.inputs.columns.numbers import numbers_and_words, refuse_words
from jaxlbs.inputs.table import Table
from jaxlbs.wording import listing, show

Values: TypeAlias = Floats | pd.Categorical
"""A cleaned column. NaN marks a missing value."""

_MOST_UNDECLARED_LABELS = 30


def covariate(table: Table, name: str, declared: bool) -> Values:
    """A variable of the formula. ``declared`` says that it stands in C(), so any label will do."""
    if isinstance(table.column(name).dtype, pd.CategoricalDtype):
        return categories(table, name)
    values, words = numbers_and_words(table, name)
    has_numbers = not np.isnan(values).all()
    if has_numbers and not words.any():
        if not declared and len(given := table.labels_of(name)) > 2:
            table.notes.append(
                f"Column {show(name)} has value labels ({listing(given.values(), 3)}) but "
                f"enters as a number. Write C({name}) if its codes are categories."
            )
        return values
    if declared:
        return categories(table, name)
    cure = f"If it holds categories, write C({name})."
    if has_numbers:
        refuse_words(table, name, words, cure)
    if words.any() and isinstance(table.column(name).iloc[int(np.argmax(words))], date):
        raise DataError(f"Column {show(name)} holds dates. Turn it into a number, such as a year.")
    result = categories(table, name, strict=True)
    labels = list(result.categories)
    with_digits = sum(any(map(str.isdigit, str(label))) for label in labels)
    if len(labels) > _MOST_UNDECLARED_LABELS or with_digits > _MOST_UNDECLARED_LABELS / 2:
        raise DataError(
            f"Column {show(name)} is text with {len(labels):,} different values "
            f"({listing(labels, 3)}). If they are numbers, remove what stands beside them. {cure}"
        )
    return result


def used_rows(name: str, values: Values, rows: Indices, notes: list[str]) -> Values:
    """A variable in the cohort's rows, less the categories that none of them has."""
    if not isinstance(values, pd.Categorical):
        return values[rows]
    used = values[rows].remove_unused_categories()
    if unused := [label for label in values.categories if label not in used.categories]:
        notes.append(f"No row used has {listing(unused)} in {show(name)}, so it gets no term.")
    sizes = np.bincount(used.codes)
    if (sizes == 1).any():
        notes.append(
            f"In column {show(name)}, only one row has {listing(used.categories[sizes == 1])}. "
            "Check the spelling, or merge it with another category."
        )
    return used
