"""Multiplier resampling: copies of an estimate's error, as its influences times normals."""

import numpy as np

from jaxlbs.inputs.cohort import Floats

_GROUPS = 4096
_MAX_LEVERAGE = 0.75
_STREAM = 3  # apart from the streams of the bootstrap and of misclassification


class Multipliers:
    """One set of multipliers, so that copies made by separate calls keep their joint law.

    Beyond 4,096 independent units, the units are first added up in that many random groups, with
    random signs. That keeps covariances in expectation, and bounds time and memory.

    Attributes:
        of_coef: (p, groups), the condensed influences on β.
        leverage: Each group's share of them. A fit shrinks the influences of those it leans on.
    """

    def __init__(self, of_coef: Floats, resamples: int, seed: int) -> None:
        units = len(of_coef)
        generator = np.random.default_rng([seed, _STREAM])
        self._normals = generator.standard_normal((min(units, _GROUPS), resamples), np.float32)
        self._grouping = None
        if units > _GROUPS:
            self._grouping = (
                generator.permutation(units) % _GROUPS,
                generator.choice([-1, 1], units),
            )
        self.of_coef = np.array([self.condense(column) for column in of_coef.T])
        shares = np.sum(np.linalg.qr(self.of_coef.T)[0] ** 2, axis=1)
        self.leverage = np.minimum(shares, _MAX_LEVERAGE)

    def condense(self, influence: Floats) -> Floats:
        """One estimate's influences (units,), in at most 4,096 numbers."""
        if self._grouping is None:
            return influence
        group, sign = self._grouping
        return np.asarray(np.bincount(group, sign * influence), float)

    def copies(self, condensed: Floats) -> Floats:
        """(m, resamples) errors, from m condensed influences."""
        size = np.abs(condensed).max(axis=1, keepdims=True).clip(1e-300)
        return (condensed / size).astype(np.float32) @ self._normals * size
