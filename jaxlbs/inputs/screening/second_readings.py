"""Repeats and true values that misstate the size of the error: copies, and slips."""

import itertools

import numpy as np

from jaxlbs.common.arrays import Floats, Indices, Mask
from jaxlbs.common.wording import listing, show
from jaxlbs.inputs.measurement.stated import Stated
from jaxlbs.inputs.table import Table

_FEWEST = 10
_COPIED = 0.15  # the share of copies that is warned of; the error variance falls by as much
_SLIP = 6.0  # two readings so many standard deviations apart suggest a slip
_SLIP_SHARE = 0.05  # which matters if they make up this share of the error variance


def note_second_readings(table: Table, stated: Stated, readings: Floats, rows: Indices) -> None:
    """Compare each pair of columns in ``readings``: the repeats, or the recorded and true value."""
    names = stated.value if stated.way == "repeats" else [stated.variable, stated.value]
    for i, j in itertools.combinations(range(len(names)), 2):
        both = rows[~np.isnan(readings[rows, i] + readings[rows, j])]
        if len(both) < _FEWEST or table.warnings_about(names[i]) or table.warnings_about(names[j]):
            continue
        first = readings[both, i]
        second = readings[both, j]
        pair = listing([names[i], names[j]])
        if _are_copies(first, second):
            table.ask_about(
                names[j],
                f"Columns {pair} are identical in {np.mean(first == second):.0%} of the rows that "
                f"have both ({table.where(both[first == second])}), which rounding does not "
                f"explain. Copies make the error of {show(stated.variable)} seem smaller than it "
                "is. Leave a cell blank where no second reading was taken.",
            )
        elif (share := _share_of_slips(first, second)).any():
            worst = share.argmax()
            table.warn_about(
                names[j],
                f"Columns {pair} disagree wildly in {table.where(both[share > 0])}, as by "
                f"{show(first[worst])} and {show(second[worst])}. That makes {share.sum():.0%} of "
                f"the error variance of {show(stated.variable)}. Check that it is no slip.",
            )


def _are_copies(first: Floats, second: Floats) -> bool:
    """Whether far more pairs are equal than the readings' coarseness and heaping would make so."""
    equal = np.mean(first == second)
    if equal in (0, 1):
        return bool(equal)
    gaps = np.abs(first - second)[first != second]
    if np.median(gaps) < 1.5 * gaps.min():  # the scale is so coarse that most gaps are one step
        return False
    # Two unrelated readings are equal this often; two of one row, as much more as they are closer.
    by_chance = np.sum((np.unique(second, return_counts=True)[1] / len(first)) ** 2)
    expected = max(by_chance * np.sqrt(2) * second.std() / (1.48 * np.median(gaps)), 1 / len(first))
    beyond_chance = (equal - expected) * np.sqrt(len(first) / expected) > 5
    return bool(equal > 2 * expected and equal - expected > _COPIED and beyond_chance)


def _share_of_slips(first: Floats, second: Floats) -> Floats:
    """Each gap's share of their variance, if it is wild beside the rest and matters; else 0."""
    squares = (first - second - np.median(first - second)) ** 2
    share = squares / max(squares.sum(), 1e-300)
    wild = _is_wild(squares)
    if wild.any() and (first > 0).all() and (second > 0).all():  # error may grow with the level
        wild &= _is_wild(np.log(first / second) ** 2, _SLIP * 2 / 3)
    return share * (wild & (share > _SLIP_SHARE))


def _is_wild(squares: Floats, deviations: float = _SLIP) -> Mask:
    rest = np.sort(squares)[: -min(3, len(squares) // 10)]
    usual = rest.mean() if np.count_nonzero(rest) >= 5 else np.inf
    return squares > deviations**2 * (1 + 30 / len(squares)) * usual
