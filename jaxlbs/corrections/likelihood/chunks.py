"""The search in a large cohort. The host takes Newton's steps, from the totals of `passes`."""

from collections.abc import Sequence

import numpy as np

from jaxlbs.common.arrays import Indices, Mask
from jaxlbs.core.likelihood import search
from jaxlbs.core.likelihood.derivatives import Totals
from jaxlbs.core.likelihood.records import Parameters
from jaxlbs.core.likelihood.search import Maximum, Stop
from jaxlbs.corrections.likelihood import passes, programs
from jaxlbs.corrections.likelihood.passes import Version

_PINNED = 1e13
SAMPLE = 2**16
"""The most rows from which parameters that are to be held are found."""


def maximise(
    start: Parameters, versions: Sequence[Version], stop: Stop, held: Mask | None = None
) -> Maximum:
    """`search.maximise`, of the mean log-likelihood over these versions of the same rows.

    Args:
        held: The parameters that move only while the search is thinned to a `SAMPLE`. They count
            as known.
    """
    rows = len(versions[0].data.rows.weights)
    cohort = passes.over(start, versions)
    thinnings = 0 if stop.near else int(np.log(cohort.parts + 0.5) / np.log(search.THINNING))
    now = search.Climb.begun(start.vector, thinnings)
    while now.goes_on():
        at = start.with_vector(np.asarray(now.best.at + now.step))
        taken = cohort.parts // search.THINNING ** int(now.thinnings)
        totals = cohort.totals(at, taken, keeps_rows=bool(now.may_end(stop)))
        is_sample = now.thinnings > 0 and rows * taken / cohort.parts <= SAMPLE
        if held is not None and not is_sample:
            totals = _holding(totals, np.flatnonzero(held))
        now = programs.run(search.Climb.advanced, now, totals, stop, effort="least")

    # The last step is taken without another pass, so the value and the risks follow it.
    step = np.asarray(now.step)
    rise = step @ totals.gradient[: start.size] / 2
    return Maximum(
        at=start.with_vector(now.best.at + step),
        status=np.asarray(now.verdict(totals)),
        passes=now.passes,
        totals=totals._replace(value=totals.value + rise),
        by_row=cohort.by_row(step),
    )


def _holding(totals: Totals, held: Indices) -> Totals:
    """The totals under a prior that pins these parameters."""
    gradient = np.array(totals.gradient)
    hessian = np.array(totals.hessian)
    gradient[held] = hessian[held] = hessian[:, held] = 0
    hessian[held, held] = -_PINNED
    return totals._replace(gradient=gradient, hessian=hessian)
