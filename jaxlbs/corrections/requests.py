"""The requests that only some corrections serve, and the one place that refuses the rest."""

from collections.abc import Mapping
from typing import Any

from jaxlbs.common.constants import ZETAS
from jaxlbs.common.wording import listing, option
from jaxlbs.corrections.protocol import Declaration
from jaxlbs.errors import DataError
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.options import Options

SIMEX_DEFAULTS: dict[str, Any] = {"draws": 500, "zetas": ZETAS, "extrapolant": "quadratic"}
"""The paper's settings. A fit that has no use for them holds them too."""
_REASONS = {  # why a request is refused, after the correction's title
    "checkpoint": "has no draws: `checkpoint` keeps those of SIMEX, and this fit has none",
    "calibration_predictors": "does not calibrate, and `calibration_predictors` needs correction "
    "'calibration'",
    "jackknife": "has no replicates, and the jackknife variance needs correction 'simex'",
    "as-printed": "has no form for estimator 'as-printed'",
    "efron": "has no form for Efron's rule for `ties`",
    "float32": "has derivatives that cancel too far for float32",
    "missing": "cannot keep rows with blanks, as missing 'model' asks",
    "berkson": "cannot correct the Berkson error of {berkson}: it takes the recorded value for "
    "the true one plus noise, and Berkson error is the reverse",
}
ANY_EQUATIONS = ("estimator", "as-printed", "efron", "float32")
"""What comes with solving the estimating equations as they stand."""


def asked(cohort: Cohort, options: Options) -> list[str]:
    """The requests that these options make."""
    made = {k: getattr(options, k) not in (None, value) for k, value in SIMEX_DEFAULTS.items()}
    made["draws"] &= cohort.noise is None
    made |= {
        "noise": cohort.noise is not None,
        "checkpoint": options.checkpoint is not None,
        "calibration_predictors": bool(options.calibration_predictors),
        "jackknife": options.variance == "jackknife",
        "estimator": options.estimator is not None,
        "as-printed": options.estimator == "as-printed",
        "efron": cohort.ties == "efron",
        "float32": options.dtype == "float32",
        "missing": bool(cohort.blanks),
        "berkson": bool(cohort.berkson),
    }
    return [name for name, is_made in made.items() if is_made]


def serves(correction: Declaration, cohort: Cohort, options: Options) -> bool:
    """Whether it takes this cohort and model, once other corrections' own options are left out."""
    needed = set(asked(cohort, options)) & {"as-printed", "efron", "float32", "berkson", "missing"}
    needed -= set() if options.ties else {"efron"}
    return needed <= set(correction.takes) and not correction.obstacle(cohort, options)


def _no_other(cohort: Cohort) -> str:
    if cohort.blanks:
        return f"No other correction keeps rows with blanks, so set {option('missing')} to 'drop'."
    return f"No other correction takes {'Berkson' if cohort.berkson else 'this'} error."


def check(
    cohort: Cohort, options: Options, chosen: Declaration, every: Mapping[str, Declaration]
) -> list[str]:
    """Refuse what the chosen correction does not take. Returns a warning of what it ignores."""

    def serving(request: str | None = None) -> list[str]:
        able = (name for name, own in every.items() if request is None or request in own.takes)
        return [repr(name) for name in able if serves(every[name], cohort, options)]

    ignored = []
    for request in asked(cohort, options):
        if request in chosen.ignores:
            ignored.append(option(request))
        elif request not in chosen.takes:
            reasons = {**_REASONS, **chosen.reasons}
            reason = reasons.get(
                request, f"simulates nothing, so it has no use for {option(request)}"
            )
            reason = reason.format(berkson=listing(cohort.berkson))
            cures = ["leave that out"] * (request != "berkson")
            if others := " or ".join(serving(request)):
                stated = "" if cohort.has_unknowns else " with a stated error"
                cures.append(f"use correction {others}{stated}")
            cure = ", or ".join(cures) or "no correction takes it with this model"
            raise DataError(f"{chosen.title} {reason}. {cure[0].upper()}{cure[1:]}.")
    if obstacle := chosen.obstacle(cohort, options):
        others = " or ".join(serving())
        cure = f"You can use correction {others}." if others else _no_other(cohort)
        raise DataError(f"{obstacle} {cure}")
    if options.resamples != Options.resamples and options.variance != "bootstrap":
        ignored.append(f"{option('resamples')} without variance 'bootstrap'")
    if not ignored:
        return []
    return [f"{chosen.title} has no use for {listing(ignored, spell=str)}. That was ignored."]
