"""The likelihood: a model of the true covariates, over which each row's outcome is averaged."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from jaxlbs.common.arrays import Floats
from jaxlbs.common.wording import listing
from jaxlbs.core import Status
from jaxlbs.core.likelihood import causes, listed, model
from jaxlbs.core.likelihood.covariates import CovariateLaw
from jaxlbs.core.likelihood.search import Maximum
from jaxlbs.core.platform import on_cpu
from jaxlbs.corrections import naive
from jaxlbs.corrections.likelihood import breslow, imputation, refusals, superseded
from jaxlbs.corrections.likelihood.advice import advice, second_opinion
from jaxlbs.corrections.likelihood.anchor import Anchor, anchor
from jaxlbs.corrections.likelihood.influences import Moves, Steps
from jaxlbs.corrections.likelihood.problem import Problem, count
from jaxlbs.corrections.likelihood.superseded import SplineDetails, outdated
from jaxlbs.corrections.likelihood.unknowns import Unknowns
from jaxlbs.corrections.protocol import Baseline, Description, TrueValues, about_cause
from jaxlbs.errors import ConvergenceError
from jaxlbs.execution.machine import one_blas_thread
from jaxlbs.execution.risk_sets import design_of
from jaxlbs.execution.totals import SolverSummary
from jaxlbs.inference.bootstrap import Resampling, bootstrap
from jaxlbs.inference.estimate import by_unit, sandwich
from jaxlbs.inputs.blanks import complete_rows
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.options import Options
from jaxlbs.state import FitState

__all__ = ["DECLARATION", "RECORDS", "baseline", "describe", "fit", "outdated"]

RECORDS = {
    "likelihood": SplineDetails,
    "likelihood among entrants": breslow.Details,
    "expected risk sets": breslow.RiskSets,
    "likelihood parameters": model.Parameters,
    "rival parameters": model.Rival,
    "skew-normal law": CovariateLaw,
    "listed laws": listed.Laws,
    "stretched law": listed.NumberLaw,
}
_GROWTH = 3.0  # where β grows as the factor that undoes frailty, its error grows as the cube


def fit(cohort: Cohort, options: Options) -> FitState:
    return _together([cohort], options)[0]


def _together(cohorts: Sequence[Cohort], options: Options) -> list[FitState]:
    """Each cause selects on the true values for the others, so one search finds them all."""
    with one_blas_thread(on_cpu(), lapack=True):
        return _fits(cohorts, options)


def _fits(cohorts: Sequence[Cohort], options: Options) -> list[FitState]:
    ordered, plain = sorted(cohorts, key=lambda cohort: cohort.own_cause), []
    complete = [complete_rows(_given_entry(cohort).without_error()) for cohort in ordered]
    first, *rivals = problems = [Problem(cohort, options.r) for cohort in ordered]
    first.compile_ahead()
    for cohort in complete:
        with about_cause(cohort):
            same = dataclasses.replace(options, sampling=cohort.sampling, estimator=None)
            plain.append(naive.fit(cohort, same))
    found = [_reached(first.maximum(rivals), ordered[0], options)]
    for j, problem in enumerate(rivals, 1):
        at = causes.parameters_of(found[0].at, j)
        found.append(_reached(problem.confirmed(at), ordered[j], options))
    states = list(map(functools.partial(_state, options), ordered, plain, problems, found))
    return [states[ordered.index(cohort)] for cohort in cohorts]


def _given_entry(cohort: Cohort) -> Cohort:
    """The naive fit has the likelihood's design, so that only the error sets the two apart."""
    if cohort.sampling != "length-biased":
        return cohort
    return dataclasses.replace(cohort, sampling="left-truncated", design_kind="left-truncated")


def _own_law(state: FitState) -> TrueValues | None:
    return None if isinstance(state.details, SplineDetails) else imputation


def _core_settings(state: FitState) -> dict[str, int]:
    berkson = Unknowns.of(state.cohort).berkson
    return {"components": len(state.details.shares), "berkson": len(berkson)}


DECLARATION = refusals.DECLARATION._replace(
    together=_together, own_law=_own_law, core_settings=_core_settings
)


def _reached(best: Maximum, cohort: Cohort, options: Options) -> Maximum:
    if best.status != Status.OK:
        raise ConvergenceError(
            "The likelihood has no maximum that could be found. That happens when the error is "
            "large for the number of events, or an error-prone variable has wild values. Check "
            f"both.{second_opinion(cohort, options)}"
        )
    return best


