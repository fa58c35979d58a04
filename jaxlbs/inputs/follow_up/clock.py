"""The columns of entry and exit as durations on one clock."""

from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

import numpy as np

from jaxlbs.common.arrays import Floats, Mask
from jaxlbs.common.constants import DAYS_IN
from jaxlbs.common.wording import count, option, show
from jaxlbs.errors import DataError
from jaxlbs.inputs.columns.date_cells import is_date, packed_forms
from jaxlbs.inputs.columns.dates import since_onset
from jaxlbs.inputs.columns.meanings import unit_in
from jaxlbs.inputs.columns.numbers import numbers, numbers_and_words
from jaxlbs.inputs.columns.precision import as_typed, is_single
from jaxlbs.inputs.follow_up.exits import blank_cells
from jaxlbs.inputs.table import Table
from jaxlbs.options import Options


@dataclass(frozen=True)
class Times:
    """Times as read, with NaN where one is missing.

    Attributes:
        columns: "time" and, if it is named, "entry".
        unit: That of them all, where their types prove it.
        named_unit: The same, or else any that the name of the exit's column states.
        single: Whether any was stored in single precision.
        blank: The rows whose exit cell is empty.
        end: Each row's time to the end of the study, if that is given.
    """

    columns: dict[str, Floats]
    unit: str | None
    named_unit: str | None
    single: bool
    blank: Mask
    end: Floats | None


def read_times(table: Table, options: Options) -> Times:
    """Read numbers as they are, and dates as the time since onset."""
    names = {"time": str(options.time)} | (
        {} if options.entry is None else {"entry": options.entry}
    )
    dated = [
        role
        for role in names
        if options.onset is not None and not (role == "time" and options.time_from_entry)
    ]
    times = {role: _durations(table, name) for role, name in names.items() if role not in dated}
    units = {role: "days" if has_durations(table, names[role]) else None for role in times}
    single = [role for role in times if not units[role] and is_single(times[role])]
    times |= {role: as_typed(times[role]) for role in single}
    end = None
    if dated:
        columns = [str(options.onset), *(names[role] for role in dated)]
        found = since_onset(table, columns, options.date_order, options.end_of_study)
        times |= zip(dated, found.spans, strict=True)
        units = units | dict.fromkeys(dated, found.unit)
        end = found.end
    for role, values in times.items():
        if role in dated:
            problem = f"is before the onset {show(options.onset)}"
            cure = " ".join(
                [*table.warnings_about(names[role]), *table.warnings_about(options.onset)]
            )
            cure += f" Correct it, or check the order of day and month, {option('date_order')}."
        else:
            problem = "is negative"
            cure = "Times count from the initiating event, so from 0 up."
        table.refuse(values < 0, names[role], problem, cure.strip())
    blank = np.isnan(times["time"])
    if "time" in dated and blank.any():  # It may be the onset that is missing.
        blank = blank_cells(table, names["time"])

    unit = options.time_unit or "days"
    if options.time_unit is not None:
        _check_plain_numbers([names[role] for role in names if not units[role]], unit)
    times |= {role: times[role] / DAYS_IN[unit] for role in times if units[role]}
    if end is not None and units["time"]:
        end = end / DAYS_IN[unit]
    proved = _common_unit(table, names, {role: own and unit for role, own in units.items()})
    return Times(times, proved, proved or unit_in(names["time"]), bool(single), blank, end)


def like_the_exit(
    table: Table, options: Options, exits: Times | None, name: str, wanted: Mask | None = None
) -> Times:
    """Another column of times, read as the ``exits`` were. Only the ``wanted`` rows are read."""
    if wanted is not None:
        place = table.position(name)
        fetch = table.fetch
        column = fetch(place).where(wanted)
        table = replace(
            table, fetch=lambda position: column if position == place else fetch(position)
        )
    order: Any = options.date_order or table.found.get("date_order")
    times = read_times(table, replace(options, time=name, date_order=order))
    units = [own.named_unit for own in (times, exits) if own is not None]
    if all(units) and len(set(units)) > 1:
        table.ask_about(
            name,
            f"Column {show(name)} is in {units[0]}, but {show(options.time)} in {units[1]}. "
            "Convert one of them.",
        )
    return times


