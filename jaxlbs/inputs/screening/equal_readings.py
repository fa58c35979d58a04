"""Whether a reading that equals the subject's last one was carried forward, or taken afresh.

A carried reading keeps its error, and a fresh one has a new error. On a fine scale two fresh
readings are next to never equal. On a coarse one, the other changes show how often they would be.
"""

from collections.abc import Sequence

import numpy as np

from jaxlbs.common.arrays import Floats, Indices
from jaxlbs.common.wording import count, fold, option, read_option, show
from jaxlbs.errors import DataError
from jaxlbs.inputs.table import Table

_NEGLIGIBLE = 0.05  # a share of fresh readings that may be taken for carried ones
_EXCESS = 1.25  # how many times the expected number of equal readings may still be fresh
_FILLED_IN = 0.15  # real markers had up to 0.10 of their readings equal beyond chance


def is_always_fresh(
    table: Table, name: str, columns: Sequence[Floats], pairs: Indices, *, is_category: bool
) -> bool:
    """Whether each row holds a new reading of a variable. If that cannot be told, this asks.

    Args:
        columns: Its readings in each row of the table: one column, or one for each repeat.
        pairs: (2, m), each row that has a later one of the same subject, and that later row.
    """
    if fold(name) in table.options.fresh:
        return True
    readings = np.array(columns, float)
    pairs = pairs[:, ~np.isnan(readings).all(axis=0)[pairs].any(axis=0)]
    before, after = readings[:, pairs].swapaxes(0, 1)
    unread = np.isnan(before) & np.isnan(after)
    equal = ((before == after) | unread).all(axis=0)
    if equal.all() or not equal.any() or table.is_checked(name):
        return False

    changed = np.count_nonzero(~equal)
    if not is_category:
        by_column = zip((after - before)[:, ~equal], unread[:, ~equal], strict=True)
        chance = np.prod([_chance_of_equal(*column) for column in by_column])
        if chance < _NEGLIGIBLE:
            return False
        expected = changed * chance / (1 - chance) if chance < 1 else 0
        if equal.sum() <= _EXCESS * expected + 3 * np.sqrt(expected):
            return True
    raise DataError(
        f"Column {show(name)} repeats the subject's last reading in "
        f"{count(int(equal.sum()), 'row')} ({table.where(pairs[1, equal])}), and the data cannot "
        "tell whether those were carried forward or taken afresh. The correction turns on that. If "
        f"each row has a new reading, say {read_option('fresh', name)}. If an equal one was always "
        f"carried forward, say {read_option('checked', name)}."
    )


def check_not_filled_in(
    table: Table, name: str, values: Floats, whose: Indices, rows: Indices
) -> None:
    """Ask about a marker whose gaps seem to hold its last reading. Such copies hide its error.

    Args:
        values, whose, rows: Each visit's reading, subject and row, in order of subject and time.
    """
    read = np.flatnonzero(~np.isnan(values))
    follows = np.diff(whose[read]) == 0
    later = read[1:][follows]
    changes = np.diff(values[read])[follows]
    changed = changes[changes != 0]
    chance = _chance_of_equal(changed, np.zeros(1, bool)) if len(changed) else 0.0
    if chance == 1:
        return
    expected = len(changed) * chance / (1 - chance)
    at_a_bound = np.isin(values[later], [values[read].min(), values[read].max()])
    copies = later[(changes == 0) & ~at_a_bound]
    if len(copies) > expected + _FILLED_IN * len(later) + 3 * np.sqrt(1 + expected):
        table.ask_about(
            name,
            f"Column {show(name)} repeats the subject's last reading in "
            f"{count(len(copies), 'row')} ({table.where(np.sort(rows[copies]))}), far more often "
            "than new readings would. Copies hide the error, so make blank any that were carried "
            f"forward. If the variable is exact, set its {option('path')} to 'last'.",
        )


def _chance_of_equal(changes: Floats, unread: np.ndarray) -> float:
    """That of two fresh readings, from how often they differ by the commonest step, and by two.

    It is 1 if they never differ by two, since nothing then shows how the changes fall off.
    """
    sizes = np.abs(changes[np.isfinite(changes) & (changes != 0)])
    if not len(sizes):
        return 1.0
    sizes = np.round(sizes / sizes.max(), 9)
    steps, counts = np.unique(sizes, return_counts=True)
    by_one = counts.max()
    by_two = np.isclose(sizes, 2 * steps[counts.argmax()]).sum()
    if by_one < 5:
        return float(unread.mean())
    if not by_two:
        return 1.0 if by_one > len(sizes) / 2 else float(unread.mean())
    by_none = by_one / 2 * (by_one / by_two) ** 0.5
    return unread.mean() + (1 - unread.mean()) * by_none / (by_none + len(sizes))
