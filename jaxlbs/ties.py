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
    size = np.abs(np.concatenate([entry, time, time]))
    order = np.argsort(values)
    values, size = values[order], size[order]
    apart = np.diff(values) > TIE_TOLERANCE * np.minimum(size[1:], size[:-1])
    starts = np.concatenate([[0], np.flatnonzero(apart) + 1])
    run = np.concatenate([[0], np.cumsum(apart)])
    most_exact = size == np.minimum.reduceat(size, starts)[run]
    snapped = np.empty_like(values)
    snapped[order] = np.minimum.reduceat(np.where(most_exact, values, np.inf), starts)[run]
    entry, time, residual = np.split(snapped, 3)
    return entry, time, np.where(entry == time, 0.0, residual)


def snap_clusters(values: NDArray[np.float64], tolerance: float) -> NDArray[np.float64]:
    """Values within a coarse relative tolerance made equal, where no other is as near to them."""
    found, position = np.unique(values, return_inverse=True)
    apart = ~(np.diff(found) <= tolerance * np.abs(found[1:]))
    run = np.append(0, np.cumsum(apart))
    first, last = found[np.append(True, apart)][run], found[np.append(apart, True)][run]
    return np.where(last - first <= tolerance * np.abs(last), first, found)[position]
