"""What a user should know before trusting a fit. Each function returns warnings as text."""

import numpy as np

from jaxlbs.execution.failures import huge_coefficients
from jaxlbs.execution.refits import SolverSummary
from jaxlbs.results.analysis import Analysis
from jaxlbs.results.estimate import Estimate
from jaxlbs.results.stationarity import Stationarity


def about_cohort(analysis: Analysis, test: Stationarity | None) -> list[str]:
    """Doubts that hold whatever the correction."""
    doubts = list(analysis.cohort.notes)
    if analysis.options.estimator == "as-printed":
        doubts.append(
            "The as-printed estimator is biased even in large samples, and is kept only for "
            "comparison with the paper. Use estimator 'weighted' or 'composite'."
        )
    if test is not None and test.p_value < 0.05:
        doubts.append(
            f"Stationarity is rejected (z = {test.z:.2f}, p = {test.p_value:.2g}): the cohort "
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
    return doubts
