"""The options of ``read=``. The command passes each value as a string."""

import codecs
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from jaxlbs.common.wording import fold, show, suggestion
from jaxlbs.errors import DataError

_MARKS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "point": "."}


@dataclass(frozen=True)
class ReadOptions:
    """What the user settled about a file. Whatever is None is found out from the file."""

    sheet: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header: int | None = None
    missing: tuple[str, ...] = ()
    not_missing: tuple[str, ...] = ()
    checked: tuple[str, ...] = ()
    fresh: tuple[str, ...] = ()


def read_options(read: Mapping[str, Any] | None) -> ReadOptions:
    """Check the user's options."""
    if read is None:
        return ReadOptions()
    if not isinstance(read, Mapping):
        raise DataError('read must be a dict, such as {"sheet": "Cohort"}.')
    given = {key: value for key, value in read.items() if value is not None}
    return ReadOptions(**{key: _checked(key, value) for key, value in given.items()})


def _checked(key: str, value: Any) -> Any:
    known = [field.name for field in fields(ReadOptions)]
    if key not in known:
        raise DataError(f"read has no option {show(key)}. {suggestion(key, known, 'options')}")
    if key in ("missing", "not_missing", "checked", "fresh"):
        values = value if isinstance(value, list | tuple | set) else str(value).split(",")
        return tuple(sorted(fold(one) for one in values))
    text = _MARKS.get(str(value), str(value)) if key in ("separator", "decimal") else str(value)
    valid, expected = {
        "sheet": (True, ""),
        "encoding": (key == "encoding" and _is_encoding(text), "an encoding, such as 'cp1252'"),
        "separator": (len(text) == 1 and text not in '"\r\n', "one character, 'tab' or 'space'"),
        "decimal": (text in (".", ","), "'.' or ','"),
        "header": (text.isdecimal() and int(text) > 0, "a row's number, counted from 1"),
    }[key]
    if not valid:
        raise DataError(f"The read option {key} must be {expected}, not {show(value)}.")
    return int(text) if key == "header" else text


def _is_encoding(name: str) -> bool:
    try:
        "a".encode(codecs.lookup(name).name)
    except (LookupError, ValueError):
        return False
    return True
