"""What a user should know before trusting a fit. Each function returns warnings as text."""

import numpy as np

from jaxlbs.core.extrapolation import LARGEST_ERROR_SHARE, error_share
from jaxlbs.execution.failures import huge_coefficients
from jaxlbs.execution.refits import SolverSummary
from jaxlbs.results.analysis import Analysis
from jaxlbs.results.dilution import Dilution
from jaxlbs.results.estimate import Estimate
from jaxlbs.results.extrapolants import value_at
from jaxlbs.results.stationarity import Stationarity

_GAP = 0.5  # in standard errors: a bias this large takes a 95% interval's coverage down to 92%


def about_cohort(analysis: Analysis, test: Stationarity | None) -> list[str]:
    """Doubts that hold whatever the correction."""
    doubts = list(analysis.cohort.notes)
    if analysis.options.estimator == "as-printed":
        doubts.append(
            "The as-printed estimator is biased even in large samples, and is kept only for "
            "comparison with the paper. Use estimator 'weighted' or 'composite'."
        )
    if test is not None and test.p_value < 0.05:
        p_value = f"= {test.p_value:.3f}" if test.p_value >= 1e-3 else "< 0.001"
        doubts.append(
            f"Stationarity is rejected (z = {test.z:.2f}, p {p_value}): the cohort "
            'is not length-biased, so this fit is biased. Use sampling="left-truncated".'
        )
    return doubts


def about_estimate(analysis: Analysis, estimate: Estimate) -> list[str]:
    """Doubts about one estimate."""
    doubts = [*estimate.notes, *huge_coefficients(analysis.space, estimate.coef)]
    solves = SolverSummary.of(analysis.curve.tally.sum(axis=0))
    if solves.failed:
        doubts.append(
            f"{solves.failed} of {solves.replicates} SIMEX replicates have no finite root, even on "
            "the safe solver, and are left out. The correction may be biased; use fewer terms or "
            "lower `zetas`."
        )
    if estimate.monte_carlo is not None and (estimate.monte_carlo > estimate.se / 4).any():
        share = np.max(estimate.monte_carlo / estimate.se)
        doubts.append(
            f"The Monte Carlo error is up to {share:.0%} of a standard error, so another seed "
            "would give other estimates. Raise `draws`."
        )
    return doubts + _about_extrapolant(analysis, estimate)


def _about_extrapolant(analysis: Analysis, estimate: Estimate) -> list[str]:
    """Every extrapolant is held against "auto", and that against the rational one."""
    if len(analysis.draws.zetas) < 3:
        return []
    doubts, chosen = [], analysis.options.extrapolant
    dilution = Dilution.of(analysis.cohort)
    other = "rational" if chosen == "auto" else "auto"
    found = value_at(analysis, other, analysis.curve.values, dilution)
    gaps = np.abs(found - estimate.coef) / estimate.se
    if gaps.max() > _GAP:
        j = int(np.argmax(gaps))
        advice = (
            "Treat the size of the correction as uncertain, and report both."
            if chosen == "auto"
            else "The correction may fall short, and its intervals miss. Prefer extrapolant "
            "'auto': --extrapolant auto, or fit.with_extrapolant('auto'), which needs no refit."
        )
        doubts.append(
            f"The extrapolants disagree: {analysis.cohort.terms.names[j]!r} is "
            f"{estimate.coef[j]:.3g} here and {found[j]:.3g} with {other!r}, {gaps[j]:.1f} "
            f"standard errors apart. {advice}"
        )
    share = 0.0 if dilution is None else error_share(*dilution.covariances())
    if share > LARGEST_ERROR_SHARE:
        doubts.append(
            f"The stated error is {share:.0%} of the variance of a term, given the others. No "
            "extrapolant is reliable so far from the data. Check the size of the error, or drop "
            "a term that is closely correlated with an error-prone one."
        )
    return doubts
