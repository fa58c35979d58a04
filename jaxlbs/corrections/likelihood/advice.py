"""Warnings about a fit by the likelihood."""

from collections.abc import Iterator

import numpy as np

from jaxlbs.common.wording import option
from jaxlbs.core.simex.extrapolation import LARGEST_ERROR_SHARE, error_share
from jaxlbs.corrections.calibration.refusals import obstacle as calibration_obstacle
from jaxlbs.corrections.simex.dilution import Dilution
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.measurement.additive import resized
from jaxlbs.options import Options

# Times are coarse if this share of the events falls at one of them, or if this share of those at
# risk fails together with an average event.
_TIED_SHARE = 0.2
_FAILING_TOGETHER = 0.12
_FEWEST_TIED = 5


def second_opinion(cohort: Cohort, options: Options) -> str:
    """A sentence that names the corrections with which a doubtful fit can be compared."""
    if cohort.blanks or cohort.berkson or cohort.is_smooth:
        return ""
    calibration = "" if calibration_obstacle(cohort, options) else "'calibration' or "
    return f" Compare with correction {calibration}'simex'."


def about_coarse_times(cohort: Cohort) -> str:
    """Two sentences, if times are so coarse as to bias the likelihood."""
    times, tied = np.unique(cohort.time[cohort.event], return_counts=True)
    if tied.max() <= _FEWEST_TIED or cohort.intervals is not None:
        return ""
    at_risk = len(cohort.time) - np.searchsorted(np.sort(cohort.time), times)
    if cohort.entry is not None:
        at_risk -= len(cohort.entry) - np.searchsorted(np.sort(cohort.entry), times)
    together = np.average((tied - 1) / np.maximum(at_risk, tied), weights=tied)
    if tied.max() > _TIED_SHARE * tied.sum():
        seen = f"{tied.max() / tied.sum():.0%} of the events fall at time {times[tied.argmax()]:g}."
    elif together > _FAILING_TOGETHER:
        seen = f"At an event, {together:.0%} of those at risk fail at the same time."
    else:
        return ""
    return f"{seen} The likelihood takes times as exact, and times this coarse can bias it."


def advice(cohort: Cohort, options: Options) -> Iterator[str]:
    if options.estimator is not None:
        yield (
            f"The likelihood conditions on entry, so {option('estimator')} tells it only that "
            "the sampling is length-biased."
        )
    for departure in cohort.additive.departures if cohort.additive else ():
        yield departure + second_opinion(cohort, options)
    if coarse := about_coarse_times(cohort):
        yield f"{coarse} Use finer times.{second_opinion(cohort, options)}"
    dilution = Dilution.of(cohort)
    if cohort.additive and cohort.additive.berkson:  # which is no part of the recorded variance
        dilution = Dilution.of(resized(cohort, np.where(cohort.additive.is_berkson, 0, 1.0)))
    if dilution and (share := error_share(*dilution.covariances())) > LARGEST_ERROR_SHARE:
        yield (
            f"The stated error is {share:.0%} of the variance of a term, given the others. So "
            "little is known of its true values that the estimates may be biased and their "
            "intervals too short. Check the size of the error, or drop a closely correlated term."
        )
