"""Whether the strata's curves are alike.

Each stratum's events are set against those that it would have if all shared one hazard. Without
covariates or length bias those are counts, and the test is the log-rank. Otherwise a stratum's
events are the jumps of its fitted hazard, at the median covariates, times the risk of its rows. The
covariance then comes from the influences on H, which take in β, weights, clusters and any
correction.
"""

import dataclasses

import numpy as np

from jaxlbs.common.arrays import Floats
from jaxlbs.common.wording import option
from jaxlbs.errors import DataError
from jaxlbs.inference.small_sample import SmallSample
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.prediction.predictor import Predictor
from jaxlbs.state import FitState


@dataclasses.dataclass(frozen=True)
class StrataTest:
    """The test that all strata have the same curve, given the covariates.

    Attributes:
        statistic: Chi-squared on ``df`` degrees of freedom, in a large cohort.
        df: One less than the strata that can be compared.
        p_value: A small one says that the curves differ.
    """

    statistic: float
    df: int
    p_value: float


def test_strata(state: FitState) -> StrataTest:
    """`Fit.test_strata`."""
    from scipy.special import chdtrc

    cohort = state.cohort
    if len(cohort.strata_labels) < 2:
        raise DataError(f"This test compares strata. Fit with two or more, by {option('strata')}.")
    if is_log_rank(state):
        excess, cov = _log_rank(cohort)
        gaps = excess @ _whitening(cov)
        statistic = float(gaps @ gaps)
        return StrataTest(statistic, len(gaps), float(chdtrc(len(gaps), statistic)))

    excess, influence = _by_fitted_hazards(state)
    whitening = _whitening(influence.T @ influence)
    gaps = excess @ whitening
    p_value = SmallSample.of(influence @ whitening, None, None).joint_p_value(gaps)
    return StrataTest(float(gaps @ gaps), len(gaps), p_value)


def is_log_rank(state: FitState) -> bool:
    cohort = state.cohort
    independent = state.options.cluster is None and not np.ptp(cohort.weights)
    return cohort.has_product_limit and cohort.sampling != "length-biased" and independent


def _log_rank(cohort: Cohort) -> tuple[Floats, Floats]:
    """Observed less expected events in each stratum, and their hypergeometric covariance."""
    times, events = np.unique(cohort.time[cohort.event], return_counts=True)
    at_risk = _at_risk(cohort, times, np.ones(len(cohort.time)))
    total = at_risk.sum(axis=0)
    share = at_risk / total
    observed = np.bincount(cohort.stratum, cohort.event)
    spread = events * (total - events) / np.maximum(total - 1, 1)
    return observed - share @ events, np.diag(share @ spread) - (share * spread) @ share.T


def _by_fitted_hazards(state: FitState) -> tuple[Floats, Floats]:
    """The same differences, with their influences (units, strata)."""
    model = Predictor(state)
    cohort = state.cohort
    stratum = model.design.stratum
    # Any weights give a valid test. With these, each event of a stratum counts about as one.
    score = cohort.score((state.naive or state).estimate.coef) / (1 + 2 * state.options.r)
    at_risk = _at_risk(cohort, model.times, cohort.weights * np.exp(score.clip(-12, 12)))
    is_own = np.arange(len(at_risk))[:, None] == stratum
    own_size = at_risk[stratum, np.arange(len(stratum))]
    in_jumps = (is_own - at_risk / at_risk.sum(axis=0).clip(1e-300)) * own_size

    # A sum over the jumps is one over the cumulative hazards, whose weights are differences.
    goes_on = np.diff(stratum) == 0
    in_cumulative = in_jumps.copy()
    in_cumulative[:, :-1] -= in_jumps[:, 1:] * goes_on
    cumulative = model.family.cumulative(model.baseline[:-1])
    in_heights = in_cumulative * model.family.hazard(cumulative)
    influence = np.hstack([model.influence(block) for block in model.blocks(in_heights)])
    return in_cumulative @ cumulative, influence


def _at_risk(cohort: Cohort, times: Floats, weights: Floats) -> Floats:
    """(strata, times): the weight of those who entered before each time, and have not left."""
    entry = np.full(len(weights), -1.0) if cohort.entry is None else cohort.entry

    def before(values: Floats, own: np.ndarray) -> Floats:
        order = np.argsort(values[own])
        totals = np.append(0, weights[own][order].cumsum())
        return totals[np.searchsorted(values[own][order], times)]

    strata = (cohort.stratum == code for code in range(len(cohort.strata_labels)))
    return np.array([before(entry, own) - before(cohort.time, own) for own in strata])


def _whitening(cov: Floats) -> Floats:
    """The matrix that makes the differences independent. They sum to 0, so it has fewer columns."""
    sizes, directions = np.linalg.eigh(cov)
    kept = sizes > max(1e-9 * sizes.max(), 1e-12)
    if not kept.any():
        raise DataError("No two strata are at risk together at any event, so none can be compared.")
    return directions[:, kept] / np.sqrt(sizes[kept])
