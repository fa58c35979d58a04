"""Misclassified categories: their matrix, stated or estimated, and its fractional powers."""

from typing import Any

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats, Indices, Mask
from jaxlbs.common.silence import filtered
from jaxlbs.common.wording import count, listing, option, show
from jaxlbs.errors import DataError
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.columns.categories import find_labels
from jaxlbs.inputs.follow_up.subjects import measurements, outcomes
from jaxlbs.inputs.measurement.records import Misclassification, Validated
from jaxlbs.inputs.measurement.stated import labelled_matrix

_FEW_ROWS = 10
_STEP = 1e-6
_PRINTED_ROUNDING = 0.002
"""How far from 1 a column may sum, as when its probabilities are rounded to three places."""


def coded(cohort: Cohort, name: str) -> tuple[Indices, list[Any]]:
    """A category's codes, and its labels."""
    codes, found = pd.factorize(cohort.variables[name], sort=True)
    return codes.astype(np.intp), found.tolist()


def stated_matrix(cohort: Cohort, name: str, given: Any, notes: list[str]) -> Misclassification:
    """One variable's checked matrix, in the order of its categories."""
    what = f"The misclassification matrix of {show(name)}"
    labels, matrix = labelled_matrix(given, what)
    codes, known = coded(cohort, name)
    order = find_labels(known, labels)
    if sorted(order) != list(range(len(labels))):
        raise DataError(
            f"{what} is labelled {listing(labels, 10)}, but the rows used hold "
            f"{listing(known, 10)}. The two must be the same."
        )
    matrix = matrix[np.ix_(order, order)]
    sums = matrix.sum(axis=0)
    if (matrix < 0).any() or np.abs(sums - 1).max() > _PRINTED_ROUNDING:
        transposed = np.abs(matrix.sum(axis=1) - 1).max() <= _PRINTED_ROUNDING
        raise DataError(
            f"{what} must hold probabilities, with a column for each true category that sums to "
            f"1. Its columns sum to {listing(sums)}."
            + (" Its rows do sum to 1: transpose it." if transposed and matrix.min() >= 0 else "")
        )
    if np.abs(sums - 1).max() > 1e-9:
        notes.append(f"{what} was rescaled, as its columns summed to {listing(sums)}.")
    matrix = matrix / sums
    if _rates(matrix) is None:
        raise DataError(
            f"{what} has no fractional powers. Each category must mostly be recorded as itself."
        )
    source = measurements(cohort, name, [codes])
    return Misclassification(name, tuple(known), codes, matrix, source=source)


def estimated_matrix(
    cohort: Cohort, own: Validated, exact: Mask, notes: list[str]
) -> Misclassification:
    """The weighted share of each true category's validated rows that is recorded as each."""
    name = show(own.variable)
    codes, labels = coded(cohort, own.variable)
    used = np.flatnonzero(~np.isnan(own.pairs).any(axis=1))
    size = len(labels)
    recorded, true = own.pairs[used].astype(int).T
    weights = np.ones(len(used)) if cohort.external_validation else cohort.weights[used]
    if own.by_outcome:
        weights = weights * _outcome_weights(cohort, name, used, exact, notes)
    for label, rows in zip(labels, np.bincount(true, minlength=size).tolist(), strict=True):
        few = f"The validation sample has {count(rows, 'row')} whose true {name} is {show(label)}"
        if not rows:
            raise DataError(f"{few}, so nothing says how that is recorded. Merge it with another.")
        if rows < _FEW_ROWS:
            notes.append(f"{few}. With so few, the standard errors may be too small.")
    share = weights / np.bincount(true, weights)[true]
    matrix = np.zeros((size, size))
    influence = np.zeros((len(own.pairs), size, size))
    np.add.at(matrix, (recorded, true), share)
    influence[used, :, true] = share[:, None] * (np.eye(size)[recorded] - matrix[:, true].T)
    if _rates(matrix) is None or np.linalg.det(matrix) < 10 * _STEP:
        raise DataError(
            f"In the validation sample, {name} is not mostly recorded as its true category, so it "
            f"cannot be corrected. Check that the two columns of {option('validation')} are coded "
            "alike."
        )
    inside, outside = (None, influence) if cohort.external_validation else (influence, None)
    source = measurements(cohort, own.variable, [codes, 1.0 * exact])
    return Misclassification(
        own.variable, tuple(labels), codes, matrix, exact, inside, outside, source
    )


def _outcome_weights(
    cohort: Cohort, name: str, used: Indices, exact: Mask, notes: list[str]
) -> Floats:
    """Weights that make the validated rows stand for the rest, with an event and without."""
    group = outcomes(cohort).astype(int)
    seen, rest = (np.bincount(group[at], cohort.weights[at], 2) for at in (used, ~exact))
    said = f"The chance that {name} was validated depends on the outcome, as in a case-cohort study"
    if (unseen := (seen == 0) & (rest > 0)).any():
        raise DataError(
            f"{said}, and no row {'with' if unseen[1] else 'without'} an event was. So nothing "
            f"says how those are recorded. State the matrix with {option('misclassification')}."
        )
    notes.append(
        f"{said}. Its matrix is weighted to describe the rows that were not. If validation also "
        "depended on the recorded category, the matrix is wrong."
    )
    return np.maximum(rest[group[used]] / seen[group[used]], 1e-9)


def power(matrix: Floats, zeta: float) -> Floats:
    """The matrix to the power ζ, with any negative rate of misclassification taken as 0."""
    from scipy.linalg import expm

    rates = _rates(matrix)
    assert rates is not None
    rates = rates.clip(0) * (1 - np.eye(len(rates)))
    return expm(zeta * (rates - np.diag(rates.sum(axis=0)))).clip(0)


def power_gap(matrix: Floats) -> float:
    """How far it is from the nearest matrix whose fractional powers hold probabilities."""
    rates = _rates(matrix)
    assert rates is not None
    least = rates[~np.eye(len(rates), dtype=bool)].min(initial=0.0)
    return float(np.abs(power(matrix, 1) - matrix).max()) if least < -1e-10 else 0.0


def power_scores(matrix: Floats, zeta: float) -> Floats:
    """(new, recorded, entries): how the log of each entry of `power` moves with the matrix's."""
    steps = _STEP * np.eye(matrix.size).reshape(-1, *matrix.shape)
    slopes = [power(matrix + step, zeta) - power(matrix - step, zeta) for step in steps]
    return np.stack(slopes, axis=2) / (2 * _STEP * power(matrix, zeta).clip(_STEP)[..., None])


def _rates(matrix: Floats) -> Floats | None:
    """Its principal logarithm, if that is real."""
    from scipy.linalg import logm

    eigenvalues = np.linalg.eigvals(matrix)
    if ((eigenvalues.real < 1e-8) & (np.abs(eigenvalues.imag) < 1e-8)).any():
        return None
    with filtered("ignore"):
        return logm(matrix).real
