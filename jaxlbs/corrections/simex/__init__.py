"""SIMEX: add error, refit, and extrapolate back to no error."""

import contextlib
import dataclasses
import os
from typing import Any

import numpy as np

from jaxlbs.common.arrays import Floats
from jaxlbs.common.wording import show
from jaxlbs.corrections import naive
from jaxlbs.corrections.protocol import Baseline, Declaration, Description
from jaxlbs.corrections.refits.baseline import solved_baseline
from jaxlbs.corrections.refits.checkpoint import Checkpoint
from jaxlbs.corrections.refits.curve import Curve
from jaxlbs.corrections.refits.solving import Refits, single_state
from jaxlbs.corrections.requests import ANY_EQUATIONS, SIMEX_DEFAULTS
from jaxlbs.corrections.simex.advice import advice
from jaxlbs.corrections.simex.dilution import Dilution
from jaxlbs.corrections.simex.extrapolants import for_the_core, zeta_weights
from jaxlbs.corrections.simex.pseudo_data import PerturbedEquations, PseudoErrors
from jaxlbs.corrections.simex.variances import corrected_estimate
from jaxlbs.errors import DataError, warn
from jaxlbs.execution.packing import pack
from jaxlbs.execution.precision import precision
from jaxlbs.execution.totals import SolverSummary
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.measurement.misclassification import power_gap
from jaxlbs.options import MAX_DRAWS, Extrapolant, Options, whole_number
from jaxlbs.state import FitState


def _obstacle(cohort: Cohort, options: Options) -> str | None:
    for one in cohort.misclassified:
        if not one.size and power_gap(one.matrix):
            return (
                f"The misclassification matrix of {show(one.variable)} has fractional powers that "
                "are not matrices of probabilities, and MC-SIMEX needs them. If A can be taken for "
                "B and B for C, then A for C needs some probability too."
            )
    return None


def _core_settings(state: FitState) -> dict[str, Any]:
    cohort, options = state.cohort, state.options
    with precision(options.dtype):
        drawn = _refits(cohort, options).inputs.by_draw(np.arange(options.draws, dtype=np.int32))
    settings = {"normals": np.asarray(drawn["normals"])[:, : len(cohort.x)], "zetas": options.zetas}
    return settings | for_the_core(options, Dilution.of(cohort))


def _naive_fit(cohort: Cohort, options: Options) -> FitState:
    """With the sandwich variance."""
    plain = dataclasses.replace(options, variance="sandwich")
    if cohort.recorded:
        return naive.fit(cohort, plain)
    refits = _refits(cohort, options, jackknife=options.variance == "jackknife")
    return single_state(cohort.without_error(), plain, refits.at_zero())


DECLARATION = Declaration(
    "SIMEX",
    (*ANY_EQUATIONS, *SIMEX_DEFAULTS, "noise", "checkpoint", "jackknife"),
    offers=("curve", "draws"),
    obstacle=_obstacle,
    core_settings=_core_settings,
    naive_fit=_naive_fit,
)


def fit(cohort: Cohort, options: Options) -> FitState:
    if options.variance == "jackknife" and options.draws < 2:
        raise DataError("The jackknife variance needs at least 2 draws. Raise `draws`.")
    if cohort.noise is not None and len(cohort.noise) != options.draws:
        raise DataError(
            f"`noise` holds {len(cohort.noise)} draws but `draws` is {options.draws}. Leave "
            "`draws` out."
        )
    path, options = options.checkpoint, dataclasses.replace(options, checkpoint=None)
    refits = _refits(cohort, options, jackknife=options.variance == "jackknife")
    if path is not None:
        refits = dataclasses.replace(refits, checkpoint=Checkpoint(path, cohort, options))
    curve = refits.coefficients()
    if cohort.recorded:  # the curve begins on the true scale
        plain = naive.fit(cohort, options)
    else:
        plain = single_state(cohort.without_error(), options, curve.at_zero())
    kept = None if path is None else os.path.abspath(os.path.expanduser(path))
    return dataclasses.replace(_state(cohort, options, curve, plain), checkpoint=kept)


