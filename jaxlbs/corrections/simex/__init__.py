"""SIMEX: add error, refit, and extrapolate back to no error."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxlbs.arrays import Floats
from jaxlbs.core.extrapolation import LARGEST_ERROR_SHARE, error_share
from jaxlbs.corrections.protocol import Baseline, Description
from jaxlbs.corrections.refits import Curve, Refits, single_state
from jaxlbs.corrections.simex.dilution import Dilution
from jaxlbs.corrections.simex.extrapolants import extrapolate, zeta_weights
from jaxlbs.corrections.simex.pseudo_data import PerturbedEquations, PseudoErrors
from jaxlbs.corrections.simex.variances import corrected_estimate
from jaxlbs.errors import DataError
from jaxlbs.execution.packing import pack
from jaxlbs.execution.totals import SolverSummary
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.options import Extrapolant, Options
from jaxlbs.state import FitState

_GAP = 0.5  # in standard errors: a bias this large takes a 95% interval's coverage down to 92%


def fit(cohort: Cohort, options: Options) -> FitState:
    if cohort.noise is not None and len(cohort.noise) != options.draws:
        raise DataError(
            f"`noise` holds {len(cohort.noise)} draws but `draws` is {options.draws}. Leave "
            "`draws` out."
        )
    curve = _refits(cohort, options, jackknife=options.variance == "jackknife").coefficients()
    resampled = None if curve.resampled is None else curve.resampled[:, :1]
    first = Curve(curve.values[:1], curve.influence[:1], curve.tally[:1], curve.start)
    first = dataclasses.replace(first, resampled=resampled)
    return _state(cohort, options, curve, single_state(cohort.without_error(), options, first))


def baseline(state: FitState, functionals: Floats) -> Baseline:
    refits = _refits(state.cohort, state.options)
    return refits.baseline(state, functionals, zeta_weights(state.options))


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
    return Description({"Correction": ", ".join(parts)}, settings)


def with_extrapolant(state: FitState, extrapolant: Extrapolant) -> FitState:
    if state.curve is None:
        raise DataError("This fit has no SIMEX curve to extrapolate. State an error to get one.")
    options = dataclasses.replace(state.options, extrapolant=extrapolant)
    return _state(state.cohort, options, state.details, state.naive)


def _refits(cohort: Cohort, options: Options, *, jackknife: bool = False) -> Refits:
    equations = PerturbedEquations(error_slope=cohort.error_is_estimated, covariance=jackknife)
    inputs = PseudoErrors(cohort, pack(cohort, options.r, options.dtype), options.seed)
    return Refits(cohort, options, equations, inputs, tuple(options.zetas), options.draws)


def _state(cohort: Cohort, options: Options, curve: Curve, naive: FitState | None) -> FitState:
    estimate = corrected_estimate(cohort, options, curve)
    solver = SolverSummary.of(np.sum(curve.tally, axis=0))
    state = FitState(cohort, options, estimate, solver, curve, naive, curve.values)
    return dataclasses.replace(state, warnings=tuple(_advice(state)))


def _advice(state: FitState) -> Iterator[str]:
    estimate, solves = state.estimate, state.solver
    if solves.failed:
        yield (
            f"{solves.failed} of {solves.replicates} SIMEX replicates have no finite root, even on "
            "the safe solver, and are left out. The correction may be biased; use fewer terms or "
            "lower `zetas`."
        )
    if estimate.monte_carlo is not None and (estimate.monte_carlo > estimate.se / 4).any():
        share = np.max(estimate.monte_carlo / estimate.se)
        yield (
            f"The Monte Carlo error is up to {share:.0%} of a standard error, so another seed "
            "would give other estimates. Raise `draws`."
        )
    yield from _about_extrapolant(state) if len(state.options.zetas) >= 3 else ()


def _about_extrapolant(state: FitState) -> Iterator[str]:
    """Every extrapolant is held against "auto", and that against the rational one."""
    estimate, chosen, dilution = (
        state.estimate,
        state.options.extrapolant,
        Dilution.of(state.cohort),
    )
    other = "rational" if chosen == "auto" else "auto"
    found = extrapolate(state.options.zetas, other, state.details.values, dilution)[0]
    gaps = np.abs(found - estimate.coef) / estimate.se
    if gaps.max() > _GAP:
        j = int(np.argmax(gaps))
        cure = (
            "Treat the size of the correction as uncertain, and report both."
            if chosen == "auto"
            else "The correction may fall short, and its intervals miss. Prefer extrapolant "
            "'auto': --extrapolant auto, or fit.with_extrapolant('auto'), which needs no refit."
        )
        yield (
            f"The extrapolants disagree: {state.terms[j]!r} is "
            f"{estimate.coef[j]:.3g} here and {found[j]:.3g} with {other!r}, {gaps[j]:.1f} "
            f"standard errors apart. {cure}"
        )
    share = 0.0 if dilution is None else error_share(*dilution.covariances())
    if share > LARGEST_ERROR_SHARE:
        yield (
            f"The stated error is {share:.0%} of the variance of a term, given the others. No "
            "extrapolant is reliable so far from the data. Check the size of the error, or drop "
            "a term that is closely correlated with an error-prone one."
        )
