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

_TIED_SHARE = 0.2


def second_opinion(cohort: Cohort, options: Options) -> str:
    """A sentence that names the corrections with which a doubtful fit can be compared."""
    if cohort.blanks or cohort.berkson:
        return ""
    calibration = "" if calibration_obstacle(cohort, options) else "'calibration' or "
    return f" Compare with correction {calibration}'simex'."


def advice(cohort: Cohort, options: Options) -> Iterator[str]:
    if options.estimator is not None:
        yield (
            f"The likelihood conditions on entry, so {option('estimator')} tells it only that "
            "the sampling is length-biased."
        )
    for departure in cohort.additive.departures if cohort.additive else ():
        yield departure + second_opinion(cohort, options)
    times, tied = np.unique(cohort.time[cohort.event], return_counts=True)
    if tied.max() > max(_TIED_SHARE * tied.sum(), 5):
        yield (
            f"{tied.max() / tied.sum():.0%} of the events fall at time {times[tied.argmax()]:g}. "
            "The likelihood takes times as exact, and times this coarse can bias it. Use finer "
            f"times.{second_opinion(cohort, options)}"
        )
    dilution = Dilution.of(cohort)
    if cohort.additive and cohort.additive.berkson:  # which is no part of the recorded variance
        dilution = Dilution.of(resized(cohort, np.where(cohort.additive.is_berkson, 0, 1.0)))
    if dilution and (share := error_share(*dilution.covariances())) > LARGEST_ERROR_SHARE:
        yield (
            f"The stated error is {share:.0%} of the variance of a term, given the others. So "
            "little is known of its true values that the estimates may be biased and their "
            "intervals too short. Check the size of the error, or drop a closely correlated term."
        )
