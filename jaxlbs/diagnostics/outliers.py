"""A few isolated values that decide a fit, as mistyped cells do.

An influence is a slope at the fit, which such a value has already pulled towards itself. So the
rows are left out, and the model is fitted again.
"""

from collections.abc import Iterator

import numpy as np

from jaxlbs import corrections
from jaxlbs.common.arrays import Floats, Indices
from jaxlbs.common.wording import fold, listing, show, way_out
from jaxlbs.errors import ConvergenceError
from jaxlbs.state import FitState

_FEWEST_ROWS = 20
_MOST_SLIPS = 5
_MOST_REFITS = 5
_ISOLATED = 1.5  # how many times as far from the median as the next value
_SHIFTS = 0.5, 2.0  # in standard errors: the least warned of, for a wild value and a doubtful one


def deciding_rows(fit: FitState) -> Iterator[str]:
    """Warnings about the isolated values on which the naive fit's coefficients rest."""
    state = fit.naive or fit
    cohort = state.cohort
    checked = (state.options.read or {}).get("checked", ())
    suspects = []
    for j, column in enumerate(cohort.x.T if len(cohort.x) >= _FEWEST_ROWS else ()):
        rows, least = _isolated(column, *(cohort.percentiles[at][j] for at in (5, 50, 95)))
        if len(rows):
            names = [name for name, columns in cohort.terms.uses.items() if j in columns]
            said = any(note.endswith(way_out(name)) for note in cohort.notes for name in names)
            if not said and not any(fold(name) in checked for name in names):
                suspects.append((least, j, names[0], rows))
    for least, j, name, rows in sorted(suspects)[:_MOST_REFITS]:
        weights = cohort.weights * ~np.isin(np.arange(len(cohort.x)), rows)
        try:
            without = corrections.naive_reweighted(fit, weights)
        except ConvergenceError:
            continue
        if (shift := abs(without.coef[j] - state.estimate.coef[j]) / without.se[j]) > least:
            low = cohort.percentiles[5][j]
            high = cohort.percentiles[95][j]
            labels = cohort.index[rows].unique()
            where = "rows" if len(labels) > 1 else "row"
            yield (
                f"The term {show(cohort.terms.names[j])} has an extreme value in the "
                f"{where} labelled {listing(labels)}: "
                f"{listing(cohort.x[rows, j], 3)}, where most lie from {low:.4g} to {high:.4g}. "
                f"Without that, its uncorrected coefficient is {without.coef[j]:.3g} and not "
                f"{state.estimate.coef[j]:.3g}, {shift:.1f} standard errors away. Check that it is "
                f"no slip. {way_out(name)}"
            )


def _isolated(values: Floats, low: float, centre: float, high: float) -> tuple[Indices, float]:
    """The rows whose values stand far apart from the rest, and the least shift worth a warning.

    A long tail has such values by nature, so there the shift must be large.
    """
    spans = np.maximum(values - high, low - values) / ((high - low) or np.inf)
    if spans.max() <= 1:
        return np.zeros(0, int), np.inf
    distance = np.abs(values - centre)
    order = np.argpartition(-distance, _MOST_SLIPS)[: _MOST_SLIPS + 1]
    order = order[np.argsort(-distance[order])]
    apart = (distance[order[:-1]] > _ISOLATED * distance[order[1:]]) & (spans[order[:-1]] > 1)
    rows = order[: 1 + np.flatnonzero(apart).max(initial=-1)]
    tail, other = (high - centre, centre - low)[:: 1 if values[order[0]] > centre else -1]
    return rows, _SHIFTS[1] if tail > 2 * other else float(np.clip(3 / spans.max(), *_SHIFTS))