def baseline(state: FitState, functionals: Floats | None) -> Baseline:
    refits = _refits(state.cohort, state.options)
    if state.checkpoint is not None and os.path.exists(state.checkpoint):
        with contextlib.suppress(DataError):  # the file has since gone on to another run
            kept = Checkpoint(state.checkpoint, state.cohort, state.options)
            refits = dataclasses.replace(refits, checkpoint=kept)
    return solved_baseline(refits, state, functionals, zeta_weights(state.options))


def describe(state: FitState) -> Description:
    options, own_noise = state.options, state.cohort.noise is not None
    name, own = str(options.extrapolant), callable(options.extrapolant)
    settings = {"correction": "simex", "draws": options.draws, "zetas": list(options.zetas)}
    settings["extrapolant"] = "the user's function" if own else name
    settings |= {"noise": "the user's array"} if own_noise else {}
    if name == "auto" and state.cohort.error_is_nonlinear:
        name = "auto (here the rational)"
    parts = [
        f"SIMEX, {options.draws:,} draws, {len(options.zetas)} levels up to {options.zetas[-1]:g}",
        "the user's extrapolant" if own else f"{name} extrapolant",
        "the user's noise" if own_noise else f"seed {options.seed}",
    ]
    assumes = f"that the {'chosen' if own else name} extrapolant holds back to no error"
    return Description({"Correction": ", ".join(parts)}, settings, assumes)


def with_extrapolant(state: FitState, extrapolant: Extrapolant) -> FitState:
    options = dataclasses.replace(state.options, extrapolant=extrapolant)
    changed = _state(state.cohort, options, state.details, state.naive)
    return dataclasses.replace(changed, versions=state.versions, checkpoint=state.checkpoint)


def variants(state: FitState) -> dict[str, FitState]:
    """The fit under its own extrapolant, and under "auto" where the zetas allow that."""
    chosen = state.options.extrapolant
    found = {f"simex, {'own' if callable(chosen) else chosen}": state}
    if chosen != "auto" and len(state.options.zetas) > 2:
        found["simex, auto"] = with_extrapolant(state, "auto")
    return found


def with_draws(state: FitState, total: int) -> FitState:
    if state.cohort.noise is not None:
        raise DataError("This fit's draws are your own `noise`. Fit again with more of it.")
    total = whole_number("total", total, state.options.draws, MAX_DRAWS)
    options = dataclasses.replace(state.options, draws=total)
    refits = _refits(state.cohort, options, jackknife=options.variance == "jackknife")
    if state.checkpoint is not None:
        try:
            refits = dataclasses.replace(
                refits, checkpoint=Checkpoint(state.checkpoint, state.cohort, options)
            )
        except DataError as error:
            warn(f"These draws are not kept in the checkpoint. {error}")
    more = _state(state.cohort, options, refits.coefficients(None, state.details), state.naive)
    return dataclasses.replace(more, checkpoint=state.checkpoint)


def _refits(cohort: Cohort, options: Options, *, jackknife: bool = False) -> Refits:
    equations = PerturbedEquations(error_slope=cohort.error_is_estimated, covariance=jackknife)
    inputs = PseudoErrors(
        cohort, pack(cohort, options.r, options.dtype, False), options.seed, options.zetas[-1]
    )
    return Refits(cohort, options, equations, inputs, tuple(options.zetas), options.draws)


def _state(cohort: Cohort, options: Options, curve: Curve, plain: FitState | None) -> FitState:
    estimate = corrected_estimate(cohort, options, curve)
    solver = SolverSummary.of(np.sum(curve.tally, axis=0))
    state = FitState(cohort, options, estimate, solver, curve, plain, curve.values)
    return dataclasses.replace(state, warnings=tuple(advice(state)))
