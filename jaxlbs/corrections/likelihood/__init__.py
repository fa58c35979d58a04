"""The likelihood: a model of the true covariates, over which each row's outcome is averaged.

`layout`, `nodes` and `padding` give the cohort the form that `core.likelihood` takes, and
`searches` runs its driver. Each cause's maximum then gets its `anchor` and its `baseline`.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxlbs.common.arrays import Floats
from jaxlbs.common.wording import listing
from jaxlbs.core import Status
from jaxlbs.core.likelihood.search import Maximum
from jaxlbs.core.platform import on_cpu
from jaxlbs.corrections import naive
from jaxlbs.corrections.likelihood import imputation, padding, refusals
from jaxlbs.corrections.likelihood.advice import advice, second_opinion
from jaxlbs.corrections.likelihood.anchor import Anchor, anchor_of
from jaxlbs.corrections.likelihood.baseline import Details, baseline, details_of
from jaxlbs.corrections.likelihood.layout import Layout
from jaxlbs.corrections.likelihood.searches import Searches
from jaxlbs.corrections.likelihood.unknowns import Unknowns
from jaxlbs.corrections.protocol import Description, about_cause
from jaxlbs.errors import ConvergenceError
from jaxlbs.execution.machine import one_blas_thread
from jaxlbs.execution.totals import SolverSummary
from jaxlbs.inference.bootstrap import Resampling, bootstrap
from jaxlbs.inference.estimate import Estimate, by_unit, sandwich
from jaxlbs.inputs.blanks import complete_rows
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.options import Options
from jaxlbs.state import FitState

__all__ = ["DECLARATION", "baseline", "describe", "fit"]

_GROWTH = 3.0  # where β grows as the factor that undoes frailty, its error grows as the cube


def fit(cohort: Cohort, options: Options) -> FitState:
    (state,) = _together([cohort], options)
    return state


def _together(cohorts: Sequence[Cohort], options: Options) -> list[FitState]:
    """The fits of all causes, each of which is the event of one of these cohorts."""
    ordered = sorted(cohorts, key=lambda cohort: cohort.own_cause)
    with one_blas_thread(on_cpu(), lapack=True):
        searches = Searches(Layout(ordered[0], options.r))
        searches.compile_ahead()
        uncorrected = [_naive_fit(cohort, options) for cohort in ordered]
        first = _reached(searches.maximum(), ordered[0], options)
        states = []
        for cause, (cohort, plain) in enumerate(zip(ordered, uncorrected, strict=True)):
            best = _reached(searches.led_by(cause, first), cohort, options) if cause else first
            states.append(_state(cohort, options, plain, searches, cause, best))
    return [states[ordered.index(cohort)] for cohort in cohorts]


def _naive_fit(cohort: Cohort, options: Options) -> FitState:
    """It conditions on entry as the likelihood does, so that only the error sets the two apart."""
    if cohort.sampling == "length-biased":
        cohort = dataclasses.replace(
            cohort, sampling="left-truncated", design_kind="left-truncated"
        )
    options = dataclasses.replace(options, sampling=cohort.sampling, estimator=None)
    with about_cause(cohort):
        return naive.fit(complete_rows(cohort.without_error()), options)


def _reached(best: Maximum, cohort: Cohort, options: Options) -> Maximum:
    if best.status != Status.OK:
        raise ConvergenceError(
            "The likelihood has no maximum that could be found. That happens when the error is "
            "large for the number of events, or an error-prone variable has wild values. Check "
            f"both.{second_opinion(cohort, options)}"
        )
    return best


def _state(
    cohort: Cohort, options: Options, plain: FitState, searches: Searches, cause: int, best: Maximum
) -> FitState:
    anchor = anchor_of(cohort, options, searches, searches.without_error[cause], plain)
    details = details_of(cohort, searches, best, anchor)
    estimate = _sandwich(cohort, searches.layout, details, anchor)
    if options.variance == "bootstrap":
        resampling = Resampling(cohort, options.seed)
        counts = map(resampling.counts, range(options.resamples))
        solved = searches.resampled(cause, best.at, counts) + anchor.gap
        estimate = bootstrap(estimate, resampling, solved, estimate.error_slope)
    elif options.variance != "sandwich":
        of_factor = _factor_influence(cohort, searches, best, details)
        estimate = estimate.small_sample(cohort, options, _GROWTH * of_factor)
    return FitState(
        cohort,
        options,
        estimate,
        SolverSummary(1, 0, 0, float(best.passes)),
        details,
        plain,
        warnings=(*anchor.warnings, *advice(cohort, options, searches.law_is_amiss)),
        design_kind="left-truncated" if cohort.sampling == "length-biased" else None,
    )


def _sandwich(cohort: Cohort, layout: Layout, details: Details, anchor: Anchor) -> Estimate:
    coef = layout.coef_outward(details.at.coef) + anchor.gap
    by_row = layout.coef_outward(details.influence) + anchor.influence
    return sandwich(cohort, coef, by_row, layout.coef_outward(details.in_error.T).T)


def _factor_influence(
    cohort: Cohort, searches: Searches, best: Maximum, details: Details
) -> Floats:
    """The units' influences on the log of the factor that undoes frailty."""
    layout = searches.layout
    in_parameters, in_stated = np.split(best.totals.factor, [best.at.size])
    in_parameters = in_parameters[padding.live(best.at, searches.idle)]
    by_row = details.influence[:, : len(in_parameters)] @ in_parameters
    in_error = in_parameters @ details.in_error + in_stated @ layout.error_map(layout.unknowns.bent)
    return by_unit(cohort, by_row[:, None], in_error[None])[:, 0]


