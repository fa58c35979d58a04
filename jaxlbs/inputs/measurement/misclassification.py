"""Misclassified categories."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from jaxlbs.arrays import Floats
from jaxlbs.errors import DataError
from jaxlbs.inputs.cohort import Misclassification
from jaxlbs.inputs.columns.categories import find_labels
from jaxlbs.inputs.measurement.stated import labelled_matrix
from jaxlbs.wording import listing, show

_PRINTED_ROUNDING = 0.002
"""How far from 1 a column may sum, as when its probabilities are rounded to three places."""


def misclassification_of(
    name: str, recorded: pd.Series, given: Any, notes: list[str]
) -> Misclassification:
    """One variable's checked matrix, in the order of its categories."""
    what = f"The misclassification matrix of {show(name)}"
    labels, matrix = labelled_matrix(given, what)
    codes, found = pd.factorize(recorded, sort=True)
    known = found.tolist()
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
    if not _has_fractional_powers(matrix):
        raise DataError(
            f"{what} has fractional powers that are not matrices of probabilities, and MC-SIMEX "
            "needs them. Each category must mostly be recorded as itself, and if A can be taken "
            "for B and B for C, then A for C needs some probability too."
        )
    return Misclassification(name, tuple(known), codes.astype(np.intp), matrix)


def _has_fractional_powers(matrix: Floats) -> bool:
    """Whether its principal logarithm is real, with no negative rate off the diagonal."""
    eigenvalues = np.linalg.eigvals(matrix)
    if ((eigenvalues.real < 1e-8) & (np.abs(eigenvalues.imag) < 1e-8)).any():
        return False
    from scipy.linalg import logm

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        rates = logm(matrix).real
    return bool(rates[~np.eye(len(matrix), dtype=bool)].min(initial=0.0) >= -1e-10)
