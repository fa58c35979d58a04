"""Whether the terms can be told apart, and whether there are events enough for them."""

import re
from collections.abc import Sequence

import numpy as np

from jaxlbs.common.arrays import Floats, Indices
from jaxlbs.common.regression import triangle
from jaxlbs.common.wording import count, listing, show
from jaxlbs.errors import DataError

_ROUNDING = 16 * np.finfo(np.float64).eps
_COLLINEAR = 1e-7
"""The share of a term's spread that the terms before it must leave unexplained."""
_FEW_EVENTS_PER_TERM = 5
_SPLINE = re.compile(r"(bs|c[rsc])\([^:]*$")
_KNOTS = (
    "The spline's knots fall together, since many rows have the same value. State its knots=[...] "
    "among the other values, or lower its df."
)


def centred(x: Floats, strata: Indices | None, weights: Floats | None = None) -> Floats:
    """The columns less their means within each stratum."""
    weights = np.ones(len(x)) if weights is None else weights
    x = np.subtract(x, x[0], dtype=float)
    if strata is None or not x.size:
        x -= weights @ x / weights.sum()
        return x
    sums = np.column_stack([np.bincount(strata, weights * column) for column in x.T])
    totals = np.bincount(strata, weights)
    return x - (sums / np.where(totals > 0, totals, 1)[:, None])[strata]


def check_events(events: int, terms: int, notes: list[str], cause: object = None) -> None:
    """Refuse more terms than events, and note when there are few events for each."""
    of = ""
    cure = "Use fewer covariates, or merge categories."
    if cause is not None:
        of = f" of cause {show(cause)}"
        cure = "Use fewer terms, or merge it with another cause."
    if not events:
        raise DataError(f"There are no events{of} in the rows used. Leave that cause out.")
    if terms > events:
        raise DataError(f"There are more terms ({terms}) than events{of} ({events}). {cure}")
    if events < _FEW_EVENTS_PER_TERM * terms:
        note = (
            f"With only {count(events, 'event')}{of} for {count(terms, 'term')}, the estimates may "
            "be biased and their intervals too narrow."
        )
        notes.append(f"{note} {cure}" if of else note)


def check_rank(x: Floats, names: Sequence[str], strata: Indices | None) -> None:
    """Refuse constant and collinear terms, whatever their scale."""
    if not names:
        return
    x = np.asfortranarray(x)  # NumPy is slow down the columns of a narrow matrix
    size = np.abs(x).max(axis=0)
    x = x / np.where(size > 0, size, 1.0)
    for groups in [None] if strata is None else [None, strata]:
        within = "" if groups is None else " within each stratum"
        z = centred(x, groups)
        if (constant := np.abs(z).max(axis=0) <= _ROUNDING).any():
            idle = np.array(names)[constant].tolist()
            cure = _KNOTS if _SPLINE.match(idle[0]) else "Remove such terms from the covariates."
            raise DataError(
                f"Constant{within}, so without an effect that can be estimated: {listing(idle)}. "
                f"{cure}"
            )
        length = np.linalg.norm(z, axis=0)
        upper = triangle(z) / length
        unexplained = np.zeros(len(names))
        unexplained[: len(upper)] = np.abs(np.diag(upper))
        rounding = np.maximum.accumulate(_ROUNDING * np.sqrt(len(x)) / length)
        dependent = unexplained[1:] <= np.maximum(_COLLINEAR, rounding[1:])
        if dependent.any():
            j = int(dependent.argmax()) + 1
            shares = np.abs(np.linalg.solve(upper[:j, :j], upper[:j, j]))
            partners = [names[i] for i in np.flatnonzero(shares >= 1e-4 * shares.max()).tolist()]
            raise DataError(
                f"The term {show(names[j])} is collinear with {listing(partners)}{within}, so "
                f"their effects cannot be told apart. {_cure(names[j], partners)}"
            )


def _cure(name: str, partners: Sequence[str]) -> str:
    """A whole spline basis sums to the constant that H holds, and spans the variable itself."""
    if any(re.search(r"\bc[rsc]\((?![^:]*constraints)", one) for one in (name, *partners)):
        return "Write cr(x, df=3, constraints='center'), and give x no other term."
    if _SPLINE.match(name) and len({one.rpartition("[")[0] for one in (name, *partners)}) == 1:
        return _KNOTS
    return "Remove one of them."
