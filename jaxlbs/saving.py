"""A whole fit in a file, and back."""

import dataclasses
import os
from typing import Any

import numpy as np

from jaxlbs import corrections
from jaxlbs.errors import DataError
from jaxlbs.execution.totals import SolverSummary
from jaxlbs.inference.estimate import Estimate
from jaxlbs.inference.small_sample import SmallSample
from jaxlbs.inference.stationarity import Stationarity
from jaxlbs.inputs.cohort import AdditiveError, Cohort, Misclassification
from jaxlbs.inputs.formula.coding import build_terms
from jaxlbs.inputs.formula.parsing import ParsedFormula
from jaxlbs.inputs.formula.terms import Terms
from jaxlbs.inputs.formula.trust import check_harmless
from jaxlbs.options import Options
from jaxlbs.reporting.exports import versions
from jaxlbs.state import FitState
from jaxlbs.storage import archive
from jaxlbs.storage.files import Destination

RECORDS = corrections.RECORDS | {
    "fit": FitState,
    "options": Options,
    "cohort": Cohort,
    "terms": Terms,
    "formula": ParsedFormula,
    "additive error": AdditiveError,
    "misclassification": Misclassification,
    "estimate": Estimate,
    "small sample": SmallSample,
    "solver": SolverSummary,
    "stationarity": Stationarity,
}


def save(state: FitState, path: Destination) -> None:
    if callable(state.options.extrapolant):
        raise DataError(
            "A saved fit holds no code, so not your own extrapolant either. Save "
            "fit.with_extrapolant('quadratic'), and apply yours to the loaded fit."
        )
    cohort = state.cohort
    check_harmless(cohort.terms.parsed)
    names = tuple(map(os.path.basename, cohort.files))
    portable = _changed(state, terms=dataclasses.replace(cohort.terms, spec=None), files=names)
    archive.write(path, "fit", portable, RECORDS, cohort.files)


def load(path: Destination) -> FitState:
    return archive.read(path, "fit", RECORDS, _with_coding)


def _with_coding(state: FitState) -> FitState:
    """formulaic's record of the coding is learnt again from the rows, and must give their terms."""
    cohort = state.cohort
    check_harmless(cohort.terms.parsed)
    terms, x = build_terms(cohort.terms.parsed, cohort.variables, cohort.strata, [])
    if x.shape != cohort.x.shape or (np.abs(x - cohort.x) > 1e-8 * np.abs(x).max(axis=0)).any():
        raise DataError("its formula does not give the terms that were fitted")
    return _changed(state, terms=dataclasses.replace(cohort.terms, spec=terms.spec))


def _changed(state: FitState, **of_cohort: Any) -> FitState:
    """With these changes to its cohorts, and without the settings that suit one machine."""
    naive = state.naive and _changed(state.naive, **of_cohort)
    return dataclasses.replace(
        state,
        cohort=dataclasses.replace(state.cohort, **of_cohort),
        options=dataclasses.replace(state.options, memory=None, progress=None),
        naive=naive,
        versions=versions(state),
    )
