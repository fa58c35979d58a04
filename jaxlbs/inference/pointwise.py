"""How many standard errors an interval must reach, for anything computed from a fit.

The sandwich runs short in two ways. A fit shrinks the influences of the units that it leans on, so
each is divided by 1 - leverage (HC3). And a variance that rests on a few units is uncertain, so
the quantile is that of a t law on Satterthwaite's degrees of freedom. Both fade as cohorts grow,
except where few rows speak, as at the first events.
"""

import numpy as np

from jaxlbs.common.arrays import Floats, Indices
from jaxlbs.inference.estimate import Estimate
from jaxlbs.inference.small_sample import degrees_of_freedom, skewed
from jaxlbs.options import check_level

_HEAVY = 256


class Pointwise:
    """Intervals at one level.

    Attributes:
        factor: (units,), that of the estimate's `SmallSample`; zeros if it has none.
    """

    def __init__(self, estimate: Estimate, level: float) -> None:
        check_level(level)
        of_coef = estimate.influence
        reference = estimate.reference
        self.factor = (
            np.zeros(len(of_coef)) if reference is None else reference.factor[: len(of_coef)]
        )
        self._level = level
        self._leverage = estimate.leverage

    def heaviest(self, *influences: Floats) -> Indices:
        """(256, m): for each column of the influences (units, m), the units that matter most.

        Both corrections come almost wholly from these, which bounds the work for many new rows.
        """
        units, columns = np.broadcast_shapes(*(own.shape for own in influences))
        if units <= _HEAVY:
            return np.broadcast_to(np.arange(units)[:, None], (units, columns))
        heavy = []
        for column in zip(*(own.T for own in np.broadcast_arrays(*influences)), strict=True):
            weight = self._leverage + sum(_shares(own, own @ own) for own in column)
            heavy.append(np.argpartition(weight, -_HEAVY)[-_HEAVY:].copy())
        return np.transpose(heavy)

    def reach(self, influence: Floats, se: Floats, units: Indices | slice = slice(None)) -> Floats:
        """The half-widths for standard errors (m,) or (t, m), from units (k,) or (k, t)."""
        from scipy.special import stdtrit

        shares = _shares(influence, se**2)
        excess = (1 - self._leverage[units].T) ** -2 - 1
        widening = 1 + (excess[..., None, :] @ shares.swapaxes(0, -2))[..., 0, :]
        df = degrees_of_freedom(shares, units=len(self._leverage))
        return stdtrit(df, (1 + self._level) / 2) * np.sqrt(widening) * se

    def limits(self, values: Floats, influence: Floats) -> tuple[Floats, Floats]:
        """The lower and upper limits of values (m,), from their influences (units, m)."""
        se = np.linalg.norm(influence, axis=0)
        below, above = self.sides(self.reach(influence, se), se, self.factor @ influence)
        return values - below, values + above

    def sides(self, reach: Floats, se: Floats, with_factor: Floats) -> Floats:
        """A half-width, pointwise or a band's, as the reach below and above (2, ...).

        They differ as those of β do, by the covariance ``with_factor``.
        """
        unit = np.where(se > 0, se, np.inf)
        return skewed(self.factor, reach / unit, with_factor / unit) * se


def _shares(influence: Floats, variance: Floats) -> Floats:
    return np.minimum(influence**2 / np.where(variance > 0, variance, np.inf), 1)
