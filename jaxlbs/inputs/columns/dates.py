"""Calendar dates, as the days since onset."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime

import numpy as np

from jaxlbs.arrays import Floats
from jaxlbs.errors import DataError
from jaxlbs.inputs.columns.numbers import numbers
from jaxlbs.inputs.numerals import is_number
from jaxlbs.inputs.table import Table
from jaxlbs.wording import fold, listing, option, show

ORDERS = ("dmy", "mdy", "ymd")

_DAY = 86_400
_LIFETIME_YEARS = 110
_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july", "august", "september"),
    *("october", "november", "december"),
)
_CLOCK = re.compile(
    r"[t\s,:]+(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*(?:([ap])\.?m\.?)?"
    r"\s*(?:(z|utc|gmt)|([+-])(\d\d):?(\d\d)?)?$"
)
_DECORATION = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b|\bof\b")
_COMPACT = re.compile(r"(1[89]\d\d|2[01]\d\d)(\d\d)(\d\d)(?:\.0)?")


@dataclass(frozen=True)
class _Reading:
    """A cell's day number under each order in which it is a date, and its time of day."""

    days: dict[str, int]
    seconds: float = 0.0
    utc_offset: float | None = None
    short_year: bool = False


def is_date(cell: object) -> bool:
    """Whether a cell can be nothing but a date."""
    return not is_number(cell) and bool(_read(cell).days)


def days_since_onset(table: Table, names: Sequence[object], order: str | None) -> list[Floats]:
    """The days from the first named column to each of the others."""
    columns = [table.distinct_cells(name) for name in names]
    present = [[cell for cell in cells if not table.is_missing(cell)] for _, cells in columns]
    if all(is_number(c) and not _COMPACT.fullmatch(fold(c)) for cells in present for c in cells):
        table.notes.append(
            f"Columns {listing(names)} hold numbers, not dates. Times are their differences, in "
            "the same unit."
        )
        onset, *others = (numbers(table, name) for name in names)
        return [other - onset for other in others]
    readings = {cell: _read(cell, order) for cells in present for cell in cells}
    order = order or _likeliest_order(readings)
    if any(reading.short_year for reading in readings.values()):
        table.notes.append(
            "Some years have two digits, and were read as 1969 to 2068. Write any year outside "
            "that range in full."
        )
    table.found["date_order"] = order
    # A day is a day across a change to summer time, unless the hours are really known.
    exact = all(reading.utc_offset is not None for reading in readings.values()) and any(
        reading.seconds for reading in readings.values()
    )
    moments = []
    for name, (codes, cells) in zip(names, columns, strict=True):
        seconds = np.array([_seconds(readings.get(c), order, exact) for c in cells] + [np.nan])
        table.refuse(
            np.isinf(seconds[codes]),
            name,
            f"is not a date in the order {order}",
            f"Correct it, or name the order with {option('date_order')}. A date like 2024-01-31 "
            "is read in any order.",
        )
        moments.append(seconds[codes])
    spans = [(moment - moments[0]) / _DAY for moment in moments[1:]]
    for name, span in zip(names[1:], spans, strict=True):
        if (long := span > _LIFETIME_YEARS * 365.25).any():
            table.notes.append(
                f"Column {show(name)} is over {_LIFETIME_YEARS} years after the onset in "
                f"{table.where(long)}. Check for a date that stands for 'none', like 9999-12-31."
            )
    return spans


def _seconds(reading: _Reading | None, order: str, exact: bool) -> float:
    """NaN for a missing cell, and infinity for one that is no date."""
    if reading is None:
        return np.nan
    offset = (reading.utc_offset or 0.0) if exact else 0.0
    return reading.days.get(order, np.inf) * _DAY + reading.seconds - offset


def _likeliest_order(readings: dict[object, _Reading]) -> str:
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


def _read(cell: object, named_order: str | None = None) -> _Reading:
    if isinstance(cell, datetime):
        offset = cell.utcoffset()
        seconds = cell.hour * 3600 + cell.minute * 60 + cell.second + cell.microsecond / 1e6
        days = dict.fromkeys(ORDERS, cell.toordinal())
        return _Reading(days, seconds, None if offset is None else offset.total_seconds())
    if isinstance(cell, date):
        return _Reading(dict.fromkeys(ORDERS, cell.toordinal()))
    text, seconds, utc_offset = fold(cell), 0.0, None
    if clock := _CLOCK.search(text):
        hour, minute, second, half, utc, sign, zone_hours, zone_minutes = clock.groups()
        if int(hour) > (12 if half else 24) or int(minute) > 59 or float(second or 0) >= 61:
            return _Reading({})
        hours = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
        seconds = hours * 3600 + int(minute) * 60 + float(second or 0)
        if utc or sign:
            size = int(zone_hours or 0) * 3600 + int(zone_minutes or 0) * 60
            utc_offset = -size if sign == "-" else size
        text = text[: clock.start()]
    compact = _COMPACT.fullmatch(text)
    text = re.sub("[年月日년월일]", " ", _DECORATION.sub(" ", text))
    parts = list(compact.groups()) if compact else re.findall(r"\d+|[^\W\d]+", text)
    if len(parts) != 3:
        return _Reading({})
    days = {order: day for order in ORDERS if (day := _day_number(parts, order))}
    full_year = any(len(part) == 4 and part.isdecimal() for part in parts)
    named_month = not all(map(str.isdecimal, parts))
    if named_month and len(days) > 1:  # 05-Jan-24, as spreadsheets and SAS write it.
        days = {"dmy": days["ymd" if named_order == "ymd" else "dmy"]}
    if len(days) == 1 and (named_month or len(parts[0]) == 4):
        days = dict.fromkeys(ORDERS, *days.values())
    return _Reading(days, seconds, utc_offset, bool(days) and not full_year)


def _day_number(parts: list[str], order: str) -> int | None:
    day, month, year = (parts[order.index(letter)] for letter in "dmy")
    if len(month) >= 3:
        month = next((str(i) for i, name in enumerate(_MONTHS, 1) if name.startswith(month)), "")
    if len(year) in (2, 4) and len(day) <= 2:
        with suppress(ValueError):
            century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
            return date(century + int(year), int(month), int(day)).toordinal()
    return None
