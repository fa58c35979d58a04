"""H after the likelihood: Breslow's steps, with each row's expected relative risk.

As the error vanishes that risk is exp(x'β) under PH, so the curves become those of a Cox fit. The
slopes of H and its influences are this one function's derivatives, by autodiff.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlbs.common.arrays import AnyArray
from jaxlbs.core.platform import on_cpu
from jaxlbs.core.sums import net_totals, previous, recurrence, running_sum


class RiskSets(NamedTuple):
    """Row i is at risk at the K event times with ``start ≤ position < stop``.

    Attributes:
        stratum: (K,), that of each event time. Times that only fill a shape repeat the last.
        events, risk: (n,), each row's event flag and its relative risk, both times its weight.
    """

    stratum: AnyArray
    start: AnyArray
    stop: AnyArray
    events: AnyArray
    risk: AnyArray

    def reweighted(self, weights: AnyArray, relative_risk: AnyArray | float = 1.0) -> "RiskSets":
        return self._replace(events=self.events * weights, risk=self.risk * weights * relative_risk)

    def cumulative(self) -> Array:
        """exp(H) at each event time: the running sum of the events over the summed risk."""
        parallel = not on_cpu()
        slots = len(self.stratum) + 1
        start, stop, risk = map(jnp.asarray, (self.start, self.stop, self.risk))
        # The sum runs backwards, adding exits and taking away entries, so late sets stay exact.
        change = net_totals(slots, risk, stop, start, parallel=parallel)
        at_risk = running_sum(change[1:], parallel=parallel, reverse=True)
        events = net_totals(slots, jnp.asarray(self.events), stop, None, parallel=parallel)[1:]
        jumps = events / jnp.where(events > 0, at_risk, 1)
        goes_on = previous(jnp.asarray(self.stratum)) == self.stratum
        return recurrence(goes_on, jumps, parallel=parallel)
