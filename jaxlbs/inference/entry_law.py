"""The test that entry does not depend on the covariates in the population.

Among those who are sampled it always does, since the frail must enter early. But given that a
subject has entered by time a and is still followed after it, the chance of surviving to a cancels.
So if the law of entry is one for all, whoever enters at a is a random one of those at risk just
after. This is the score test of that, in reverse time, with a robust variance.

It takes follow-up after entry to be censored alike for all.
"""

import numpy as np

from jaxlbs.common.arrays import Floats
from jaxlbs.execution.risk_sets import exposures, totals
from jaxlbs.inference.estimate import by_unit
from jaxlbs.inputs.cohort import Cohort

_MOST_STRATA = 20  # these count as covariates; more would dilute the test


def entry_p_value(cohort: Cohort) -> float:
    """For a cohort with one row a subject. It is 1 if there is nothing to test."""
    from scipy.special import chdtrc

    commonest = np.argsort(-np.bincount(cohort.stratum), kind="stable")[1:_MOST_STRATA]
    x = np.hstack([cohort.centred, cohort.stratum[:, None] == commonest])
    if cohort.entry is None or not x.size:
        return 1.0
    own = cohort.entry < cohort.time
    residuals = np.zeros_like(x)
    residuals[own] = _residuals(cohort.entry[own], cohort.time[own], x[own], cohort.weights[own])
    spread = np.maximum(x.std(axis=0), 1e-300) * np.linalg.norm(cohort.weights)
    directions, sizes, _ = np.linalg.svd(by_unit(cohort, residuals / spread), full_matrices=False)
    varying = directions[:, sizes > 1e-8]
    if not varying.size:
        return 1.0
    return float(chdtrc(varying.shape[1], np.sum(varying.sum(axis=0) ** 2)))


def _residuals(entry: Floats, time: Floats, x: Floats, weights: Floats) -> Floats:
    """Score residuals (n, p). A row is at risk at the entry times from its own to its exit."""
    entries, start = np.unique(entry, return_inverse=True)
    stop = np.searchsorted(entries, time)
    sums = totals(start, stop, len(entries), np.vstack([weights, weights * x.T]))
    means = sums[1:] / sums[0]
    rates = np.bincount(start, weights) / sums[0]
    expected = exposures(start, stop, np.vstack([rates, rates * means]))
    return (weights * (x.T - means[:, start] - (x.T * expected[0] - expected[1:]))).T
