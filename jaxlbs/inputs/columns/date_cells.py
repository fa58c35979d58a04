"""Dates as people and programs write them."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime

from jaxlbs.common.wording import fold, tidy
from jaxlbs.inputs.columns.numerals import is_number

ORDERS = ("dmy", "mdy", "ymd")
COMPACT = re.compile(r"(1[89]\d\d|2[01]\d\d)(\d\d)(\d\d)(?:\.0)?")

_LONGEST = 100
_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july", "august", "september"),
    *("october", "november", "december"),
)
_CLOCK = re.compile(
    r"[t\s,:]+(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*(?:([ap])\.?m\.?)?"
    r"\s*(z|utc|gmt)?\s*(?:([+-])(\d\d?):?(\d\d)?)?(\s\d{4})?$"
)
_ZONE = re.compile(
    r"(?<=[\dMmZ])(?: [(\[]?|\[)(?!(?:AM|PM|UTC|GMT|OCT|SEPT|SAT)\b)"
    r"([A-Z]{2,4}T|MES?Z|MSK|WIB|[A-Z][a-z]+(?:/[A-Za-z_-]+)+|[A-Z][A-Za-z ]+ Time)"
    r"[)\]]?(?=$| \d{4}$)"
)
_DECORATION = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b|\bof\b")


@dataclass(frozen=True)
class Reading:
    """A cell's day number under each order in which it is a date, and its time of day."""

    days: dict[str, int]
    seconds: float = 0.0
    utc_offset: float | None = None
    short_year: bool = False
    zone: str = ""


def is_date(cell: object) -> bool:
    """Whether a cell can be nothing but a date."""
    return not is_number(cell) and bool(read_date(cell).days)


def has_unknown_month(cell: object) -> bool:
    """Whether a cell that is no date would be one, were its longest word an English month."""
    text = re.sub(r"\b(de|del|er)\b|(?<=\d)er\b", " ", fold(cell))
    word = max(re.findall(r"[^\W\d]+", text), key=len, default="")
    if len(word) < 3 or any(name.startswith(word) for name in _MONTHS):
        return False
    return bool(read_date(text.replace(word, "jan")).days)


def read_date(cell: object, named_order: str | None = None) -> Reading:
    """Every way in which a cell is a date."""
    if isinstance(cell, datetime):
        offset = cell.utcoffset()
        seconds = cell.hour * 3600 + cell.minute * 60 + cell.second + cell.microsecond / 1e6
        days = dict.fromkeys(ORDERS, cell.toordinal())
        return Reading(days, seconds, None if offset is None else offset.total_seconds())
    if isinstance(cell, date):
        return Reading(dict.fromkeys(ORDERS, cell.toordinal()))
    text = tidy(str(cell))
    seconds = 0.0
    utc_offset = None
    zone = ""
    if len(text) > _LONGEST:
        return Reading({})
    if named := _ZONE.search(text):
        text = text[: named.start()] + text[named.end() :]
        zone = named[1]
    text = fold(text)
    if clock := _CLOCK.search(text):
        hour, minute, second, half, utc, sign, zone_hours, zone_minutes, year = clock.groups()
        if int(hour) > (12 if half else 24) or int(minute) > 59 or float(second or 0) >= 61:
            return Reading({})
        hours = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
        seconds = hours * 3600 + int(minute) * 60 + float(second or 0)
        if utc or sign:
            size = int(zone_hours or 0) * 3600 + int(zone_minutes or 0) * 60
            utc_offset = -size if sign == "-" else size
        text = text[: clock.start()] + (year or "")
    compact = COMPACT.fullmatch(text)
    text = re.sub("[年月日년월일]", " ", _DECORATION.sub(" ", text))
    parts = list(compact.groups()) if compact else re.findall(r"\d+|[^\W\d]+", text)
    if len(parts) != 3:
        return Reading({})
    days = {order: day for order in ORDERS if (day := _day_number(parts, order))}
    full_year = any(len(part) == 4 and part.isdecimal() for part in parts)
    named_month = not all(map(str.isdecimal, parts))
    if named_month and len(days) > 1:  # 05-Jan-24, as spreadsheets and SAS write it.
        days = {"dmy": days["ymd" if named_order == "ymd" else "dmy"]}
    if len(days) == 1 and (named_month or len(parts[0]) == 4):
        days = dict.fromkeys(ORDERS, *days.values())
    return Reading(days, seconds, utc_offset, bool(days) and not full_year, zone)


def packed_forms(numbers: list[float]) -> list[str]:
    """The forms, such as "yymmdd", in which every one of these numbers spells a date."""
    forms = ("yyyymm", "yyyy.mm", "yyyymmdd", "ddmmyyyy", "mmddyyyy", "yymmdd", "ddmmyy", "mmddyy")
    found = [form for form in forms if all(read_packed(one, form).days for one in numbers)]
    # 201003 is also a day of 2020, but no cohort keeps to the first twelve days of each month.
    return found[:1] if found[:1] == ["yyyymm"] else found


def order_of(form: str) -> str:
    """The order of a packed form's parts."""
    return "".join(dict.fromkeys(form.replace(".", "") + "d"))


def read_packed(number: float, form: str) -> Reading:
    """A number as a date in this form. A month stands for its first day."""
    digits = f"{number:0{len(form)}.{2 * ('.' in form)}f}"
    if len(digits) != len(form) or not 0 < number < 1e8 or float(digits) != number:
        return Reading({})
    day, month, year = (digits[form.find(part) :][: form.count(part)] for part in "dmy")
    found = _day_number([day or "1", month, year], "dmy")
    if not found or (len(year) == 4 and not 1800 <= int(year) < 2200):
        return Reading({})
    return Reading(dict.fromkeys(ORDERS, found), short_year=len(year) == 2)


def _day_number(parts: list[str], order: str) -> int | None:
    day, month, year = (parts[order.index(letter)] for letter in "dmy")
    if len(month) >= 3:
        month = next((str(i) for i, name in enumerate(_MONTHS, 1) if name.startswith(month)), "")
    if len(year) in (2, 4) and len(day) <= 2:
        with suppress(ValueError):
            century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
            return date(century + int(year), int(month), int(day)).toordinal()
    return None
