"""What the likelihood cannot take."""

import numpy as np

from jaxlbs.common.wording import count, option
from jaxlbs.core.likelihood.design import FEWEST_TIMES
from jaxlbs.core.likelihood.lattice import STEPS
from jaxlbs.corrections.protocol import Declaration
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.options import Options

_EVENTS_A_STRATUM = 10
_MOST_STRATA = 50


def obstacle(cohort: Cohort, options: Options) -> str | None:
    """Why the likelihood cannot take this cohort, if it cannot."""
    fewest = "in all" if cohort.cause is None else "of the rarest cause"
    events, strata = (
        min(int(own.event.sum()) for own in (cohort, *cohort.rivals())),
        len(cohort.strata_labels),
    )
    if cohort.error_is_nonlinear:
        return (
            "The likelihood takes no misclassification, and no error-prone variable inside a "
            "transform or an interaction."
        )
    q, berkson = len(cohort.error_prone), len(getattr(cohort.additive, "berkson", ()))
    if cohort.cause is not None and (q > max(STEPS) or 0 < berkson < q):
        return (
            f"With competing causes the likelihood takes at most {max(STEPS)} error-prone "
            "variables, whose errors are all classical or all Berkson's."
        )
    if cohort.has_paths:
        return (
            "The likelihood takes one row for each subject, so no covariates that change and no "
            "gaps in follow-up."
        )
    if cohort.sampling == "length-biased" and cohort.entry is None:
        return f"The likelihood conditions on entry, so it needs {option('entry')}."
    if (times := len(np.unique(cohort.time[cohort.failed]))) < FEWEST_TIMES:
        return (
            f"The likelihood fits a smooth H, which takes {FEWEST_TIMES} distinct event times; "
            f"there are {times}."
        )
    if strata > min(_MOST_STRATA, max(events / _EVENTS_A_STRATUM, 1)):
        return (
            f"The likelihood fits a curve for each stratum, so it takes at most {_MOST_STRATA} "
            f"strata, with {_EVENTS_A_STRATUM} events each on average. There are {strata:,}, with "
            f"{count(events, 'event')} {fewest}. Merging strata would cure that."
        )
    if at_origin := int((cohort.time <= 0).sum()):
        return (
            f"The likelihood works in log time, and the exit time is 0 in "
            f"{count(at_origin, 'row')}. A small time would cure that."
        )
    return None


_REASONS = {"efron": "takes times as exact, so it has no rule for `ties`"}
DECLARATION = Declaration("The likelihood", ("berkson",), reasons=_REASONS, obstacle=obstacle)
