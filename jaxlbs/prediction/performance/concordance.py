"""Concordance over the pairs that are at risk together, in n log n time."""

import numpy as np

from jaxlbs.common.arrays import Floats, Indices, Mask
from jaxlbs.common.ties import snap_times
from jaxlbs.errors import DataError


def concordance(
    entry: Floats | None, time: Floats, event: Mask, score: Floats, weights: Floats, strata: Indices
) -> float:
    """The share of pairs in which the one who fails has the higher score. Equal scores count half.

    A pair is an event, and a row of its stratum that is at risk then and does not fail then.
    """
    start, time = snap_times(0 * time if entry is None else entry, time)
    start = np.where(start < time, start, np.nextafter(time, -1))
    failed = np.flatnonzero(event)
    # In order of time: events leave the risk set, look at it, the censored leave, and others join.
    rows = np.concatenate([failed, *[np.arange(len(time))] * 2])
    turn = np.concatenate([np.ones(len(failed)), 2 * ~event, np.full(len(time), 3)])
    order = np.lexsort([turn, np.concatenate([time[failed], time, start]), strata[rows]])
    change = np.concatenate([np.zeros(len(failed)), -weights, weights])[order]
    looks = weights[rows[order]] * (turn[order] == 1)
    if (pairs := looks @ change.cumsum()) <= 1e-9 * weights.max() ** 2:
        raise DataError("No event has anyone else at risk, so there are no pairs to compare.")
    return float(
        _below(np.unique(score, return_inverse=True)[1][rows[order]], change, looks) / pairs
    )


def _below(rank: Indices, change: Floats, looks: Floats) -> float:
    """Σ looks · (the earlier changes of lower rank, and half of those of equal rank).

    The items are split by one bit of their rank at a time, from the highest, and keep their order.
    """
    total = 0.0
    for bit in reversed(range(int(rank.max()).bit_length())):
        high = (rank >> bit) % 2 == 1
        total += (looks * high) @ _running(change * ~high, rank >> bit + 1)
        order = np.concatenate([np.flatnonzero(~high), np.flatnonzero(high)])
        rank = rank[order]
        change = change[order]
        looks = looks[order]
    return float(total + looks @ _running(change, rank) / 2)


def _running(values: Floats, group: Indices) -> Floats:
    """Running sums that start afresh with each run of a group."""
    first = np.maximum.accumulate(np.arange(len(group)) * (np.diff(group, prepend=-1) != 0))
    sums = np.append(0, values.cumsum())
    return sums[1:] - sums[first]
