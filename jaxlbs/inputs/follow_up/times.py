"""Entry and exit times, and the rows that each sampling design can use."""

import math
from numbers import Real
from typing import get_args

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats, Indices, Mask
from jaxlbs.common.constants import Kind, Sampling
from jaxlbs.common.ties import TIE_TOLERANCE, snap_clusters, snap_times
from jaxlbs.common.wording import count, fold, option, show
from jaxlbs.errors import DataError
from jaxlbs.inputs.columns.date_cells import ORDERS
from jaxlbs.inputs.columns.precision import SINGLE_ROUNDING
from jaxlbs.inputs.follow_up.rows import RowsInUse
from jaxlbs.inputs.formula.years import has_years
from jaxlbs.inputs.table import Table
from jaxlbs.options import Options


def check_clock(options: Options) -> None:
    """Check the options that say how time is counted against each other."""
    entry = option("entry")
    origin = options.origin
    if not options.time_columns:
        raise DataError(f"Name the column of exit times with {option('time')}.")
    if options.sampling == "right-censored" and options.entry is not None:
        raise DataError(
            f"Right-censored sampling has no delayed entry. Leave out {entry}, or choose "
            "'left-truncated' or 'length-biased' sampling."
        )
    if options.sampling == "left-truncated" and options.entry is None:
        raise DataError(f"Left-truncated sampling needs the entry times, {entry}.")
    if options.time_from_entry not in (True, False):
        raise DataError(f"{option('time_from_entry')} must be True or False.")
    if options.time_from_entry and options.entry is None:
        raise DataError(f"{option('time_from_entry')} needs the entry times, {entry}.")
    if options.date_order not in (None, *ORDERS):
        raise DataError(
            f"{option('date_order')} must be 'dmy', 'mdy' or 'ymd', not {show(options.date_order)}."
        )
    if options.date_order and options.onset is None and not has_years(options.covariates):
        raise DataError(f"{option('date_order')} needs the dates of onset, {option('onset')}.")
    if options.end_of_study is not None and (options.onset is None or options.time_from_entry):
        raise DataError(
            f"{option('end_of_study')} needs dates of exit: name the dates of onset with "
            f"{option('onset')}, and leave out {option('time_from_entry')}."
        )
    if origin is not None and not (isinstance(origin, Real) and math.isfinite(origin)):
        raise DataError(f"{option('origin')} must be a finite number, not {show(origin)}.")
    if origin and options.sampling == "length-biased" and options.entry is None:
        raise DataError(
            f"Moving the origin of a length-biased sample needs the entry times, {entry}."
        )


def resolve_sampling(options: Options) -> Sampling:
    """The sampling design, or its default. To name an estimator is to ask for length bias."""
    if (sampling := options.sampling) is None:
        if options.entry is None:
            return "right-censored"
        return "left-truncated" if options.estimator is None else "length-biased"
    for known in get_args(Sampling):
        if fold(sampling).replace("_", "-").replace(" ", "-") == known:
            return known
    raise DataError(
        f"{option('sampling')} must be 'length-biased', 'left-truncated' or 'right-censored', "
        f"not {show(sampling)}."
    )


def usable_times(
    times: dict[str, Floats], single: bool, options: Options, in_use: RowsInUse
) -> tuple[Floats, Floats]:
    """Entry and exit from the origin, with ties made exact. Rows of no use are left out."""
    table = in_use.table
    entry = times.get("entry", np.zeros(len(table)))
    time = times["time"] + entry if options.time_from_entry else times["time"]
    if single and options.time_from_entry:
        entry, time = np.split(snap_clusters(np.concatenate([entry, time]), SINGLE_ROUNDING), 2)
    entry, time = _snapped(entry, time, in_use)
    if (backwards := in_use.kept & (time < entry)).any():
        first = np.argmax(backwards)
        raise DataError(
            f"Exit {show(options.time)} is before entry {show(options.entry)} in "
            f"{table.where(backwards)} ({show(time[first])} < {show(entry[first])}). Correct or "
            f"remove such rows or, if {show(options.time)} is follow-up counted from entry, set "
            f"{option('time_from_entry')}."
        )
    if options.origin:
        entry, time = _snapped(*_from_origin(entry, time, options, in_use), in_use)
    if options.sampling == "left-truncated" or options.visits is not None:
        empty = in_use.kept & (entry == time)
        _move_events_back(in_use, empty, time)
        cure = "If they were at risk for a moment, add a small time to their exits."
        cure *= bool((in_use.events[empty] > 0).any())
        in_use.leave_out(empty, "with entry equal to exit, and so no time at risk", cure)
    if options.sampling == "length-biased":
        cure = "A length-biased sample cannot hold a duration of 0. Correct or remove such rows."
        table.refuse(in_use.kept & (time == 0), options.time, "gives an exit at time 0", cure)
    return entry, time


