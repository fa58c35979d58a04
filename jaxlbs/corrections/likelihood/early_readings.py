"""What each subject's first few readings of a marker show, before survival has selected among them.

The search starts from that, and it decides whether the levels may be skewed.
"""

from typing import NamedTuple

import numpy as np

from jaxlbs.common.arrays import AnyArray, Floats, Indices

_EARLY = 3
_LEAST_RELIABILITY = 0.05
# Taken as normal, skewed levels move β by about so many standard errors, for each unit of the
# product in `EarlyReadings.skew_matters`. It held in simulations at reliabilities of 0.4 and 0.8.
_BIAS = 0.18
_TOLERATED = 1 / 3


class EarlyReadings(NamedTuple):
    """Of one marker. The last two are of the subjects' means, about their regression.

    Attributes:
        reliability: The share of their variance that is not error.
        z: Their skewness, over its standard error.
    """

    level_sd: float
    error_sd: float
    reliability: float
    z: float

    @property
    def skew_matters(self) -> bool:
        """Whether any skew that the readings do not rule out would move β noticeably.

        Error hides the skew of the levels, and also makes the fit lean more on their law.
        """
        product = (abs(self.z) + 2) * (1 - self.reliability) / self.reliability**1.5
        return _BIAS * product > _TOLERATED


def early_readings(
    whose: Indices, values: Floats, predictors: AnyArray, weights: AnyArray, error_var: float
) -> EarlyReadings:
    """From readings in standard units, in order of subject and time.

    Args:
        predictors, weights: (k, subjects) and (subjects,).
        error_var: As it is stated, or else 0.
    """
    read, first, subject = np.unique(whose, return_index=True, return_inverse=True)
    is_early = np.arange(len(whose)) - first[subject] < _EARLY
    subject = subject[is_early]
    values = values[is_early]
    counts = np.bincount(subject)
    means = np.bincount(subject, values) / counts
    error_var = error_var or np.sum((values - means[subject]) ** 2) / np.sum(counts - 1)

    share = weights[read] / weights[read].sum()
    regressors = predictors[:, read]
    coef = np.linalg.lstsq((regressors * share**0.5).T, means * share**0.5, rcond=None)[0]
    residual = means - coef @ regressors
    variance = share @ residual**2 + 1e-6
    reliability = max(1 - error_var * (share @ (1 / counts)) / variance, _LEAST_RELIABILITY)
    skewness = share @ residual**3 / variance**1.5
    return EarlyReadings(
        level_sd=np.sqrt(reliability * variance),
        error_sd=np.sqrt(error_var + 1e-6),
        reliability=reliability,
        z=skewness / np.sqrt(6 * share @ share),
    )
