"""New rows that hold noisy readings, as copies with the true values that they may have.

Someone who is alive at a time has the law of those who entered then. After the last entries, that
law is carried forward by survival.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxlbs import corrections
from jaxlbs.common.arrays import Floats, Indices
from jaxlbs.common.memo import once
from jaxlbs.common.wording import option
from jaxlbs.corrections.true_values.normal import normal_law
from jaxlbs.corrections.true_values.readings import Copies, Readings
from jaxlbs.errors import DataError
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.follow_up.periods import uncut
from jaxlbs.inputs.follow_up.subjects import first_entries
from jaxlbs.prediction.causes import FROM_THE_START
from jaxlbs.state import FitState

_EDGE = 0.02  # the law is not read off the very first and last entries


class Possible(NamedTuple):
    """Weighted copies of n rows, with the law that they had at the times ``since``."""

    copies: Copies
    x: Floats  # (copies · n, p), their terms
    share: Floats  # (copies, n)
    since: Floats  # (n,)

    @classmethod
    def exactly(cls, x: Floats, since: Floats) -> "Possible":
        """Rows whose terms are known."""
        nothing = Copies.unscored(pd.DataFrame(index=range(len(x))))
        return cls(nothing, x, np.ones((1, len(x))), since)


def possible_values(
    state: FitState, recorded: Readings, strata: Indices, since: Floats, size: int
) -> Possible:
    """``recorded.rows`` is not read. A fit with no error and no blanks gives each row itself."""
    cohort = uncut(state.cohort)
    n = len(since)
    if not cohort.has_unknowns:
        return Possible.exactly(cohort.terms.evaluate(recorded.variables), since)
    berkson = cohort.berkson
    _check(cohort, len(berkson))
    rows, entered = _like(cohort, strata, since)
    law = normal_law(cohort)
    readings = recorded._replace(rows=rows)
    if (own := corrections.own_law(state)) and not berkson:
        copies = own.of_new_rows(state, readings, size)
    else:
        copies = law.copies(state.cohort, readings, size)
    x = cohort.terms.anywhere(copies.variables, cohort.variables[law.numbers])
    defined = np.isfinite(x.sum(axis=1))
    share = defined.reshape(-1, n) * (1 if copies.share is None else copies.share)
    entered = np.full(n, FROM_THE_START) if berkson else np.minimum(entered, since)
    return Possible(copies, np.where(defined[:, None], x, 0), share / share.sum(axis=0), entered)


def _check(cohort: Cohort, berkson: int) -> None:
    if cohort.is_truncated and cohort.entry is None:
        raise DataError(
            "What a noisy reading says of the true value depends on the time survived, so this "
            f"needs a fit with {option('entry')}."
        )
    if cohort.is_truncated and 0 < berkson < len({*cohort.error_prone, *cohort.blanks}):
        raise DataError(
            "Under delayed entry, noisy readings cannot be predicted from when only some of their "
            "errors are Berkson's. Predict for true values."
        )


def _like(cohort: Cohort, strata: Indices, since: Floats) -> tuple[Indices, Floats]:
    """The rows that entered each stratum nearest these times; and by when, their law is known."""
    rows = np.zeros(len(since), np.intp)
    known = np.full(len(since), FROM_THE_START)
    for code, new in pd.Series(strata).groupby(strata).indices.items():
        own, entry = _entrants(cohort, code)
        rows[new] = own[np.searchsorted(entry, since[new]).clip(max=len(own) - 1)]
        if cohort.is_truncated:
            known[new] = entry[-1]
    return rows, known


@once
def _entrants(cohort: Cohort, stratum: int) -> tuple[Indices, Floats]:
    """The rows in which subjects entered this stratum, in order; and the times."""
    entry = np.zeros(len(cohort.x)) if cohort.entry is None else cohort.entry
    first = np.ones(len(entry), bool) if cohort.entry is None else entry == first_entries(cohort)
    own = np.flatnonzero(first & (cohort.stratum == stratum))
    own = own[np.argsort(entry[own], kind="stable")]
    own = own[int(_EDGE * len(own)) : len(own) - int(_EDGE * len(own))]
    return own, entry[own]