def _state(
    options: Options, cohort: Cohort, plain: FitState, problem: Problem, best: Maximum
) -> FitState:
    size, hessian, factor = count(best.at), best.totals.hessian, np.array(best.totals.factor)
    anchored = anchor(cohort, options, problem, plain)
    in_error = problem.of_error(np.linalg.solve(-hessian[:size, :size], hessian[:size, size:]))
    details = _details(cohort, problem, best, anchored, in_error)
    influence = details.influence[:, :size]
    coef, coef_in_error = problem.coef(best) + anchored.gap, problem.of_coef(in_error.T).T
    estimate = sandwich(
        cohort, coef, problem.of_coef(influence) + anchored.influence, coef_in_error
    )
    if options.variance == "bootstrap":
        resampling = Resampling(cohort, options.seed)
        counts = map(resampling.counts, range(options.resamples))
        solved = problem.resampled(best.at, counts) + anchored.gap
        estimate = bootstrap(estimate, resampling, solved, coef_in_error)
    elif options.variance != "sandwich":
        slope = factor[None, :size] @ in_error + problem.of_error(factor[None, size:])
        of_factor = by_unit(cohort, influence @ factor[:size, None], slope)[:, 0]
        estimate = estimate.small_sample(cohort, options, _GROWTH * of_factor)
    return FitState(
        cohort,
        options,
        estimate,
        SolverSummary(1, 0, 0, float(best.passes)),
        details,
        plain,
        warnings=(*anchored.warnings, *advice(cohort, options, problem.law_is_amiss)),
        design_kind="left-truncated" if cohort.sampling == "length-biased" else None,
    )


def _details(
    cohort: Cohort, problem: Problem, best: Maximum, anchored: Anchor, in_error: Floats
) -> breslow.Details:
    """``in_error`` (P, D) holds the parameters' slopes in the error."""
    follow_up, (centre, unit, offset) = problem.design.follow_up, problem.scale
    terms, gap = problem.data.rows.terms, problem.standardised(anchored.gap)
    weights = cohort.weights * np.exp(gap @ terms)[: problem.n]
    risk = weights * np.asarray(best.by_row.risk)[: problem.n]
    events, stratum = cohort.weights * cohort.event, design_of(cohort).stratum
    risk_sets = breslow.RiskSets(stratum, follow_up.start, follow_up.stop, events, risk)
    at_risk, jumps, cumulative = (part[:, 0] for part in risk_sets.steps())
    to_zero = centre / unit  # takes H from the mean of x to 0
    heights = np.log(cumulative) - to_zero @ (best.at.coef + gap) - offset

    linked = np.diff(stratum, prepend=-1) == 0
    steps = Steps(follow_up.start, follow_up.stop, linked, jumps / at_risk, cumulative)
    moves = Moves(weights, terms, problem.standardised(anchored.influence), to_zero)
    influence, slopes, direct = problem.influences_and_slopes(best, steps, moves)
    error_slopes = slopes[:, : len(in_error)] @ in_error + problem.of_error(direct)
    shares = np.exp(np.append(0, best.at.law.logit))
    law = problem.design.knots.at, shares / shares.sum(), best.at, in_error
    return breslow.Details(risk_sets, heights, slopes, error_slopes, influence, *law)


def baseline(state: FitState, functionals: Floats | None) -> Baseline:
    own = superseded if isinstance(state.details, SplineDetails) else breslow
    return own.baseline(state, functionals)


def describe(state: FitState) -> Description:
    cohort, shares, knots = state.cohort, state.details.shares, state.details.knots.shape[1]
    own = Unknowns.of(cohort)
    modelled, bent = own.classical, [name for name in own.bent if name not in own.berkson]
    old = isinstance(state.details, SplineDetails)
    law = "normal" if old else "skew-normal"
    if len(shares) > 1:
        parts = ", ".join(f"{share:.0%}" for share in sorted(shares, reverse=True))
        law = f"a mixture of {len(shares)} {law}s ({parts})"
    predictors = {
        "the exact terms": cohort.x.shape[1] > len(modelled),
        "stratum": cohort.strata is not None,
        "entry time": cohort.is_truncated,
        "offset": cohort.offset is not None,
    }
    if given := [name for name, used in predictors.items() if used]:
        follow = "a mean linear in" if old else "a mean, spread and skew that follow"
        law += f", with {follow} {listing(given, spell=str)}"
    method = f"likelihood, with H a spline on {knots} knots"
    method += ", for all causes together" * (cohort.cause is not None)
    if cohort.sampling == "length-biased":
        relying = "standardised results assume"
        if state.naive and state.naive.cohort.sampling == "length-biased":
            relying = "the naive fit assumes"
        method += f"; given entry, so only {relying} stationarity"
    laws = [f"true {', '.join(modelled)}: {law}"] if modelled else []
    laws += [f"true {name}: a flexible law, given the other variables" for name in bent]
    laws += [f"true {name}: logistic, given the other variables" for name in own.categories]
    laws += [f"true {name}: normal about the recorded value" for name in own.berkson]
    laws += ["blanks: missing at random, given all that was seen"] * bool(cohort.blanks)
    settings = {"correction": "likelihood", "components": len(shares), "knots": knots}
    lines = {"Correction": method, "Assumed": ";\n".join(laws)}
    return Description(lines, settings, "normal error; a smooth H; a law for the true values")
