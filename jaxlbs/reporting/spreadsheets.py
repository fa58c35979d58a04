"""A table as CSV."""

import csv
import math
import unicodedata

import pandas as pd

from jaxlbs.reporting.tables import flat


def csv_text(frame: pd.DataFrame) -> str:
    """A frame at full precision, in which no cell can be taken for a spreadsheet's formula."""
    cells = flat(frame).map(_inert).rename(columns=_inert)
    return cells.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")


def _inert(cell: object) -> object:
    if isinstance(cell, int | float) and cell != -math.inf:
        return cell
    text = "" if cell is None or cell is pd.NA else str(cell)
    opening = unicodedata.normalize("NFKC", text).lstrip()
    return f"'{text}" if opening.startswith(tuple("=+-@")) or not text[:1].isprintable() else text
