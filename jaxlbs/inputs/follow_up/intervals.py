"""Events that are found at a visit, and so are known only to lie in an interval; and death."""

from dataclasses import dataclass, replace

import numpy as np

from jaxlbs.common.arrays import Floats, Indices, Mask
from jaxlbs.common.ties import TIE_TOLERANCE
from jaxlbs.common.wording import count, option, show
from jaxlbs.errors import DataError
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.columns.events import read_events
from jaxlbs.inputs.follow_up.clock import Times, closed_at_end, like_the_exit
from jaxlbs.inputs.follow_up.records import DEATHS, Intervals
from jaxlbs.inputs.table import Table
from jaxlbs.options import Options

_FEWEST_ON_A_ROUTE = 5


@dataclass(frozen=True)
class Seen:
    """For each row of the table, as `Intervals` has them, and counted as its exit is.

    Attributes:
        exit: When the event was found; or else the end of follow-up, for death if that is named.
        needed: By column, what no row can do without.
    """

    after: Floats
    exit: Floats
    end: Floats
    died: Floats
    needed: dict[str, Floats]


def check_options(options: Options) -> None:
    if options.event_after is None:
        if options.death is not None:
            raise DataError(
                f"{option('death')} is for an event that is found at a visit, so it needs "
                f"{option('event_after')}. If both times are exact, use {option('competing')}."
            )
        return
    if options.death is not None and not _is_pair(options.death):
        raise DataError(
            f"{option('death')} names two columns: the end of follow-up for death, and its flag."
        )
    for other in (
        "periods",
        "visits",
        "ties",
        *(["competing"] if options.death is not None else []),
    ):
        if getattr(options, other) is not None:
            ours = "death" if other == "competing" else "event_after"
            raise DataError(f"{option(ours)} and {option(other)} cannot be used together.")


def _is_pair(names: object) -> bool:
    return isinstance(names, list | tuple) and len(names) == 2


def check_exact_times(cohort: Cohort, what: str) -> None:
    if cohort.intervals is not None:
        raise DataError(
            f"{what} needs the exact times of the events, which a fit with "
            f"{option('event_after')} does not have."
        )


def read_intervals(
    table: Table, options: Options, clock: Times, times: dict[str, Floats], events: Floats
) -> Seen | None:
    """None unless the options name such events."""
    if (name := options.event_after) is None:
        return None
    time = times["time"]
    found = events > 0
    last_well = like_the_exit(table, options, clock, name, found).columns["time"]
    after = np.where(found, last_well, time)
    table.refuse(
        found & np.isnan(after) & ~np.isnan(time),
        name,
        "is blank for an event",
        f"If its time is exact, copy {show(options.time)} there. If the subject was never seen "
        "without it, put the time of entry, or 0.",
    )
    cure = "The interval cannot end before it begins. Correct it, or swap the two columns."
    table.refuse(_later(after, time), name, f"is after {show(options.time)}", cure)
    entry = 0 if options.time_from_entry else times.get("entry", 0)
    table.refuse(
        found & _later(entry, after),
        name,
        f"is before entry {show(options.entry)}",
        "A subject enters without the event: put the time of entry there, or remove such rows.",
    )
    seen = Seen(after, time, time, np.zeros(len(time)), {})
    if options.death is not None:
        seen = _with_death(table, options, clock, seen, found, entry)
    if options.origin:
        origin = options.origin - (times.get("entry", 0) if options.time_from_entry else 0)
        if (across := _later(origin, seen.after) & _later(seen.exit, origin)).any():
            raise DataError(
                f"In {table.where(across)} the event may have come before {option('origin')} or "
                "after it. Choose an origin before those intervals begin."
            )
    return seen


def _with_death(
    table: Table, options: Options, clock: Times, seen: Seen, found: Mask, entry: Floats | int
) -> Seen:
    assert options.death is not None
    name, flag = options.death
    ends = like_the_exit(table, options, clock, name)
    as_event = replace(options, time=name, event=flag, event_value=None, competing=None)
    try:
        died = read_events(table, as_event, ends.blank, True).codes
    except DataError as error:
        cause = str(error).partition(" Name the event's value")[0]
        raise DataError(f"For {option('death')}: {cause} Code a death as 1, and else 0.") from None
    end = closed_at_end(table, as_event, ends, died)
    early = _later(seen.exit, end)
    time = show(options.time)
    table.refuse(early & found, name, f"is before the diagnosis {time}", "Correct one of them.")
    table.refuse(early, name, f"is before the last visit {time}", "Correct one of them.")
    cure = "Put the last visit there; or for a subject who was not seen again, the time of entry."
    table.refuse(np.isnan(seen.exit) & ~found & ~np.isnan(end), options.time, "is blank", cure)
    table.refuse(_later(entry, seen.after), options.time, "is before entry", cure)
    unfound = ~found & (died > 0)
    if (at_death := unfound & ~_later(end, seen.exit)).sum() > unfound.sum() / 2:
        table.ask_about(
            options.time,
            f"Column {time} equals {show(name)} for most who died without the event, as in "
            f"{table.where(at_death)}, so they would be known to be well when they died. {cure}",
        )
    return Seen(seen.after, np.where(found, seen.exit, end), end, died, {name: end, flag: died})


def _later(one: Floats | float, other: Floats | float) -> Mask:
    return np.asarray(one - other > TIE_TOLERANCE * np.abs(one))


def with_intervals(cohort: Cohort, seen: Seen, options: Options, rows: Indices) -> Cohort:
    """The cohort with its intervals, on its own clock. It is unchanged if every time is exact."""
    if cohort.has_paths:
        raise DataError(
            f"{option('event_after')} takes one row for each subject, so its covariates cannot "
            "change."
        )
    entry = 0 if cohort.entry is None else cohort.entry
    after = np.clip(cohort.time - (seen.exit - seen.after)[rows], entry, cohort.time)
    after = np.where(_later(cohort.time, after), after, cohort.time)
    if options.death is None:
        is_exact = (after == cohort.time).all()
        return cohort if is_exact else replace(cohort, intervals=Intervals(after))

    died = seen.died[rows] > 0
    if cohort.cause_label in DEATHS:
        raise DataError(
            f"With {option('death')}, the event cannot be labelled {cohort.cause_label}."
        )
    cohort = replace(
        cohort,
        intervals=Intervals(after, cohort.time + (seen.end - seen.exit)[rows].clip(0), died),
        cause=np.where(cohort.event, 1, 2 * died),
        cause_labels=(cohort.cause_label, *DEATHS),
    )
    routes = "to the illness", "to death without it", "to death after it"
    least = max(_FEWEST_ON_A_ROUTE, len(cohort.terms.names))
    for route, own in zip(routes, (cohort, *cohort.rivals()), strict=True):
        if (events := int(own.event.sum())) < least:
            raise DataError(
                f"The route {route} has {count(events, 'event')}, and each of the three needs at "
                f"least {least}. Use fewer terms, or leave out {option('death')}."
            )
    return cohort
