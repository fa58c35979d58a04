"""The corrections for measurement error. Nothing outside this folder asks which is in use."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxlbs.common.arrays import Floats
from jaxlbs.corrections import (
    calibration,
    conditional_score,
    defaults,
    likelihood,
    naive,
    requests,
)
from jaxlbs.corrections.likelihood.fitted import NoMaximum
from jaxlbs.corrections.likelihood_simex import LikelihoodSimex
from jaxlbs.corrections.protocol import (
    Correction,
    Declaration,
    Results,
    Retired,
    TrueValues,
    about_cause,
    for_cause,
)
from jaxlbs.corrections.requests import LIKELIHOODS
from jaxlbs.corrections.simex import Simex, averages
from jaxlbs.corrections.simex.uncorrected import UncorrectedSimex
from jaxlbs.corrections.true_values.readings import TrueCohort
from jaxlbs.errors import ConvergenceError, DataError
from jaxlbs.inference.estimate import Estimate
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.follow_up.periods import uncut
from jaxlbs.options import Extrapolant, Options
from jaxlbs.state import FitState

CORRECTIONS: dict[str, Correction] = {
    "simex": UncorrectedSimex(),
    "likelihood": likelihood,
    "likelihood-simex": LikelihoodSimex(),
    "calibration": calibration,
    "conditional-score": conditional_score,
}


def first_fit(cohort: Cohort, options: Options) -> FitState:
    """The fit for options as the user gave them, with the defaults that suit this cohort."""
    try:
        state, why = _settled_fit(cohort, options)
        doubts = [of(cause).DECLARATION.unsuited(cause) for cause in state.causes]
        # SIMEX can do no better where it lacks its best extrapolant.
        if any(doubts) and defaults.has_best_extrapolant(cohort):
            state, why = _second_choice(cohort, options, max(doubts)) or (state, why)
    except NoMaximum:
        if not (second := _second_choice(cohort, options, "The likelihood has no maximum.")):
            raise
        state, why = second
    product_limit = cohort.has_product_limit and options.ties is None
    first, *rivals = (
        dataclasses.replace(cause, why=why, product_limit=product_limit) for cause in state.causes
    )
    return dataclasses.replace(first, rivals=tuple(rivals))


def _settled_fit(cohort: Cohort, options: Options) -> tuple[FitState, str | None]:
    """The fit; and why it is by that correction, if the user named none."""
    cohort, settled, why = defaults.settle(cohort, options, _declarations())
    requests.check(cohort, settled, _chosen(cohort, settled).DECLARATION, _declarations())
    return fit(cohort, settled), why


def _second_choice(cohort: Cohort, options: Options, reason: str) -> tuple[FitState, str] | None:
    """The paper's SIMEX in the likelihood's place, if the choice is ours and that serves."""
    simex = CORRECTIONS["simex"].DECLARATION
    if options.correction != "auto" or not requests.serves(simex, cohort, options):
        return None
    try:
        state, _ = _settled_fit(cohort, dataclasses.replace(options, correction="simex"))
    except (ConvergenceError, DataError):
        return None
    return state, f"as the best that suits this cohort. {reason}"


def _declarations() -> dict[str, Declaration]:
    return {name: correction.DECLARATION for name, correction in CORRECTIONS.items()}


def fit(cohort: Cohort, options: Options) -> FitState:
    """The fit by the correction that settled options name; with nothing unknown, the naive one."""
    chosen = _chosen(cohort, options)
    requests.check_cohort(cohort, options, chosen.DECLARATION, _declarations())
    if cohort.cause is None:
        return chosen.fit(cohort, options)
    first, *rivals = _by_cause(chosen, [cohort, *cohort.rivals()], options)
    return dataclasses.replace(first, rivals=tuple(rivals))


def _chosen(cohort: Cohort, options: Options) -> Correction:
    """Where nothing is unknown, the name "simex" stands for no correction."""
    if cohort.has_unknowns or cohort.is_smooth:
        return CORRECTIONS[options.correction]
    cure = "needs a measurement error: state one, as in `error_var`."
    had_blanks = options.correction in LIKELIHOODS and options.missing == "model"  # as a whole
    if options.correction != "simex" and not had_blanks:
        raise DataError(f"The correction {options.correction!r} {cure}")
    if options.variance == "jackknife":
        raise DataError(f"The variance 'jackknife' {cure}")
    return naive


def _by_cause(chosen: Correction, causes: list[Cohort], options: Options) -> Sequence[FitState]:
    if together := chosen.DECLARATION.together:
        return together(causes, options)
    states = []
    for cohort in causes:
        with about_cause(cohort):
            states.append(chosen.fit(cohort, for_cause(cohort, options)))
    return states


def of(state: FitState) -> Results:
    """The correction that made this fit."""
    if isinstance(state.details, Retired):
        return state.details
    is_naive = state.naive is None and not state.cohort.is_smooth
    return naive if is_naive else CORRECTIONS[state.options.correction]


def own_law(state: FitState) -> TrueValues | None:
    """The correction's law of the true values. None has one for a subject of several rows."""
    if uncut(state.cohort).has_paths or not state.cohort.has_unknowns:
        return None
    return of(state).DECLARATION.own_law


