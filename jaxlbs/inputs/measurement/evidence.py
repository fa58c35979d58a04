"""What the data say about one variable's error: repeats, per-row sizes and validation samples."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats, Indices
from jaxlbs.common.wording import count, listing, option, show
from jaxlbs.errors import DataError
from jaxlbs.inputs.columns.categories import categories, find_labels
from jaxlbs.inputs.columns.numbers import numbers, numbers_and_words
from jaxlbs.inputs.columns.variables import covariate
from jaxlbs.inputs.formula.parsing import ParsedFormula
from jaxlbs.inputs.measurement.stated import Stated
from jaxlbs.inputs.table import Table

CLEAR = 3.5
"""The z beyond which repeats or a validation sample clearly contradict what is assumed."""
LINEAR_CURE = 'Allow for it with error_model="linear" (--error-model linear).'


@dataclass(frozen=True)
class Measured:
    """An error-prone variable, with one row for each row of the table.

    Attributes:
        values: What enters the model.
        scale: The size of each row's error, relative to the common one.
        evidence: (rows, k), the repeats, or the recorded and the true value; NaN where absent.
        labels: If it is a category, what the codes in ``evidence`` stand for.
        outside: (m, k), the repeats of an outside study, or None.
    """

    stated: Stated
    values: Any
    scale: Floats
    evidence: Floats
    labels: tuple[Hashable, ...] = ()
    outside: Floats | None = None

    def take(self, rows: Indices) -> "Measured":
        """These rows, in this order."""
        parts = self.values[rows], self.scale[rows], self.evidence[rows]
        return Measured(self.stated, *parts, self.labels, self.outside)


def measure(table: Table, stated: Stated, parsed: ParsedFormula, external: bool) -> Measured:
    """Read an error-prone variable and the columns that describe its error."""
    if stated.way == "repeats":
        return _repeated(table, stated)
    if stated.way == "validation":
        return _validated(table, stated, parsed, external)
    cure = f"Additive error needs numbers; for categories use {option('misclassification')}."
    values = numbers(table, stated.variable, cure)
    scale = np.ones(len(table))
    if stated.way == "error_sd":
        scale = numbers(table, stated.value)
        table.refuse(scale < 0, stated.value, "is negative", "It holds standard deviations.")
    return Measured(stated, values, scale, np.empty((len(table), 0)))


def _validated(table: Table, stated: Stated, parsed: ParsedFormula, external: bool) -> Measured:
    """It is a category if it holds words, stands in C(), or has two values, true or recorded."""
    name = stated.variable
    values = covariate(table, name, name in parsed.declared)
    labels = []
    if isinstance(values, pd.Categorical):
        labels = values.categories.tolist()
    else:
        seen = values if external else np.append(values, numbers_and_words(table, stated.value)[0])
        binary = stated.model == "classical" and len(np.unique(seen[~np.isnan(seen)])) == 2
        if binary or name in parsed.in_category:
            labels = np.unique(values[~np.isnan(values)]).tolist()
    if labels and stated.model != "classical":
        raise DataError(
            f"The variable {show(name)} is a category, so its error cannot be {stated.model}. "
            f"Give {option('error_model')} by variable, and leave this one out."
        )
    evidence = np.empty((len(table), 0))
    exact = np.zeros(len(table), bool)
    if not external:
        evidence = validation_pairs(table, stated, labels)
        values = values.copy()
        exact = ~np.isnan(evidence[:, 1])
        true = evidence[exact, 1]
        values[exact] = pd.Index(labels, tupleize_cols=False)[true.astype(int)] if labels else true
    return Measured(stated, values, 1.0 - exact, evidence, tuple(labels))


def validation_pairs(table: Table, stated: Stated, labels: Sequence[Hashable]) -> Floats:
    """(rows, 2): the recorded value and the true one; for a category, as codes of ``labels``."""

    def codes(table: Table, name: str) -> Floats:
        found = categories(table, name)
        known = np.append(find_labels(found.categories.tolist(), labels), np.nan)[found.codes]
        cure = f"The cohort's {show(stated.variable)} holds {listing(labels, 10)}. Code them alike."
        table.refuse(known < 0, name, "has another category", cure)
        return known

    return _side_by_side(
        table, stated, [stated.variable, stated.value], codes if labels else numbers
    )


def _side_by_side(
    table: Table, stated: Stated, names: list[str], read: Callable[[Table, str], Floats] = numbers
) -> Floats:
    if len({table.position(name) for name in names}) < len(names):
        raise DataError(
            f"{option(stated.way)} for {show(stated.variable)} uses one column twice: "
            f"{listing(names)}."
        )
    return np.column_stack([read(table, name) for name in names])


def repeat_columns(table: Table, stated: Stated) -> Floats:
    return _side_by_side(table, stated, stated.value)


def _repeated(table: Table, stated: Stated) -> Measured:
    """With an outside study's repeats, the cohort has some of their columns, or one reading."""
    names = stated.value
    if stated.outside:
        names = [name for name in names if table.has(name)] or [stated.variable]
    repeats = _side_by_side(table, stated, names)
    if table.has(stated.variable) and names != [stated.variable]:
        table.notes.append(
            f"The variable {show(stated.variable)} is the mean of {listing(names)}, in "
            "place of the column of that name."
        )
    counts = (~np.isnan(repeats)).sum(axis=1)
    divisor = np.where(counts > 0, counts, np.nan)
    mean = np.nansum(repeats, axis=1) / divisor
    evidence = repeats[:, : 0 if stated.outside else None]
    return Measured(stated, mean, 1 / np.sqrt(divisor), evidence)


