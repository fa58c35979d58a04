"""Intervals for cohorts too small, or corrections too curved, for the plain sandwich.

Three things spoil it. A unit pulls the fit towards itself, which hides part of its influence. A
variance that rests on a few large influences is itself uncertain. And a correction that multiplies
the naive fit has a standard error that grows with the estimate.
"""

from typing import NamedTuple

import numpy as np

from jaxlbs.inputs.cohort import Floats


class Reference(NamedTuple):
    """How to read a standard error. Each field is (p,).

    Were a coefficient larger by d, its variance would be ``se² + 2·lean·d + growth·d²``. The
    distance between two values is the integral of 1 / se, and has a t law on ``df``.
    """

    df: Floats
    lean: Floats
    growth: Floats

    def interval(self, coef: Floats, se: Floats, level: float) -> tuple[Floats, Floats]:
        from scipy.special import stdtrit

        rate = np.sqrt(self.growth + 1e-30)
        angle = np.minimum(stdtrit(self.df, (1 + level) / 2) * rate, 300)
        tilt = np.clip(self.lean / (rate * se), -1, 1)
        up, down = np.expm1(angle), np.expm1(-angle)
        lower = coef + se / (2 * rate) * ((1 + tilt) * down - (1 - tilt) * up)
        return lower, coef + se / (2 * rate) * ((1 + tilt) * up - (1 - tilt) * down)

    def p_value(self, coef: Floats, se: Floats) -> Floats:
        """One less the level at which the interval reaches 0."""
        from scipy.special import stdtr

        rate = np.sqrt(self.growth + 1e-30)
        at_zero = np.sqrt(np.maximum(se**2 - 2 * self.lean * coef + self.growth * coef**2, 0))
        ratio = np.minimum(rate * np.abs(coef) / (se + at_zero), 1 - 1e-16)
        return 2 * stdtr(self.df, -2 * np.arctanh(ratio) / rate)


def small_sample(influence: Floats, of_factor: Floats | None) -> tuple[Floats, Reference]:
    """The covariance and its reference, from the influences (units, p).

    Each unit's influence is divided by √(1 - leverage), its leverage being its share of the
    sandwich. The degrees of freedom are Satterthwaite's, from the spread of the squares.

    Args:
        of_factor: (units,), the influences on the logarithm of a factor common to all of β.
    """
    units = len(influence)
    left, sizes, _ = np.linalg.svd(influence / np.linalg.norm(influence, axis=0), False)
    leverage = np.sum(left[:, sizes > 1e-6 * sizes[0]] ** 2, axis=1)
    inflation = 1 / np.sqrt(np.maximum(1 - leverage, 1 / units))
    inflated = influence * inflation[:, None]
    shares = inflated**2 / np.sum(inflated**2, axis=0)
    df = 2 / np.maximum(np.sum(shares**2, axis=0) - 1 / units, 2 / (units - 1))
    factor = np.zeros(units) if of_factor is None else of_factor * inflation
    return inflated.T @ inflated, Reference(
        df, factor @ inflated, np.full_like(df, factor @ factor)
    )


def size_influence(coef: Floats, influence: Floats, cov: Floats) -> Floats:
    """The influences on log √(1 + β'·cov·β): the size of β, unless β is near 0."""
    return influence @ (cov @ coef) / (1 + coef @ cov @ coef)