def _move_events_back(in_use: RowsInUse, empty: Mask, time: Floats) -> None:
    """An event in a row of no length, such as a death at a visit, ends the row before it."""
    if in_use.subject is None or not len(failing := np.flatnonzero(empty & (in_use.events > 0))):
        return
    ends = pd.MultiIndex.from_arrays([in_use.subject.codes, time])
    before = in_use.kept & ~empty & (in_use.events == 0) & ends.isin(ends[failing])
    if len(moved := failing[ends[failing].isin(ends[before])]):
        causes = dict(zip(ends[moved], in_use.events[moved], strict=True))
        in_use.events[before] = [causes[end] for end in ends[before]]
        in_use.events[moved] = 0
        in_use.table.notes.append(
            f"Moved {count(int(before.sum()), 'event')} from a row of no length "
            f"({in_use.table.where(moved)}) to the subject's row that ends at the same time."
        )


def _snapped(entry: Floats, time: Floats, in_use: RowsInUse) -> tuple[Floats, Floats]:
    entry = entry.copy()
    time = time.copy()
    kept = in_use.kept
    entry[kept], time[kept] = snap_times(entry[kept], time[kept])
    return entry, time


def _from_origin(
    entry: Floats, time: Floats, options: Options, in_use: RowsInUse
) -> tuple[Floats, Floats]:
    origin = float(options.origin or 0)
    entry, time = (
        np.where(np.abs(values - origin) <= TIE_TOLERANCE * abs(origin), 0.0, values - origin)
        for values in (entry, time)
    )
    in_use.leave_out(time <= 0, f"with exit at or before the origin {show(origin)}")
    early = in_use.kept & (entry < 0)
    if options.sampling == "length-biased":
        # Entering them at the origin would heap entries at 0, which stationarity rules out.
        in_use.leave_out(early, f"with entry before the origin {show(origin)}")
    elif options.sampling == "left-truncated" and early.any():
        in_use.table.notes.append(
            f"Entry is before the origin {show(origin)} in {early.sum():,} of the rows "
            f"({in_use.table.where(early)}). They are at risk from the origin on."
        )
    return np.maximum(entry, 0.0), time


def design_kind(options: Options, sampling: Sampling) -> Kind:
    if options.ties == "efron" and (options.r > 0 or sampling == "length-biased"):
        raise DataError(
            "Efron's rule for ties exists only for proportional hazards without length-biased "
            f"weights. Leave out {option('ties')}, or use model 'ph' and sampling 'left-truncated'."
        )
    if sampling != "length-biased":
        if options.estimator is None:
            return sampling
        raise DataError(
            f"`estimator` applies to length-biased sampling only, and this is {sampling}. "
            "Leave it out, or change `sampling`."
        )
    if options.estimator in ("composite", "as-printed") and options.entry is None:
        raise DataError(f"The {options.estimator} estimator needs `entry`. Use 'weighted'.")
    return options.estimator or ("weighted" if options.entry is None else "composite")


def check_censoring(table: Table, options: Options, cause: Indices, rows: Indices) -> None:
    if 1 not in cause:
        raise DataError(
            f"There are no events in the {count(len(rows), 'row')} used. Check the event column, "
            f"or name the event's value with {option('event_value')}."
        )
    if options.sampling == "length-biased" and options.entry is None and not cause.all():
        censored = table.where(rows[cause == 0])
        raise DataError(
            f"A length-biased sample with censoring ({censored}) needs the entry times, "
            f"{option('entry')}."
        )