def _check_plain_numbers(names: list[str], unit: str) -> None:
    for name in names:
        if unit_in(name) != unit:
            raise DataError(
                f"{option('time_unit')} turns dates and durations into {unit}, but column "
                f"{show(name)} holds plain numbers. Convert them yourself, and leave it out."
            )


def _durations(table: Table, name: str) -> Floats:
    values, words = numbers_and_words(table, name)
    cure = f"Name the column with the date of the initiating event with {option('onset')}."
    if not words.any():
        some = np.unique(values[~np.isnan(values)][:200]).tolist()
        if len(some) >= 10 and some[0] >= 100_000 and (forms := packed_forms(some)):
            form = forms[0].upper()
            table.ask_about(
                name, f"Column {show(name)} looks like dates in the form {form}. {cure}"
            )
        return values
    if np.isnan(values).all() and is_date(table.column(name).iloc[int(np.argmax(words))]):
        raise DataError(
            f"Column {show(name)} holds dates where durations are expected. {cure} Dates of exit "
            f"need no {option('time_from_entry')}."
        )
    return numbers(table, name)


def has_durations(table: Table, name: str) -> bool:
    """Whether a column is of a type that carries its own unit."""
    column = table.column(name)
    if column.dtype != object:
        return column.dtype.kind == "m"
    return any(issubclass(kind, timedelta) for kind in set(map(type, column.to_numpy())))


def _common_unit(table: Table, names: dict[str, str], known: dict[str, str | None]) -> str | None:
    """The unit that the columns' types prove, with a note if they may not share it."""
    units = {role: known[role] or unit_in(name) for role, name in names.items()}
    proved = next(filter(None, known.values()), None)
    if len(set(units.values())) == 1 or not (proved or all(units.values())):
        return proved
    time, entry = (
        f"{show(names[role])} "
        + (
            f"was turned into {known[role]}"
            if known[role]
            else f"holds {units[role] or 'plain numbers'}"
        )
        for role in ("time", "entry")
    )
    message = f"Column {time}, but {entry}."
    if all(units.values()):
        table.ask_about(names["time"], f"{message} Convert one of them.")
    cure = "They were taken to be in one unit: if they are not, convert one of them."
    table.warn_about(names["time"], f"{message} {cure}")
    return None


def closed_at_end(table: Table, options: Options, times: Times, events: Floats) -> Floats:
    """The exit times, with the end of the study for the censored rows that have none."""
    exits = times.columns["time"]
    name = options.time
    if times.end is None:
        _check_open_ends(table, options, times.blank, events)
        return exits
    living = times.blank & (events == 0)
    if (early := living & (times.end < times.columns.get("entry", 0))).any():
        raise DataError(
            f"{option('end_of_study')} is before the onset or the entry in {table.where(early)}, "
            f"where {show(name)} is blank. Correct the date, or remove such rows."
        )
    if (late := exits >= times.end + (1 / DAYS_IN[times.unit] if times.unit else 1e-9)).any():
        table.warn_about(
            name,
            f"Column {show(name)} is after {option('end_of_study')} in {table.where(late)}. Those "
            "dates were kept, which biases the fit unless everyone was followed as long.",
        )
    return np.where(living, times.end, exits)


def _check_open_ends(table: Table, options: Options, blank: Mask, events: Floats) -> None:
    """Ask about blank exits that are no accident, since it is the living who have them."""
    dated = options.onset is not None and not options.time_from_entry
    if options.event is None:
        living = blank
        marked = dated and blank.any()
    else:
        living = blank & ~(events > 0)
        events_lost = (blank & (events > 0)).sum()
        many = living.sum() >= min(5, max(np.sum(~(events > 0)) / 2, 1))
        by_accident = events_lost / max((events > 0).sum(), 1)
        marked = many and living.sum() / np.sum(~(events > 0)) > 5 * by_accident
    if marked:
        cure = "Give the date" if dated else f"Fill in their follow-up, or give {option('onset')}"
        tell = table.warn_about if options.missing == "drop" else table.ask_about
        tell(
            options.time,
            f"Column {show(options.time)} is blank in {count(int(living.sum()), 'row')} without a "
            "recorded event. If they were alive at the end, they are censored, and leaving them "
            f"out biases the fit. {cure}{' that the study closed with' if dated else ' and'} "
            f"{option('end_of_study')}.",
        )
