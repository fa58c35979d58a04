"""The test that onsets came at a constant rate, as length-biased sampling assumes."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxlbs.common.arrays import Floats, Indices, Mask
from jaxlbs.common.ties import snap_with_residuals

_ROUNDING = 1e-9
"""Influences are sums of shares of the cohort: relative to those, smaller ones are zero."""


@dataclass(frozen=True)
class Stationarity:
    """A test that entry times and uncensored residual times have the same law.

    Attributes:
        z: Standard normal under stationarity. Negative where entry times are the shorter.
        p_value: Two-sided. A small value speaks against length-biased sampling.
    """

    z: float
    p_value: float


def stationarity(
    entry: ArrayLike,
    time: ArrayLike,
    event: ArrayLike,
    weights: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
) -> Stationarity | None:
    """Compare every entry time A with every residual time V, in O(n log n).

    The statistic is the weighted mean of ``h_ij = δ_j 1(A_i > V_j) - 1(A_i < V_j)`` over its
    sandwich standard error, with influences summed within each cluster.

    Where every comparison goes the same way that standard error is zero, though the evidence
    could not be stronger. The influences are then centred at the null value, zero, which is
    conservative and keeps z finite.

    Returns:
        None with fewer than two independent units, or if the comparisons tell nothing.
    """
    entry, _, residual = snap_with_residuals(np.asarray(entry, float), np.asarray(time, float))
    event = np.asarray(event, float)
    share = np.ones(len(entry)) if weights is None else np.asarray(weights, float)
    share = share / share.sum()
    unit = np.arange(len(entry)) if cluster is None else np.unique(cluster, return_inverse=True)[1]
    if unit.max() == 0:
        return None

    distinct, places = np.unique(np.concatenate([entry, residual]), return_inverse=True)
    at_entry, at_residual = np.split(places, 2)

    def mass_around(points: Indices, values: Indices, mass: Floats) -> tuple[Floats, Floats]:
        """The mass of the values strictly below each point, and strictly above it."""
        total: Any = np.pad(np.cumsum(np.bincount(values, mass, len(distinct))), (1, 0))
        return total[points], total[-1] - total[points + 1]

    events_below, _ = mass_around(at_entry, at_residual, share * event)
    _, residuals_above = mass_around(at_entry, at_residual, share)
    entries_below, entries_above = mass_around(at_residual, at_entry, share)
    as_entry = events_below - residuals_above
    as_residual = event * entries_above - entries_below
    mean = share @ as_entry

    negligible = _ROUNDING * np.linalg.norm(np.bincount(unit, share))
    for centre in (mean, 0.0):
        se = np.linalg.norm(np.bincount(unit, share * (as_entry + as_residual - 2 * centre)))
        if se > negligible:
            z = float(mean / se)
            return Stationarity(z, math.erfc(abs(z) / math.sqrt(2)))
    return None


def kaplan_meier(times: Floats, seen: Mask, weights: Floats) -> tuple[Floats, Floats]:
    """The corners of the curve, from time 0."""
    distinct, position = np.unique(times, return_inverse=True)
    at_risk = np.cumsum(np.bincount(position, weights)[::-1])[::-1]
    survival = np.cumprod(1 - np.bincount(position, weights * seen) / at_risk)
    return np.append(0, distinct), np.append(1, survival)
