"""Columns of calendar dates, as moments on one clock."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np

from jaxlbs.common.arrays import Floats, Indices
from jaxlbs.common.wording import fold, listing, option, read_option, show
from jaxlbs.errors import DataError
from jaxlbs.inputs.columns.date_cells import (
    COMPACT,
    ORDERS,
    Reading,
    has_unknown_month,
    order_of,
    packed_forms,
    read_date,
    read_packed,
)
from jaxlbs.inputs.columns.numbers import numbers
from jaxlbs.inputs.columns.numerals import is_number, read_number
from jaxlbs.inputs.columns.placeholders import check_dates
from jaxlbs.inputs.columns.precision import as_typed
from jaxlbs.inputs.table import Table

_DAY = 86_400
_LIFETIME_YEARS = 110

Readings = dict[object, Reading]


@dataclass(frozen=True)
class SinceOnset:
    """The time from onset to each other column and to the end of the study, and its unit."""

    spans: list[Floats]
    end: Floats | None
    unit: str | None


def since_onset(
    table: Table, names: Sequence[str], order: str | None, end: Any, *, may_precede: bool = False
) -> SinceOnset:
    """Count from the first named column. Dates give days, and plain numbers their own unit.

    Args:
        may_precede: False if the caller refuses a date before the first column's.
    """
    columns = [table.distinct_cells(name) for name in names]
    present = [
        [cell for cell in cells if not is_missing(cell)]
        for (_, cells), is_missing in zip(columns, map(table.missing_test, names), strict=True)
    ]
    every = [cell for cells in present for cell in cells]
    form = None
    if all(map(is_number, every)) and not (every and all(map(_is_compact, every))):
        form = _packed_form(table, names, every, order)
        if form is None and not any(map(_is_compact, every)):
            return _differences(table, names, end)
    readings = {cell: _read(cell, order, form) for cell in every}
    named_order = order
    order = order or _likeliest_order(readings)
    if named_order or any(len(one.days) < len(ORDERS) for one in readings.values()):
        table.found["date_order"] = order  # dates that read alike in any order prove none
    if any(reading.short_year for reading in readings.values()):
        table.warn_about(
            names[0],
            f"Some years in {listing(names)} have two digits, and were read as 1969 to 2068. Write "
            "any year outside that range in full.",
        )
    _note_zones(table, names, readings.values())
    # A day is a day across a change to summer time, unless the hours are really known.
    zoned = all(reading.utc_offset is not None for reading in readings.values())
    exact = zoned and any(reading.seconds for reading in readings.values())
    moments = []
    for name, (codes, cells) in zip(names, columns, strict=True):
        own = [readings.get(cell) for cell in cells]
        seconds = np.array([_seconds(reading, order, exact) for reading in own] + [np.nan])
        _refuse_others(table, name, np.isinf(seconds), codes, cells, order)
        _check_swapped(table, name, {c: readings[c] for c in cells if c in readings}, order)
        moments.append(seconds[codes])
    spans = [(moment - moments[0]) / _DAY for moment in moments[1:]]
    since = show(names[0]) if may_precede else "the onset"
    for name, span in zip(names[1:], spans, strict=True):
        if (long := span > _LIFETIME_YEARS * 365.25).any():
            table.ask_about(
                name,
                f"Column {show(name)} is over {_LIFETIME_YEARS} years after {since} in "
                f"{table.where(long)}. If a date stands for 'none', name it, as in "
                f"{read_option('missing', '9999-12-31')}.",
            )
    if may_precede or not np.any(np.less(spans, 0)):
        for name, moment in zip(names, moments, strict=True):
            check_dates(table, name, moment / _DAY)
    if end is None:
        return SinceOnset(spans, None, "days")
    last = _seconds(_end_date(end, named_order, form), named_order or "", exact)
    return SinceOnset(spans, (last - moments[0]) / _DAY, "days")


def _is_compact(cell: object) -> bool:
    return bool(COMPACT.fullmatch(fold(cell)))


def _read(cell: object, order: str | None, form: str | None) -> Reading:
    number = read_number(cell, ".") if form else None
    return read_packed(number, form) if form and number is not None else read_date(cell, order)


def _packed_form(
    table: Table, names: Sequence[str], cells: list[Any], order: str | None
) -> str | None:
    """The form of dates that are written as numbers, if the user has named their order."""
    forms = packed_forms([read_number(cell, ".") or 0.0 for cell in cells])
    if named := [form for form in forms if order_of(form) == order]:
        return named[0]
    if not forms:
        message = "hold numbers, not dates. Times are their differences, in the same unit."
        table.warn_about(names[0], f"Columns {listing(names)} {message}")
        return None
    message = (
        f"Columns {listing(names)} look like dates in the form {' or '.join(forms).upper()}. To "
        f"read them so, set {option('date_order')} to "
        f"{' or '.join(dict.fromkeys(repr(order_of(form)) for form in forms))}."
    )
    if any(map(_is_compact, cells)):
        raise DataError(message)
    table.ask_about(names[0], message)
    return None


def _differences(table: Table, names: Sequence[str], end: Any) -> SinceOnset:
    onset, *others = (as_typed(numbers(table, name)) for name in names)
    last = None if end is None else read_number(end, ".")
    if end is not None and (last is None or not np.isfinite(last)):
        raise DataError(
            f"Columns {listing(names)} hold numbers, so {option('end_of_study')} must be a number "
            f"on their scale, not {show(end)}."
        )
    return SinceOnset([one - onset for one in others], None if last is None else last - onset, None)


def _end_date(end: Any, order: str | None, form: str | None) -> Reading:
    """The end of the study. It is typed by hand, so the columns do not vouch for its order."""
    reading = _read(end, order, form)
    days = {day for one, day in reading.days.items() if order in (None, one)}
    if len(days) != 1:
        raise DataError(
            f"{option('end_of_study')} must be a date that can be read in one way only, such as "
            f"'2024-01-31', not {show(end)}."
        )
    return Reading({order or "": days.pop()}, reading.seconds, reading.utc_offset)


def _seconds(reading: Reading | None, order: str, exact: bool) -> float:
    """NaN for a missing cell, and infinity for one that is no date."""
    if reading is None:
        return np.nan
    offset = (reading.utc_offset or 0.0) if exact else 0.0
    return reading.days.get(order, np.inf) * _DAY + reading.seconds - offset


def _likeliest_order(readings: Readings) -> str:
    read = {order: sum(order in one.days for one in readings.values()) for order in ORDERS}
    best = [order for order in ORDERS if read[order] == max(read.values())]
    if read[best[0]] == len(readings):
        for cell, reading in readings.items():
            if len({reading.days[order] for order in best}) > 1:
                raise DataError(
                    f"The order of day, month and year cannot be told from dates like "
                    f"{show(cell)}. Name it with {option('date_order')}: "
                    f"{' or '.join(map(repr, best))}."
                )
    return best[0]


def _refuse_others(
    table: Table, name: str, unread: Any, codes: Indices, cells: list[Any], order: str
) -> None:
    """Refuse the cells that are no date, with the cure for the first of them."""
    if not unread.any():
        return
    cell = cells[int(unread.argmax())]
    if is_number(cell):
        cure = (
            "It is a number among dates, perhaps a spreadsheet's count of days, whose day 0 "
            "differs between programs. Format such cells as dates, and save the file again."
        )
    elif read_date(cell).days:
        cure = (
            f"Correct it, or name the order with {option('date_order')}. A date like 2024-01-31 "
            "is read in any order."
        )
    elif has_unknown_month(cell):
        cure = "The names of months are read in English only. Write it like 2024-01-31."
    else:
        cure = (
            "Write it like 2024-01-31 or 2024-01-31 14:30, with any time zone as +01:00. If it "
            f"marks a missing date, name it with {read_option('missing', show(str(cell))[1:-1])}."
        )
    table.refuse(unread[codes], name, f"is not a date in the order {order}", cure)


def _note_zones(table: Table, names: Sequence[str], readings: Iterable[Reading]) -> None:
    """Names such as CST mean different offsets in different lands, so none is applied."""
    zones = {one.zone or "unnamed" for one in readings if one.utc_offset is None or not one.zone}
    if len({re.sub(r"[SD](?=[TZ]$)|Standard|Daylight|Summer", "", zone) for zone in zones}) > 1:
        table.warn_about(
            names[0],
            f"The dates in {listing(names)} are in several time zones ({listing(sorted(zones))}), "
            "and were read as if in one. If the hours matter, write each zone as +01:00.",
        )


def _check_swapped(table: Table, name: str, readings: Readings, order: str) -> None:
    """A spreadsheet that expects the other order converts only the days up to 12."""
    converted = [one for one in readings.values() if len(one.days) == len(ORDERS)]
    left = {cell: one for cell, one in readings.items() if len(one.days) < len(ORDERS)}
    if not left or any(len(set(one.days.values())) > 1 for one in converted):
        return
    days = [date.fromordinal(one.days[order]) for one in converted]
    if (
        any(one.day != one.month for one in days)
        and all(one.day <= 12 for one in days)
        and all(date.fromordinal(one.days[order]).day > 12 for one in left.values())
    ):
        table.ask_about(
            name,
            f"Column {show(name)} mixes true dates, all on days 1 to 12, with text such as "
            f"{show(next(iter(left)))} for the later days. A spreadsheet has probably swapped day "
            "and month wherever it could. Import the column again as text.",
        )
