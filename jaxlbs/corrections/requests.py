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
LIKELIHOODS = ("likelihood-simex", "likelihood")
"""The corrections that condition on entry, and can keep blanks."""
_REASONS = {  # why a request is refused, after the correction's title
    "checkpoint": "has no draws: `checkpoint` keeps those of SIMEX, and this fit has none",
    "calibration_predictors": "does not calibrate, and `calibration_predictors` needs correction "
    "'calibration'",
    "jackknife": "has no replicates, and the jackknife variance needs correction 'simex'",
    "as-printed": "has no form for estimator 'as-printed'",
    "efron": "has no form for Efron's rule for `ties`",
    "float32": "has derivatives that cancel too far for float32",
    "missing": "cannot keep rows with blanks, as missing 'model' asks",
    "event_after": "needs exact times, so it cannot take `event_after`",
    "visits": "has no model of the markers in `visits`",
    "berkson": "cannot correct the Berkson error of {berkson}: it takes the recorded value for "
    "the true one plus noise, and Berkson error is the reverse",
}
_OF_THE_DATA = {"as-printed", "efron", "float32", "berkson", "missing", "event_after", "visits"}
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
        # The likelihood solves no equations, but an estimator also names the sampling for it.
        "estimator": options.estimator is not None and options.correction not in LIKELIHOODS,
        "as-printed": options.estimator == "as-printed",
        "efron": cohort.ties == "efron",
        "float32": options.dtype == "float32",
        "missing": bool(cohort.blanks),
        "berkson": bool(cohort.berkson),
        "event_after": cohort.intervals is not None,
        "visits": cohort.visits is not None,
    }
    return [name for name, is_made in made.items() if is_made]


def serves(correction: Declaration, cohort: Cohort, options: Options) -> bool:
    """Whether it takes this cohort and model, once other corrections' own options are left out."""
    needed = set(asked(cohort, options)) & _OF_THE_DATA
    needed -= set() if options.ties else {"efron"}
    return needed <= set(correction.takes) and not correction.obstacle(cohort, options)


def _no_other(cohort: Cohort) -> str:
    if cohort.is_smooth:
        return f"No other method takes {option('visits' if cohort.visits else 'event_after')}."
    if cohort.blanks:
        return f"No other correction keeps rows with blanks, so set {option('missing')} to 'drop'."
    return f"No other correction takes {'Berkson' if cohort.berkson else 'this'} error."


def check(
    cohort: Cohort, options: Options, chosen: Declaration, every: Mapping[str, Declaration]
) -> None:
    """Refuse the first request that the chosen correction does not take, and name those that do."""
    for request in asked(cohort, options):
        if request in chosen.takes:
            continue
        no_use = f"simulates nothing, so it has no use for {option(request)}"
        reason = {**_REASONS, **chosen.reasons}.get(request, no_use)
        reason = reason.format(berkson=listing(cohort.berkson))
        cures = [] if request in ("berkson", "event_after", "visits") else ["leave that out"]
        takers = {name: other for name, other in every.items() if request in other.takes}
        if others := _serving(takers, cohort, options):
            stated = "" if cohort.has_unknowns or cohort.is_smooth else " with a stated error"
            cures.append(f"use correction {others}{stated}")
        cure = ", or ".join(cures) or "no correction takes it with this model"
        raise DataError(f"{chosen.title} {reason}. {cure[0].upper()}{cure[1:]}.")


def check_cohort(
    cohort: Cohort, options: Options, chosen: Declaration, every: Mapping[str, Declaration]
) -> None:
    """Refuse a cohort that the chosen correction cannot take, and name those that can."""
    if obstacle := chosen.obstacle(cohort, options):
        others = _serving(every, cohort, options)
        cure = f"You can use correction {others}." if others else _no_other(cohort)
        raise DataError(f"{obstacle} {cure}")


def _serving(among: Mapping[str, Declaration], cohort: Cohort, options: Options) -> str:
    return " or ".join(repr(name) for name in among if serves(among[name], cohort, options))
