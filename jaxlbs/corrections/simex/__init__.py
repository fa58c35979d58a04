"""SIMEX: add error, refit, and extrapolate back to no error.

`Simex` is the correction for any estimator that has `Refits`. `uncorrected` gives it the estimator
of the source paper, which takes the covariates as they were recorded, and `likelihood_simex` the
likelihood.
"""

import abc
import dataclasses
import os
from collections.abc import Iterator
from typing import Generic, TypeVar

import numpy as np

from jaxlbs.common.arrays import Floats
from jaxlbs.corrections.protocol import Baseline, Declaration, Description
from jaxlbs.corrections.refits.checkpoint import Checkpoint
from jaxlbs.corrections.refits.curve import Curve
from jaxlbs.corrections.refits.driver import Refits
from jaxlbs.corrections.simex.advice import ENOUGH, about_draws, monte_carlo_share
from jaxlbs.corrections.simex.variances import corrected_estimate
from jaxlbs.errors import DataError, warn
from jaxlbs.execution.totals import SolverSummary
from jaxlbs.inference.estimate import by_unit
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.options import MAX_DRAWS, Extrapolant, Options, whole_number
from jaxlbs.state import FitState

Estimator = TypeVar("Estimator", bound=Refits)

_ROUNDS = (12, 24, 36, 48, 72, 96, 144)  # the totals that are tried, if no `draws` is given
# Where the data hold little, a draw's maximum can be nearly flat, and its influences huge. One such
# among a dozen may double a standard error. So where one has grown this far, there are more draws.
_GROWN = 1.5
_DRAWS_IF_GROWN = 48


class Simex(abc.ABC, Generic[Estimator]):
    """The correction that refits one estimator."""

    DECLARATION: Declaration

    @abc.abstractmethod
    def refits(self, cohort: Cohort, options: Options) -> Estimator:
        """The estimator's refits of a cohort, at the zetas and draws of the options."""

    @abc.abstractmethod
    def naive_fit(self, refits: Estimator, curve: Curve) -> FitState:
        """The fit that ignores the error, given the curve that the refits found."""

    @abc.abstractmethod
    def baseline(self, state: FitState, functionals: Floats | None) -> Baseline:
        """H with its influences, extrapolated by `zeta_weights`."""

    def advice(self, state: FitState) -> Iterator[str]:
        """Any warnings about a fit, beside those about its draws."""
        yield from ()

    def fit(self, cohort: Cohort, options: Options) -> FitState:
        _check_draws(cohort, options)
        return self.fit_by(self.refits(cohort, options))

    def fit_by(self, refits: Estimator) -> FitState:
        """Where the options leave the draws open, they go on until there are enough."""
        path = refits.options.checkpoint
        options = dataclasses.replace(refits.options, checkpoint=None)
        refits = dataclasses.replace(refits, options=options)
        if path is not None:
            refits = kept_in(path, refits)
            path = os.path.abspath(os.path.expanduser(path))
        curve = None
        if options.draws is None:
            curve = _enough_draws(refits)
            options = dataclasses.replace(options, draws=curve.draws)
            refits = dataclasses.replace(refits, options=options, draws=curve.draws)
        curve = refits.coefficients(earlier=curve)
        return self._state(refits.cohort, options, curve, self.naive_fit(refits, curve), path)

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
        return self.more_by(self.refits(state.cohort, state.options), state, total)

    def more_by(self, refits: Estimator, state: FitState, total: int) -> FitState:
        options = dataclasses.replace(state.options, draws=total)
        refits = dataclasses.replace(refits, options=options, draws=total)
        if state.checkpoint is not None:
            try:
                refits = kept_in(state.checkpoint, refits)
            except DataError as error:
                warn(f"These draws are not kept in the checkpoint. {error}")
        curve = refits.coefficients(earlier=state.details)
        return self._state(state.cohort, options, curve, state.naive, state.checkpoint)

    def with_extrapolant(self, state: FitState, extrapolant: Extrapolant) -> FitState:
        options = dataclasses.replace(state.options, extrapolant=extrapolant)
        changed = self._state(state.cohort, options, state.details, state.naive, state.checkpoint)
        return dataclasses.replace(changed, versions=state.versions)

    def variants(self, state: FitState) -> dict[str, FitState]:
        """The fit under its own extrapolant, and under "auto" where the zetas allow that."""
        name = state.options.correction
        chosen = state.options.extrapolant
        states = {f"{name}, {'own' if callable(chosen) else chosen}": state}
        if chosen != "auto" and len(state.options.zetas) > 2:
            states[f"{name}, auto"] = self.with_extrapolant(state, "auto")
        return states

    def _state(
        self,
        cohort: Cohort,
        options: Options,
        curve: Curve,
        plain: FitState | None,
        checkpoint: str | None,
    ) -> FitState:
        support = None if plain is None else plain.support_for(cohort)
        estimate = corrected_estimate(cohort, options, curve, support)
        solver = SolverSummary.of(curve.tally.sum(axis=0))
        state = FitState(
            cohort, options, estimate, solver, curve, plain, curve.values, checkpoint=checkpoint
        )
        return dataclasses.replace(state, warnings=(*about_draws(state), *self.advice(state)))


def _enough_draws(refits: Refits) -> Curve:
    """The curve after the first of `_ROUNDS` that leaves little Monte Carlo error."""
    kept = refits.checkpoint.curve if refits.checkpoint else None
    least = max(kept.draws if kept else 0, refits.fewest_draws)
    plain = dataclasses.replace(refits.options, variance="sandwich")
    curve = None
    for total in [total for total in _ROUNDS if total >= least] or [least]:
        curve = dataclasses.replace(refits, draws=total).drawn(earlier=curve)
        estimate = corrected_estimate(refits.cohort, plain, curve)
        slope = None if curve.error_slope is None else curve.error_slope[0]
        at_zero = np.linalg.norm(by_unit(refits.cohort, curve.influence[0], slope), axis=0)
        is_steady = total >= _DRAWS_IF_GROWN or (estimate.se < _GROWN * at_zero).all()
        if is_steady and monte_carlo_share(estimate) <= ENOUGH:
            break
    assert curve is not None
    return curve


def _check_draws(cohort: Cohort, options: Options) -> None:
    if options.variance == "jackknife" and options.draws < 2:
        raise DataError("The jackknife variance needs at least 2 draws. Raise `draws`.")
    if cohort.noise is not None and len(cohort.noise) != options.draws:
        raise DataError(
            f"`noise` holds {len(cohort.noise)} draws but `draws` is {options.draws}. Leave "
            "`draws` out."
        )


def kept_in(path: str | os.PathLike[str], refits: Estimator) -> Estimator:
    """The refits with a checkpoint in this file."""
    return dataclasses.replace(refits, checkpoint=Checkpoint(path, refits.cohort, refits.options))
