"""Any table of results as text for people, or as plain values for programs."""

import math
from typing import Any

import pandas as pd


def cell_text(value: object) -> str:
    """Five significant digits, but whole numbers in full; a dash for what is missing."""
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return "-"
    return f"{value:.0f}" if 1e5 <= abs(value) < 1e12 else f"{value:.5g}"


def flat(frame: pd.DataFrame) -> pd.DataFrame:
    """Python values, with the index as the first columns unless it only numbers the rows."""
    if frame.index.names != [None] or not frame.index.equals(pd.RangeIndex(len(frame))):
        names = [name or "row" for name in frame.index.names]
        frame = frame.reset_index(names=names, allow_duplicates=True)
    return frame.astype(object)


def frame_text(frame: pd.DataFrame) -> str:
    """Every row of the frame."""
    return flat(frame).map(cell_text).to_string(index=False) if len(frame) else "(none)"


def records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    """A dict for each row, with None for a number that is not finite."""
    return [
        {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in row.items()}
        for row in flat(frame).to_dict("records")
    ]
