"""The requests that only some corrections serve, and the one place that refuses the rest."""

from collections.abc import Mapping

from jaxlbs.common.wording import listing, option
from jaxlbs.corrections.protocol import Declaration
from jaxlbs.errors import DataError
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.options import Options

_DEFAULTS = Options(time="")
SIMEX_DEFAULTS = {name: getattr(_DEFAULTS, name) for name in ("draws", "zetas", "extrapolant")}
_REASONS = {  # why a request is refused, after the correction's title
    "checkpoint": "has no draws, and `checkpoint` keeps the draws of SIMEX",
    "calibration_predictors": "does not calibrate, and `calibration_predictors` needs correction "
    "'calibration'",
    "jackknife": "has no SIMEX replicates, whose spread gives the jackknife variance",
    "as-printed": "has no form for estimator 'as-printed'",
    "efron": "has no form for Efron's rule for `ties`",
    "float32": "has derivatives that cancel too far for float32",
    "berkson": "cannot correct the Berkson error of {berkson}",
}
ANY_EQUATIONS = ("as-printed", "efron", "float32")
"""What comes with solving the estimating equations as they stand."""


def asked(cohort: Cohort, options: Options) -> list[str]:
    """The requests that these options make."""
    made = {name: getattr(options, name) != value for name, value in SIMEX_DEFAULTS.items()}
    made["draws"] &= cohort.noise is None
    made |= {
        "noise": cohort.noise is not None,
        "checkpoint": options.checkpoint is not None,
        "calibration_predictors": bool(options.calibration_predictors),
        "jackknife": options.variance == "jackknife",
        "as-printed": options.estimator == "as-printed",
        "efron": cohort.ties == "efron",
        "float32": options.dtype == "float32",
        "berkson": bool(cohort.additive and cohort.additive.berkson),
    }
    return [name for name, is_made in made.items() if is_made]


def check(
    cohort: Cohort, options: Options, chosen: Declaration, every: Mapping[str, Declaration]
) -> list[str]:
    """Refuse what the chosen correction does not take. Returns a warning of what it ignores."""
    ignored = []
    for request in asked(cohort, options):
        if request in chosen.ignores:
            ignored.append(option(request))
        elif request not in chosen.takes:
            reason = _REASONS.get(request, f"has no use for {option(request)}")
            reason = reason.format(berkson=listing(getattr(cohort.additive, "berkson", ())))
            others = " or ".join(repr(name) for name, own in every.items() if request in own.takes)
            cure = "Use" if request == "berkson" else "Leave that out, or use"
            cure += f" correction {others}" + " with a stated error" * (not cohort.has_error)
            raise DataError(f"{chosen.title} {reason}. {cure}.")
    if options.resamples != _DEFAULTS.resamples and options.variance != "bootstrap":
        ignored.append(f"{option('resamples')} without variance 'bootstrap'")
    if not ignored:
        return []
    return [f"{chosen.title} has no use for {listing(ignored, spell=str)}. That was ignored."]
