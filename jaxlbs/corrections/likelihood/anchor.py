"""The likelihood refitted with no error, beside the uncorrected fit that it should equal.

Their gap is taken off the corrected β, as `core.likelihood.driver` describes. A large one is also a
sign that the model does not suit the cohort.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxlbs.common.arrays import Floats
from jaxlbs.common.wording import show
from jaxlbs.core import Status
from jaxlbs.core.likelihood.driver import anchor_gap
from jaxlbs.core.likelihood.search import Maximum
from jaxlbs.corrections import naive
from jaxlbs.corrections.likelihood.advice import second_opinion
from jaxlbs.corrections.likelihood.searches import Searches
from jaxlbs.errors import ConvergenceError
from jaxlbs.inference.estimate import by_unit
from jaxlbs.inputs.blanks import complete_rows
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.options import Options
from jaxlbs.state import FitState

# A gap is warned of if it is beyond chance, and large beside both the standard error and the
# strongest effect.
_BEYOND_CHANCE = 3.5
_STANDARD_ERRORS = 0.5
_SHARE_OF_EFFECT = 0.05


class Anchor(NamedTuple):
    """What is added to β (p,) and to each row's influence on it (n, p); and any warning."""

    gap: Floats
    influence: Floats
    warnings: list[str]
    unsuited: str = ""  # the same in one sentence, if the two fits disagree


def anchor_of(
    cohort: Cohort, options: Options, searches: Searches, plain: FitState | None
) -> Anchor:
    """The anchor of one cause, from its maximum with no error and from its naive fit.

    The gap is measured in the complete rows, and counts as far as they do. There is none where H
    has no steps, for there is then no other fit that this one should equal.
    """
    r = options.r
    on_gap = np.zeros_like(cohort.x)
    if plain is None or cohort.is_smooth:
        return Anchor(on_gap[0], on_gap, [])
    smooth = searches.without_error[cohort.own_cause - 1]
    try:
        if smooth.status != Status.OK:
            raise ConvergenceError("The refit has no maximum.")
        kept = complete_rows(cohort)
        same_model = _uncorrected(kept, plain, r)
        is_anchored = anchor_gap(r, 1, 0) > 0
        cox = _uncorrected(kept, plain, 0.0) if r > 0 and is_anchored else same_model
    except ConvergenceError as error:
        unchecked = f"The likelihood could not be checked by a refit with no error. {error}"
        return Anchor(on_gap[0], on_gap, [unchecked + second_opinion(cohort, options)])

    complete = cohort.complete
    coef = searches.layout.coef_outward(smooth.at.coef)
    influence = _influence(searches, smooth)[complete]
    share = np.average(complete, weights=cohort.weights)
    on_gap[complete] = share * anchor_gap(r, cox.estimate.by_row, influence)
    doubts = _disagreement(same_model, coef, influence)
    warnings = [doubt + second_opinion(cohort, options) for doubt in doubts]
    unsuited = "With no error the likelihood is far from the uncorrected fit." if doubts else ""
    return Anchor(share * anchor_gap(r, cox.estimate.coef, coef), on_gap, warnings, unsuited)


def _influence(searches: Searches, smooth: Maximum) -> Floats:
    """Each row's influence on the β of a maximum with no error."""
    n, p = searches.layout.cohort.x.shape
    scores = np.asarray(smooth.by_row.scores)[:, :n]
    inverse = np.linalg.inv(-smooth.totals.hessian)[:p]
    weights = searches.complete.rows.weights[:n]
    influence = (inverse @ scores).T
    influence -= np.outer(weights / weights.sum(), influence.sum(axis=0))  # the penalty's share
    return searches.layout.coef_outward(influence)


def _uncorrected(cohort: Cohort, plain: FitState, r: float) -> FitState:
    """The naive fit for this r, of the values that the likelihood sees."""
    if not cohort.recorded and r == plain.options.r:
        return plain
    as_seen = dataclasses.replace(
        cohort, recorded={}, sampling=plain.cohort.sampling, design_kind=plain.cohort.design_kind
    )
    return naive.fit(as_seen, dataclasses.replace(plain.options, model=r, variance="sandwich"))


def _disagreement(plain: FitState, coef: Floats, influence: Floats) -> list[str]:
    uncorrected = plain.estimate
    spread = plain.cohort.x.std(axis=0)
    chance = np.linalg.norm(by_unit(plain.cohort, influence - uncorrected.by_row), axis=0)
    bounds = [
        _BEYOND_CHANCE * chance,
        _STANDARD_ERRORS * np.linalg.norm(uncorrected.influence, axis=0),
        _SHARE_OF_EFFECT * np.abs(uncorrected.coef * spread).max() / spread,
    ]
    excess = np.abs(coef - uncorrected.coef) / np.max(bounds, axis=0)
    worst = int(excess.argmax())
    if excess[worst] <= 1:
        return []
    cause = "H may not be smooth, as when times are coarse or events come in bursts"
    if plain.options.r > 0:
        cause = f"The model may not fit (see test_model and compare_models), or {cause}"
    return [
        f"Refitted with no error, the likelihood gives {show(plain.terms[worst])} a coefficient of "
        f"{coef[worst]:.3g}, and the uncorrected fit given entry {uncorrected.coef[worst]:.3g}. "
        f"They should agree, so the correction is in doubt. {cause}."
    ]
