"""The logarithmic family in NumPy, for work on a finished fit that should compile nothing."""

from typing import NamedTuple

import numpy as np

from jaxlbs.inputs.cohort import Floats


class Family(NamedTuple):
    """Λ(s) = log(1 + r·exp(s)) / r. A *level* is a value of s, such as x'β + H(t)."""

    r: float

    def cumulative(self, level: Floats) -> Floats:
        if self.r == 0:
            return np.exp(np.minimum(level, 700))
        return np.logaddexp(0, level + np.log(self.r)) / self.r

    def hazard(self, cumulative: Floats) -> Floats:
        """The derivative of Λ, where Λ has this value."""
        return cumulative if self.r == 0 else -np.expm1(-self.r * cumulative) / self.r

    def level(self, cumulative: Floats) -> Floats:
        """The inverse of Λ."""
        with np.errstate(divide="ignore"):
            return self.r * cumulative + np.log(self.hazard(cumulative))

    def survival(self, level: Floats) -> Floats:
        return np.exp(-self.cumulative(level))

    def survival_slope(self, level: Floats) -> Floats:
        cumulative = self.cumulative(level)
        return -np.exp(-cumulative) * self.hazard(cumulative)
