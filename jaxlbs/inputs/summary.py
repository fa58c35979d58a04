"""What the columns were taken to mean, for the report, so that a misreading shows at a glance."""

import numpy as np

from jaxlbs.common.wording import count, show
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.follow_up.clock import Times
from jaxlbs.options import Options


def read_as(cohort: Cohort, options: Options, times: Times, event: str) -> dict[str, str]:
    """Labelled lines on the event, the clock and the reference categories."""
    exit_ = " or else ".join(options.time_columns)
    exit_ = f"{options.entry} + {exit_}" if options.time_from_entry else exit_
    time = f"{exit_} since {options.onset}" if options.onset is not None else exit_
    time += f" less {show(options.origin)}" if options.origin else ""
    time += f", from {cohort.time.min():.6g} to {cohort.time.max():.6g}"
    time += f" {times.unit}" if times.unit else ""
    time += ", stored in single precision" if times.single else ""
    if times.end is not None:
        closed = count(int(np.sum(times.blank[cohort.rows])), "row")
        time += f"; {closed} censored at {options.end_of_study}"
    lines = {"Event": event, "Time": time}
    if cohort.intervals is not None:
        wide = (cohort.time - cohort.intervals.after)[cohort.event]
        lines["Intervals"] = (
            f"{count(int(np.sum(wide > 0)), 'event')} after {options.event_after}, with a mean "
            f"width of {wide.sum() / max(np.sum(wide > 0), 1):.3g}; {np.sum(wide == 0):,} exact"
        )
    if cohort.visits is not None:
        read = ~np.isnan(cohort.visits.values)
        unread = cohort.subjects - len(np.unique(cohort.visits.row[read.any(axis=1)]))
        lines["Visits"] = (
            f"{count(int(read.sum()), 'reading')} at {options.visit_time}; "
            f"{cohort.visits.after_exit:,} more after exit, unused; "
            f"{count(unread, 'subject')} with none"
        )
    if carried := [name for name, path in (options.path or {}).items() if path == "last"]:
        lines["Carried"] = f"the last value of {', '.join(carried)}, taken as exact"
    if references := cohort.terms.references:
        lines["Reference"] = ", ".join(f"{name} = {show(label)}" for name, label in references)
    if cohort.fresh:
        lines["Readings"] = f"of {', '.join(cohort.fresh)} are new in each row, even where equal"
    if cohort.blanks:
        counts = ", ".join(f"{blank.sum():,} in {name}" for name, blank in cohort.blanks.items())
        lines["Blanks"] = (
            f"{counts}; the naive fit is of the {cohort.complete.sum():,} complete rows"
        )
    return lines
