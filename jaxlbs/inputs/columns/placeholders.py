"""Values that may only stand in for a missing one, such as 999 or '[Not Available]'."""

import re
from collections.abc import Hashable, Sequence
from datetime import date

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats, Indices, Mask
from jaxlbs.common.constants import DAYS_IN
from jaxlbs.common.wording import fold, listing, read_option, show
from jaxlbs.inputs.columns.meanings import says_unknown
from jaxlbs.inputs.columns.numerals import read_number
from jaxlbs.inputs.table import Table

_NINES = re.compile(r"9{2,}(\.9+)?")
_CODE = re.compile(r"9+[5-9](\.9+)?|9{2,}\d|9\.9+|([678])\2+|[789]")
_HEAP = 3
"""So many rows with one value are a heap."""
_MOST_CODES = 12  # at either end of a column
_MOST_DATES = 4  # the same for dates
_YEARS_APART = 5
_RARE = 0.1
_MOST_ZEROS = 0.3  # a larger share is a group of its own, such as the untreated


def note_codes(
    table: Table,
    name: str,
    values: Floats,
    rows: Indices,
    *,
    time: bool = False,
    zero: bool = True,
    among: Sequence[object] | None = None,
) -> Mask:
    """Ask or warn about a column's values in ``rows`` that look like codes; return their mask.

    ``zero`` says whether 0 may be a code here, as it is for a failed reading.
    """
    present = values[~np.isnan(values)]
    codes = _codes(present, time)
    if zero and not time and _zero_is_apart(present[~np.isin(present, codes)]):
        codes = sorted([*codes, 0.0])
    labelled = [code for code, label in table.labels_of(name).items() if says_unknown(label)]
    codes += [code for code in labelled if isinstance(code, int | float) and code in values]
    codes = [code for code in codes if among is None or code in among]
    real = [read_number(one, ".") for one in table.spellings(name, table.options.not_missing)]
    if doubtful := [code for code in dict.fromkeys(codes) if code not in real]:
        found = np.isin(values, doubtful)
        spelled = ",".join(f"{name}={show(float(code))}" for code in doubtful)
        where = f"Column {show(name)} has {listing(doubtful)} in {table.where(rows[found])}"
        cure = f"If it is one, name it with {read_option('missing', spelled)}."
        # A zero or a heap may well be real, and a category's code is no number in the fit.
        if among is None and any(code in labelled or _is_spelled_so(code) for code in doubtful):
            table.ask_about(name, f"{where}, which looks like a code for a missing value. {cure}")
        used = "which looks like a code for a missing value but was used as it stands"
        table.warn_about(name, f"{where}, {used}. {cure}")
    return np.isin(values, codes)


def _is_spelled_so(value: float) -> bool:
    return (value < 0 and value.is_integer()) or bool(_CODE.fullmatch(show(abs(value))))


def _codes(values: Floats, time: bool) -> list[float]:
    """The values that stand apart from the rest, and are spelled like codes or heaped."""
    found, sizes = np.unique(values, return_counts=True)
    if len(found) < 3:
        return []
    if not time and (negative := _negative_codes(found, sizes)):
        return negative + _codes(values[values >= 0], time)
    lowest = found[:_MOST_CODES]
    highest = found[::-1][:_MOST_CODES]
    low = _leading([value < 0 and _CODE.fullmatch(show(-value)) for value in lowest])
    high = _leading([_CODE.fullmatch(show(value)) for value in highest])
    codes = []
    for side, step, most in ((found[::-1], -1, high), (found, 1, low)):
        other = low if step < 0 else high
        for n in range(max(most, 1), 0, -1):
            rest = side[n : len(side) - other] if len(side) - other - n >= 2 else side[n:]
            if len(rest) >= 2 and _is_apart(side[n - 1], sizes[::step][n - 1], rest, most, time):
                codes += side[:n].tolist()
                break
    return sorted(codes)


def _negative_codes(found: Floats, sizes: Indices) -> list[float]:
    """A few heaped whole numbers below a measure that is never negative, such as -1 and -3."""
    negative = found[found < 0]
    rest = found[found >= 0]
    few = 0 < len(negative) <= _MOST_CODES / 2 and len(rest) >= 2 * len(negative) + 3
    if not few or (negative % 1).any() or sizes[found < 0].mean() < _HEAP:
        return []
    step = (rest[4] - rest[0]) / 4
    stands_apart = rest[0] - negative[-1] > 4 * step
    # A scale that runs below 0 would leave no number out.
    has_holes = len(negative) > 1 and step <= 1 and np.diff([*negative, 0]).max() > 1
    return negative.tolist() if stands_apart or has_holes else []


