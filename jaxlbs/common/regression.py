"""Weighted least squares, with each row's influence on the coefficients."""

from typing import NamedTuple

import numpy as np

from jaxlbs.common.arrays import Floats, Indices

_BLOCK_VALUES = 2**14


class Regression(NamedTuple):
    """Rows with a missing value have no influence, and residuals of NaN."""

    coef: Floats  # (k, outcomes)
    influence: Floats  # (rows, k, outcomes)
    residual: Floats  # (rows, outcomes)
    se: Floats  # (k, outcomes), were the residuals' variance constant
    rows: int


def regress(design: Floats, outcomes: Floats, weights: Floats) -> Regression | None:
    """None if the complete rows do not determine the coefficients with two to spare."""
    used = ~np.isnan(design.sum(axis=1) + outcomes.sum(axis=1))
    a = design[used]
    y = outcomes[used]
    w = weights[used, None]
    k = design.shape[1]
    if len(a) < k + 2 or len(independent(a)) < k:
        return None
    left, upper = np.linalg.qr(a * np.sqrt(w))
    pull = np.linalg.solve(upper, (left * np.sqrt(w)).T)
    coef = pull @ y
    residual = np.full(outcomes.shape, np.nan)
    residual[used] = y - a @ coef
    influence = np.zeros((len(design), *coef.shape))
    influence[used] = pull.T[:, :, None] * residual[used, None]
    variance = np.sum(residual[used] ** 2, axis=0) / (len(a) - k)
    se = np.sqrt(np.outer(np.sum(pull**2, axis=1), variance))
    return Regression(coef, influence, residual, se, len(a))


def independent(design: Floats) -> Indices:
    """The columns that those before them do not span."""
    basis = design[:, :0]
    kept: list[int] = []
    for j, column in enumerate(design.T):
        rest = column - basis @ (column @ basis)
        rest -= basis @ (rest @ basis)
        if (length := np.linalg.norm(rest)) > 1e-10 * np.linalg.norm(column):
            basis = np.column_stack([basis, rest / length])
            kept = [*kept, j]
    return np.array(kept, np.intp)


def triangle(design: Floats) -> Floats:
    """The R of a QR factorisation. A tall matrix is taken in blocks of rows that fit the cache."""
    rows, columns = design.shape
    block = max(_BLOCK_VALUES // max(columns, 1), 8 * columns)
    if columns and rows > 4 * block:
        parts = np.array_split(design, rows // block)
        return triangle(np.vstack([np.linalg.qr(part, mode="r") for part in parts]))
    return np.asarray(np.linalg.qr(design, mode="r"))
