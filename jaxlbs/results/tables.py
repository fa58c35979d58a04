"""Any table of results as text for people to read."""

import math

import pandas as pd


def cell_text(value: object) -> str:
    """Five significant digits, but whole numbers in full; a dash for what is missing."""
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return "-"
    return f"{value:.0f}" if 1e5 <= abs(value) < 1e12 else f"{value:.5g}"


def frame_text(frame: pd.DataFrame) -> str:
    """The whole frame, with its index as its first columns."""
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    return frame.astype(object).map(cell_text).to_string(index=False)
