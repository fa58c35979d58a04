"""What the likelihood cannot take."""

import numpy as np

from jaxlbs.common.wording import count, option
from jaxlbs.core.likelihood.design import FEWEST_TIMES
from jaxlbs.errors import DataError
from jaxlbs.inputs.cohort import Cohort

_SIMEX = "Use correction 'simex' with extrapolant 'auto'."
_EVENTS_A_STRATUM = 10
_MOST_STRATA = 50


def obstacle(cohort: Cohort) -> str | None:
    """Why the likelihood cannot take this cohort, if it cannot."""
    events, strata = int(cohort.event.sum()), len(cohort.strata_labels)
    if cohort.error_is_nonlinear:
        return (
            "The likelihood takes no misclassification, and no error-prone variable inside a "
            f"transform or an interaction. {_SIMEX}"
        )
    if cohort.has_paths:
        return (
            "The likelihood takes one row for each subject, so no covariates that change and no "
            f"gaps in follow-up. {_SIMEX}"
        )
    if cohort.sampling == "length-biased" and cohort.entry is None:
        return f"The likelihood conditions on entry, so it needs {option('entry')}. {_SIMEX}"
    if (times := len(np.unique(cohort.time[cohort.event]))) < FEWEST_TIMES:
        return (
            f"The likelihood fits a smooth H, which takes {FEWEST_TIMES} distinct event times; "
            f"there are {times}. {_SIMEX}"
        )
    if strata > min(_MOST_STRATA, max(events / _EVENTS_A_STRATUM, 1)):
        return (
            f"The likelihood fits a curve for each stratum, so it takes at most {_MOST_STRATA} "
            f"strata, with {_EVENTS_A_STRATUM} events each on average. There are {strata:,}, with "
            f"{count(events, 'event')} in all. Merge strata, or use correction 'simex'."
        )
    if at_origin := int((cohort.time <= 0).sum()):
        return (
            f"The likelihood works in log time, and the exit time is 0 in "
            f"{count(at_origin, 'row')}. Give them a small time, or use correction 'simex'."
        )
    return None


def refuse(cohort: Cohort) -> None:
    if reason := obstacle(cohort):
        if cohort.additive and cohort.additive.berkson:
            reason = reason.replace(_SIMEX, "No other correction takes Berkson error.")
        raise DataError(reason)
