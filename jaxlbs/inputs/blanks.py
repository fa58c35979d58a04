"""Blank covariates, in rows that are kept so that the likelihood can average over them.

A blank cell holds a *stand-in*: one of the values seen, picked without regard to the row. So the
terms can be coded as for any cohort, with the knots and centres that the values seen would give.
No estimate takes a stand-in for data. `Cohort.blanks` says which cells they are.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Indices, Mask
from jaxlbs.common.wording import listing, show
from jaxlbs.errors import DataError
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.columns.variables import Values, as_numbers
from jaxlbs.inputs.follow_up.subsets import take
from jaxlbs.inputs.formula.checks import check_events, check_rank
from jaxlbs.inputs.measurement.evidence import Measured

_GOLDEN = (np.sqrt(5) - 1) / 2
_TAIL = 0.025  # a number's stand-ins leave out this share at each end, where slips would be


def with_stand_ins(
    variables: Mapping[str, Values], rows: Indices
) -> tuple[dict[str, Values], dict[str, Mask]]:
    """The table's variables, filled in the cohort's ``rows``; and which of those were blank."""
    filled = dict(variables)
    blanks = {}
    for j, (name, values) in enumerate(variables.items()):
        blank = pd.isna(values[rows])
        if blank.all():
            raise DataError(f"Column {show(name)} has no values in the rows used.")
        if blank.any():
            seen = rows[~blank][np.argsort(as_numbers(values)[rows[~blank]], kind="stable")]
            share = (0.5 + np.arange(blank.sum()) * _GOLDEN * np.sqrt(1 + j)) % 1
            if not isinstance(values, pd.Categorical):
                share = share.clip(_TAIL, 1 - _TAIL)
            filled[name] = values.copy()
            blanks[name] = blank
            filled[name][rows[blank]] = values[seen[(share * len(seen)).astype(int)]]
    return filled, blanks


def measured_with_blanks(cohort: Cohort, one: Measured) -> Measured:
    """What the cohort's rows say of an error, with a scale of 1 where there is no reading."""
    name = one.stated.variable
    if one.stated.model == "linear" and cohort.blanks:
        if exact := [other for other in cohort.blanks if other != name]:
            raise DataError(
                f"The linear error of {show(name)} depends on the other covariates, so it cannot "
                f"be undone where {listing(exact)} is blank. Use missing 'drop'."
            )
        one = replace(one, values=cohort.variables[name].to_numpy())
    return replace(one, scale=np.where(cohort.blanks.get(name, False), 1.0, one.scale))


def complete_rows(cohort: Cohort) -> Cohort:
    """The rows without blanks, with the terms coded as the whole cohort's are."""
    if not cohort.blanks:
        return cohort
    kept = replace(take(cohort, np.flatnonzero(cohort.complete)), blanks={})
    try:
        check_events(int(kept.event.sum()), len(kept.terms.names), [])
        check_rank(kept.x, kept.terms.names, kept.strata)
    except DataError as error:
        raise DataError(
            f"Blanks in {listing(cohort.blanks)} leave {len(kept.x):,} complete rows, which are "
            f"too few or too alike to model the blanks from. Among them: {error}"
        ) from None
    return kept
