"""When two times count as one."""

import numpy as np
from numpy.typing import NDArray

TIE_TOLERANCE = 1e-9
"""Times closer than this, relative to their size, are tied, whatever their unit."""


def snap_times(
    entry: NDArray[np.float64], time: NDArray[np.float64]
) -> tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.float64]]:
    """Entry, exit and residual times, with values equal up to rounding made exactly equal.

    A residual time is a difference, so its rounding error is that of the exit time. Each run of
    tied values takes the value of its most exactly known member.
    """
    values = np.concatenate([entry, time, time - entry])
    sizes, order = np.abs(np.concatenate([entry, time, time])), np.argsort(values)
    gaps = np.diff(values[order])
    near = gaps <= TIE_TOLERANCE * sizes.max(initial=0)
    if gaps[near].any():
        order = order[np.append(near, False) | np.append(False, near)]
        close, size = values[order], sizes[order]
        apart = np.diff(close) > TIE_TOLERANCE * np.minimum(size[1:], size[:-1])
        starts, run = np.flatnonzero(np.append(True, apart)), np.append(0, np.cumsum(apart))
        most_exact = size == np.minimum.reduceat(size, starts)[run]
        values[order] = np.minimum.reduceat(np.where(most_exact, close, np.inf), starts)[run]
    entry, time, residual = np.split(values, 3)
    return entry, time, np.where(entry == time, 0.0, residual)


def snap_clusters(values: NDArray[np.float64], tolerance: float) -> NDArray[np.float64]:
    """Values within a coarse relative tolerance made equal, where no other is as near to them."""
    found, position = np.unique(values, return_inverse=True)
    apart = ~(np.diff(found) <= tolerance * np.abs(found[1:]))
    run = np.append(0, np.cumsum(apart))
    first, last = found[np.append(True, apart)][run], found[np.append(apart, True)][run]
    return np.where(last - first <= tolerance * np.abs(last), first, found)[position]
