"""Multiplier resampling: copies of an estimate's error, as its influences times normals."""

import numpy as np

from jaxlbs.common.arrays import Floats
from jaxlbs.common.constants import Stream
from jaxlbs.inference.small_sample import MAX_LEVERAGE

_GROUPS = 4096


class Multipliers:
    """One set of multipliers, so that copies made by separate calls keep their joint law.

    Beyond 4,096 independent units, the units are first added up in that many random groups, with
    random signs. That keeps covariances in expectation, and bounds time and memory.

    Attributes:
        group, sign: (units,).
        of_coef: (p, groups), the condensed influences on β.
        leverage: Each group's share of them. A fit shrinks the influences of those it leans on.
    """

    def __init__(self, of_coef: Floats, resamples: int, seed: int) -> None:
        units = len(of_coef)
        generator = np.random.default_rng([seed, Stream.MULTIPLIERS])
        self._normals = generator.standard_normal((min(units, _GROUPS), resamples), np.float32)
        self.group = np.arange(units)
        self.sign = np.ones(units)
        if units > _GROUPS:
            self.group = generator.permutation(units) % _GROUPS
            self.sign = generator.choice([-1.0, 1.0], units)
        self.of_coef = self.condense(of_coef)
        shares = np.sum(np.linalg.qr(self.of_coef.T)[0] ** 2, axis=1)
        self.leverage = np.minimum(shares, MAX_LEVERAGE)

    def condense(self, influence: Floats) -> Floats:
        """The influences (units, m) of m estimates, as (m, at most 4,096)."""
        if len(self.group) <= _GROUPS:
            return influence.T
        return np.array([np.bincount(self.group, self.sign * column) for column in influence.T])

    def copies(self, condensed: Floats) -> Floats:
        """(m, resamples) errors, from m condensed influences."""
        size = np.abs(condensed).max(axis=1, keepdims=True).clip(1e-300)
        return (condensed / size).astype(np.float32) @ self._normals * size
