"""The source paper's SIMEX, which refits the uncorrected estimating equations."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxlbs.common.arrays import Floats
from jaxlbs.common.wording import show
from jaxlbs.corrections import naive
from jaxlbs.corrections.protocol import Baseline, Declaration
from jaxlbs.corrections.refits.baseline import solved_baseline
from jaxlbs.corrections.refits.curve import Curve
from jaxlbs.corrections.refits.solving import EquationRefits, single_state
from jaxlbs.corrections.requests import ANY_EQUATIONS, SIMEX_DEFAULTS
from jaxlbs.corrections.simex import Simex, kept_in
from jaxlbs.corrections.simex.advice import advice
from jaxlbs.corrections.simex.dilution import Dilution
from jaxlbs.corrections.simex.extrapolants import for_the_core, zeta_weights
from jaxlbs.corrections.simex.pseudo_data import PerturbedEquations, PseudoErrors
from jaxlbs.errors import DataError
from jaxlbs.execution.packing import pack
from jaxlbs.execution.precision import precision
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.measurement.misclassification import power_gap
from jaxlbs.options import Options
from jaxlbs.state import FitState


def _refits(cohort: Cohort, options: Options) -> EquationRefits:
    equations = PerturbedEquations(
        error_slope=cohort.error_is_estimated, covariance=options.variance == "jackknife"
    )
    packed = pack(cohort, options.r, options.dtype, False)
    inputs = PseudoErrors(cohort, packed, options.seed, options.zetas[-1])
    zetas = tuple(options.zetas)
    return EquationRefits(cohort, options, equations, inputs, zetas=zetas, draws=options.draws)


def _naive_fit(cohort: Cohort, options: Options, curve: Curve | None = None) -> FitState:
    """It is the curve's first point, unless the curve begins with readings that were rescaled.

    Without a curve that point is solved by the program of the whole curve, which saves compiling.
    """
    if cohort.recorded:
        return naive.fit(cohort, options)
    first = _refits(cohort, options).at_zero() if curve is None else curve.at_zero()
    return single_state(cohort.without_error(), options, first)


def _obstacle(cohort: Cohort, options: Options) -> str | None:
    for category in cohort.misclassified:
        if not category.size and power_gap(category.matrix):
            return (
                f"The misclassification matrix of {show(category.variable)} has fractional powers "
                "that are not matrices of probabilities, and MC-SIMEX needs them. If A can be "
                "taken for B and B for C, then A for C needs some probability too."
            )
    return None


def _core_settings(state: FitState) -> dict[str, Any]:
    cohort = state.cohort
    options = state.options
    with precision(options.dtype):
        drawn = _refits(cohort, options).inputs.by_draw(np.arange(options.draws, dtype=np.int32))
    settings = {"normals": np.asarray(drawn["normals"])[:, : len(cohort.x)], "zetas": options.zetas}
    return settings | for_the_core(options, Dilution.of(cohort))


class UncorrectedSimex(Simex[EquationRefits]):
    DECLARATION = Declaration(
        "SIMEX",
        (*ANY_EQUATIONS, *SIMEX_DEFAULTS, "noise", "checkpoint", "jackknife"),
        offers=("curve", "draws"),
        obstacle=_obstacle,
        core_settings=_core_settings,
        naive_fit=_naive_fit,
    )

    def refits(self, cohort: Cohort, options: Options) -> EquationRefits:
        return _refits(cohort, options)

    def naive_fit(self, refits: EquationRefits, curve: Curve) -> FitState:
        return _naive_fit(refits.cohort, refits.options, curve)

    def baseline(self, state: FitState, functionals: Floats | None) -> Baseline:
        """H is solved in every replicate, with β held."""
        refits = _refits(state.cohort, state.options)
        if state.checkpoint is not None and os.path.exists(state.checkpoint):
            with contextlib.suppress(DataError):  # the file has since gone on to another run
                refits = kept_in(state.checkpoint, refits)
        return solved_baseline(refits, state, functionals, zeta_weights(state.options))

    def advice(self, state: FitState) -> Iterator[str]:
        return advice(state)
