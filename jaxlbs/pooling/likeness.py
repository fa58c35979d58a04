"""Whether fits can be pooled: they must be of one model, and of the same subjects."""

from typing import Any

import numpy as np

from jaxlbs.common.arrays import Floats
from jaxlbs.common.wording import fold, listing, way_out
from jaxlbs.errors import DataError
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.follow_up.periods import uncut
from jaxlbs.state import FitState


def check_alike(first: FitState, other: FitState, number: int) -> None:
    theirs = _model(other)
    for name, ours in _model(first).items():
        if ours != theirs[name]:
            raise DataError(
                f"Fit {number} differs from the first in its {name}: {theirs[name]} against "
                f"{ours}. Fit the same model to every imputed table, and to no other."
            )
    checked = (first.options.read or {}).get("checked", ())
    time = first.options.time_columns[0]
    if fold(time) not in checked and not np.array_equal(_outcomes(first), _outcomes(other)):
        raise DataError(
            f"Fit {number} differs from the first in its times or events, so they seem not to be "
            f"of the same subjects, unless those were imputed too. {way_out(time)}"
        )


def _model(state: FitState) -> dict[str, Any]:
    cohort = state.cohort
    options = state.options
    return {
        "terms": list(cohort.terms.names),
        "reference categories": list(cohort.terms.references),
        "r": options.r,
        "sampling": cohort.design_kind,
        "strata": options.strata_columns,
        "causes": [cohort.cause_label, *cohort.cause_labels],
        "error-prone variables": sorted(cohort.error_prone),
        "number of subjects": cohort.subjects,
        "blanks": {name: int(blank.sum()) for name, blank in cohort.blanks.items()},
        "column of events": options.event,
        "weights, clusters and offset": [options.weights, options.cluster, options.offset],
    }


def _outcomes(state: FitState) -> Floats:
    """Each subject's last exit and how it ends, in order. Earlier rows may be cut in any way."""
    cohort = uncut(state.cohort)
    ends = cohort.event if cohort.cause is None else cohort.cause
    order = np.lexsort([ends, cohort.time])
    if cohort.subject is not None:
        _, from_the_end = np.unique(cohort.subject[order[::-1]], return_index=True)
        order = order[::-1][np.sort(from_the_end)]
    return np.stack([cohort.time[order], ends[order]]).astype(np.float32)


def basis(first: Cohort, other: Cohort, number: int) -> Floats:
    """The matrix that takes another fit's coefficients to the first's coding of the same terms."""
    numbers = [name for name in other.variables if name not in first.terms.labels]
    ours = first.terms.evaluate(first.variables)
    theirs = other.terms.anywhere(first.variables, other.variables[numbers])
    if np.array_equal(ours, theirs):
        return np.eye(ours.shape[1])

    def in_each_period(x: Floats) -> Floats:
        return np.vstack([(x - x.mean(axis=0)) * active for active in first.terms.active])

    ours = in_each_period(ours)
    theirs = in_each_period(theirs)
    matrix = np.linalg.lstsq(ours, theirs)[0]
    differs = np.abs(ours @ matrix - theirs).max(axis=0) > 1e-7 * theirs.std(axis=0)
    if differs.any():
        raise DataError(
            f"The terms {listing(np.array(first.terms.names)[differs])} of fit {number} are other "
            "functions than the first one's, as when a spline takes its knots from imputed values. "
            "State its knots, lower_bound and upper_bound."
        )
    return matrix.astype(float)
