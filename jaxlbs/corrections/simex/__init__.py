"""SIMEX: add error, refit, and extrapolate back to no error.

`Simex` is the correction for any estimator that has `Refits`. `uncorrected` gives it the estimator
of the source paper, which takes the covariates as they were recorded.
"""

import contextlib
import dataclasses
import os
from collections.abc import Callable
from typing import Generic, TypeVar

from jaxlbs.common.arrays import Floats
from jaxlbs.corrections.protocol import Baseline, Declaration, Description
from jaxlbs.corrections.refits.checkpoint import Checkpoint
from jaxlbs.corrections.refits.curve import Curve
from jaxlbs.corrections.refits.driver import Refits
from jaxlbs.corrections.simex.advice import advice
from jaxlbs.corrections.simex.extrapolants import zeta_weights
from jaxlbs.corrections.simex.variances import corrected_estimate
from jaxlbs.errors import DataError, warn
from jaxlbs.execution.totals import SolverSummary
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.options import MAX_DRAWS, Extrapolant, Options, whole_number
from jaxlbs.state import FitState

Estimator = TypeVar("Estimator", bound=Refits)


@dataclasses.dataclass
class Simex(Generic[Estimator]):
    """The correction that refits one estimator.

    Attributes:
        refits: The estimator's refits of a cohort, at the zetas and draws of the options.
        heights: H with its influences, from those refits at each ζ times these shares (Z,).
        naive_fit: The fit that ignores the error, given the curve that those refits found.
    """

    DECLARATION: Declaration
    refits: Callable[[Cohort, Options], Estimator]
    heights: Callable[[Estimator, FitState, Floats | None, Floats], Baseline]
    naive_fit: Callable[[Cohort, Options, Curve], FitState]

    def fit(self, cohort: Cohort, options: Options) -> FitState:
        _check_draws(cohort, options)
        path = options.checkpoint
        options = dataclasses.replace(options, checkpoint=None)
        refits = self.refits(cohort, options)
        if path is not None:
            refits = _kept_in(path, refits)
            path = os.path.abspath(os.path.expanduser(path))
        curve = refits.coefficients()
        return _state(cohort, options, curve, self.naive_fit(cohort, options, curve), path)

    def baseline(self, state: FitState, functionals: Floats | None) -> Baseline:
        refits = self.refits(state.cohort, state.options)
        if state.checkpoint is not None and os.path.exists(state.checkpoint):
            with contextlib.suppress(DataError):  # the file has since gone on to another run
                refits = _kept_in(state.checkpoint, refits)
        return self.heights(refits, state, functionals, zeta_weights(state.options))

    def describe(self, state: FitState) -> Description:
        options = state.options
        settings = {
            "correction": options.correction,
            "draws": options.draws,
            "zetas": list(options.zetas),
            "extrapolant": options.extrapolant,
        }
        extrapolant = assumed = str(options.extrapolant)
        if callable(options.extrapolant):
            settings["extrapolant"] = "the user's function"
            extrapolant = "the user's"
            assumed = "chosen"
        elif options.extrapolant == "auto" and state.cohort.error_is_nonlinear:
            extrapolant = assumed = "auto (here the rational)"
        source = f"seed {options.seed}"
        if state.cohort.noise is not None:
            settings["noise"] = "the user's array"
            source = "the user's noise"
        line = (
            f"{self.DECLARATION.title}, {options.draws:,} draws, {len(options.zetas)} levels up to "
            f"{options.zetas[-1]:g}, {extrapolant} extrapolant, {source}"
        )
        assumes = f"that the {assumed} extrapolant holds back to no error"
        return Description({"Correction": line}, settings, assumes)

    def with_draws(self, state: FitState, total: int) -> FitState:
        """The fit with this many draws in all. Only the new ones are solved."""
        if state.cohort.noise is not None:
            raise DataError("This fit's draws are your own `noise`. Fit again with more of it.")
        total = whole_number("total", total, state.options.draws, MAX_DRAWS)
        options = dataclasses.replace(state.options, draws=total)
        refits = self.refits(state.cohort, options)
        if state.checkpoint is not None:
            try:
                refits = _kept_in(state.checkpoint, refits)
            except DataError as error:
                warn(f"These draws are not kept in the checkpoint. {error}")
        curve = refits.coefficients(earlier=state.details)
        return _state(state.cohort, options, curve, state.naive, state.checkpoint)


def with_extrapolant(state: FitState, extrapolant: Extrapolant) -> FitState:
    options = dataclasses.replace(state.options, extrapolant=extrapolant)
    changed = _state(state.cohort, options, state.details, state.naive, state.checkpoint)
    return dataclasses.replace(changed, versions=state.versions)


def variants(state: FitState) -> dict[str, FitState]:
    """The fit under its own extrapolant, and under "auto" where the zetas allow that."""
    name = state.options.correction
    chosen = state.options.extrapolant
    states = {f"{name}, {'own' if callable(chosen) else chosen}": state}
    if chosen != "auto" and len(state.options.zetas) > 2:
        states[f"{name}, auto"] = with_extrapolant(state, "auto")
    return states


def _check_draws(cohort: Cohort, options: Options) -> None:
    if options.variance == "jackknife" and options.draws < 2:
        raise DataError("The jackknife variance needs at least 2 draws. Raise `draws`.")
    if cohort.noise is not None and len(cohort.noise) != options.draws:
        raise DataError(
            f"`noise` holds {len(cohort.noise)} draws but `draws` is {options.draws}. Leave "
            "`draws` out."
        )


def _kept_in(path: str | os.PathLike[str], refits: Estimator) -> Estimator:
    return dataclasses.replace(refits, checkpoint=Checkpoint(path, refits.cohort, refits.options))


def _state(
    cohort: Cohort, options: Options, curve: Curve, plain: FitState | None, checkpoint: str | None
) -> FitState:
    estimate = corrected_estimate(cohort, options, curve)
    solver = SolverSummary.of(curve.tally.sum(axis=0))
    state = FitState(
        cohort, options, estimate, solver, curve, plain, curve.values, checkpoint=checkpoint
    )
    return dataclasses.replace(state, warnings=tuple(advice(state)))
