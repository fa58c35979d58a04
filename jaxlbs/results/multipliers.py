"""Multiplier resampling: copies of an estimate's error, from its influences with random signs."""

import numpy as np

from jaxlbs.inputs.cohort import Floats

_GROUPS = 4096
_STREAM = 3  # apart from the streams of the bootstrap and of misclassification


class Multipliers:
    """One set of signs, so that copies made by separate calls keep their joint law.

    Beyond 4,096 independent units, the units are first added up in that many random groups, each
    with a sign of its own. That keeps covariances in expectation, and bounds time and memory.
    """

    def __init__(self, units: int, resamples: int, seed: int) -> None:
        generator = np.random.default_rng([seed, _STREAM])
        self._signs = (
            2 * generator.integers(2, size=(resamples, min(units, _GROUPS)), dtype="i1") - 1
        )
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
        blocks = np.split(self._signs, range(1000, len(self._signs), 1000))
        return np.hstack([condensed @ block.T.astype(float) for block in blocks])
