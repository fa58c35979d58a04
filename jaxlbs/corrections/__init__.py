"""The corrections for measurement error. Nothing outside this folder asks which is in use."""

from jaxlbs.corrections import conditional_score, curve, likelihood, naive, simex
from jaxlbs.corrections.protocol import Correction
from jaxlbs.errors import DataError
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.options import Options, check_choice
from jaxlbs.state import FitState

CORRECTIONS: dict[str, Correction] = {
    "simex": simex,
    "likelihood": likelihood,
    "conditional-score": conditional_score,
}
RECORDS: dict[str, type] = {**curve.RECORDS, "likelihood": likelihood.Details}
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
    if cohort.has_error:
        return chosen.fit(cohort, options)
    if jackknife or chosen is not simex:
        asked = "variance 'jackknife'" if jackknife else f"correction {options.correction!r}"
        raise DataError(f"The {asked} needs a measurement error: state one, as in `error_var`.")
    return naive.fit(cohort, options)


def of(state: FitState) -> Correction:
    """The correction that made this fit."""
    return naive if state.naive is None else CORRECTIONS[state.options.correction]
