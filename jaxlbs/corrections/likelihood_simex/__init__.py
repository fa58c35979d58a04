"""SIMEX over the likelihood: add error, refit the likelihood with that error stated, follow a line.

Where the likelihood's law holds, its estimate does not move as error is added, and the line is
flat. Where it does not, its bias grows about in proportion to the error, and the line takes it
away. So the target is the fit that exact readings would have given, whatever their law.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxlbs.common.arrays import Floats
from jaxlbs.common.memo import once
from jaxlbs.common.wording import show
from jaxlbs.core.platform import on_cpu
from jaxlbs.corrections import likelihood
from jaxlbs.corrections.likelihood import imputation, refusals
from jaxlbs.corrections.likelihood.baseline import baseline_of
from jaxlbs.corrections.likelihood.fitted import Fitted, fit_causes
from jaxlbs.corrections.likelihood_simex.refits import LikelihoodRefits
from jaxlbs.corrections.likelihood_simex.remeasured import Remeasured
from jaxlbs.corrections.protocol import Baseline, Declaration, Description, about_cause, for_cause
from jaxlbs.corrections.refits.curve import Curve
from jaxlbs.corrections.requests import SIMEX_DEFAULTS
from jaxlbs.corrections.simex import Simex
from jaxlbs.corrections.simex.extrapolants import for_the_core, zeta_weights
from jaxlbs.corrections.simex.pseudo_data import balanced
from jaxlbs.corrections.true_values.readings import Copies, Readings
from jaxlbs.execution.machine import one_blas_thread
from jaxlbs.inference.estimate import by_unit
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.options import Extrapolant, Options
from jaxlbs.state import FitState

# The likelihood alone is said to mislead if the line moves it beyond chance, and far enough to
# matter. Each is in standard errors: of the move, and of the estimate.
_BEYOND_CHANCE = 2.0
_MATTERS = 0.5


class _LawAtZero:
    """The true values have the law that the likelihood finds for them at ζ = 0."""

    def of_the_cohort(self, state: FitState) -> Copies:
        return imputation.of_the_cohort(_at_zero(state))

    def of_new_rows(self, state: FitState, readings: Readings, size: int) -> Copies:
        return imputation.of_new_rows(_at_zero(state), readings, size)


@once
def _at_zero(state: FitState) -> FitState:
    """The fit with the details that the likelihood alone would have kept."""
    return dataclasses.replace(state, details=state.details.records[0])


def _obstacle(cohort: Cohort, options: Options) -> str | None:
    error = cohort.additive
    if error is None or error.is_berkson.all():
        return "SIMEX over the likelihood adds to a classical or linear error, and there is none."
    return refusals.obstacle(cohort, options)


def _core_settings(state: FitState) -> dict[str, Any]:
    cohort = state.cohort
    options = state.options
    assert cohort.additive is not None
    draws = np.arange(options.draws, dtype=np.int32)
    normals = balanced(options.seed, draws, len(cohort.x), len(cohort.additive.cov))
    berkson_last = np.argsort(cohort.additive.is_berkson, kind="stable")
    settings = {"normals": normals[..., berkson_last], "zetas": options.zetas}
    of_likelihood = likelihood.DECLARATION.core_settings(_at_zero(state))
    return settings | for_the_core(options, None) | of_likelihood


class LikelihoodSimex(Simex[LikelihoodRefits]):
    def __init__(self) -> None:
        self.DECLARATION = Declaration(
            "SIMEX over the likelihood",
            ({*refusals.DECLARATION.takes} - {"visits"}) | {*SIMEX_DEFAULTS, "checkpoint"},
            offers=("curve", "draws"),
            reasons={"noise": "makes its own draws, so it has no use for `noise`"},
            obstacle=_obstacle,
            unsuited=lambda state: state.details.unsuited,
            together=self.together,
            own_law=_LawAtZero(),
            core_settings=_core_settings,
            keeps_h=True,
        )

    def refits(self, cohort: Cohort, options: Options) -> LikelihoodRefits:
        (cause,) = fit_causes([cohort], options, remeasures=True)
        return _refits(cause, options)

    def naive_fit(self, refits: LikelihoodRefits, curve: Curve) -> FitState:
        assert refits.fitted.plain is not None
        return refits.fitted.plain

    def fit(self, cohort: Cohort, options: Options) -> FitState:
        (state,) = self.together([cohort], options)
        return state

    def together(self, cohorts: Sequence[Cohort], options: Options) -> list[FitState]:
        """The causes share the search at ζ = 0, and end with as many draws as any of them needs."""
        with one_blas_thread(on_cpu(), lapack=True):
            causes = fit_causes(cohorts, options, remeasures=True)
            every = [_refits(cause, for_cause(cause.cohort, options)) for cause in causes]
            states = []
            for refits in every:
                with about_cause(refits.cohort):
                    states.append(self.fit_by(refits))
            most = max(state.options.draws for state in states)
            return [
                state if state.options.draws == most else self.more_by(refits, state, most)
                for refits, state in zip(every, states, strict=True)
            ]

    def with_draws(self, state: FitState, total: int) -> FitState:
        with one_blas_thread(on_cpu(), lapack=True):
            return super().with_draws(state, total)

    def with_extrapolant(self, state: FitState, extrapolant: Extrapolant) -> FitState:
        return super().with_extrapolant(state, "linear" if extrapolant == "auto" else extrapolant)

    def variants(self, state: FitState) -> dict[str, FitState]:
        return {state.options.correction: state}

    def baseline(self, state: FitState, functionals: Floats | None) -> Baseline:
        """H at the median covariates is extrapolated, and is then moved to x = 0 by the fit's β."""
        cohort = state.cohort
        curve: Curve = state.details
        shares = zeta_weights(state.options)
        values = np.zeros(len(curve.records[0].heights))
        columns = len(values) if functionals is None else len(functionals)
        influence = np.zeros((len(state.estimate.influence), columns), order="F")
        for share, details in zip(shares, curve.records, strict=True):
            at_zeta = baseline_of(cohort, details, functionals)
            values += share * at_zeta.values
            influence += share * at_zeta.influence

        # The rest is 0 where β is extrapolated by these same shares.
        beyond = state.estimate.coef - shares @ curve.values
        sums = np.ones(len(values)) if functionals is None else functionals.sum(axis=1)
        influence -= np.outer(sums, _beyond_the_line(state)).T
        return Baseline(values - beyond @ cohort.centre, influence)

    def advice(self, state: FitState) -> Iterator[str]:
        yield from state.details.doubts

    def describe(self, state: FitState) -> Description:
        of_simex = super().describe(state)
        of_likelihood = likelihood.describe(_at_zero(state))
        lines = {
            "Correction": of_simex.lines["Correction"],
            "Refitted": of_likelihood.lines["Correction"],
            "Assumed": of_likelihood.lines["Assumed"],
            "Slope": _about_slope(state),
        }
        settings = {**of_likelihood.settings, **of_simex.settings}
        return Description(lines, settings, "normal error; a smooth H; a bias that fades with it")


