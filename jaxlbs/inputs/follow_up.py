"""Entry and exit times, and the rows that each sampling design can use."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, get_args

import numpy as np

from jaxlbs.errors import DataError
from jaxlbs.inputs.cohort import Floats, Sampling
from jaxlbs.inputs.columns import numbers, numbers_and_words
from jaxlbs.inputs.dates import ORDERS, days_since_onset, is_date
from jaxlbs.inputs.selection import Selection
from jaxlbs.inputs.table import Table
from jaxlbs.inputs.wording import fold, option, show
from jaxlbs.ties import TIE_TOLERANCE, snap_times


@dataclass(frozen=True)
class Clock:
    """The options that say how time is counted, checked against each other."""

    time: Any
    entry: Any
    onset: Any
    sampling: Sampling
    date_order: str | None
    time_from_entry: bool
    origin: float | None

    def __post_init__(self) -> None:
        entry, origin = option("entry"), self.origin
        if self.time is None:
            raise DataError(f"Name the column of exit times with {option('time')}.")
        if self.sampling == "right-censored" and self.entry is not None:
            raise DataError(
                f"Right-censored sampling has no delayed entry. Leave out {entry}, or choose "
                "'left-truncated' or 'length-biased' sampling."
            )
        if self.sampling == "left-truncated" and self.entry is None:
            raise DataError(f"Left-truncated sampling needs the entry times, {entry}.")
        if self.time_from_entry not in (True, False):
            raise DataError(f"{option('time_from_entry')} must be True or False.")
        if self.time_from_entry and self.entry is None:
            raise DataError(f"{option('time_from_entry')} needs the entry times, {entry}.")
        if self.date_order not in (None, *ORDERS):
            raise DataError(
                f"{option('date_order')} must be 'dmy', 'mdy' or 'ymd', not "
                f"{show(self.date_order)}."
            )
        if self.date_order and self.onset is None:
            raise DataError(f"{option('date_order')} needs the dates of onset, {option('onset')}.")
        if origin is not None and not (isinstance(origin, Real) and math.isfinite(origin)):
            raise DataError(f"{option('origin')} must be a finite number, not {show(origin)}.")
        if origin and self.sampling == "length-biased" and self.entry is None:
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


def read_times(table: Table, clock: Clock) -> dict[str, Floats]:
    """The columns "time" and "entry" as durations, with NaN where one is missing."""
    names = {"time": clock.time} | ({} if clock.entry is None else {"entry": clock.entry})
    dated = [
        role
        for role in names
        if clock.onset is not None and not (role == "time" and clock.time_from_entry)
    ]
    times = {role: _durations(table, name) for role, name in names.items() if role not in dated}
    if dated:
        columns = [clock.onset, *(names[role] for role in dated)]
        times |= zip(dated, days_since_onset(table, columns, clock.date_order), strict=True)
    for role, values in times.items():
        if role in dated:
            problem = f"is before the onset {show(clock.onset)}"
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
    times: dict[str, Floats], clock: Clock, selection: Selection
) -> tuple[Floats, Floats]:
    """Entry and exit from the origin, with ties made exact. Rows of no use are left out."""
    table = selection.table
    entry = times.get("entry", np.zeros(len(table)))
    time = times["time"] + entry if clock.time_from_entry else times["time"]
    entry, time = _snapped(entry, time, selection)
    if (backwards := selection.kept & (time < entry)).any():
        first = np.argmax(backwards)
        raise DataError(
            f"Exit {show(clock.time)} is before entry {show(clock.entry)} in "
            f"{table.where(backwards)} ({show(time[first])} < {show(entry[first])}). Correct or "
            f"remove such rows or, if {show(clock.time)} is follow-up counted from entry, set "
            f"{option('time_from_entry')}."
        )
    if clock.origin:
        entry, time = _snapped(*_from_origin(entry, time, clock, selection), selection)
    if clock.sampling == "left-truncated":
        selection.leave_out(entry == time, "with entry equal to exit, and so no time at risk")
    if clock.sampling == "length-biased":
        cure = "A length-biased sample cannot hold a duration of 0. Correct or remove such rows."
        table.refuse(selection.kept & (time == 0), clock.time, "gives an exit at time 0", cure)
    return entry, time


def _snapped(entry: Floats, time: Floats, selection: Selection) -> tuple[Floats, Floats]:
    entry, time, kept = entry.copy(), time.copy(), selection.kept
    entry[kept], time[kept], _ = snap_times(entry[kept], time[kept])
    return entry, time


def _from_origin(
    entry: Floats, time: Floats, clock: Clock, selection: Selection
) -> tuple[Floats, Floats]:
    origin = float(clock.origin or 0)
    entry, time = (
        np.where(np.abs(values - origin) <= TIE_TOLERANCE * abs(origin), 0.0, values - origin)
        for values in (entry, time)
    )
    selection.leave_out(time <= 0, f"with exit at or before the origin {show(origin)}")
    early = selection.kept & (entry < 0)
    if clock.sampling == "length-biased":
        # Entering them at the origin would heap entries at 0, which stationarity rules out.
        selection.leave_out(early, f"with entry before the origin {show(origin)}")
    elif clock.sampling == "left-truncated" and early.any():
        selection.table.notes.append(
            f"Entry is before the origin {show(origin)} in {early.sum():,} of the rows "
            f"({selection.table.where(early)}). They are at risk from the origin on."
        )
    return np.maximum(entry, 0.0), time
