"""H at x = 0 and its influences: stage four of SIMEX, run when it is asked for."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxlbs.errors import DataError, FitWarning
from jaxlbs.execution.refits import SolverSummary, transformation_curves
from jaxlbs.inputs.cohort import Floats
from jaxlbs.results.analysis import Analysis
from jaxlbs.results.estimate import Estimate
from jaxlbs.results.extrapolants import level_weights
from jaxlbs.ties import TIE_TOLERANCE


class Baseline(NamedTuple):
    """H at every event time (K,), and the influences (units, m) of m linear functions of it.

    After SIMEX, H need not be monotone. The influences include those of β, and their rows match
    the rows of ``Estimate.influence``.
    """

    values: Floats
    influence: Floats


def baseline(analysis: Analysis, estimate: Estimate, functionals: Floats) -> Baseline:
    """H, with the influences of ``functionals @ H``; functionals is (m, K) with m ≥ 1."""
    blocks = list(baseline_blocks(analysis, estimate, functionals))
    return Baseline(blocks[0].values, np.hstack([block.influence for block in blocks]))


def baseline_blocks(
    analysis: Analysis, estimate: Estimate, functionals: Floats
) -> Iterator[Baseline]:
    """The same, for successive blocks of the functionals."""
    weights = level_weights(analysis)
    curves = transformation_curves(
        analysis.space,
        analysis.draws,
        analysis.task,
        analysis.curve.start,
        estimate.coef,
        functionals,
    )
    for number, curve in enumerate(curves):
        solves = SolverSummary.of(curve.tally.sum(axis=0))
        if solves.failed and number == 0:
            message = f"H was not found in {solves.failed} of {solves.replicates} replicates."
            warnings.warn(f"{message} They are left out.", FitWarning, stacklevel=2)
        values, by_row, error_slope, coef_slope = (
            part if part is None else np.tensordot(weights, part, 1)
            for part in (curve.values, curve.influence, curve.error_slope, curve.coef_slope)
        )
        assert values is not None
        assert by_row is not None
        assert coef_slope is not None
        influence = analysis.by_unit(by_row, error_slope) + estimate.influence @ coef_slope.T
        yield Baseline(values, influence)


def check_times(times: ArrayLike) -> Floats:
    """``times`` as a vector of finite numbers of at least 0."""
    try:
        given = np.atleast_1d(np.asarray(times))
        values = given.astype(float) if given.dtype.kind in "iufO" else np.array([np.nan])
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim != 1 or not len(values) or not np.all(np.isfinite(values) & (values >= 0)):
        raise DataError(
            "`times` must be one or more finite numbers of at least 0, counted from the time "
            "origin in the unit of the fit."
        )
    return values


def thinned(times: Floats) -> Floats:
    """At most 64 of these times, evenly spread by rank, with the first and the last."""
    return times[np.linspace(0, len(times) - 1, min(len(times), 64)).round().astype(int)]


def positions(analysis: Analysis, times: Floats, stratum: int) -> NDArray[np.intp]:
    """The stratum's last event time at or before each time, as an index of H; -1 if none."""
    space = analysis.space
    low, high = np.searchsorted(space.event_strata, [stratum, stratum + 1])
    reached = np.searchsorted(space.event_times[low:high], times * (1 + TIE_TOLERANCE), "right")
    return np.where(reached > 0, low + reached - 1, -1)


def selectors(analysis: Analysis, indices: NDArray[np.intp]) -> Floats:
    """The functionals that pick these entries of H; an index of -1 picks nothing."""
    return (indices[:, None] == np.arange(len(analysis.space.event_times))).astype(float)
