"""Times that were stored in single precision, whose rounding would break ties."""

import numpy as np

from jaxlbs.common.arrays import Floats

SINGLE_ROUNDING = 1.25e-7
"""How far apart, relative to their size, two equal sums of such numbers can come out."""

_SURE_DIGITS = 6
_PRINTED_DIGITS = (8, 9, 12)


def is_single(values: Floats) -> bool:
    """Whether the column was once stored in single precision, and perhaps then printed in full.

    Whole numbers and halves fit single precision too, but lose nothing by it, so do not count.
    """
    values = np.abs(values[np.isfinite(values) & (values != 0)])
    if not len(values) or values.max() > 1e30 or values.min() < 1e-30:
        return False
    # Most columns fail in their first rows, which spares the rest.
    return _fits_single(values[:100]) and _fits_single(values) and any(values * 1024 % 1)


def _fits_single(values: Floats) -> bool:
    stored = values.astype(np.float32).astype(np.float64)
    if np.allclose(stored, values, 1e-14, 0):
        return True
    size = 10 ** (np.floor(np.log10(values)) + 1)
    return any(
        np.allclose(np.round(stored / size, digits) * size, values, 1e-14, 0)
        for digits in _PRINTED_DIGITS
    )


def as_typed(values: Floats) -> Floats:
    """50.1 for 50.099998, if the whole column is such short decimals. Else the values as given."""
    if not is_single(values):
        return values
    stored = values.astype(np.float32)
    largest = np.nanmax(np.abs(values))
    for places in range(_SURE_DIGITS + 1):
        if largest * 10**places >= 10**_SURE_DIGITS:
            break
        typed = np.round(values, places)
        if np.array_equal(typed.astype(np.float32), stored, equal_nan=True):
            return typed
    return values
