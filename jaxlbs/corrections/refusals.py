"""Refusals that several corrections share."""

from jaxlbs.errors import DataError
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.options import Options
from jaxlbs.wording import listing, option

SIMEX_DEFAULTS = {
    name: getattr(Options(time=""), name) for name in ("draws", "zetas", "extrapolant")
}


def refuse_simex_options(cohort: Cohort, options: Options, who: str) -> None:
    given = [name for name, default in SIMEX_DEFAULTS.items() if getattr(options, name) != default]
    if cohort.noise is not None:
        given = ["noise", *(name for name in given if name != "draws")]
    if given:
        raise DataError(
            f"{who} simulates nothing, so it has no use for {', '.join(map(option, given))}. "
            "Leave that out, or use correction 'simex'."
        )


def refuse_berkson(cohort: Cohort, who: str, reason: str = "") -> None:
    reason = reason or (
        "it takes the recorded value for the true one plus noise, and Berkson error is the reverse"
    )
    if cohort.additive and cohort.additive.berkson:
        raise DataError(
            f"{who} cannot correct the Berkson error of {listing(cohort.additive.berkson)}: "
            f"{reason}. Use correction 'likelihood'."
        )