def _refits(cause: Fitted, options: Options) -> LikelihoodRefits:
    remeasured = Remeasured(cause.searches, cause.cause, options.seed)
    zetas = tuple(options.zetas)
    draws = options.draws or 0
    return LikelihoodRefits(cause.cohort, options, cause, remeasured, zetas=zetas, draws=draws)


def _influence(state: FitState, shares: Floats) -> Floats:
    """The units' influences on the sum of the curve's points times these shares (Z,)."""
    curve: Curve = state.details
    error_slope = None if curve.error_slope is None else np.tensordot(shares, curve.error_slope, 1)
    return by_unit(state.cohort, np.tensordot(shares, curve.influence, 1), error_slope)


@once
def _beyond_the_line(state: FitState) -> Floats:
    """The units' influences on the median score, less those on the same by H's extrapolation."""
    beyond = state.estimate.influence - _influence(state, zeta_weights(state.options))
    return beyond @ state.cohort.centre


@once
def _about_slope(state: FitState) -> str:
    """Whether the likelihood alone would have misled. The slope is a test of its law."""
    misled = []
    for cause in state.causes:
        curve: Curve = cause.details
        estimate = cause.estimate
        alone = curve.values[0]
        on_alone = _influence(cause, np.eye(len(curve.values))[0])
        move = np.abs(estimate.coef - alone)
        chance = np.linalg.norm(estimate.influence - on_alone, axis=0)
        of_cause = "" if cause.cohort.cause is None else f" for {show(cause.cohort.cause_label)}"
        for j in np.flatnonzero((move > _BEYOND_CHANCE * chance) & (move > _MATTERS * estimate.se)):
            misled.append(
                f"{cause.terms[j]}{of_cause} would be {alone[j]:.3g}, "
                f"{move[j] / estimate.se[j]:.1f} standard errors off"
            )
    if not misled:
        return "no sign that the likelihood alone would have misled"
    return "the likelihood alone would have misled: " + ";\n".join(misled)
