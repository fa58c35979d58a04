"""Arrays made longer, so that cohorts of similar size share one compiled program."""

import numpy as np
from numpy.typing import NDArray


def pad(values: NDArray, size: int, axis: int = 0, fill: float = 0) -> NDArray:
    """A copy of the values with zeros after them, or with ``fill``, up to this length."""
    return np.pad(values, _widths(values, size, axis), constant_values=fill)


def repeat_last(values: NDArray, size: int, axis: int = 0) -> NDArray:
    """The same with the last value in place of zeros, for what must stay finite or in range."""
    return np.pad(values, _widths(values, size, axis), "edge")


def _widths(values: NDArray, size: int, axis: int) -> list[tuple[int, int]]:
    if size < values.shape[axis]:
        raise ValueError(f"Cannot pad a length of {values.shape[axis]} to {size}.")
    widths = [(0, 0)] * values.ndim
    widths[axis] = (0, size - values.shape[axis])
    return widths


def power_of_two(size: int, least: int = 1) -> int:
    """The padded length for a program that skips its padding, and so pays only in memory."""
    return max(least, 1 << (int(size) - 1).bit_length())


def bucket(size: int) -> int:
    """The padded length for a program that works through its padding."""
    steps_per_doubling = 8 if size < 2**15 else 16  # for large n, padding costs more than compiling
    step = max(32 if size <= 128 else 16, 2 ** (size.bit_length() - 1) // steps_per_doubling)
    return -(-size // step) * step
