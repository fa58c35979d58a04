"""Signs, in repeats or validation rows, that an error is not normal with one size for all.

Each must be clear, which about one sample of normal errors in 300 is, and large enough to matter.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxlbs.common.arrays import Floats
from jaxlbs.common.wording import show
from jaxlbs.inputs.measurement import level

_FEWEST = 20
_CLEAR = 3.2  # standard errors
_UNEVEN = 1.1  # the ratio of the errors' sizes in the highest and the lowest third of the values
_HEAVY = 3.6  # a kurtosis; that of a normal law is 3


class Departures(NamedTuple):
    """The curve of the error's size, if that follows the level; or else any warning."""

    by_level: level.Estimated | None = None
    warnings: tuple[str, ...] = ()


def among_repeats(name: str, repeats: Floats) -> Departures:
    """From each row's first two repeats. With normal error, their gap and mean are unrelated."""
    order = np.argsort(np.isnan(repeats), axis=1, kind="stable")[:, :2]
    first, second = np.take_along_axis(repeats, order, axis=1).T
    curve = functools.partial(level.from_repeats, repeats)
    return _departures(f"The repeats of {show(name)}", first - second, (first + second) / 2, curve)


def in_validation(name: str, errors: Floats, true: Floats) -> Departures:
    curve = functools.partial(level.from_validation, errors, true)
    return _departures(f"The validation rows of {show(name)}", errors, true, curve)


def _departures(
    source: str, errors: Floats, values: Floats, curve: Callable[[], level.Estimated]
) -> Departures:
    present = ~np.isnan(errors + values)
    errors = errors[present]
    values = values[present]
    m = present.sum()
    if m < _FEWEST or not np.ptp(errors) or not np.ptp(values):
        return Departures()
    sizes = np.abs(errors - errors.mean())
    # A robust z for the slope of the size on the rank of the value
    ordered = np.sort(values)
    rank = np.searchsorted(ordered, values) + np.searchsorted(ordered, values, "right") - m
    products = rank * (sizes - sizes.mean())
    low, high = (sizes[part].mean() for part in np.array_split(np.argsort(values), 3)[::2])
    clear = abs(products.sum()) > _CLEAR * np.linalg.norm(products - products.mean())
    if clear and max(low, high) > _UNEVEN * min(low, high):
        return Departures(by_level=curve())
    # Bonett and Seier's (2002) measure of kurtosis, whose law is nearly normal in small samples
    kurtosis = 13.29 * np.log(errors.std() / sizes.mean())
    if kurtosis > max(_HEAVY, 3 + _CLEAR * 3.54 / np.sqrt(m + 2)):
        warning = (
            f"{source} show an error with heavy tails: the largest is "
            f"{sizes.max() / errors.std():.1f} standard deviations. The correction takes it to be "
            "normal, and may be biased or unstable. Check the readings that disagree most."
        )
        return Departures(warnings=(warning,))
    return Departures()
