"""Warnings about a calibrated fit: above all, that the effect and the error are too large."""

from collections.abc import Iterator

import numpy as np

from jaxlbs.corrections.calibration.expectation import calibrate, unknown_variances
from jaxlbs.corrections.calibration.frailty import score_bias
from jaxlbs.corrections.calibration.refusals import NEEDS_COVARIATES
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.follow_up.periods import uncut
from jaxlbs.state import FitState

# A bias is warned of if it passes this share of the coefficient, or so many standard errors.
_SHARE = 0.04
_STANDARD_ERRORS = 0.35


def advice(state: FitState) -> Iterator[str]:
    cohort = state.cohort
    estimate = state.estimate
    x = calibrate(state.cohort).cohort.x
    if cohort.validation and (lacking := cohort.validation.lacking):
        yield (
            f"{NEEDS_COVARIATES} {lacking} It uses only the error's variance, so assumes it "
            "classical."
        )
    if cohort.additive and _is_read_again(cohort):
        yield (
            "Calibration uses one regression for all of a subject's readings, though those at risk "
            "change with time. That can correct too much as well as too little, by several "
            "standard errors. Prefer correction 'auto'."
        )
        return
    weights = cohort.weights
    x = x.copy()
    strata = cohort.stratum
    for code in np.unique(strata):
        x[strata == code] -= np.average(x[strata == code], 0, weights[strata == code])
    events = np.sum(cohort.event * weights) / (weights.mean() * cohort.subjects)
    variances = unknown_variances(cohort, estimate.coef)
    share, moved = score_bias(state.options.r, x @ estimate.coef, variances, events, weights)
    bias = np.linalg.solve((x.T * weights) @ x, (x.T * weights) @ moved)
    reach = np.abs(bias / estimate.se)
    if share > _SHARE or reach.max() > _STANDARD_ERRORS:
        j = int(np.argmax(reach))
        yield (
            f"The effect and the error are too large for calibration: with {events:.0%} of "
            f"subjects failing, it may leave the coefficient of {state.terms[j]!r} too "
            f"{'high' if bias[j] > 0 else 'low'} by about {abs(bias[j]):.2g}, which is "
            f"{reach[j]:.1f} standard errors. Prefer correction 'auto'."
        )


def _is_read_again(cohort: Cohort) -> bool:
    """Whether any subject has more than one reading of an error-prone variable."""
    if not uncut(cohort).has_paths:
        return False
    return bool(
        cohort.variables[list(cohort.error_prone)]
        .groupby(cohort.subject)
        .nunique()
        .gt(1)
        .any(axis=None)
    )
