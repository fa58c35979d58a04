"""An instrument with an offset and a slope, W = a + bX + c'Z + e, brought to the true scale.

(W - a - c'Z) / b is X plus a classical error, of variance σ² / b².
"""

from typing import NamedTuple

import numpy as np

from jaxlbs.common.arrays import Floats
from jaxlbs.common.regression import Regression, regress
from jaxlbs.common.wording import count, listing, show
from jaxlbs.errors import DataError
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.measurement.evidence import CLEAR, LINEAR_CURE, Measured
from jaxlbs.inputs.measurement.records import Validated

_SURE = 2.0  # a slope within so many standard errors of 0 is refused
_WEAK = 5.0  # and one within so many is warned of


class Instrument(NamedTuple):
    """Its k parameters are a, c and then b. The validation sample has m rows."""

    coef: Floats  # (k,)
    influence: Floats  # (m, k)
    values: Floats  # (n,), on the true scale
    slopes: Floats  # (n, k), of those
    recorded: Floats  # (n,); the expected one in a row that has only its true value
    deviations: tuple[Floats, Floats]  # of the errors on the true scale; see `sample_deviations`


def instrument(cohort: Cohort, one: Measured, own: Validated, notes: list[str]) -> Instrument:
    assert cohort.validation is not None
    name = show(own.variable)
    found = _regression(cohort, own)
    exact = cohort.terms_without(cohort.error_prone)
    if cohort.validation.lacking:
        raise DataError(
            f"The linear error of {name} may depend on the exact covariates, so the validation "
            f"data need them too. {cohort.validation.lacking}"
        )
    if found is None:
        rows = count(int(np.sum(~np.isnan(own.pairs.sum(axis=1)))), "validated row")
        raise DataError(
            f"The linear error of {name} cannot be estimated from {rows}. It takes at least "
            f"{len(exact) + 4}, among which the true value and every exact term vary."
        )
    coef = found.coef[:, 0]
    slope = found.coef[-1, 0]
    se = found.se[-1, 0]
    weak = f"In the validation sample, the slope of {name} on its true value is {slope:.3g}, with "
    weak += f"a standard error of {se:.2g}."
    if abs(slope) <= _SURE * se:
        raise DataError(f"{weak} It may be 0, so nothing can be corrected. Validate more rows.")
    if abs(slope) < _WEAK * se:
        notes.append(f"{weak} The correction divides by it, so its intervals may be too short.")
    design = np.column_stack([np.ones(len(cohort.x)), cohort.x[:, exact], one.values])
    rescaled = (one.values - design[:, :-1] @ coef[:-1]) / slope
    design[:, -1] = np.where(one.scale > 0, rescaled, one.values)
    errors = found.residual / slope * np.sqrt(found.rows / (found.rows - len(coef)))
    return Instrument(
        coef,
        found.influence[..., 0],
        design[:, -1],
        -design * one.scale[:, None] / slope,
        np.where(np.isnan(own.recorded), design @ coef, own.recorded),
        (errors, 1.0 * ~np.isnan(errors[:, 0])),
    )


def note_dependence(cohort: Cohort, own: Validated, notes: list[str]) -> None:
    """Note an error that was taken to be classical, but moves with an exact term."""
    found = _regression(cohort, own)
    exact = cohort.terms_without(cohort.error_prone)
    if found is None or found.rows < len(exact) + 20:
        return
    size = np.abs(found.coef[1:-1, 0])
    felt = size * cohort.x[:, exact].std(axis=0) > 1e-6 * np.nanstd(own.pairs[:, 0])
    if (clear := felt & (size > (CLEAR + 0.5) * found.se[1:-1, 0])).any():
        notes.append(
            f"In the validation sample the error of {show(own.variable)} depends on "
            f"{listing(cohort.terms.names[j] for j in exact[clear])}. Classical error does not, so "
            f"the correction may mislead. {LINEAR_CURE}"
        )


def _regression(cohort: Cohort, own: Validated) -> Regression | None:
    assert cohort.validation is not None
    x = cohort.x
    weights = cohort.weights
    if cohort.external_validation:
        if cohort.validation.x is None:
            return None
        x = cohort.validation.x
        weights = np.ones(len(own.pairs))
    exact = x[:, cohort.terms_without(cohort.error_prone)]
    design = np.column_stack([np.ones(len(x)), exact, own.pairs[:, 1]])
    return regress(design, own.pairs[:, :1], weights)
