"""Intervals for cohorts too small, or corrections too curved, for the plain sandwich.

Three things spoil it. A unit pulls the fit towards itself, which hides part of its influence. A
variance that rests on a few large influences is itself uncertain. And a correction that multiplies
the naive fit has a standard error that grows with the estimate.

The first two are read from the influences. The adjusted variance holds them within what the
design allows: see `support`.
"""

import dataclasses
import functools

import numpy as np

from jaxlbs.common.arrays import Floats
from jaxlbs.common.regression import triangle
from jaxlbs.inference.support import Support

_MOST_SHARE = 0.4  # of a leverage that is known by the influences alone
MAX_LEVERAGE = 0.75
_FEWEST_DF = 15  # large influences alone cannot bring a t law below this, or below √units


@dataclasses.dataclass(frozen=True)
class SmallSample:
    """How to read the standard errors of p estimates.

    Were one larger by d, its influences would be ``influence + d·factor``. The distance between
    two values is the integral of 1 / se, and has a t law on Satterthwaite's degrees of freedom.
    """

    influence: Floats  # (units, p), and then any shortfall
    factor: Floats  # (units,), and then zeros
    support: Support | None = None

    @classmethod
    def of(
        cls, influence: Floats, of_factor: Floats | None, support: Support | None
    ) -> "SmallSample":
        """Each unit's influence over √(1 - leverage), its leverage being its share of the sandwich.

        Args:
            of_factor: (units,), the influences on the logarithm of a factor common to all of β.
        """
        shares = leverage(influence)
        if support is not None:
            by_design = support.cluster_leverage(len(shares)).clip(max=MAX_LEVERAGE)
            shares = np.maximum(shares.clip(max=_MOST_SHARE), by_design)
        inflation = 1 / np.sqrt(np.maximum(1 - shares, 1 / len(influence)))
        influence = influence * inflation[:, None]
        factor = inflation * (0 if of_factor is None else of_factor)
        if support is not None and len(more := support.shortfall(influence)):
            influence = np.vstack([influence, more])
            factor = np.pad(factor, (0, len(more)))
        return cls(influence, factor, support)

    @functools.cached_property
    def se(self) -> Floats:
        return np.sqrt(np.einsum("ij,ij->j", self.influence, self.influence))

    @functools.cached_property
    def df(self) -> Floats:
        shares = self.influence / self.se
        found = degrees_of_freedom(np.square(shares, out=shares))
        if self.support is None:
            return found
        fewest = max(_FEWEST_DF, np.sqrt(len(self.influence)))
        return np.minimum(np.maximum(found, fewest), self.support.df)

    def contrasts(self, matrix: Floats) -> "SmallSample":
        support = self.support and self.support.contrasts(matrix)
        return SmallSample(self.influence @ matrix.T, self.factor, support)

    def interval(self, coef: Floats, level: float) -> tuple[Floats, Floats]:
        from scipy.special import stdtrit

        se = self.se
        multiple = stdtrit(self.df, (1 + level) / 2)
        below, above = skewed(self.factor, multiple, self.factor @ self.influence / se) * se
        return coef - below, coef + above

    def p_value(self, gap: Floats) -> Floats:
        """One less the level at which each interval reaches this far below its estimate."""
        from scipy.special import stdtr

        return 2 * stdtr(self.df, -self._distance(gap))

    def joint_p_value(self, gap: Floats) -> float:
        """That of all the gaps at once: an F test, from the contrast that departs most."""
        from scipy.special import fdtrc

        upper = triangle(self.influence)
        worst = np.linalg.solve(upper, np.linalg.solve(upper.T, gap))[None]
        if not worst.any():
            return 1.0
        of_worst = self.contrasts(worst)
        (distance,) = of_worst._distance(worst @ gap)
        size = len(gap)
        if self.support is None:
            whitened = np.linalg.qr(self.influence)[0]
            df = degrees_of_freedom(np.sum(whitened**2, axis=1), size)
            return float(fdtrc(size, df, distance**2 / size))
        most = of_worst.df.item()
        left = max(most - size + 1, 1)  # Hotelling's
        return float(fdtrc(size, left, distance**2 / size * left / most))

    def _distance(self, gap: Floats) -> Floats:
        there = np.outer(self.factor, gap)
        there -= self.influence
        both = self.se + np.sqrt(np.einsum("ij,ij->j", there, there))
        rate = _rate(self.factor)
        return 2 * np.arctanh(np.minimum(rate * np.abs(gap) / both, 1 - 1e-16)) / rate


def skewed(factor: Floats, multiple: Floats, growth: Floats) -> Floats:
    """How many of its own standard errors lie within this distance (2, ...) below and above.

    Args:
        growth: The covariance of the estimate with the factor, over the estimate's standard error.
    """
    rate = _rate(factor)
    angle = np.minimum(multiple * rate, 300)
    tilt = np.clip(growth / rate, -1, 1)
    up = np.expm1(angle)
    down = -np.expm1(-angle)
    both = [(1 + tilt) * down + (1 - tilt) * up, (1 + tilt) * up + (1 - tilt) * down]
    return np.stack(both) / (2 * rate)


def _rate(factor: Floats) -> float:
    return float(factor @ factor + 1e-30) ** 0.5


def leverage(influence: Floats) -> Floats:
    """Each unit's share of the sandwich, summed over its directions."""
    upper = triangle(influence)
    lengths = np.linalg.norm(upper, axis=0)
    _, sizes, directions = np.linalg.svd(upper / lengths, False)
    kept = sizes > 1e-6 * sizes.max(initial=0)
    left = influence @ (directions[kept] / lengths / sizes[kept, None]).T
    return np.einsum("ij,ij->i", left, left)


def degrees_of_freedom(shares: Floats, size: int = 1, units: int = 0) -> Floats:
    """Satterthwaite's, from each unit's share (units, ...) of the covariance of ``size`` values.

    Given the number of ``units``, those with a negligible share may be left out.
    """
    units = max(units, len(shares), 2)
    entries = size * (size + 1)
    squares = np.einsum("i...,i...->...", shares, shares)
    return entries / np.maximum(squares - size / units, entries / (units - 1))