def _core_settings(state: FitState) -> dict[str, int]:
    berkson = Unknowns.of(state.cohort).berkson
    return {"components": len(state.details.shares), "berkson": len(berkson)}


DECLARATION = refusals.DECLARATION._replace(
    together=_together, own_law=imputation, core_settings=_core_settings
)


def describe(
    state: FitState, law: str = "skew-normal", follows: str = "a mean, spread and skew that follow"
) -> Description:
    """The lines of the report. The further arguments word the law of the plain terms."""
    cohort = state.cohort
    shares = state.details.shares
    knots = state.details.knots.shape[1]
    method = f"likelihood, with H a spline on {knots} knots"
    if cohort.cause is not None:
        method += ", for all causes together"
    if cohort.sampling == "length-biased":
        by_naive = state.naive is not None and state.naive.cohort.sampling == "length-biased"
        relying = "the naive fit assumes" if by_naive else "standardised results assume"
        method += f"; given entry, so only {relying} stationarity"

    if len(shares) > 1:
        parts = ", ".join(f"{share:.0%}" for share in sorted(shares, reverse=True))
        law = f"a mixture of {len(shares)} {law}s ({parts})"
    if predictors := _predictors(cohort):
        law += f", with {follows} {listing(predictors, spell=str)}"
    settings = {"correction": "likelihood", "components": len(shares), "knots": knots}
    lines = {"Correction": method, "Assumed": ";\n".join(_assumptions(cohort, law))}
    return Description(lines, settings, "normal error; a smooth H; a law for the true values")


def _predictors(cohort: Cohort) -> list[str]:
    is_used = {
        "the exact terms": cohort.x.shape[1] > len(Unknowns.of(cohort).classical),
        "stratum": cohort.strata is not None,
        "entry time": cohort.is_truncated,
        "offset": cohort.offset is not None,
    }
    return [name for name in is_used if is_used[name]]


def _assumptions(cohort: Cohort, law: str) -> list[str]:
    unknowns = Unknowns.of(cohort)
    bent = [name for name in unknowns.bent if name not in unknowns.berkson]
    lines = [f"true {', '.join(unknowns.classical)}: {law}"] if unknowns.classical else []
    lines += [f"true {name}: a flexible law, given the other variables" for name in bent]
    lines += [f"true {name}: logistic, given the other variables" for name in unknowns.categories]
    lines += [f"true {name}: normal about the recorded value" for name in unknowns.berkson]
    if cohort.blanks:
        lines.append("blanks: missing at random, given all that was seen")
    return lines
