"""A table as CSV or as LaTeX, in which no text can pass for a formula or a command."""

import csv
import math
import unicodedata

import pandas as pd

from jaxlbs.reporting.tables import cells, flat

_LATEX = {letter: f"\\{letter}" for letter in "&%$#_{}"} | {"[": "{[}", "]": "{]}", "*": "{*}"}
_LATEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}


def csv_text(frame: pd.DataFrame) -> str:
    """A frame at full precision, in which no cell can be taken for a spreadsheet's formula."""
    inert = flat(frame).map(_inert).rename(columns=_inert)
    return inert.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")


def _inert(cell: object) -> object:
    if isinstance(cell, int | float) and cell != -math.inf:
        return cell
    text = "" if cell is None or cell is pd.NA else str(cell)
    opening = unicodedata.normalize("NFKC", text).lstrip()
    return f"'{text}" if opening.startswith(tuple("=+-@")) or not text[:1].isprintable() else text


def latex_text(frame: pd.DataFrame) -> str:
    texts = cells(frame)
    labels = texts.shape[1] - frame.shape[1]
    head, *rows = (
        " & ".join(" ".join(str(cell).split()).translate(str.maketrans(_LATEX)) for cell in row)
        + r" \\"
        for row in [texts.columns, *texts.to_numpy()]
    )
    opening = rf"\begin{{tabular}}{{{'l' * labels}{'r' * frame.shape[1]}}}"
    return "\n".join([opening, r"\hline", head, r"\hline", *rows, r"\hline", "\\end{tabular}\n"])
