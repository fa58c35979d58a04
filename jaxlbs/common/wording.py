"""How names are compared, and the phrases that messages share."""

import difflib
import unicodedata
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from jaxlbs.errors import DataError

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))


def tidy(text: str) -> str:
    """Text without padding, doubled spaces or invisible marks, and with its accents composed."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return " ".join(text.split())


def fold(name: object) -> str:
    """A key under which spellings that differ only in case, padding or width are equal."""
    return unicodedata.normalize("NFKC", tidy(str(name))).casefold()


def matches(name: object, names: Sequence[str]) -> list[int]:
    """The positions of a name: exact matches or, failing those, matches but for case or padding."""
    for key in (str, tidy, fold):
        wanted = key(str(name))
        if found := [i for i, other in enumerate(names) if key(other) == wanted]:
            return found
    return []


def show(value: object) -> str:
    """A name or a cell for a message: short, and with control characters escaped."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return f"{value:.10g}"
    text = str(value)
    text = text if len(text) <= 60 else text[:57] + "..."
    return repr(text) if isinstance(value, str) else text


def listing(values: Iterable[object], most: int = 5, spell: Callable[[object], str] = show) -> str:
    """'a', 'b' and 'c', cut short after a few."""
    values = list(values)
    shown = [spell(value) for value in values[:most]]
    if len(values) > most:
        shown.append(f"{len(values) - most:,} more")
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def count(number: int, noun: str) -> str:
    """'1 row' or '2 rows'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def suggestion(name: object, names: Sequence[str], kind: str) -> str:
    """A sentence with the nearest name or, if none is near, with all of them."""
    by_key = {fold(other): other for other in names if other}
    if near := difflib.get_close_matches(fold(name), by_key, n=1):
        return f"Did you mean {show(by_key[near[0]])}?"
    return f"The {kind} are {listing(by_key.values(), 25)}."


def named(name: object, names: Iterable[str], kind: str) -> str:
    """The one of ``names``, which are of this ``kind``, that the user means by ``name``."""
    known = list(names)
    found = matches(name, known)
    if len(found) != 1:
        raise DataError(f"There is no {kind} {show(name)}. {suggestion(name, known, kind + 's')}")
    return known[found[0]]


def option(name: str) -> str:
    """An option as Python and the command spell it."""
    return f"{name}= (--{name.replace('_', '-')})"


def read_option(key: str, value: str) -> str:
    """A reader's option as Python and the command spell it."""
    return f'read={{"{key}": "{value}"}} (--read "{key}={value}")'


def way_out(name: object) -> str:
    """How to silence a warning about a column."""
    return f"If all is as it should be, say so with {read_option('checked', str(name))}."
