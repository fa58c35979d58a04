"""Numbers as people and spreadsheets write them."""

import math
import re
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real

import numpy as np

from jaxlbs.common.wording import fold

MISSING_LABEL = frozenset(
    {"", ".", "na", "n/a", "n.a.", "nan", "nat", "null", "<na>", "\\n"}
    | {"#n/a", "#na", "#nv", "#null!", "#div/0!", "#value!", "#ref!", "#num!", "#name?"}
)
"""Spellings of a missing value in any column."""

MISSING_NUMBER = (
    MISSING_LABEL
    | {"none", "missing", "unknown", "?", "-", "--", "–", "—", "..", "-nan"}
    | {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz_"}
)
"""Spellings that are missing among numbers or dates, but may be the name of a category."""

TRUTH = {"true": 1.0, "false": 0.0}
_SIGNS = str.maketrans({"−": "-", "–": "-", "’": "'"})
_PATTERNS = {
    decimal: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?P<mark>[{thousands} '])(?:\d{{3}}(?P=mark))*\d{{3}}"
        rf"|[1-9]\d?(?:{indian}\d\d)+{indian}\d{{3}})(?:[{decimal}]\d*)?|[{decimal}]\d+)"
        r"(?:e[+-]?\d+)?"
    )
    for decimal, thousands, indian in ((".", ",", ","), (",", ".", " "))
}
EITHER_WAY = re.compile(r"\s*[+-]?(\d{1,3}|[1-9]\d{0,2}\.\d{3})\s*")
"""What Python reads as a number, although its point may be a thousands mark."""


def read_number(cell: object, decimal: str) -> float | None:
    """The number in a cell, given the decimal mark; None if it holds none."""
    if not isinstance(cell, str):
        return float(cell) if isinstance(cell, Real | Decimal | np.bool_) else None
    text = fold(cell).translate(_SIGNS).removeprefix("'")
    if text in TRUTH:
        return TRUTH[text]
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    if text.lstrip("+-") in ("inf", "infinity", "∞"):
        return -math.inf if text[0] == "-" else math.inf
    if not _PATTERNS[decimal].fullmatch(text):
        return None
    return float(re.sub(rf"[^\de+{decimal}-]", "", text).replace(",", "."))


def is_number(cell: object) -> bool:
    """Whether a cell holds a number under either decimal mark."""
    return any(read_number(cell, decimal) is not None for decimal in ".,")


def decimal_marks(columns: Iterable[Iterable[str]]) -> set[str]:
    """The decimal marks that columns of numbers prove to be in use."""
    marks = set()
    for column in columns:
        cells = [cell for cell in column if fold(cell) not in MISSING_NUMBER]
        fits = [mark for mark in ".," if all(read_number(c, mark) is not None for c in cells)]
        if len(fits) == 1:
            marks.add(fits[0])
    return marks