def _zero_is_apart(values: Floats) -> bool:
    """Whether a minority of zeros lies far below the lower tail of a positive measure."""
    rest = values[values != 0]
    if not 0 < len(values) - len(rest) < _MOST_ZEROS * len(values) or len(np.unique(rest)) < 10:
        return False
    least, low, quartile = np.quantile(rest, [0, 0.05, 0.25])
    return bool(least > low / 4 > 0 and low > (3 + 30 / len(rest)) * (quartile - low) > 0)


def _leading(flags: Sequence[object]) -> int:
    return next((i for i, flag in enumerate(flags) if not flag), len(flags))


def _is_apart(value: float, size: int, rest: Floats, like_code: int, time: bool) -> bool:
    """Whether a value in ``size`` rows lies too far from the ``rest``, whose nearest is first."""
    gap = abs(value - rest[0])
    span = abs(rest[-1] - rest[0])
    nines = _NINES.fullmatch(show(abs(value)))
    if time:  # Times are skewed, and heap where a study ends.
        return bool(nines) and value >= 999 and size > 1 and gap >= span / 4
    if value < 0 <= rest[0] and value.is_integer() and (like_code or value == -1):
        # The only negative value: not the -1 of a scale in whole steps, or the tail of a measure.
        step = abs(rest[min(5, len(rest) - 1)] - rest[0]) / min(5, len(rest) - 1)
        return gap > 4 * step and (value < -1 or size >= _HEAP or gap > span / 2)
    if not like_code:
        return value != 0 and size >= _HEAP and len(rest) >= 10 and gap > 2 * span
    if abs(value) < 10 and value.is_integer():  # The 9 beside a scale of 1 to 5.
        return size > 1 and span == len(rest) - 1 and gap >= max(span, 4)
    return gap >= (span / 4 if nines and size >= _HEAP and len(rest) >= 10 else span)


def note_negative_reference(table: Table, name: str, column: pd.Series, reference: object) -> None:
    """Note a rare negative code that every other category is compared with."""
    if not isinstance(reference, int | float) or reference >= 0:
        return
    real = table.spellings(name, table.options.not_missing)
    if np.mean(column.to_numpy(float) < 0) < _RARE and show(reference) not in real:
        table.warn_about(
            name,
            f"In column {show(name)}, {show(reference)} looks like a code for a missing value but "
            "is the reference category. If it is one, name it with "
            f"{read_option('missing', f'{name}={show(reference)}')}.",
        )


def check_dates(table: Table, name: str, days: Floats) -> None:
    """Ask about dates that lie years from all others, and are heaped or look made up.

    Args:
        days: The number of each row's day, as `datetime.date.toordinal` counts them.
    """
    found, sizes = np.unique(days[~np.isnan(days)].astype(int), return_counts=True)
    if len(found) < 10 + 2 * _MOST_DATES:
        return
    span = found[-1 - _MOST_DATES] - found[_MOST_DATES]
    wide = np.diff(found) > max(span / 2, _YEARS_APART * DAYS_IN["years"])
    place = np.arange(len(found))
    early = place <= np.flatnonzero(wide[:_MOST_DATES]).max(initial=-1)
    late = place[::-1] <= np.flatnonzero(wide[::-1][:_MOST_DATES]).max(initial=-1)
    doubtful = []
    for number, size in zip(found[early | late], sizes[early | late], strict=True):
        day = date.fromordinal(number)
        if size >= _HEAP or day.day == day.month or (day.month, day.day) >= (12, 30):
            doubtful.append(day)
    if doubtful:
        rows = np.isin(np.floor(days), [day.toordinal() for day in doubtful])
        cell = str(table.column(name).iloc[int(rows.argmax())]).removesuffix(" 00:00:00")
        table.ask_about(
            name,
            f"Column {show(name)} has {listing(doubtful)} in {table.where(rows)}, years from every "
            f"other date. If a date stands for 'none', name it, as in "
            f"{read_option('missing', cell)}.",
        )


def note_labels(table: Table, name: str, labels: Sequence[Hashable], reference: object) -> None:
    """Note placeholders among categories. 'Unknown' may be one, but hardly the reference."""
    texts = [label for label in labels if isinstance(label, str)]
    marked = [label for label in texts if re.fullmatch(r"[\[<(_*]+\D+[\]>)_*]+|[\W_]+", label)]
    signs = any("+" in label for label in texts)
    real = table.spellings(name, table.options.not_missing)
    for label in texts:
        odd = label in marked and len(marked) < len(texts) and not signs
        if (odd or (label == reference and says_unknown(label))) and fold(label) not in real:
            role = "the reference category" if label == reference else "a category"
            table.warn_about(
                name,
                f"In column {show(name)}, {show(label)} looks like a missing value but is {role}. "
                f"If it is one, name it with {read_option('missing', f'{name}={label}')}.",
            )
