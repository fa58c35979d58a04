"""Regression calibration: the true values' expectation takes the place of the recorded ones."""

import dataclasses

import numpy as np

from jaxlbs.common.arrays import Floats
from jaxlbs.common.family import Family
from jaxlbs.common.memo import once
from jaxlbs.corrections import naive
from jaxlbs.corrections.calibration.advice import advice
from jaxlbs.corrections.calibration.expectation import calibrate, unknown_variance
from jaxlbs.corrections.calibration.frailty import without_frailty
from jaxlbs.corrections.calibration.refusals import obstacle
from jaxlbs.corrections.calibration.uncertainty import InTerms, on_baseline, on_coef
from jaxlbs.corrections.protocol import Baseline, Declaration, Description
from jaxlbs.corrections.refits.baseline import solved_baseline
from jaxlbs.corrections.refits.equations import Equations
from jaxlbs.corrections.refits.solving import EquationRefits, single_state
from jaxlbs.corrections.requests import ANY_EQUATIONS
from jaxlbs.execution.plan import Inputs
from jaxlbs.inference.estimate import by_unit
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.measurement.records import AdditiveError, Shift
from jaxlbs.options import Options
from jaxlbs.state import FitState

_BERKSON = "cannot correct Berkson error: the recorded {berkson} is already the true one's mean"
DECLARATION = Declaration(
    "Calibration",
    (*ANY_EQUATIONS, "calibration_predictors"),
    reasons={"berkson": _BERKSON},
    obstacle=obstacle,
)


def fit(cohort: Cohort, options: Options) -> FitState:
    found = calibrate(cohort)
    n, p = cohort.x.shape
    inputs = Inputs()
    inputs.columns = p * len(found.columns)  # the derivatives that each row has
    curve = EquationRefits(found.cohort, options, InTerms(error_slope=True), inputs).coefficients()
    assert curve.error_slope is not None
    indirect = on_coef(cohort, curve.error_slope[0])
    # All that was estimated moves β alone, so it counts as p parameters in which β has slope 1.
    shift = Shift(np.zeros((n, 0, p)), indirect.own, indirect.outside)
    nothing = AdditiveError((), np.zeros((0, 0)), np.zeros((n, 0)), (), shift=shift)
    curve = dataclasses.replace(curve, error_slope=np.eye(p)[None])
    inner = single_state(dataclasses.replace(found.cohort, additive=nothing), options, curve)
    estimate = dataclasses.replace(inner.estimate, error_slope=indirect.in_cov)
    state = dataclasses.replace(
        inner, cohort=cohort, estimate=estimate, naive=naive.fit(cohort, options)
    )
    return dataclasses.replace(state, warnings=tuple(advice(state)))


def baseline(state: FitState, functionals: Floats | None) -> Baseline:
    """H is solved for the calibrated terms, and then freed of what they leave unknown.

    That is exact at one score. The median covariates' is chosen, and they are taken as fixed.
    """
    inner = _inner(state)
    cohort = state.cohort
    estimate = state.estimate
    refits = EquationRefits(inner.cohort, state.options, Equations())
    coef = estimate.coef
    variance, of_variance = unknown_variance(cohort, coef)
    steps = np.diag(estimate.se)  # it is quadratic in β, so differences are exact
    slope = [
        unknown_variance(cohort, coef + h)[0] - unknown_variance(cohort, coef - h)[0] for h in steps
    ]
    of_variance += estimate.influence @ (slope / (2 * estimate.se))
    typical = cohort.centre @ coef + cohort.offset_centre
    marginal = solved_baseline(refits, inner, np.zeros((1, len(state.design.times)))).values
    link, in_link, in_variance = without_frailty(
        Family(state.options.r), marginal + typical, variance
    )
    in_both = np.column_stack([in_link - 1, in_variance])
    scaled = None if functionals is None else functionals * in_link
    indirect = on_baseline(state, scaled)
    influence = solved_baseline(refits, inner, scaled).influence + by_unit(cohort, indirect.own)
    if indirect.outside is not None:
        influence[-len(indirect.outside) :] += indirect.outside
    if functionals is None:
        influence *= in_link
    else:
        in_both = functionals @ in_both
    of_both = np.column_stack([estimate.influence @ cohort.centre, of_variance])
    return Baseline(link - typical, influence + of_both @ in_both.T)


def describe(state: FitState) -> Description:
    method = calibrate(state.cohort).method
    predictors = state.options.calibration_predictors
    settings: dict[str, object] = {"correction": "calibration"}
    if predictors:
        named = predictors if isinstance(predictors, str) else ", ".join(predictors)
        method += f"; further predictors: {named}"
        settings["calibration_predictors"] = predictors
    assumes = "a linear mean for the true values; rare events or a modest effect"
    return Description({"Correction": f"regression calibration, {method}"}, settings, assumes)


@once
def _inner(state: FitState) -> FitState:
    return dataclasses.replace(state, cohort=calibrate(state.cohort).cohort)
