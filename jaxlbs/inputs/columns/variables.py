"""The variables of a formula: numbers or categories, whichever each column holds."""

import re
from collections import defaultdict
from datetime import date
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxlbs.common.arrays import Floats, Indices
from jaxlbs.common.wording import listing, show
from jaxlbs.errors import DataError
from jaxlbs.inputs.columns.categories import categories
from jaxlbs.inputs.columns.meanings import says_unknown
from jaxlbs.inputs.columns.numbers import numbers_and_words, refuse_words
from jaxlbs.inputs.table import Table, as_label

Values: TypeAlias = Floats | pd.Categorical
"""A cleaned column. NaN marks a missing value."""

_MOST_UNDECLARED_LABELS = 30


def as_numbers(values: Values) -> NDArray:
    """Numbers as they are, and categories as their codes."""
    return values.codes if isinstance(values, pd.Categorical) else values


def covariate(table: Table, name: str, declared: bool) -> Values:
    """A variable of the formula. ``declared`` says that it stands in C(), so any label will do."""
    if isinstance(table.column(name).dtype, pd.CategoricalDtype):
        return categories(table, name)
    values, words = numbers_and_words(table, name)
    has_numbers = not np.isnan(values).all()
    if has_numbers and not words.any():
        if declared and (alike := _codes_of_one_number(table, name, values)):
            table.warn_about(
                name,
                f"Column {show(name)} has codes that differ as text but not as numbers: "
                f"{listing(alike)}. They were kept apart; if they are one, spell them one way.",
            )
            return categories(table, name)
        given = [label for label in table.labels_of(name).values() if not says_unknown(label)]
        if not declared and len(given) > 2:
            table.warn_about(
                name,
                f"Column {show(name)} has value labels ({listing(given, 3)}) but enters as a "
                f"number. Write C({name}) if its codes are categories.",
            )
        return values
    if declared:
        return categories(table, name)
    cure = f"If it holds categories, write C({name})."
    if has_numbers:
        refuse_words(table, name, words, cure)
    if words.any() and isinstance(table.column(name).iloc[int(np.argmax(words))], date):
        raise DataError(
            f"Column {show(name)} holds dates. Turn it into a number, or take the years since "
            f"another date, as in years({name} - born)."
        )
    result = categories(table, name, strict=True)
    labels = list(result.categories)
    with_digits = sum(any(map(str.isdigit, str(label))) for label in labels)
    if len(labels) > _MOST_UNDECLARED_LABELS or with_digits > _MOST_UNDECLARED_LABELS / 2:
        raise DataError(
            f"Column {show(name)} is text with {len(labels):,} different values "
            f"({listing(labels, 3)}). If they are numbers, remove what stands beside them. {cure}"
        )
    return result


def _codes_of_one_number(table: Table, name: str, values: Floats) -> list[str]:
    """Spellings such as 042 and 0042, or 250.1 and 250.10. The ".0" of 1.0 makes no difference."""
    if table.column(name).dtype.kind in "biuf":
        return []
    codes, cells = table.distinct_cells(name)
    numbers = np.full(len(cells) + 1, np.nan)
    numbers[codes] = values
    spellings = defaultdict(set)
    for cell, number in zip(cells, numbers.tolist(), strict=False):
        if any(map(str.isdigit, text := str(as_label(cell)))):
            spellings[number].add(re.sub(r"[.,]0+$", "", text).replace(",", "."))
    return next((sorted(texts) for texts in spellings.values() if len(texts) > 1), [])


def used_rows(table: Table, name: str, values: Values, rows: Indices) -> Values:
    """A variable in the cohort's rows, less the categories that none of them has."""
    if not isinstance(values, pd.Categorical):
        return values[rows]
    used = values[rows].remove_unused_categories()
    if unused := [label for label in values.categories if label not in used.categories]:
        table.warn_about(
            name, f"No row used has {listing(unused)} in {show(name)}, so it gets no term."
        )
    sizes = np.bincount(used.codes)
    if (sizes == 1).any():
        table.warn_about(
            name,
            f"In column {show(name)}, only one row has {listing(used.categories[sizes == 1])}. "
            "Check the spelling, or merge it with another category.",
        )
    return used
