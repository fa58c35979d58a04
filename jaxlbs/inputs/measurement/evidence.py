"""What the data say about one variable's error: repeats, per-row sizes and validation samples."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from jaxlbs.arrays import Floats
from jaxlbs.errors import DataError
from jaxlbs.inputs.columns.numbers import numbers
from jaxlbs.inputs.measurement.stated import Stated
from jaxlbs.inputs.table import Table
from jaxlbs.wording import count, listing, option, show

_CLEAR = 3.5
"""The z beyond which repeats or a validation sample clearly contradict classical error."""


@dataclass(frozen=True)
class Measured:
    """An error-prone variable, with one row for each row of the table.

    Attributes:
        values: What enters the model.
        scale: The size of each row's error, relative to the common one.
        evidence: (rows, k), the repeats, or the recorded and the true value; NaN where absent.
    """

    stated: Stated
    values: Floats
    scale: Floats
    evidence: Floats

    def take(self, rows: NDArray[np.intp]) -> "Measured":
        """These rows, in this order."""
        return Measured(self.stated, self.values[rows], self.scale[rows], self.evidence[rows])


def measure(table: Table, stated: Stated, external: bool) -> Measured:
    """Read an error-prone variable and the columns that describe its error."""
    if stated.way == "repeats":
        return _repeated(table, stated)
    name = stated.variable
    cure = f"Additive error needs numbers; for categories use {option('misclassification')}."
    values = numbers(table, name, cure)
    scale, evidence = np.ones(len(table)), np.empty((len(table), 0))
    if stated.way == "error_sd":
        scale = numbers(table, stated.value)
        table.refuse(scale < 0, stated.value, "is negative", "It holds standard deviations.")
    elif stated.way == "validation" and not external:
        evidence = validation_pairs(table, stated)
        exact = ~np.isnan(evidence[:, 1])
        values, scale = np.where(exact, evidence[:, 1], values), np.where(exact, 0.0, 1.0)
    return Measured(stated, values, scale, evidence)


def validation_pairs(table: Table, stated: Stated) -> Floats:
    """(rows, 2): the recorded value and the true one."""
    return _side_by_side(table, stated, [stated.variable, stated.value])


def _side_by_side(table: Table, stated: Stated, names: list[str]) -> Floats:
    if len({table.position(name) for name in names}) < len(names):
        raise DataError(
            f"{option(stated.way)} for {show(stated.variable)} uses one column twice: "
            f"{listing(names)}."
        )
    return np.column_stack([numbers(table, name) for name in names])


def _repeated(table: Table, stated: Stated) -> Measured:
    repeats = _side_by_side(table, stated, stated.value)
    if table.has(stated.variable):
        table.notes.append(
            f"The variable {show(stated.variable)} is the mean of {listing(stated.value)}, in "
            "place of the column of that name."
        )
    counts = (~np.isnan(repeats)).sum(axis=1)
    divisor = np.where(counts > 0, counts, np.nan)
    return Measured(stated, np.nansum(repeats, axis=1) / divisor, 1 / np.sqrt(divisor), repeats)


def repeat_deviations(measured: Measured, notes: list[str]) -> tuple[Floats, Floats]:
    """Each repeat less its row's mean and each row's degrees of freedom, with a note on drift."""
    freedom = (~np.isnan(measured.evidence)).sum(axis=1) - 1.0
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
    return bool(abs(gaps.mean()) * np.sqrt(len(gaps)) > _CLEAR * gaps.std(ddof=1))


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
    name, errors = show(stated.variable), pairs[:, 0] - pairs[:, 1]
    present = ~np.isnan(errors)
    m = int(present.sum())
    if m < 3:
        raise DataError(
            f"The validation sample has {count(m, 'row')} with both {name} and "
            f"{show(stated.value)}. At least 3 are needed."
        )
    error, true = errors[present], pairs[present, 1]
    spread = error.std(ddof=1)
    if _is_offset(error):
        notes.append(
            f"In the validation sample {name} differs from {show(stated.value)} by "
            f"{error.mean():+.3g} on average. Only the scatter is corrected for: remove the "
            "offset first."
        )
    if spread > 0 and true.std() > 0 and m > 3:
        correlation = np.corrcoef(error, true)[0, 1]
        if abs(correlation) > np.tanh(_CLEAR / np.sqrt(m - 3)):
            notes.append(
                f"In the validation sample the error of {name} is correlated with the true value "
                f"(r = {correlation:.2f}). The correction assumes that it is not, and may mislead."
            )
    return sample_deviations(errors, weights)
