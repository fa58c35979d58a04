"""The likelihood refitted with no error, beside the uncorrected fit that it should equal."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxlbs.common.arrays import Floats
from jaxlbs.common.wording import show
from jaxlbs.core import Status
from jaxlbs.core.likelihood.uncorrected import anchoring
from jaxlbs.corrections import naive
from jaxlbs.corrections.likelihood.advice import second_opinion
from jaxlbs.corrections.likelihood.problem import Problem
from jaxlbs.errors import ConvergenceError
from jaxlbs.inference.estimate import by_unit
from jaxlbs.inputs.blanks import complete_rows
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.options import Options
from jaxlbs.state import FitState

# A gap is warned of if it is beyond chance, and large beside both the standard error and the
# strongest effect.
_BEYOND_CHANCE, _STANDARD_ERRORS, _SHARE_OF_EFFECT = 3.5, 0.5, 0.05


class Anchor(NamedTuple):
    """What is added to β (p,) and to each row's influence on it (n, p); and any warning."""

    gap: Floats
    influence: Floats
    warnings: list[str]


def anchor(cohort: Cohort, options: Options, problem: Problem, plain: FitState) -> Anchor:
    """See `jaxlbs.core.likelihood.uncorrected`. ``plain`` is the naive fit.

    The gap is measured in the complete rows, and counts as far as they do.
    """
    refit, r, complete = problem.without_error, plain.options.r, cohort.complete
    nothing = np.zeros(cohort.x.shape[1]), np.zeros_like(cohort.x)
    try:
        if refit.status != Status.OK:
            raise ConvergenceError("The refit has no maximum.")
        kept = complete_rows(cohort)
        same = _naive(kept, plain, r)
        cox = _naive(kept, plain, 0.0) if r and anchoring(r) else same
    except ConvergenceError as error:
        unchecked = "The likelihood could not be checked by a refit with no error."
        return Anchor(*nothing, [f"{unchecked} {error}{second_opinion(cohort, options)}"])
    coef, influence = problem.coef(refit), problem.influence_without_error()[complete]
    share, on_gap = anchoring(r) * np.average(complete, weights=cohort.weights), nothing[1]
    on_gap[complete] = share * (cox.estimate.by_row - influence)
    return Anchor(
        share * (cox.estimate.coef - coef),
        on_gap,
        [one + second_opinion(cohort, options) for one in _disagreement(same, coef, influence)],
    )


def _naive(cohort: Cohort, plain: FitState, r: float) -> FitState:
    """The naive fit for this r, of the values that the likelihood sees."""
    if not cohort.recorded and r == plain.options.r:
        return plain
    design: dict[str, Any] = {k: getattr(plain.cohort, k) for k in ("sampling", "design_kind")}
    options = dataclasses.replace(plain.options, model=r, variance="sandwich")
    return naive.fit(dataclasses.replace(cohort, recorded={}, **design), options)


def _disagreement(plain: FitState, coef: Floats, influence: Floats) -> list[str]:
    theirs, spread = plain.estimate, plain.cohort.x.std(axis=0)
    chance = np.linalg.norm(by_unit(plain.cohort, influence - theirs.by_row), axis=0)
    bounds = [
        _BEYOND_CHANCE * chance,
        _STANDARD_ERRORS * np.linalg.norm(theirs.influence, axis=0),
        _SHARE_OF_EFFECT * np.abs(theirs.coef * spread).max() / spread,
    ]
    excess = np.abs(coef - theirs.coef) / np.max(bounds, axis=0)
    if excess[j := int(excess.argmax())] <= 1:
        return []
    cause = "H may not be smooth, as when times are coarse or events come in bursts"
    if plain.options.r > 0:
        cause = f"The model may not fit (see test_model and compare_models), or {cause}"
    return [
        f"Refitted with no error, the likelihood gives {show(plain.terms[j])} a coefficient of "
        f"{coef[j]:.3g}, and the uncorrected fit given entry {theirs.coef[j]:.3g}. They should "
        f"agree, so the correction is in doubt. {cause}."
    ]