def true_cohort(state: FitState) -> TrueCohort:
    """The cohort's true covariates: by the correction's own law if it has one, or else by SIMEX."""
    law = own_law(state)
    if law and (state.cohort.blanks or not state.cohort.berkson):
        return TrueCohort([(law.of_the_cohort(state), None)], np.ones(1), [])
    return averages.true_cohort(state)


def naive_reweighted(state: FitState, weights: Floats) -> Estimate:
    """The estimate of a fit's naive fit, had its rows these case weights."""
    repeat = of(state).DECLARATION.naive_fit
    source = state if repeat else state.naive or state
    cohort = dataclasses.replace(source.cohort, weights=weights)
    options = source.options
    if options.variance != "jackknife":  # that has a program of its own, and no naive form
        options = dataclasses.replace(options, variance="sandwich")
    return (repeat or naive.fit)(cohort, options).estimate


def offers(state: FitState, result: str) -> bool:
    """Whether this fit has one of the results that only some corrections have."""
    return result in of(state).DECLARATION.offers


def require(state: FitState, result: str) -> None:
    """Refuse to go on unless it has."""
    if not offers(state, result):
        other = "simex" if state.cohort.intervals is None else "likelihood-simex"
        cure = f"Fit again with correction {other!r}" if state.naive else "State an error"
        cure = "" if state.cohort.visits else f" {cure} for that."
        raise DataError(f"{of(state).DECLARATION.title} has no SIMEX {result}.{cure}")


def with_draws(state: FitState, total: int) -> FitState:
    """A fit that `offers` draws, with so many in all."""
    correction = of(state)
    assert isinstance(correction, Simex)
    return correction.with_draws(state, total)


def with_extrapolant(state: FitState, extrapolant: Extrapolant) -> FitState:
    """A fit that `offers` a curve, which is followed back in another way."""
    correction = of(state)
    assert isinstance(correction, Simex)
    return correction.with_extrapolant(state, extrapolant)


def alternatives(state: FitState) -> dict[str, FitState | Exception]:
    """A corrected fit by every correction, or why there is none. SIMEX has two extrapolants."""
    found: dict[str, FitState | Exception] = {}
    cohort = state.cohort
    options = state.options
    silent = cohort.additive and dataclasses.replace(cohort.additive, noise=None)
    for name, correction in CORRECTIONS.items():
        changes: dict[str, Any] = {
            "correction": name,
            "calibration_predictors": None,
            **defaults.simex_settings(name),
        }
        takes = correction.DECLARATION.takes
        changes["estimator"] = options.estimator if "estimator" in takes else None
        ties = cohort.ties if options.ties or "efron" in takes else "breslow"
        changes["variance"] = "adjusted" if options.variance == "jackknife" else options.variance
        try:
            other = state
            if name != options.correction:
                plain = dataclasses.replace(cohort, additive=silent, ties=ties)
                settled = dataclasses.replace(options, **changes)
                requests.check(plain, settled, correction.DECLARATION, _declarations())
                other = fit(plain, settled)
        except (ConvergenceError, DataError) as error:
            found[name] = error
            continue
        found |= correction.variants(other) if isinstance(correction, Simex) else {name: other}
    return found
