"""The logarithmic family in NumPy, for work on a finished fit that should compile nothing."""

from typing import NamedTuple

import numpy as np

from jaxlbs.common.arrays import Floats


class Family(NamedTuple):
    """Λ(s) = log(1 + r·exp(s)) / r. Here s is x'β + H(t)."""

    r: float

    def cumulative(self, s: Floats) -> Floats:
        if self.r == 0:
            return np.exp(np.minimum(s, 700))
        return np.logaddexp(0, s + np.log(self.r)) / self.r

    def hazard(self, cumulative: Floats) -> Floats:
        """The derivative of Λ, where Λ has this value."""
        return cumulative if self.r == 0 else -np.expm1(-self.r * cumulative) / self.r

    def inverse(self, cumulative: Floats) -> Floats:
        """The inverse of Λ."""
        with np.errstate(divide="ignore"):
            return self.r * cumulative + np.log(self.hazard(cumulative))

    def survival(self, s: Floats) -> Floats:
        return np.exp(-self.cumulative(s))
