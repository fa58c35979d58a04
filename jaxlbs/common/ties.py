"""When two times count as one."""

import numpy as np
from numpy.typing import NDArray

from jaxlbs.common.arrays import Floats

TIE_TOLERANCE = 1e-9
"""Times closer than this, relative to their size, are tied, whatever their unit."""


def snap_times(entry: Floats, time: Floats) -> tuple[Floats, Floats]:
    """Entry and exit times, with values equal up to rounding made exactly equal."""
    values = np.concatenate([entry, time])
    ordered = np.sort(values)  # far quicker than finding their order
    gaps = np.diff(ordered)
    near = (gaps > 0) & (gaps <= TIE_TOLERANCE * np.abs(ordered[1:]))
    if near.any():
        close = np.isin(values, np.append(ordered[:-1][near], ordered[1:][near]))
        values[close] = _snapped(values[close], np.abs(values[close]))
    return values[: len(entry)], values[len(entry) :]


def snap_with_residuals(entry: Floats, time: Floats) -> tuple[Floats, Floats, Floats]:
    """The same with the residual times, whose rounding error is that of the exit."""
    values, sizes = (np.concatenate([entry, time, last]) for last in (time - entry, time))
    entry, time, residual = np.split(_snapped(values, np.abs(sizes)), 3)
    return entry, time, np.where(entry == time, 0.0, residual)


def _snapped(values: Floats, sizes: Floats) -> Floats:
    """Each run of tied values takes, in place, the value of its most exactly known member."""
    order = np.argsort(values)
    gaps = np.diff(values[order])
    near = gaps <= TIE_TOLERANCE * sizes.max(initial=0)
    if gaps[near].any():
        order = order[np.append(near, False) | np.append(False, near)]
        close = values[order]
        size = sizes[order]
        apart = np.diff(close) > TIE_TOLERANCE * np.minimum(size[1:], size[:-1])
        starts = np.flatnonzero(np.append(True, apart))
        run = np.append(0, np.cumsum(apart))
        most_exact = size == np.minimum.reduceat(size, starts)[run]
        values[order] = np.minimum.reduceat(np.where(most_exact, close, np.inf), starts)[run]
    return values


def snap_clusters(values: Floats, tolerance: float) -> Floats:
    """Values within a coarse relative tolerance made equal, where no other is as near to them."""
    found, position = np.unique(values, return_inverse=True)
    apart = ~(np.diff(found) <= tolerance * np.abs(found[1:]))
    run = np.append(0, np.cumsum(apart))
    first = found[np.append(True, apart)][run]
    last = found[np.append(apart, True)][run]
    return np.where(last - first <= tolerance * np.abs(last), first, found)[position]


def distinct(values: NDArray) -> NDArray:
    """`numpy.unique` hashes, which is many times slower than a sort."""
    values = np.sort(values)
    return values[np.append(True, values[1:] != values[:-1])]


def reached(steps: NDArray, values: NDArray) -> NDArray:
    """How many of the steps are at or below each value. Searching in order is far quicker."""
    flat = values.ravel()
    found = np.empty(values.size, np.intp)
    order = slice(None) if (flat[1:] >= flat[:-1]).all() else np.argsort(flat)
    found[order] = np.searchsorted(steps, flat[order], side="right")
    return found.reshape(values.shape)
