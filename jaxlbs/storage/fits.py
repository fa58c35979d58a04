"""A whole fit in a file, and back."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxlbs.errors import DataError
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.formula.trust import check_harmless
from jaxlbs.reporting.exports import versions
from jaxlbs.state import FitState
from jaxlbs.storage import archive
from jaxlbs.storage.files import Destination
from jaxlbs.storage.format1.old_exp10 import with_its_meaning
from jaxlbs.storage.format1.old_likelihood import with_its_warning


def save(state: FitState, path: Destination) -> None:
    if callable(state.options.extrapolant):
        raise DataError(
            "A saved fit holds no code, so not your own extrapolant either. Save "
            "fit.with_extrapolant('quadratic'), and apply yours to the loaded fit."
        )
    archive.write(path, "fit", _changed(state, _portable), state.cohort.files)


def load(path: Destination) -> FitState:
    state = archive.read(path, "fit", lambda state: _changed(with_its_meaning(state), _with_coding))
    return with_its_warning(state)


def _portable(cohort: Cohort, _: Cohort | None) -> Cohort:
    check_harmless(cohort.terms.parsed)
    terms = dataclasses.replace(cohort.terms, spec=None)
    names = map(os.path.basename, cohort.files)
    return dataclasses.replace(cohort, terms=terms, files=tuple(names))


def _with_coding(cohort: Cohort, corrected: Cohort | None) -> Cohort:
    """formulaic's record of the coding is learnt again from the rows, and must give their terms.

    The complete rows of a ``corrected`` cohort with blanks or visits are coded as the whole was.
    """
    check_harmless(cohort.terms.parsed)
    variables = cohort.variables.reindex(range(len(cohort.x)))  # no columns leave it no rows
    cohort = source = dataclasses.replace(cohort, variables=variables)
    if corrected is not None and (corrected.blanks or corrected.visits):
        source = corrected.without_error()
    terms = dataclasses.replace(cohort.terms, spec=source.coding(source.variables))
    x = cohort.in_force(terms.evaluate(variables))
    if x.shape != cohort.x.shape or (np.abs(x - cohort.x) > 1e-8 * np.abs(x).max(axis=0)).any():
        raise DataError("its formula does not give the terms that were fitted")
    return dataclasses.replace(cohort, terms=terms)


def _changed(
    state: FitState, change: Callable[[Cohort, Any], Cohort], corrected: Cohort | None = None
) -> FitState:
    """With this change to its cohorts, and without the settings that suit one machine."""
    cohort = change(state.cohort, corrected)
    return dataclasses.replace(
        state,
        cohort=cohort,
        options=dataclasses.replace(state.options, memory=None, progress=None),
        naive=state.naive and _changed(state.naive, change, cohort),
        rivals=tuple(_changed(rival, change) for rival in state.rivals),
        versions=versions(state),
        checkpoint=None,
    )
