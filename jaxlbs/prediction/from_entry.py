"""The chance of failure within some time of each row's own entry."""

import numpy as np

from jaxlbs.common.arrays import Floats, Indices
from jaxlbs.common.ties import TIE_TOLERANCE
from jaxlbs.errors import DataError, warn
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.prediction.causes import FROM_THE_START, Causes, Jumps

_PIECES = 24  # for one of several causes, a span is cut into so many, each with one mix of hazards
_NOTED = 0.05  # a share of rows whose span ends after all follow-up
_REFUSED = 0.25


def entry_times(cohort: Cohort) -> Floats:
    """The time to which each row is known to have survived."""
    if cohort.entry is not None:
        return cohort.entry
    if cohort.is_truncated:
        raise DataError("These times count from each subject's entry, so this needs `entry`.")
    return np.full(len(cohort.time), FROM_THE_START)


def within(
    causes: Causes, strata: Indices, score: Floats, cause: int | None, entry: Floats, span: float
) -> Jumps:
    """The curves of rows with the scores (C, rows), each from its entry for so long a time."""
    pieces = 1 if cause is None or len(causes.models) == 1 else _PIECES
    ends = np.maximum(entry, 0)[:, None] + np.linspace(0, span, pieces + 1)
    ends[:, 0] = entry
    index = causes.positions_by_row(ends.ravel(), strata.repeat(pieces + 1))
    return Jumps(causes, index.reshape(-1, *ends.shape), score, cause)


def share_beyond(fitted: Cohort, strata: Indices, entry: Floats, span: float) -> float:
    """The share of these rows whose span ends after the last exit of their stratum in a fit."""
    last = np.zeros(fitted.stratum.max() + 1)
    np.maximum.at(last, fitted.stratum, fitted.time)
    return float(np.mean(np.maximum(entry, 0) + span > last[strata] * (1 + TIE_TOLERANCE)))


def check_reach(fitted: Cohort, strata: Indices, entry: Floats, span: float) -> None:
    """Beyond the fit's follow-up the hazard is unknown, and would be taken as 0."""
    share = share_beyond(fitted, strata, entry, span)
    beyond = (
        f"For {share:.0%} of the subjects, {span:g} after entry lies beyond the fit's follow-up, "
        f"which ends by {fitted.time.max():.6g}. Their risks there are unknown"
    )
    if share > _REFUSED:
        raise DataError(f"{beyond}. Ask for a shorter time.")
    if share > _NOTED:
        warn(f"{beyond}, and were taken as 0.")
