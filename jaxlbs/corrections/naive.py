"""No correction: the covariates are taken as recorded."""

import dataclasses

from jaxlbs.common.arrays import Floats
from jaxlbs.common.memo import once
from jaxlbs.corrections.protocol import Baseline, Declaration, Description
from jaxlbs.corrections.refits.baseline import solved_baseline
from jaxlbs.corrections.refits.equations import Equations
from jaxlbs.corrections.refits.solving import EquationRefits, single_state
from jaxlbs.corrections.requests import ANY_EQUATIONS
from jaxlbs.execution.packing import Start
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.options import Options
from jaxlbs.state import FitState

DECLARATION = Declaration("A fit with no error", ANY_EQUATIONS)


def fit(cohort: Cohort, options: Options, start: Start | None = None) -> FitState:
    cohort = cohort.without_error()
    curve = EquationRefits(cohort, options, Equations()).coefficients(start)
    return single_state(cohort, options, curve)


def baseline(state: FitState, functionals: Floats | None) -> Baseline:
    return solved_baseline(
        EquationRefits(state.cohort, state.options, Equations()), state, functionals
    )


def describe(state: FitState) -> Description:
    stated = {"correction": "none (the naive fit)"} if state.options.states_error else {}
    return Description({}, stated, "no error")


def by_breslow(state: FitState) -> FitState:
    """A naive fit under the one rule for ties that every r has."""
    return state if state.cohort.ties == "breslow" else _refitted_by_breslow(state)


@once
def _refitted_by_breslow(state: FitState) -> FitState:
    cohort = dataclasses.replace(state.cohort, ties="breslow")
    return fit(cohort, dataclasses.replace(state.options, ties=None, variance=None), root(state))


def root(state: FitState) -> Start:
    """A naive fit's own solution, from which further solves can begin."""
    return state.details.start
