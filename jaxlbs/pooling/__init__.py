"""Several fits at once: pooled over imputed tables, or set side by side."""

from collections.abc import Iterable, Mapping

import numpy as np

from jaxlbs.errors import DataError, warn
from jaxlbs.pooling.likeness import check_alike
from jaxlbs.pooling.pooled import Pooled
from jaxlbs.reporting import paper
from jaxlbs.reporting.paper import PaperTable
from jaxlbs.result import Fit


def pool(fits: Iterable[Fit]) -> Pooled:
    """Combine fits of one model to tables whose blanks were imputed elsewhere, as R's mice does.

    Raises:
        DataError: There are fewer than two fits, or their models, terms or subjects differ.

    Example:
        >>> import jaxlbs
        >>> cohort = jaxlbs.simulate(200, seed=1)
        >>> tables = [cohort.assign(x1=cohort["x1"].mask(cohort.index < 5, x)) for x in (-1, 1)]
        >>> columns = {"time": "time", "event": "event", "entry": "entry"}
        >>> fits = [jaxlbs.fit(table, "x1 + x2", **columns) for table in tables]
        >>> list(jaxlbs.pool(fits).coef.index)
        ['x1', 'x2']
    """
    given = tuple(fits) if isinstance(fits, Iterable) and not isinstance(fits, str) else ()
    if len(given) < 2 or not all(isinstance(fit, Fit) for fit in given):
        raise DataError("`fits` must be a list of two or more fits, one for each imputed table.")
    for number, fit in enumerate(given[1:], 2):
        check_alike(given[0]._state, fit._state, number)
    pooled = Pooled(given)
    if len(pooled.coef) and not np.ptp([fit.coef for fit in given], axis=0).any():
        warn(
            "The fits are identical, so no uncertainty about the blanks is added. Check the tables."
        )
    return pooled


def side_by_side(
    fits: Mapping[str, Fit | Pooled] | Iterable[Fit | Pooled], *, level: float = 0.95
) -> PaperTable:
    """A table of ratios with their limits: a row for each term, and a column for each fit.

    Each reference category has a row too. Ratios against different references stand apart.

    Args:
        fits: By the heads of their columns, as in ``{"Crude": a, "Adjusted": b.naive,
            "Corrected": b}``; or a list.
    """
    if not isinstance(fits, Mapping):
        listed = fits if isinstance(fits, Iterable) else []
        fits = {f"Model {number}": fit for number, fit in enumerate(listed, 1)}
    if not fits or not all(isinstance(fit, Fit | Pooled) for fit in fits.values()):
        raise DataError("`fits` must be a dict of fits, by the heads of their columns, or a list.")
    return paper.side_by_side({str(head): fit._state for head, fit in fits.items()}, level)
