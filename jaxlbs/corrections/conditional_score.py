"""The conditional score: one solve, for proportional hazards and additive error."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxlbs import core
from jaxlbs.arrays import Floats
from jaxlbs.core.conditional import conditional_transformation
from jaxlbs.corrections import naive
from jaxlbs.corrections.baseline import solved_baseline
from jaxlbs.corrections.equations import Equations, with_error
from jaxlbs.corrections.protocol import Baseline, Description
from jaxlbs.corrections.refits import Refits, single_state
from jaxlbs.errors import DataError
from jaxlbs.execution.packing import Data
from jaxlbs.execution.program import Chunk, Output
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.options import Options
from jaxlbs.state import FitState


class ConditionalEquations(Equations):
    plain_baseline = False
    no_root = (
        "The conditional score has no root near the naive fit, which happens when the error "
        "is large for the number of events. Use correction 'simex'."
    )

    def solve(self, data: Data, item: Chunk, solver: core.Solver) -> core.Solution:
        _, design, x, weights, error, *_ = data
        return core.conditional_score(design, x, error, weights, start=item.start[0], solver=solver)

    def solve_given(self, coef: Array, data: Data, *_: object) -> core.Solution:
        found = conditional_transformation(data.design, data.x, data.error, coef, data.weights)
        return core.Solution(coef, found, jnp.int32(0), jnp.int32(1))

    def linearise_given(self, coef: Array, data: Data, *_: object) -> Output:
        def found(coef: Array, cov: Array) -> Array:
            return self.solve_given(coef, with_error(data, cov)).transformation

        fit = self.solve_given(coef, data)
        in_coef, in_error = jax.jacfwd(found, (0, 1))(coef, data.error.cov)
        sums = {"baseline": fit.transformation, "coef_slope": in_coef}
        sums |= {"error_slope": in_error.reshape(len(in_error), -1)} if self.error_slope else {}
        return Output(fit, sums, {})


def fit(cohort: Cohort, options: Options) -> FitState:
    if options.r > 0:
        raise DataError(
            "The conditional score exists for proportional hazards only. Use model 'ph', or "
            "correction 'simex'."
        )
    if cohort.error_is_nonlinear or cohort.noise is not None:
        raise DataError(
            "The conditional score takes no `noise`, no misclassification, and no error-prone "
            "variable inside a transform or an interaction. Use correction 'simex'."
        )
    plain = naive.fit(cohort, options)
    curve = _refits(cohort, options).coefficients(naive.root(plain))
    return dataclasses.replace(single_state(cohort, options, curve), naive=plain)


def baseline(state: FitState, functionals: Floats | None) -> Baseline:
    return solved_baseline(_refits(state.cohort, state.options), state, functionals)


def describe(state: FitState) -> Description:
    return Description({"Correction": "conditional score"}, {"correction": "conditional-score"})


def _refits(cohort: Cohort, options: Options) -> Refits:
    return Refits(cohort, options, ConditionalEquations(error_slope=cohort.error_is_estimated))
