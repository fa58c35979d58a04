"""The conditional score: one solve, for proportional hazards and additive error."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlbs import core
from jaxlbs.common.arrays import Floats
from jaxlbs.core.conditional import conditional_transformation
from jaxlbs.core.simex.replicates import Chunk, Output
from jaxlbs.corrections import naive
from jaxlbs.corrections.protocol import Baseline, Declaration, Description
from jaxlbs.corrections.refits.baseline import solved_baseline
from jaxlbs.corrections.refits.equations import Equations
from jaxlbs.corrections.refits.solving import EquationRefits, single_state
from jaxlbs.corrections.true_values.readings import error_places
from jaxlbs.execution.packing import Data
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.measurement.records import AdditiveError
from jaxlbs.options import Options
from jaxlbs.state import FitState


def _obstacle(cohort: Cohort, options: Options) -> str | None:
    if options.r > 0:
        return "The conditional score exists for proportional hazards only."
    if _by_column(cohort).error_is_nonlinear:
        return (
            "The conditional score takes no misclassification, and no error-prone variable inside "
            "a transform or an interaction."
        )
    return None


DECLARATION = Declaration(
    "The conditional score",
    ("estimator", "as-printed", "float32"),
    obstacle=_obstacle,
)
_ASSUMES = "normal error; nothing of the true values"


class ConditionalEquations(Equations):
    plain_baseline = False
    no_root = (
        "The conditional score has no root near the naive fit, which happens when the error "
        "is large for the number of events. Use correction 'likelihood' or 'simex'."
    )

    def solve(self, data: Data, item: Chunk, solver: core.Solver) -> core.Solution:
        _, design, x, weights, error, *_ = data
        options = {"offset": data.offset, "start": item.start[0], "solver": solver}
        return core.conditional_score(design, x, error, weights, **options)

    def solve_given(self, coef: Array, data: Data, *_: object) -> core.Solution:
        design = data.design
        x = data.x
        weights = data.weights
        error = data.error
        found = conditional_transformation(design, x, error, coef, weights, data.offset)
        return core.Solution(coef, found, jnp.int32(0), jnp.int32(1))

    def linearise_given(self, coef: Array, data: Data, item: Chunk, solver: core.Solver) -> Output:
        fit = self.solve_given(coef, data)
        in_coef, in_error = self.baseline_slopes(coef, data, item, solver)
        sums = {"baseline": fit.transformation, "coef_slope": in_coef}
        return Output(fit, sums | ({"error_slope": in_error} if self.error_slope else {}), {})


def fit(cohort: Cohort, options: Options) -> FitState:
    plain = near = naive.fit(cohort, options)
    if cohort.recorded:  # the search begins on the true scale
        near = naive.fit(dataclasses.replace(cohort, recorded={}), options)
    inner = _by_column(cohort)
    state = single_state(inner, options, _refits(inner, options).coefficients(naive.root(near)))
    if inner is not cohort and (slope := state.estimate.error_slope) is not None:
        assert inner.additive is not None
        places = error_places(cohort, list(inner.additive.variables))
        in_cov, in_shift = np.hsplit(slope, [inner.additive.size])
        slope = np.hstack([in_cov @ np.kron(places, places).T, in_shift])
        state = dataclasses.replace(
            state, estimate=dataclasses.replace(state.estimate, error_slope=slope)
        )
    return dataclasses.replace(state, cohort=cohort, naive=plain)


def baseline(state: FitState, functionals: Floats | None) -> Baseline:
    inner = dataclasses.replace(state, cohort=_by_column(state.cohort))
    return solved_baseline(_refits(inner.cohort, state.options), inner, functionals)


def _by_column(cohort: Cohort) -> Cohort:
    """A variable with a column for each period has its error in each, while that one counts."""
    error = cohort.additive
    terms = cohort.terms
    if error is None or error.columns is not None or cohort.period is None:
        return cohort
    if any(terms.groups.get(name) != terms.uses[name] for name in error.variables):
        return cohort
    own = [(j, column) for j, name in enumerate(error.variables) for column in terms.uses[name]]
    at, columns = np.transpose(own)
    counts = terms.active[cohort.period][:, columns]
    influence, external = (
        None if part is None else part[:, at][:, :, at]
        for part in (error.influence, error.external_influence)
    )
    shift = error.shift and dataclasses.replace(
        error.shift, slopes=error.shift.slopes[:, at] * counts[..., None]
    )
    names = tuple(error.variables[j] for j in at)
    cov = error.cov[np.ix_(at, at)]
    parts = error.row_scale[:, at] * counts, tuple(columns.tolist()), influence, external
    return dataclasses.replace(cohort, additive=AdditiveError(names, cov, *parts, shift=shift))


def describe(state: FitState) -> Description:
    return Description(
        {"Correction": "conditional score"}, {"correction": "conditional-score"}, _ASSUMES
    )


def _refits(cohort: Cohort, options: Options) -> EquationRefits:
    return EquationRefits(
        cohort, options, ConditionalEquations(error_slope=cohort.error_is_estimated)
    )
