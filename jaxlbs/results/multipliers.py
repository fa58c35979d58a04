"""Multiplier resampling: copies of an estimate's error, as its influences times normals."""

import numpy as np

from jaxlbs.inputs.cohort import Floats

_GROUPS = 4096
_STREAM = 3  # apart from the streams of the bootstrap and of misclassification


class Multipliers:
    """One set of multipliers, so that copies made by separate calls keep their joint law.

    Beyond 4,096 independent units, the units are first added up in that many random groups, with
    random signs. That keeps covariances in expectation, and bounds time and memory.
    """

    def __init__(self, units: int, resamples: int, seed: int) -> None:
        generator = np.random.default_rng([seed, _STREAM])
        self._normals = generator.standard_normal((min(units, _GROUPS), resamples), np.float32)
        self._grouping = None
        if units > _GROUPS:
            self._grouping = (
                generator.permutation(units) % _GROUPS,
                generator.choice([-1, 1], units),
            )

    def condense(self, influence: Floats) -> Floats:
        """One estimate's influences (units,), in at most 4,096 numbers."""
        if self._grouping is None:
            return influence
        group, sign = self._grouping
        return np.bincount(group, sign * influence)

    def copies(self, condensed: Floats) -> Floats:
        """(m, resamples) errors, from m condensed influences."""
        size = np.abs(condensed).max(axis=1, keepdims=True).clip(1e-300)
        return (condensed / size).astype(np.float32) @ self._normals * size
