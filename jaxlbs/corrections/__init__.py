"""The corrections for measurement error. Nothing outside this folder asks which is in use."""

import dataclasses

from jaxlbs.corrections import calibration, conditional_score, curve, likelihood, naive, simex
from jaxlbs.corrections.protocol import Correction
from jaxlbs.corrections.refusals import SIMEX_DEFAULTS
from jaxlbs.errors import ConvergenceError, DataError
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.options import Options, check_choice
from jaxlbs.state import FitState

CORRECTIONS: dict[str, Correction] = {
    "simex": simex,
    "likelihood": likelihood,
    "calibration": calibration,
    "conditional-score": conditional_score,
}
RECORDS: dict[str, type] = {**curve.RECORDS, **likelihood.RECORDS}
"""What the corrections keep in a fit's ``details``, by its name in a saved file."""


def fit(cohort: Cohort, options: Options) -> FitState:
    """The fit by the correction that the options name, or the naive one if there is no error."""
    check_choice("correction", options.correction, CORRECTIONS)
    chosen, jackknife = CORRECTIONS[options.correction], options.variance == "jackknife"
    if jackknife and (chosen is not simex or options.draws < 2):
        raise DataError(
            "The jackknife variance comes from the spread of SIMEX replicates, so it needs "
            "correction 'simex' and at least 2 draws. Use variance 'sandwich' or 'bootstrap'."
        )
    if options.checkpoint is not None and not (chosen is simex and cohort.has_error):
        raise DataError("`checkpoint` keeps the draws of SIMEX, and this fit has none. Drop it.")
    if options.calibration_predictors and chosen is not calibration:
        raise DataError("`calibration_predictors` needs correction 'calibration'.")
    if cohort.has_error:
        return chosen.fit(cohort, options)
    if jackknife or chosen is not simex:
        asked = "variance 'jackknife'" if jackknife else f"correction {options.correction!r}"
        raise DataError(f"The {asked} needs a measurement error: state one, as in `error_var`.")
    return naive.fit(cohort, options)


def loaded(state: FitState) -> FitState:
    """A fit from a file, with a warning if the method that made it has since been corrected."""
    found = (*state.warnings, *likelihood.outdated(state))
    return dataclasses.replace(state, warnings=tuple(dict.fromkeys(found)))


def of(state: FitState) -> Correction:
    """The correction that made this fit."""
    return naive if state.naive is None else CORRECTIONS[state.options.correction]


def alternatives(state: FitState) -> dict[str, FitState | Exception]:
    """A corrected fit by every correction, or why there is none. SIMEX has two extrapolants."""
    found: dict[str, FitState | Exception] = {}
    cohort, options = state.cohort, state.options
    silent = cohort.additive and dataclasses.replace(cohort.additive, noise=None)
    for name, correction in CORRECTIONS.items():
        changes = {"correction": name, "calibration_predictors": None, **SIMEX_DEFAULTS}
        changes["variance"] = None if options.variance == "jackknife" else options.variance
        try:
            own = state
            if correction is not of(state):
                plain = dataclasses.replace(cohort, additive=silent)
                own = fit(plain, dataclasses.replace(options, **changes))
        except (ConvergenceError, DataError) as error:
            found[name] = error
            continue
        found |= simex.variants(own) if correction is simex else {name: own}
    return found