def repeat_deviations(measured: Measured, notes: list[str]) -> tuple[Floats, Floats]:
    """Each repeat less its row's mean and each row's degrees of freedom, with a note on drift."""
    freedom = np.maximum((~np.isnan(measured.evidence)).sum(axis=1) - 1.0, 0)
    if not freedom.any():
        raise DataError(
            f"No row used has two of {listing(measured.stated.value)}, so the error of "
            f"{show(measured.stated.variable)} cannot be estimated."
        )
    first, *later = measured.stated.value
    for j, name in enumerate(later, 1):
        gaps = measured.evidence[:, 0] - measured.evidence[:, j]
        gaps = gaps[~np.isnan(gaps)]
        if len(gaps) >= 10 and _is_offset(gaps):
            notes.append(
                f"{show(first)} differs from {show(name)} by {gaps.mean():+.3g} on average, and "
                "that counts as error. If it is an effect of the occasion, remove it first."
            )
    return measured.evidence - measured.values[:, None], freedom


def _is_offset(gaps: Floats) -> bool:
    return bool(abs(gaps.mean()) * np.sqrt(len(gaps)) > CLEAR * gaps.std(ddof=1))


def sample_deviations(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The same for a weighted sample variance with divisor m - 1, over the m values present."""
    present = ~np.isnan(values)
    m = present.sum()
    mean = np.average(values[present], weights=weights[present])
    return ((values - mean) * np.sqrt(m / (m - 1)))[:, None], present.astype(np.float64)


def validation_deviations(
    stated: Stated, pairs: Floats, weights: Floats, notes: list[str]
) -> tuple[Floats, Floats]:
    """The same for recorded less true values, with a note if they are not classical errors."""
    name = show(stated.variable)
    errors = pairs[:, 0] - pairs[:, 1]
    present = ~np.isnan(errors)
    m = int(present.sum())
    if m < 3:
        raise DataError(
            f"The validation sample has {count(m, 'row')} with both {name} and "
            f"{show(stated.value)}. At least 3 are needed."
        )
    error = errors[present]
    true = pairs[present, 1]
    spread = error.std(ddof=1)
    if _is_offset(error):
        notes.append(
            f"In the validation sample {name} differs from {show(stated.value)} by "
            f"{error.mean():+.3g} on average, and classical error has no such offset. {LINEAR_CURE}"
        )
    if spread > 0 and true.std() > 0 and m > 3:
        correlation = np.corrcoef(error, true)[0, 1]
        if abs(correlation) > np.tanh(CLEAR / np.sqrt(m - 3)):
            notes.append(
                f"In the validation sample the error of {name} is correlated with the true value "
                f"(r = {correlation:.2f}). Classical error is not, so the correction may mislead. "
                + LINEAR_CURE
            )
    return sample_deviations(errors, weights)
