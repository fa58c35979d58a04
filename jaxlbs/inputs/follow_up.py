"""Entry and exit times, and the rows that each sampling design can use."""

import math
from numbers import Real
from typing import get_args

import numpy as np

from jaxlbs.arrays import Floats
from jaxlbs.constants import Sampling
from jaxlbs.errors import DataError
from jaxlbs.inputs.columns.dates import ORDERS, days_since_onset, is_date
from jaxlbs.inputs.columns.numbers import numbers, numbers_and_words
from jaxlbs.inputs.rows import RowsInUse
from jaxlbs.inputs.table import Table
from jaxlbs.options import Options
from jaxlbs.ties import TIE_TOLERANCE, snap_times
from jaxlbs.wording import fold, option, show


def check_clock(options: Options) -> None:
    """Check the options that say how time is counted against each other."""
    entry, origin = option("entry"), options.origin
    if options.time is None:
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
    if options.date_order and options.onset is None:
        raise DataError(f"{option('date_order')} needs the dates of onset, {option('onset')}.")
    if origin is not None and not (isinstance(origin, Real) and math.isfinite(origin)):
        raise DataError(f"{option('origin')} must be a finite number, not {show(origin)}.")
    if origin and options.sampling == "length-biased" and options.entry is None:
        raise DataError(
            f"Moving the origin of a length-biased sample needs the entry times, {entry}."
        )


def resolve_sampling(sampling: object, has_entry: bool) -> Sampling:
    """The sampling design, or its default."""
    if sampling is None:
        return "length-biased" if has_entry else "right-censored"
    for known in get_args(Sampling):
        if fold(sampling).replace("_", "-").replace(" ", "-") == known:
            return known
    raise DataError(
        f"{option('sampling')} must be 'length-biased', 'left-truncated' or 'right-censored', "
        f"not {show(sampling)}."
    )


def read_times(table: Table, options: Options) -> dict[str, Floats]:
    """The columns "time" and "entry" as durations, with NaN where one is missing."""
    names = {"time": options.time} | ({} if options.entry is None else {"entry": options.entry})
    dated = [
        role
        for role in names
        if options.onset is not None and not (role == "time" and options.time_from_entry)
    ]
    times = {role: _durations(table, name) for role, name in names.items() if role not in dated}
    if dated:
        columns = [options.onset, *(names[role] for role in dated)]
        times |= zip(dated, days_since_onset(table, columns, options.date_order), strict=True)
    for role, values in times.items():
        if role in dated:
            problem = f"is before the onset {show(options.onset)}"
            cure = f"Correct it, or check the order of day and month, {option('date_order')}."
        else:
            problem, cure = "is negative", "Times count from the initiating event, so from 0 up."
        table.refuse(values < 0, names[role], problem, cure)
    return times


def _durations(table: Table, name: object) -> Floats:
    values, words = numbers_and_words(table, name)
    if not words.any():
        return values
    if np.isnan(values).all() and is_date(table.column(name).iloc[int(np.argmax(words))]):
        raise DataError(
            f"Column {show(name)} holds dates where durations are expected. Name the column with "
            f"the date of the initiating event with {option('onset')}. Dates of exit need no "
            f"{option('time_from_entry')}."
        )
    return numbers(table, name)


def usable_times(
    times: dict[str, Floats], options: Options, in_use: RowsInUse
) -> tuple[Floats, Floats]:
    """Entry and exit from the origin, with ties made exact. Rows of no use are left out."""
    table = in_use.table
    entry = times.get("entry", np.zeros(len(table)))
    time = times["time"] + entry if options.time_from_entry else times["time"]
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
    if options.sampling == "left-truncated":
        in_use.leave_out(entry == time, "with entry equal to exit, and so no time at risk")
    if options.sampling == "length-biased":
        cure = "A length-biased sample cannot hold a duration of 0. Correct or remove such rows."
        table.refuse(in_use.kept & (time == 0), options.time, "gives an exit at time 0", cure)
    return entry, time


def _snapped(entry: Floats, time: Floats, in_use: RowsInUse) -> tuple[Floats, Floats]:
    entry, time, kept = entry.copy(), time.copy(), in_use.kept
    entry[kept], time[kept], _ = snap_times(entry[kept], time[kept])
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
