"""The covariances of the terms and of their errors, which the "auto" extrapolant works from."""

import dataclasses
from typing import Self

import numpy as np

from jaxlbs.common.arrays import Floats
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.formula.checks import centred


@dataclasses.dataclass(frozen=True)
class Dilution:
    """The rows from which those covariances are taken."""

    share: Floats  # (n,), each row's share of the weight
    centred: Floats  # (n, p), the terms less their means in each stratum
    columns: tuple[int, ...]  # the error-prone terms
    scale: Floats  # (n, q), each row's multiple of the errors, less what the strata's means absorb
    raw_cov: Floats  # (q, q), the covariance of the errors before that
    shift: Floats  # (n, q, d), the slopes of any `Shift`

    @classmethod
    def of(
        cls, cohort: Cohort, counts: Floats | float = 1.0, change: Floats | None = None
    ) -> Self | None:
        """None unless the errors add to the terms themselves.

        Args:
            counts, change: A resample's count of each row, and its change of the error.
        """
        additive = cohort.additive
        n = len(cohort.x)
        if additive is None or additive.columns is None or cohort.misclassified:
            return None
        further_strata = cohort.stratum.max()
        scale = additive.row_scale * np.sqrt(1 - further_strata / n)
        share = cohort.moment_weights * counts / np.sum(cohort.moment_weights * counts)
        x = cohort.x
        cov = additive.cov
        shift = additive.shift.slopes if additive.shift else np.zeros((*scale.shape, 0))
        if change is not None:
            x = x.copy()
            cov = cov + change[: cov.size].reshape(cov.shape)
            x[:, additive.columns] += shift @ change[cov.size :]
        return cls(share, centred(x, cohort.strata, share), additive.columns, scale, cov, shift)

    def covariances(self) -> tuple[Floats, Floats]:
        """Those of the terms and of their errors, each (p, p)."""
        cov = (self.centred.T * self.share) @ self.centred
        error_cov = np.zeros_like(cov)
        error_cov[np.ix_(self.columns, self.columns)] = self.raw_cov * self._mean_scale()
        return cov, error_cov

    def pull_back(self, cov_slope: Floats, error_slope: Floats) -> tuple[Floats, Floats]:
        """Influences (n, m) and the slope (m, D) in the error, from slopes in the two."""
        error_slope = error_slope[:, self.columns][:, :, self.columns]
        forms = [
            np.sum(self.centred @ first * self.centred, axis=1)
            + np.sum(self.scale @ (second * self.raw_cov) * self.scale, axis=1)
            for first, second in zip(cov_slope, error_slope, strict=True)
        ]
        by_row = np.transpose(forms)
        moved = np.tensordot(self.centred.T * self.share, self.shift, 1)
        in_shift = np.tensordot((cov_slope + cov_slope.swapaxes(1, 2))[:, :, self.columns], moved)
        in_cov = (error_slope * self._mean_scale()).reshape(len(in_shift), -1)
        return self.share[:, None] * (by_row - self.share @ by_row), np.hstack([in_cov, in_shift])

    def _mean_scale(self) -> Floats:
        return (self.scale.T * self.share) @ self.scale
