"""Intervals for cohorts too small, or corrections too curved, for the plain sandwich.

Three things spoil it. A unit pulls the fit towards itself, which hides part of its influence. A
variance that rests on a few large influences is itself uncertain. And a correction that multiplies
the naive fit has a standard error that grows with the estimate.
"""

from typing import NamedTuple

import numpy as np

from jaxlbs.arrays import Floats


class SmallSample(NamedTuple):
    """How to read the standard errors of p estimates.

    Were one larger by d, its influences would be ``influence + d·factor``. The distance between
    two values is the integral of 1 / se, and has a t law on Satterthwaite's degrees of freedom.
    """

    influence: Floats  # (units, p)
    factor: Floats  # (units,)

    @classmethod
    def of(cls, influence: Floats, of_factor: Floats | None) -> "SmallSample":
        """Each unit's influence over √(1 - leverage), its leverage being its share of the sandwich.

        Args:
            of_factor: (units,), the influences on the logarithm of a factor common to all of β.
        """
        left, sizes, _ = np.linalg.svd(influence / np.linalg.norm(influence, axis=0), False)
        leverage = np.sum(left[:, sizes > 1e-6 * sizes[0]] ** 2, axis=1)
        inflation = 1 / np.sqrt(np.maximum(1 - leverage, 1 / len(influence)))
        factor = inflation * (0 if of_factor is None else of_factor)
        return cls(influence * inflation[:, None], factor)

    @property
    def df(self) -> Floats:
        return degrees_of_freedom(self.influence**2 / np.sum(self.influence**2, axis=0))

    def contrasts(self, matrix: Floats) -> "SmallSample":
        return self._replace(influence=self.influence @ matrix.T)

    def interval(self, coef: Floats, level: float) -> tuple[Floats, Floats]:
        from scipy.special import stdtrit

        se, rate = np.linalg.norm(self.influence, axis=0), self._rate
        angle = np.minimum(stdtrit(self.df, (1 + level) / 2) * rate, 300)
        tilt = np.clip(self.factor @ self.influence / (rate * se), -1, 1)
        up, down = np.expm1(angle), np.expm1(-angle)
        lower = coef + se / (2 * rate) * ((1 + tilt) * down - (1 - tilt) * up)
        return lower, coef + se / (2 * rate) * ((1 + tilt) * up - (1 - tilt) * down)

    def p_value(self, gap: Floats) -> Floats:
        """One less the level at which each interval reaches this far below its estimate."""
        from scipy.special import stdtr

        return 2 * stdtr(self.df, -self._distance(gap))

    def joint_p_value(self, gap: Floats) -> float:
        """That of all the gaps at once: an F test, from the contrast that departs most."""
        from scipy.special import fdtrc

        whitened, triangle = np.linalg.qr(self.influence)
        worst = np.linalg.solve(triangle, np.linalg.solve(triangle.T, gap))[None]
        if not worst.any():
            return 1.0
        (distance,), size = self.contrasts(worst)._distance(worst @ gap), len(gap)
        df = degrees_of_freedom(np.sum(whitened**2, axis=1), size)
        return float(fdtrc(size, df, distance**2 / size))

    @property
    def _rate(self) -> float:
        return float(self.factor @ self.factor + 1e-30) ** 0.5

    def _distance(self, gap: Floats) -> Floats:
        here, there = self.influence, self.influence - np.outer(self.factor, gap)
        both = np.linalg.norm(here, axis=0) + np.linalg.norm(there, axis=0)
        return 2 * np.arctanh(np.minimum(self._rate * np.abs(gap) / both, 1 - 1e-16)) / self._rate


def degrees_of_freedom(shares: Floats, size: int = 1) -> Floats:
    """Satterthwaite's, from each unit's share (units, ...) of the covariance of ``size`` values."""
    units, entries = max(len(shares), 2), size * (size + 1)
    return entries / np.maximum(np.sum(shares**2, axis=0) - size / units, entries / (units - 1))
