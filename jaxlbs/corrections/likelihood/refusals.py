"""What the likelihood cannot take."""

import numpy as np

from jaxlbs.core.splines import FEWEST_TIMES
from jaxlbs.errors import DataError
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.options import Options
from jaxlbs.wording import count, option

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


def refuse(cohort: Cohort, options: Options) -> None:
    plain = Options("", time="")
    given = [
        name
        for name in ("draws", "zetas", "extrapolant")
        if getattr(options, name) != getattr(plain, name)
    ]
    if cohort.noise is not None:
        given = ["noise", *(name for name in given if name != "draws")]
    if given:
        raise DataError(
            "The likelihood simulates nothing, so it has no use for "
            f"{', '.join(map(option, given))}. Leave that out, or use correction 'simex'."
        )
    if options.estimator == "as-printed":
        raise DataError(
            "The likelihood has no form for estimator 'as-printed'. Leave that out, or use "
            "correction 'simex'."
        )
    if options.dtype != "float64":
        raise DataError(
            f"The likelihood's derivatives cancel too far for {options.dtype}. Use dtype "
            "'float64', or correction 'simex'."
        )
    if reason := obstacle(cohort):
        raise DataError(reason)
