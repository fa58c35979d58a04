"""The likelihood: a model of the true covariates, over which each row's outcome is averaged."""

import dataclasses

import numpy as np

from jaxlbs import core
from jaxlbs.arrays import Floats, Indices
from jaxlbs.core.splines import place_knots
from jaxlbs.core.starts import Standardised, standardise
from jaxlbs.corrections import naive
from jaxlbs.corrections.likelihood.advice import advice
from jaxlbs.corrections.likelihood.baseline import Details, baseline, rises
from jaxlbs.corrections.likelihood.refusals import refuse
from jaxlbs.corrections.likelihood.selection import choose
from jaxlbs.corrections.likelihood.surface import Maximum, Surface
from jaxlbs.corrections.protocol import Description
from jaxlbs.errors import ConvergenceError
from jaxlbs.execution.totals import SolverSummary
from jaxlbs.inference.bootstrap import Resampling, bootstrap
from jaxlbs.inference.estimate import by_unit, sandwich
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.options import Options
from jaxlbs.risk_sets import design_of
from jaxlbs.state import FitState
from jaxlbs.wording import listing

__all__ = ["baseline", "describe", "fit"]

_GROWTH = 3.0  # where β grows as the factor that undoes frailty, its error grows as the cube


def fit(cohort: Cohort, options: Options) -> FitState:
    refuse(cohort, options)
    plain, (data, order) = naive.fit(cohort, options), _standardised(cohort, options.r)
    best, passes, wanting = choose(Surface(data.rows, data.shared), data)
    if not best.found:
        raise ConvergenceError(
            "The likelihood has no maximum that could be found. That happens when the error is "
            "large for the number of events, or an error-prone variable has wild values. Check "
            "both, or use correction 'simex'."
        )
    at, back = best.layout.split(best.at), np.argsort(order)
    coef, slopes = (at.coef / data.unit)[back], np.exp(at.log_slope)

    def reported(moves: Floats) -> Floats:
        """From changes (P, m) of the parameters to those of β, the spline and the factor."""
        own = best.layout.split(moves)
        of_coef = own.coef / data.unit[:, None]
        height = own.height - data.centre @ of_coef
        spline = np.concatenate([height[:, None], slopes[..., None] * own.log_slope], axis=1)
        factor = best.point.factor[: len(moves)] @ moves
        return np.vstack([of_coef[back], spline.reshape(-1, moves.shape[1]), factor])

    by_row, by_error = map(reported, _sensitivities(best, data))
    q, p = len(data.shared.error), len(coef)
    by_error[-1] += best.point.factor[best.layout.size :]
    stated = np.argsort(_berkson_last(cohort))
    in_cov = by_error[:, : q * q].reshape(-1, q, q) / np.outer(data.unit[:q], data.unit[:q])
    by_error[:, : q * q] = in_cov[:, stated][:, :, stated].reshape(-1, q * q)
    estimate = sandwich(cohort, coef, by_row[:p].T, by_error[:p])
    further = by_unit(cohort, by_row[p:].T, by_error[p:])
    if options.variance == "bootstrap":
        resampling = Resampling(cohort, options.seed)
        solved = [_resampled(best, data, resampling.counts(i)) for i in range(options.resamples)]
        estimate = bootstrap(estimate, resampling, np.array(solved)[:, back], by_error[:p])
    elif options.variance != "sandwich":
        estimate = estimate.small_sample(_GROWTH * further[:, -1])
    spline = np.column_stack([at.height - data.centre @ coef[order] - cohort.offset_centre, slopes])
    shares = np.exp(np.append(0, at.logit))
    details = Details(
        place_knots(cohort.time, cohort.event, data.rows.design.stratum.argmax(axis=0)),
        spline,
        further[:, :-1].reshape(-1, *spline.shape),
        shares / shares.sum(),
    )
    estimate = dataclasses.replace(estimate, rises=rises(details, design_of(cohort)))
    solver, warnings = SolverSummary(1, 0, 0, float(passes)), tuple(advice(cohort, wanting))
    return FitState(cohort, options, estimate, solver, details, plain, warnings=warnings)


def describe(state: FitState) -> Description:
    cohort, shares, knots = state.cohort, state.details.shares, state.details.knots.shape[1]
    assert cohort.additive is not None
    modelled = [name for name in cohort.additive.variables if name not in cohort.additive.berkson]
    law = "normal"
    if len(shares) > 1:
        parts = ", ".join(f"{share:.0%}" for share in sorted(shares, reverse=True))
        law = f"a mixture of {len(shares)} normals ({parts})"
    predictors = {
        "the exact terms": cohort.x.shape[1] > len(modelled),
        "stratum": cohort.strata is not None,
        "entry time": cohort.entry is not None,
        "offset": cohort.offset is not None,
    }
    if given := [name for name, used in predictors.items() if used]:
        law += f", with a mean linear in {listing(given, spell=str)}"
    method = f"likelihood, with H a spline on {knots} knots"
    if cohort.sampling == "length-biased":
        method += "; given entry, so only the naive fit assumes stationarity"
    laws = [f"true {', '.join(modelled)}: {law}"] if modelled else []
    laws += [f"true {name}: normal about the recorded value" for name in cohort.additive.berkson]
    settings = {"correction": "likelihood", "components": len(shares), "knots": knots}
    lines = {"Correction": method, "Assumed": "; ".join(laws)}
    return Description(lines, settings, "normal error; a smooth H; a law for the true values")


def _berkson_last(cohort: Cohort) -> Indices:
    assert cohort.additive is not None
    return np.argsort(cohort.additive.is_berkson, kind="stable")


def _standardised(cohort: Cohort, r: float) -> tuple[Standardised, Indices]:
    """The data as the core takes them, and the order that their terms are in."""
    error = cohort.additive
    assert error is not None
    assert error.columns is not None
    first = _berkson_last(cohort)
    order = np.append(np.take(error.columns, first), cohort.terms_without(error.variables))
    design = core.spline_design(cohort.time, cohort.event, cohort.entry, strata=cohort.strata)
    stated = core.MeasurementError(error.cov[np.ix_(first, first)], None, error.row_scale[:, first])  # type: ignore[arg-type]
    further = {
        "berkson": len(error.berkson),
        "offset": None if cohort.offset is None else cohort.offset - cohort.offset_centre,
        "shift": error.shift.slopes[:, first] if error.shift else None,
    }
    return standardise(np, r, design, cohort.x[:, order], stated, cohort.weights, **further), order  # type: ignore[arg-type]


def _sensitivities(best: Maximum, data: Standardised) -> tuple[Floats, Floats]:
    """Each row's influence on the parameters (P, n), and their slopes in the error (P, D)."""
    size, weights = best.layout.size, data.rows.weights
    hessian, scores = best.point.hessian[:size], best.point.scores[:size]
    scores = scores - np.outer(scores.sum(axis=1), weights / weights.sum())
    inverse = np.linalg.inv(-hessian[:, :size])
    return inverse @ scores, inverse @ hessian[:, size:]


def _resampled(best: Maximum, data: Standardised, counts: Floats) -> Floats:
    """β when each row counts so many times, with the knots and the mixture's size held."""
    rows = data.rows._replace(weights=data.rows.weights * counts)
    again = Surface(rows, data.shared).maximum(best.layout, best.at)
    return best.layout.split(again.at).coef / data.unit * (1 if again.found else np.nan)
